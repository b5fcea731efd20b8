"""How much of the machine's matrix-product rate a large job reaches in its products and in choosing from them."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

from beam_greedi import ExemplarClustering, maximize
from beam_greedi.runtime.threads import team
from beam_greedi.space import inverted_file, quantized
from beam_greedi.space.distances import SquaredDistances
from benchmarks import data
from benchmarks.table import Line

_PRODUCTS = ((SquaredDistances, "between"), (quantized, "squared_distances"))
_CHOOSING = ((inverted_file, "cheapest"), (inverted_file, "minima_in_cells"), (quantized, "_lower_minima"))


def core_rate() -> float:
    """Float32 operations a second, in a large product on one thread."""
    matrix, seconds = np.random.default_rng(0).random((2, 3072, 3072), np.float32), []
    with team(1):
        for _ in range(3):
            start = time.perf_counter()
            matrix[0] @ matrix[1]
            seconds.append(time.perf_counter() - start)
    return 2 * 3072**3 / min(seconds)


def product_rate() -> Iterator[Line]:
    points, rate, calls = np.load(data.embeddings(1_000_000, 384)), core_rate(), []

    def timed(function: Callable[..., Any], multiplies: bool) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.thread_time(), function(*arguments)
            calls.append((time.thread_time() - start, 2 * points.shape[1] * result.size if multiplies else 0))
            return result

        return call

    with ExitStack() as stack:
        for owner, name in _PRODUCTS + _CHOOSING:
            stack.enter_context(
                patch.object(owner, name, timed(getattr(owner, name), (owner, name) in _PRODUCTS))
            )
        for k in (1000, 100_000):
            calls.clear()
            start = time.process_time()
            maximize(points, ExemplarClustering(), k, plan="nearby", refine=True)
            whole, (seconds, operations) = time.process_time() - start, np.sum(calls, axis=0)
            yield (
                f"products and choosing from them, synthetic 1,000,000 × 384, k = {k:,}",
                f"{operations / seconds / 1e9:.0f} billion operations a second and core",
                f"a large float32 product: {rate / 1e9:.0f}",
                f"{operations / seconds / rate:.0%}",
                f"they are {seconds / whole:.0%} of the call's processor time",
            )
