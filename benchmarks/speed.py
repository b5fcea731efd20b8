"""Speed and memory beside the peers, as ratios from one run. Run it on an otherwise idle Linux machine."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.peers import vectors
from benchmarks.processes import Run, greedi, peer
from benchmarks.table import Line, report

IMAGES = "--normalize center-unit --phantom origin"
KERNEL = "--objective information-gain --bandwidth 0.75"


def _losses(path: Path, picks: list[int]) -> np.ndarray:
    points = vectors(str(path))
    chosen = points[picks]
    norms = (chosen**2).sum(axis=1)
    parts = np.array_split(points, len(points) * len(picks) // 10**7 + 1)
    return np.concatenate(
        [(norms - 2 * part @ chosen.T).min(axis=1) + (part**2).sum(axis=1) for part in parts]
    )


def _value(path: Path, run: Run) -> float:
    """Of a peer's picks among unit vectors, with the origin as the phantom."""
    return float(1 - np.minimum(_losses(path, run.result), 1).mean(dtype=np.float64))


def _versus(work: str, ours: Run, name: str, theirs: Run, quality: str) -> Line:
    ratios = (
        f"{theirs.seconds / ours.seconds:.2f}× as fast, {ours.gigabytes / theirs.gigabytes:.2f} of the memory"
    )
    return work, str(ours), f"{name}: {theirs}", ratios, quality


def _images(count: int, names: list[str]) -> Iterator[Line]:
    path = data.fashion(count)
    ours = greedi(path, f"{IMAGES} --k 100", repeats=5)
    for name in names:
        theirs = peer(name, path, 100)
        quality = f"{ours.result['value'] / _value(path, theirs):.4f} of its value"
        yield _versus(f"exemplar, Fashion-MNIST {count:,}, k = 100", ours, name, theirs, quality)


def libraries() -> Iterator[Line]:
    yield from _images(30_000, ["apricot", "submodlib"])


def k_means() -> Iterator[Line]:
    yield from _images(70_000, ["sklearn", "faiss"])


def one_machine() -> Iterator[Line]:
    path = data.fashion(10_000)
    ours = peer("maximize", path, 100, repeats=3, inside=True)
    for name in ("apricot", "submodlib"):
        theirs = peer(name, path, 100, inside=True)
        quality = f"{_value(path, ours) / _value(path, theirs):.4f} of its value"
        yield _versus(
            "`maximize`, Fashion-MNIST 10,000, k = 100, the call alone", ours, name, theirs, quality
        )


def reducer() -> Iterator[Line]:
    path = data.public("paper/cifar10_test.npy")
    ours, theirs = (peer(name, path, 64, repeats=3, inside=True) for name in ("maximize", "product"))
    rate = 10_000**2 * 3072 / theirs.seconds / 1e9
    work = "`maximize`, CIFAR-10 10,000 × 3,072, k = 64, the call alone"
    yield (
        work,
        str(ours),
        f"`X @ X.T`: {theirs}, {rate:.0f} GFLOP/s",
        f"{ours.seconds / theirs.seconds:.2f}× its time",
        "",
    )


def embeddings() -> Iterator[Line]:
    path = data.embeddings(1_000_000, 384)
    ours, theirs = greedi(path, "--k 1000"), peer("faiss", path, 1000)
    quality = f"{ours.result['loss'] / _losses(path, theirs.result).mean(dtype=np.float64):.4f} of its loss"
    yield _versus("exemplar, synthetic 1,000,000 × 384, k = 1,000", ours, "faiss", theirs, quality)


def information() -> Iterator[Line]:
    small, large = 1_431_621, 45_811_883
    theirs = peer("cholesky", data.visits(small), 256, repeats=3)
    for count in (small, large):
        ours = greedi(data.visits(count), f"{KERNEL} --k 256", repeats=3 if count == small else 1)
        ratio = f"{count / ours.seconds / (small / theirs.seconds):.2f}× the rows a second"
        quality = f"{ours.result['value'] / theirs.result:.4f} of its value"
        yield (
            f"information gain, synthetic {count:,} × 6, k = 256",
            str(ours),
            f"NumPy on {small:,}: {theirs}",
            ratio,
            quality,
        )


