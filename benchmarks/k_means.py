"""Exemplars beside the fastest k-means with the row nearest each centre, in time and in lift."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks import data, lifts
from benchmarks.peers import vectors
from benchmarks.processes import greedi, peer
from benchmarks.table import Line

_NAMES = {"superkmeans": "SuperKMeans", "superkmeans_bits": "SuperKMeans, 1 bit", "qg_k_means": "QGKMeans"}
_MANY_PICKS = 100_000  # beyond this, all but the first take minutes


def _compared(
    name: str, path: Path, options: str, picks: Sequence[int], known: lifts.Known
) -> Iterator[Line]:
    """Where no best loss is `known`, ours takes its place."""

    def loss(chosen: Sequence[int]) -> float:
        return float(lifts.losses(vectors(str(path)), chosen, 16).mean())

    for k in picks:
        ours = greedi(path, f"{options} --k {k}")
        our_loss = loss(ours.result["picks"])
        scale = known.get(k) or (loss(lifts.random_subsets(ours.result["rows_read"], k)[0]), our_loss)
        for other, title in list(_NAMES.items())[: 1 if k > _MANY_PICKS else None]:
            theirs = peer(other, path, k)
            yield (
                f"{name}, k = {k:,}",
                str(ours),
                f"{title}: {theirs}",
                f"{theirs.seconds / ours.seconds:.2f}× as fast",
                f"lift {lifts.lift(our_loss, *scale):.3f} against {lifts.lift(loss(theirs.result), *scale):.2f}",
            )


def centres_of_passages() -> Iterator[Line]:
    return _compared("passages", data.passage_vectors(), "", [100, *lifts.PASSAGES], lifts.PASSAGES)


def centres_of_images() -> Iterator[Line]:
    images = data.fashion(70_000)
    return _compared("Fashion-MNIST", images, "--normalize center-unit", list(lifts.FASHION), lifts.FASHION)


def centres_of_millions() -> Iterator[Line]:
    return _compared("4,000,000 mixed passages", data.mixed_passages(4_000_000), "", [100, 1000], {})


CASES = [centres_of_passages, centres_of_images, centres_of_millions]
