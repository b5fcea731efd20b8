"""Today's code beside the first release, on the jobs that both were made for."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.data import IMAGES, KERNEL
from benchmarks.processes import first_release, greedi, in_turns
from benchmarks.table import Line


def _both(work: str, path: Path, options: str, pairs: int = 3) -> Line:
    today = partial(greedi, path, options)
    ours, theirs = in_turns(today, partial(today, command=first_release()), pairs)[pairs // 2]
    ratio = f"{ours.seconds - theirs.seconds:+.1f} s, {ours.gigabytes / theirs.gigabytes:.2f} of the memory"
    quality = f"{ours.result['value'] / theirs.result['value']:.4f} of its value"
    return work, str(ours), f"the first release: {theirs}", ratio, quality


def start_up() -> Iterator[Line]:
    yield _both("100 rows", data.embeddings(100, 4), "--k 5", 9)


def first_jobs() -> Iterator[Line]:
    for count in (30_000, 70_000):
        yield _both(f"exemplar, Fashion-MNIST {count:,}, k = 100", data.fashion(count), f"{IMAGES} --k 100")
    yield _both("exemplar, synthetic 1,000,000 × 64, k = 100", data.embeddings(1_000_000, 64), "--k 100")
    yield _both("information gain, 1,431,621 × 6, k = 256", data.visits(1_431_621), f"{KERNEL} --k 256")
    yield _both("coverage, 1,000,000 sets, k = 500", data.baskets(1_000_000), "--objective coverage --k 500")
    yield _both("cut, 500,000 nodes, k = 100", data.graph(500_000), "--k 100")
