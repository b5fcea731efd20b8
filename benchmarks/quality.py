"""How good the default plan's selections are, against centralized greedy and published optima."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from beam_greedi.pipelines.cli import main
from benchmarks import data
from benchmarks.table import Line, report

SEEDS = range(5)
IMAGES = "--normalize center-unit --phantom origin"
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
        return dict(json.loads(Path(folder, "summary.json").read_text()))


def _against_greedy(name: str, path: Path, options: str, greedy: dict[int, float]) -> Iterator[Line]:
    """`greedy` holds the value of centralized plain greedy for each k."""
    for k, value in greedy.items():
        ratios = [
            select(path, f"{options} --k {k} --shards 10 --seed {seed}")["value"] / value for seed in SEEDS
        ]
        yield (
            f"{name}, k = {k:,}",
            "share of centralized greedy",
            f"{np.mean(ratios):.4f} ± {np.std(ratios):.4f}",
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
        [fashion, cifar, parkinsons, cut, coverage, large_k, pmed, certificates],
    )