def coverage() -> Iterator[Line]:
    path, work = data.baskets(1_000_000), "coverage, 1,000,000 synthetic sets, k = 500"
    ours, theirs = greedi(path, "--objective coverage --k 500"), peer("apricot_coverage", path, 500)
    yield _versus(work, ours, "apricot", theirs, f"{ours.result['value'] / theirs.result:.4f} of its value")
    for limit in ("--quota group=10", "--budget price=350"):
        other = greedi(path, f"--objective coverage {limit}")
        yield (
            f"the same with `{limit}` for k",
            str(other),
            "",
            f"{other.seconds / ours.seconds:.2f}× the time",
            f"{other.result['size']} picks",
        )


def large_k() -> Iterator[Line]:
    path = data.embeddings(1_000_000, 64)
    ours = greedi(path, "--k 10%")
    # The rows are in random order, so any tenth is a random subset. Its own rows cost nothing.
    tested, chosen = np.split(np.load(path)[:120_000], [20_000])
    norms = (chosen**2).sum(axis=1)
    costs = [
        (norms - 2 * part @ chosen.T).min(axis=1) + (part**2).sum(axis=1)
        for part in np.array_split(tested, 40)
    ]
    quality = f"{ours.result['loss'] / (0.9 * np.mean(costs)):.3f} of a random subset's loss"
    yield "exemplar, synthetic 1,000,000 × 64, k = 100,000", str(ours), "", "", quality


def refinement() -> Iterator[Line]:
    for work, path, options in (
        ("Fashion-MNIST 10,000", data.fashion(10_000), f"{IMAGES} --k 100"),
        ("Fashion-MNIST 70,000", data.fashion(70_000), f"{IMAGES} --k 100"),
        ("information gain, 1,431,621 rows", data.visits(1_431_621), f"{KERNEL} --k 256"),
        ("coverage, 1,000,000 sets", data.baskets(1_000_000), "--objective coverage --k 500"),
    ):
        ours, plain = (greedi(path, f"{options} --refine {on}", repeats=5) for on in ("true", "false"))
        quality = f"{ours.result['value'] / plain.result['value']:.4f} of its value"
        yield (
            f"refinement, {work}",
            str(ours),
            f"without: {plain}",
            f"{ours.seconds / plain.seconds:.2f}× the time",
            quality,
        )


def growth() -> Iterator[Line]:
    for name, make, count, options in (
        ("exemplar", lambda count: data.embeddings(count, 64), 100_000, "--k 100"),
        ("information gain", data.visits, 1_431_621, f"{KERNEL} --k 100"),
        ("DPP", data.visits, 1_431_621, "--objective dpp --bandwidth 0.75 --k 100"),
        ("feature-based", data.counts, 200_000, "--objective feature-based --k 100"),
        ("coverage", data.baskets, 1_000_000, "--objective coverage --k 100"),
        ("cut", data.graph, 50_000, "--k 100"),
    ):
        small, large = (greedi(make(rows), options) for rows in (count, 10 * count))
        shards = f"{count / small.result['shards']:,.0f} and {10 * count / large.result['shards']:,.0f} rows a shard"
        work = f"{name}, synthetic {10 * count:,} rows, k = 100"
        yield (
            work,
            str(large),
            f"a tenth of the rows: {small}",
            f"{large.seconds / small.seconds:.1f}× the time",
            shards,
        )


if __name__ == "__main__":
    cases = [
        libraries,
        k_means,
        one_machine,
        reducer,
        embeddings,
        information,
        coverage,
        large_k,
        refinement,
        growth,
    ]
    report(("work", "beam-greedi", "beside", "ratio", "result"), cases)
