"""The planner's view of exemplar jobs beyond this machine, checked against two that fit on it.

Time is modelled as matrix-product operations over the rate that the first job reaches, all else included.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from beam_greedi import Cardinality, ExemplarClustering
from beam_greedi.plans.census import Census
from beam_greedi.plans.planner import plan_job
from beam_greedi.plans.settings import Settings
from beam_greedi.plans.tree import TreePlan as Plan
from beam_greedi.problem import Problem
from beam_greedi.rows import POSITION, as_rows
from beam_greedi.solvers import Auto
from beam_greedi.threads import cores
from benchmarks import data
from benchmarks.processes import Run, greedi
from benchmarks.quality import IMAGES
from benchmarks.table import Line, report


def _plan(count: int, width: int, k: int) -> Plan:
    row = as_rows(np.ones((1, width), np.float32)).append_column(POSITION, [[0]])
    one = Census.of(row, ExemplarClustering().resolve(row))
    census = replace(one, rows=count, bytes=one.bytes * count)
    return plan_job(Problem(ExemplarClustering(), Cardinality(k), Auto()), Settings(), census).plan


def _operations(plan: Plan, width: int) -> float:
    assert plan.leaf and plan.pool
    solved, sent = plan.rows * plan.share, plan.leaves * plan.k
    leaves = 0.6 * solved * solved / plan.leaves  # a little over half of each symmetric matrix
    inner = (sent > plan.pool) * sent * 2 * plan.leaf / (1 - plan.k / plan.pool)
    passes = (2 + plan.passes) * plan.rows * plan.k
    return 2.0 * width * (leaves + inner + min(sent, plan.pool) * plan.sample + passes)


def _product_rate() -> float:
    """Operations a second on one core."""
    matrix, seconds = np.ones((3000, 3000), np.float32), []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.perf_counter()
            matrix @ matrix
            seconds.append(time.perf_counter() - start)
    return 2 * 3000**3 / min(seconds)


def sizes() -> Iterator[Line]:
    idle, peak = greedi(data.embeddings(100, 4), "--k 1", repeats=3), _product_rate()
    measured: dict[tuple[int, int, int], Run | None] = {
        (70_000, 784, 100): greedi(data.fashion(70_000), f"{IMAGES} --k 100", repeats=3),
        (1_000_000, 384, 1000): greedi(data.embeddings(1_000_000, 384), "--k 1000"),
        (80_000_000, 3072, 64): None,
        (10**9, 768, 100): None,
        (10**9, 768, 1000): None,
    }
    rate = None
    for (count, width, k), run in measured.items():
        plan, check = _plan(count, width, k), ""
        operations, held = _operations(plan, width), count * plan.row_bytes
        if run:
            spent = (run.seconds - idle.seconds) * cores()
            rate = rate or operations / spent
            memory = idle.gigabytes + (2 * held + cores() * plan.memory) / 1e9
            check = (
                f"{spent / (operations / rate):.2f} of the time; {run.gigabytes:.1f} of {memory:.1f} GB; "
                f"{operations / spent / peak:.0%} of {peak / 1e9:.0f} GFLOP/s a core"
            )
        assert rate
        costs = f"{held / 1e9:,.1f} GB", f"{plan.memory / 1e9:.1f} GB", f"{operations / rate / 3600:.2g}"
        yield f"{count:,} × {width:,}, k = {k:,}", f"{plan.shards:,}", str(plan.levels), *costs, check


if __name__ == "__main__":
    report(
        ("job", "shards", "keyed merge levels", "shuffle", "memory a thread", "core-hours", "measured"),
        [sizes],
    )
