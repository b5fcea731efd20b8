"""Speed and memory beside the peers, as ratios from one run. Run it on an otherwise idle Linux machine."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import data, index, k_means, later_runs, lifts, memory, shuffle, text, transform
from benchmarks.data import IMAGES, KERNEL
from benchmarks.peers import vectors
from benchmarks.processes import Run, greedi, in_turns, peer
from benchmarks.table import Line, report


def _share(path: Path, ours: float, theirs: Run) -> str:
    """Our value against a peer's picks among unit vectors, as a share and as a lift."""
    points = vectors(str(path))
    other = lifts.value(points, theirs.result)
    random = np.mean(
        [lifts.value(points, picks) for picks in lifts.random_subsets(len(points), len(theirs.result))]
    )
    return f"{ours / other:.4f} of its value, lift {lifts.lift(ours, float(random), other):.2f}"


def _versus(work: str, ours: Run, name: str, theirs: Run, quality: str) -> Line:
    ratios = (
        f"{theirs.seconds / ours.seconds:.2f}× as fast, {ours.gigabytes / theirs.gigabytes:.2f} of the memory"
    )
    return work, str(ours), f"{name}: {theirs}", ratios, quality


def libraries() -> Iterator[Line]:
    path = data.fashion(30_000)
    ours = greedi(path, f"{IMAGES} --k 100", repeats=3)
    for name in ("apricot", "submodlib"):
        theirs = peer(name, path, 100)
        quality = _share(path, ours.result["value"], theirs)
        yield _versus("exemplar, Fashion-MNIST 30,000, k = 100", ours, name, theirs, quality)


def one_machine() -> Iterator[Line]:
    path = data.fashion(10_000)
    ours = peer("maximize", path, 100, repeats=3, inside=True)
    for name in ("apricot", "submodlib"):
        theirs = peer(name, path, 100, inside=True)
        quality = _share(path, lifts.value(vectors(str(path)), ours.result), theirs)
        yield _versus(
            "`maximize`, Fashion-MNIST 10,000, k = 100, the call alone", ours, name, theirs, quality
        )


def information() -> Iterator[Line]:
    small, large = 1_431_621, 45_811_883
    numpy = partial(peer, "cholesky", data.visits(small), 256)
    for count in (small, large):
        pairs = in_turns(partial(greedi, data.visits(count), f"{KERNEL} --k 256"), numpy)
        low, middle, high = (count / ours.seconds / (small / theirs.seconds) for ours, theirs in pairs)
        (ours, theirs), ratio = pairs[1], f"{middle:.2f}× the rows a second ({low:.2f} to {high:.2f})"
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


def passages() -> Iterator[Line]:
    path, points, k = data.priced_passages(), np.load(data.passage_vectors()), 48_039
    ours = greedi(path, f"--k {k}")
    exact = lifts.losses(points, ours.result["picks"])
    lift = lifts.lift(exact[::16].mean(), *lifts.PASSAGES[k])
    quality = f"lift {lift:.2f}; reports {ours.result['loss'] / exact.mean():.3f} of the exact loss"
    yield "passages, k = 10%", str(ours), "", "", quality

    budget = round(0.7 * k * pq.read_table(path, columns=["price"])["price"].to_numpy().mean())
    limited = greedi(path, f"--k {k} --quota label=9000 --budget price={budget} --score-column quality:1e-6")
    usage = limited.result["usage"]
    feasible = "feasible" if all(entry["used"] <= entry["limit"] for entry in usage) else "NOT FEASIBLE"
    full = sum(entry["used"] >= 0.99 * entry["limit"] for entry in usage)
    ratio, result = (
        limited.seconds / ours.seconds,
        f"{limited.result['size']:,} picks, {feasible}, {full} limits reached",
    )
    yield "the same with a quota, a budget and a score", str(limited), "", f"{ratio:.2f}× the time", result


def near_copies() -> Iterator[Line]:
    """Every 50th row is compared with all, and a close pair is missed if both its rows are kept."""
    points = np.load(path := data.passage_vectors())
    ours = greedi(path, "--similarity 0.95", repeats=3, verb="dedup")
    theirs = peer("semhash", path, 95)
    queries = np.arange(0, len(points), 50)
    found = [np.nonzero(points[some] @ points.T > 0.95) for some in np.array_split(queries, 40)]
    one = np.concatenate([some[at] for some, (at, _) in zip(np.array_split(queries, 40), found, strict=True)])
    other = np.concatenate([at for _, at in found])
    one, other = one[one != other], other[one != other]
    results = [
        f"{len(kept):,} kept, {np.count_nonzero(np.isin(one, kept) & np.isin(other, kept))} missed"
        for kept in (ours.result["picks"], theirs.result)
    ]
    estimate = ours.result["close_pairs_found_estimate"]
    quality = f"{' against '.join(results)} of {len(one):,} pairs; our estimate of those found: {estimate}"
    yield _versus("passages, `dedup --similarity 0.95`", ours, "semhash", theirs, quality)


def radius() -> Iterator[Line]:
    ours = greedi(data.passage_vectors(), "--metric cosine --radius 0.5")
    picks, plain = ours.result["size"], ours.result["first_come_size"]
    yield (
        "passages, `--metric cosine --radius 0.5`",
        str(ours),
        f"a first-come pass: {plain:,} picks",
        f"{picks / plain:.2f} of its picks",
        f"{picks:,} picks",
    )


def graph_cut() -> Iterator[Line]:
    """On all pairs, which is the objective that the libraries have."""
    points = vectors(str(path := data.fashion(2000)))
    cosines = np.maximum(points @ points.T, 0)
    ours = greedi(path, "--normalize center-unit --objective graph-cut --neighbours 1999 --k 200")
    for name in ("apricot", "submodlib"):
        theirs = peer(f"{name}_cut", path, 200)
        one, other = (
            cosines[p].sum() - cosines[np.ix_(p, p)].sum() / 2 for p in (ours.result["picks"], theirs.result)
        )
        yield _versus(
            "graph cut, Fashion-MNIST 2,000, k = 200", ours, name, theirs, f"{one / other:.4f} of its value"
        )


def k_center() -> Iterator[Line]:
    points = vectors(str(path := data.fashion(2000)))
    ours, theirs = (
        greedi(path, "--normalize center-unit --objective k-center --k 200"),
        peer("submodlib_spread", path, 200),
    )
    one, other = (lifts.losses(points, picks).max() for picks in (ours.result["picks"], theirs.result))
    quality = f"{one / other:.3f} of its worst row's cost"
    yield _versus("k-center, Fashion-MNIST 2,000, k = 200", ours, "submodlib", theirs, quality)


if __name__ == "__main__":
    cases = [
        *k_means.CASES,
        passages,
        near_copies,
        radius,
        libraries,
        one_machine,
        information,
        coverage,
        graph_cut,
        k_center,
        transform.own_pipeline,
        shuffle.many_shards,
        *memory.CASES,
        *text.CASES,
        *index.CASES,
        *later_runs.CASES,
    ]
    greedi(data.embeddings(20_000, 64), "--k 3000 --exact false")  # so that Numba has compiled its loops
    report(("work", "beam-greedi", "beside", "ratio", "result"), cases)
