"""How good the default plan's selections are, against centralized greedy and published optima."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_greedi.pipelines.cli import main
from benchmarks import data, lifts, selective
from benchmarks.data import IMAGES
from benchmarks.peers import vectors
from benchmarks.table import Line, report

SEEDS = range(5)
KERNEL = "--objective information-gain --normalize center-unit --bandwidth 0.75"
PMED_OPTIMA = (5819, 4093, 4250, 3034, 1355, 7824, 5631, 4445, 2734, 1255)


def select(path: Path, options: str) -> dict[str, Any]:
    noise = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(noise),
        contextlib.redirect_stderr(noise),
    ):
        if main(["select", "--input", str(path), "--output", folder, *options.split()]):
            raise RuntimeError(noise.getvalue())
        picks = pq.read_table(Path(folder, "selection.parquet"), columns=["id"])["id"].to_pylist()
        return dict(json.loads(Path(folder, "summary.json").read_text()), picks=picks)


def _random_value(path: Path, options: str, k: int) -> float:
    if options == IMAGES:
        points = vectors(str(path))
        return float(np.mean([lifts.value(points, picks) for picks in lifts.random_subsets(len(points), k)]))
    how = f"{options} --k {k} --plan paper --shards 1 --solver benchmarks.lifts:AtRandom"
    return float(np.mean([select(path, f"{how} --seed {seed}")["value"] for seed in SEEDS]))


def _against_greedy(name: str, path: Path, options: str, greedy: dict[int, float]) -> Iterator[Line]:
    """`greedy` holds the value of centralized plain greedy for each k."""
    for k, value in greedy.items():
        ratios = [
            select(path, f"{options} --k {k} --shards 10 --seed {seed}")["value"] / value for seed in SEEDS
        ]
        share, lift = (
            np.mean(ratios),
            lifts.lift(float(np.mean(ratios)), _random_value(path, options, k) / value, 1),
        )
        yield (
            f"{name}, k = {k:,}",
            "share of centralized greedy",
            f"{share:.4f} ± {np.std(ratios):.4f}, lift {lift:.3f}",
        )


def _against_best(
    name: str, path: Path, options: str, known: dict[int, tuple[float, float]]
) -> Iterator[Line]:
    points = vectors(str(path))
    for k, (random, best) in known.items():
        loss = lifts.losses(points, select(path, f"{options} --k {k}")["picks"], 16).mean()
        yield (
            f"{name}, k = {k:,}",
            f"lift, from {random:.5f} to {best:.5f}",
            f"{lifts.lift(loss, random, best):.3f}",
        )


def passages() -> Iterator[Line]:
    yield from _against_best("passages", data.passage_vectors(), "", lifts.PASSAGES)


def second_encoder() -> Iterator[Line]:
    """Embeddings that nothing was tuned on. Greedy on all their pairs takes 12 GB."""
    count, sizes = 110_000, (100, 250, 1100, 11_000, 33_000)
    path = data.short_passages(count)
    points = np.load(path)
    greedy = lifts.greedy_picks(points, max(sizes))
    for k in sizes:
        subsets = select(path, f"--k {k}")["picks"], lifts.random_subsets(count, k)[0], greedy[:k]
        ours, random, best = (lifts.losses(points, picks).mean() for picks in subsets)
        yield (
            f"110,000 short passages by all-MiniLM-L6-v2, k = {k:,}",
            f"lift, from {random:.5f} to {best:.5f}",
            f"{lifts.lift(ours, random, best):.3f}",
        )


def few_passages() -> Iterator[Line]:
    path, random, greedy = data.passage_vectors(24, 20_000), 1.00235, 0.89912
    loss = lifts.losses(np.load(path), select(path, "--k 2000")["picks"]).mean()
    result = f"{loss:.5f}, lift {lifts.lift(loss, random, greedy):.3f}"
    yield "20,000 passages, k = 2,000", f"loss; exact greedy has {greedy}", result


def selective_constraints() -> Iterator[Line]:
    """The two forms of a black box take turns. At k = 100 the default plan is the tree, and above that the graph."""
    points = np.load(data.passage_vectors(24, 20_000))
    costs = selective.squared_distances(points)
    column = pa.FixedSizeListArray.from_arrays(points.ravel(), points.shape[1])
    for turn, k in enumerate((100, 1000, 3000)):
        for number, rule in enumerate(selective.rules(points, k), turn):
            form = ("function", "subclass")[number % 2]
            options = f"--features x --k {k} --constraint benchmarks.selective:as_{form}"
            greedy = selective.naive_greedy(costs, rule, k)
            results = []
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "rows.parquet")
                pq.write_table(pa.table({"x": column, "group": rule.group, "cap": rule.cap}), path)
                for plan in ("auto", "nearby"):
                    summary = select(path, f"{options} --plan {plan}")
                    lift = selective.lift(costs, rule, k, summary["picks"], greedy)
                    results.append(f"{lift:.3f} ({summary['plan']})")
                    if summary["plan"] == "nearby":
                        break
            yield f"20,000 passages, k = {k:,}, {rule.name}", f"lift, as a {form}", ", ".join(results)


def many_images() -> Iterator[Line]:
    yield from _against_best(
        "Fashion-MNIST 70,000", data.fashion(70_000), "--normalize center-unit", lifts.FASHION
    )


def fashion() -> Iterator[Line]:
    for count, greedy in {
        10_000: {50: 0.65078, 100: 0.68321},
        30_000: {100: 0.68225},
        70_000: {100: 0.68543},
    }.items():
        yield from _against_greedy(f"Fashion-MNIST {count:,}, exemplar", data.fashion(count), IMAGES, greedy)


def large_k() -> Iterator[Line]:
    yield from _against_greedy(
        "Fashion-MNIST 30,000, exemplar", data.fashion(30_000), IMAGES, {3000: 0.81116}
    )


def cifar() -> Iterator[Line]:
    yield from _against_greedy(
        "CIFAR-10 test, exemplar", data.public("paper/cifar10_test.npy"), IMAGES, {50: 0.17426}
    )


def parkinsons() -> Iterator[Line]:
    path = data.public("paper/parkinsons_updrs.data")
    yield from _against_greedy("Parkinsons, information gain", path, KERNEL, {50: 7.19892})


def cut() -> Iterator[Line]:
    yield from _against_greedy(
        "CollegeMsg, cut", data.public("paper/CollegeMsg.txt"), "--directed true", {20: 3084}
    )


def coverage() -> Iterator[Line]:
    for name, path, greedy in (
        ("Accidents prefix", "paper/accidents_prefix.dat", {10: 159.0, 50: 261.0}),
        ("Kosarak prefix", "paper/kosarak_prefix.dat", {100: 7761.0}),
        ("Retail", "tables/retail.dat", {100: 3513.0, 500: 7996.0}),
    ):
        yield from _against_greedy(f"{name}, coverage", data.public(path), "--certify false", greedy)


def pmed() -> Iterator[Line]:
    for shards in (1, 10):
        gaps = []
        for number, optimum in enumerate(PMED_OPTIMA, 1):
            path, p = data.pmed(number)
            summary = select(path, f"--metric precomputed --k {p} --shards {shards}")
            gaps.append(summary["loss"] * summary["rows_read"] / optimum - 1)
        yield (
            f"pmed1 to pmed10, m = {shards}",
            "above the optima",
            f"{np.mean(gaps):.2%} (at most {max(gaps):.2%})",
        )


def certificates() -> Iterator[Line]:
    for name, path, options in (
        ("Fashion-MNIST 10,000, k = 100", data.fashion(10_000), f"{IMAGES} --k 100"),
        ("CIFAR-10 test, k = 50", data.public("paper/cifar10_test.npy"), f"{IMAGES} --k 50"),
        ("Kosarak prefix, k = 100", data.public("paper/kosarak_prefix.dat"), "--k 100"),
        ("Retail, k = 100", data.public("tables/retail.dat"), "--k 100"),
        ("Parkinsons, k = 50", data.public("paper/parkinsons_updrs.data"), f"{KERNEL} --k 50"),
    ):
        summary = select(path, f"{options} --shards 10 --certify true")
        yield name, "certified share of the optimum", f"{summary['value'] / summary['upper_bound']:.4f}"


if __name__ == "__main__":
    report(
        ("data", "measure", "result"),
        [
            passages,
            second_encoder,
            few_passages,
            many_images,
            fashion,
            cifar,
            parkinsons,
            cut,
            coverage,
            large_k,
            selective_constraints,
            pmed,
            certificates,
        ],
    )
