"""Many exemplars beside k-means with the row nearest each centre, in time and in lift."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import data, lifts
from benchmarks.peers import vectors
from benchmarks.processes import Run, greedi, in_turns, peer
from benchmarks.table import Line

_FAISS_PICKS = 1000  # beyond this it takes minutes
_PASSAGE_PICKS = (50, 100, 200, 500, 1000, 4803, 12_000, 24_000, 48_039, 144_119)
_OURS = "beam-greedi"
_NAMES = {"superkmeans": "SuperKMeans", "superkmeans_bits": "SuperKMeans, 1 bit", "faiss": "faiss"}

Measured = dict[str, list[tuple[int, float, float]]]  # of each method: k, the seconds, and the lift or NaN


def _compared(
    name: str, path: Path, options: str, picks: Sequence[int], known: lifts.Known, measured: Measured
) -> Iterator[Line]:
    points = vectors(str(path))

    def judged(method: str, k: int, run: Run, chosen: Sequence[int]) -> tuple[float, float]:
        loss = float(lifts.losses(points, chosen, 16).mean())
        lift = lifts.lift(loss, *known[k]) if k in known else np.nan
        measured[method].append((k, run.seconds, lift))
        return loss, lift

    for k in picks:
        ours = greedi(path, f"{options} --k {k}")
        loss, lift = judged(_OURS, k, ours, ours.result["picks"])
        for other in ["superkmeans", "superkmeans_bits", *["faiss"] * (k <= _FAISS_PICKS)]:
            theirs = peer(other, path, k)
            their_loss, their_lift = judged(_NAMES[other], k, theirs, theirs.result)
            yield (
                f"{name}, k = {k:,}",
                str(ours),
                f"{_NAMES[other]}: {theirs}",
                f"{theirs.seconds / ours.seconds:.2f}× as fast",
                f"lift {lift:.2f} against {their_lift:.2f}"
                if k in known
                else f"{loss / their_loss:.3f} of its loss",
            )


def _plot(measured: Measured) -> None:
    figure, (quality, speed) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
    for method, runs in measured.items():
        k, seconds, lift = np.array(runs).T
        style = {"marker": "o", "label": method, "linewidth": 2.5 if method == _OURS else 1.2}
        quality.plot(k[~np.isnan(lift)], lift[~np.isnan(lift)], **style)
        speed.plot(k, seconds, **style)
    quality.set(title="Lift: 0 is a random subset, 1 is greedy", ylim=(0, 1.08))
    speed.set(title="Seconds on two cores", ylim=(0, None))
    for axis in quality, speed:
        axis.set(xscale="log", xlabel="picks among 480,397 text embeddings")
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.grid(alpha=0.3)
    speed.legend(frameon=False)
    figure.savefig(data.ROOT / "docs" / "k-means.png", dpi=100, metadata={"Software": None})


def many_centres() -> Iterator[Line]:
    """Also draws the README's plot."""
    measured: Measured = defaultdict(list)
    yield from _compared("passages", data.passage_vectors(), "", _PASSAGE_PICKS, lifts.PASSAGES, measured)
    _plot(measured)


def a_tenth_in_turns() -> Iterator[Line]:
    """The two are close at 10%."""
    path, k = data.passage_vectors(), 48_039
    pairs = in_turns(partial(greedi, path, f"--k {k}"), partial(peer, "superkmeans", path, k))
    low, middle, high = (theirs.seconds / ours.seconds for ours, theirs in pairs)
    work = f"passages, k = {k:,}, the median of three pairs"
    yield (
        work,
        str(pairs[1][0]),
        f"SuperKMeans: {pairs[1][1]}",
        f"{middle:.2f}× as fast",
        f"{low:.2f} to {high:.2f}",
    )


def centres_of_images() -> Iterator[Line]:
    images, options = data.fashion(70_000), "--normalize center-unit"
    yield from _compared(
        "Fashion-MNIST", images, options, list(lifts.FASHION), lifts.FASHION, defaultdict(list)
    )


def centres_of_millions() -> Iterator[Line]:
    """SuperKMeans gets all the memory, and is stopped once it has clearly lost."""
    path = data.half_embeddings(2_000_000)
    ours = greedi(path, "--k 10% --memory 2GB")
    theirs = peer("superkmeans", path, 200_000, limit=1.2 * ours.seconds)
    stopped = theirs.result is None
    yield (
        "synthetic 2,000,000 × 768 half floats, k = 10%, `--memory 2GB`",
        str(ours),
        f"SuperKMeans: {'stopped after ' * stopped}{theirs}",
        f"{'over ' * stopped}{theirs.seconds / ours.seconds:.2f}× as fast",
        f"{ours.result['loss'] / ours.result['random_loss_estimate']:.3f} of a random subset's loss",
    )
