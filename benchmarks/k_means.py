"""Many exemplars beside k-means with the row nearest each centre, in time and in lift."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import data, lifts
from benchmarks.peers import vectors
from benchmarks.processes import greedi, peer
from benchmarks.table import Line

_FAISS_PICKS = 1000  # beyond this it takes minutes


def _lines(name: str, path: Path, options: str, known: dict[int, tuple[float, float]]) -> Iterator[Line]:
    points = vectors(str(path))
    for k, (random, best) in known.items():
        ours = greedi(path, f"{options} --k {k}")
        for other in ["superkmeans", *["faiss"] * (k <= _FAISS_PICKS)]:
            theirs = peer(other, path, k)
            both = (
                f"{lifts.lift(lifts.losses(points, picks, 16).mean(), random, best):.2f}"
                for picks in (ours.result["picks"], theirs.result)
            )
            ratio = f"{theirs.seconds / ours.seconds:.2f}× as fast"
            yield (
                f"{name}, k = {k:,}",
                str(ours),
                f"{other}: {theirs}",
                ratio,
                f"lift {' against '.join(both)}",
            )


def many_centres() -> Iterator[Line]:
    yield from _lines("passages", data.passage_vectors(), "", lifts.PASSAGES)
    yield from _lines("Fashion-MNIST", data.fashion(70_000), "--normalize center-unit", lifts.FASHION)
