"""The experiments of the paper's §6. Plots go to docs/paper; the table is printed."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from beam_greedi import maximize
from beam_greedi.data.rows import Rows, concat
from beam_greedi.io.formats import sources
from beam_greedi.pipelines.arguments import parse
from beam_greedi.pipelines.task import Task, prepare
from benchmarks import baselines, data
from benchmarks.data import IMAGES
from benchmarks.lifts import lift
from benchmarks.quality import KERNEL, select
from benchmarks.table import Line, report

SEEDS = range(3)
METHODS = (
    "plan auto",
    "GreeDi",
    "α = 4/m",
    "α = 2/m",
    "greedy/merge",
    "greedy/max",
    "random/greedy",
    "random/random",
)
Ratios = dict[str, list[float]]


def _task(path: Path, options: str) -> Task:
    return prepare(parse(["select", "--input", str(path), *options.split()])[1])


@dataclass(frozen=True)
class Experiment:
    path: Path
    options: str
    solver: str = "lazy-greedy"

    @functools.cached_property
    def rows(self) -> Rows:
        return concat(
            source.read()[0] for source in sources(_task(self.path, f"{self.options} --k 1").dataset)
        )

    @functools.cache  # noqa: B019
    def centralized(self, k: int) -> float:
        objective = _task(self.path, f"{self.options} --k {k}").problem.objective
        seeds = range(20 if self.solver == "random-greedy" else 1)
        return float(
            np.mean(
                [maximize(self.rows, objective, k, solver=self.solver, seed=seed).value for seed in seeds]
            )
        )

    @functools.cache  # noqa: B019
    def tuned(self, m: int, k: int, seed: int) -> float:
        return float(
            select(self.path, f"{self.options} --k {k} --shards {m} --seed {seed} --certify false")["value"]
        )

    @functools.cache  # noqa: B019
    def ratios(self, m: int, k: int, evaluation: str = "local") -> Ratios:
        found = defaultdict(list)
        for seed in SEEDS:
            how = f"--plan paper --solver {self.solver} --evaluation {evaluation} --k {k} --shards {m} --seed {seed}"
            values = baselines.values(_task(self.path, f"{self.options} {how}")) | {
                "plan auto": self.tuned(m, k, seed)
            }
            for method in METHODS:
                found[method].append(values[method] / self.centralized(k))
        return found


def _plot(
    name: str, panels: Sequence[tuple[str, str, dict[int, Ratios]]], measure: str = "share of centralized"
) -> None:
    """A panel has a title, the name of its x axis, and each method's measurements at each x."""
    rows = (len(panels) + 1) // 2
    figure, axes = plt.subplots(
        rows, min(2, len(panels)), figsize=(9.5, 3.2 * rows), layout="constrained", squeeze=False
    )
    for axis, (title, across, points) in zip(axes.flat, panels, strict=True):
        for method in next(iter(points.values())):
            measured = np.array([ratios[method] for ratios in points.values()])
            style = ":" if "/" in method and "=" not in method else "-"
            axis.errorbar(
                list(points), measured.mean(axis=1), measured.std(axis=1), ls=style, capsize=2, label=method
            )
        axis.set(title=title, xlabel=across, ylabel=measure, xscale="log" if max(points) > 500 else "linear")
        axis.grid(alpha=0.3)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    (folder := data.ROOT / "docs" / "paper").mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80, metadata={"Software": None})


def _line(name: str, published: str, ratios: Ratios) -> Line:
    """Each method's share, and its lift."""
    random = float(np.mean(ratios["random/random"]))
    shares = [(float(np.mean(ratios[method])), np.std(ratios[method])) for method in METHODS]
    return (
        name,
        published,
        *(f"{mean:.3f} ± {spread:.3f} ({lift(mean, random, 1):.2f})" for mean, spread in shares),
    )


def _panels(
    experiment: Experiment, k: int, m: int, ks: Sequence[int], evaluation: str = "local", note: str = ""
) -> list[tuple[str, str, dict[int, Ratios]]]:
    return [
        (
            f"k = {k}{note}",
            "shards m",
            {each: experiment.ratios(each, k, evaluation) for each in (2, 5, 7, 10)},
        ),
        (f"m = {m}{note}", "k", {each: experiment.ratios(m, each, evaluation) for each in ks}),
    ]


def exemplar() -> Iterator[Line]:
    images = Experiment(data.public("paper/cifar10_test.npy"), IMAGES)
    scopes = ("global", "local")
    _plot(
        "exemplar",
        [panel for scope in scopes for panel in _panels(images, 50, 5, (10, 50, 100), scope, f", {scope}")],
    )
    for scope, m in (("global", 10), ("local", 10), ("local", 2)):
        yield _line(f"exemplar, {scope}, k = 50, m = {m}", "0.98", images.ratios(m, 50, scope))


def information() -> Iterator[Line]:
    voices = Experiment(data.public("paper/parkinsons_updrs.data"), KERNEL)
    _plot("information-gain", _panels(voices, 50, 10, (10, 25, 50, 100)))
    yield _line("information gain, k = 50, m = 10", "0.97", voices.ratios(10, 50))


def cut() -> Iterator[Line]:
    messages = Experiment(data.public("paper/CollegeMsg.txt"), "--directed true", "random-greedy")
    _plot("cut", _panels(messages, 20, 10, (10, 20, 50, 100)), "share of centralized RandomGreedy")
    yield _line("cut, k = 20, m = 10", "0.90", messages.ratios(10, 20))


def coverage() -> Iterator[Line]:
    panels = []
    for name, ks in (("accidents", (10, 25, 50, 100)), ("kosarak", (25, 100, 250, 500))):
        sets = Experiment(data.public(f"paper/{name}_prefix.dat"), "")
        points = {}
        for k in ks:
            runs = np.array(
                [baselines.greedy_scaling(sets.rows, k, len(sets.rows) // 10, seed) for seed in SEEDS]
            )
            rival = list(runs[:, 0] / sets.centralized(k))
            points[k] = {method: sets.ratios(10, k)[method] for method in METHODS[:2]} | {
                "GreedyScaling": rival
            }
            if k == 100:
                yield _line(f"coverage, {name.title()}, k = 100, m = 10", "about 1", sets.ratios(10, k))
                ratio = f"{np.mean(rival):.3f} ± {np.std(rival):.3f}"
                yield f"the same by GreedyScaling: {ratio} in {runs[:, 1].mean():.0f} rounds", ""
        panels.append((f"{name.title()} prefix, m = 10", "k", points))
    _plot("coverage", panels)


def speed_up() -> Iterator[Line]:
    os.environ["GREEDI_THREADS"] = "1"
    path, ms, ks = data.visits(400_000), (1, 2, 8, 32, 128, 512), (64, 128, 256)
    how = "--objective information-gain --bandwidth 0.75 --plan paper"
    seconds = {
        (m, k): baselines.critical_path(_task(path, f"{how} --k {k} --shards {m}")) for m in ms for k in ks
    }
    del os.environ["GREEDI_THREADS"]
    points = {m: {f"k = {k}": [seconds[1, k] / seconds[m, k]] for k in ks} for m in ms}
    _plot(
        "speed-up",
        [("information gain, 400,000 synthetic rows", "shards m", points)],
        "speed-up over centralized",
    )
    yield "speed-up at k = 256: " + ", ".join(f"{points[m]['k = 256'][0]:.1f} (m = {m})" for m in ms[1:]), ""


if __name__ == "__main__":
    header = ("experiment", "paper", "`--plan auto`", "`--plan paper`", *METHODS[2:])
    report(header, [exemplar, information, cut, coverage, speed_up])
