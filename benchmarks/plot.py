"""Draws the README's plot from the tables in docs/figures.md: `python -m benchmarks.plot`."""

import math
import re

import matplotlib.pyplot as plt

from benchmarks.data import ROOT

_OURS = {"color": "#1f6fb2", "linewidth": 2.5, "marker": "o", "label": "beam-greedi"}
_OTHERS = "#d9822b", "#8a8a8a", "#b8b8b8"


def _table(heading: str) -> list[list[str]]:
    """The cells of the first table under this heading, with its header."""
    page = (ROOT / "docs" / "figures.md").read_text()
    table = re.search(r"(^\|.*\n)+", page.partition(f"# {heading}\n")[2], re.MULTILINE)
    assert table, f"no table follows {heading}"
    header, _, *lines = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table[0].splitlines())
    return [header, *lines]


def _first_number(cell: str) -> float:
    return float(re.findall(r"\d[\d,.]*", cell)[0].replace(",", ""))


def _lift(cell: str) -> float:
    return _first_number(cell.partition("lift")[2]) if cell else math.nan


def _training(axis: plt.Axes) -> None:
    lines = [line for line in _table("Training on a subset") if line[0] == "Banking77"]
    shares = [line[1] for line in lines]
    axis.plot(shares, [_first_number(line[3]) for line in lines], **_OURS)
    random = [_first_number(line[2]) for line in lines]
    axis.plot(shares, random, color=_OTHERS[0], marker="o", label="random, by class")
    axis.set(title="A training subset: test accuracy, %", xlabel="share of Banking77's 10,003 texts")
    axis.legend(frameon=False)


def _near_copies(axis: plt.Axes) -> None:
    seconds = [_first_number(line[1]) for line in _table("Near-copies")[1:]]
    bars = axis.bar(["beam-greedi", "semhash"], seconds, 0.55, color=[_OURS["color"], _OTHERS[0]])
    axis.bar_label(bars, fmt="%.0f")
    axis.margins(y=0.12)
    axis.set(title="Near-copies: seconds on two cores", xlabel="among 480,397 text embeddings")


def _exemplars(axis: plt.Axes) -> None:
    header, *lines = _table("Beside k-means")
    lines = [line for line in lines if line[0].startswith("passages") and "lift" in line[1]]
    picks = [line[0].partition("k = ")[2] for line in lines]
    ours, *others = ([_lift(line[at]) for line in lines] for at in range(1, 5))
    axis.plot(picks, ours, **_OURS)
    for name, lifts, color in zip(header[2:], others, _OTHERS, strict=True):
        axis.plot(picks, lifts, color=color, marker="o", label=name)
    axis.set(
        title="Exemplars: 0 is random, 1 is greedy", xlabel="picks among the same embeddings", ylim=(0, 1.08)
    )
    axis.legend(frameon=False, fontsize=8, loc="lower left")


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained")
    for draw, each in zip((_training, _near_copies, _exemplars), axes, strict=True):
        draw(each)
        each.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "gains.png", dpi=100, metadata={"Software": None})
