"""The planner's view of exemplar jobs beyond this machine, checked against two that fit on it.

Time is modelled as matrix-product operations over the rate that the first job reaches, all else included.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from beam_greedi import Cardinality, ExemplarClustering
from beam_greedi.memory import Allowance
from beam_greedi.plans.base import Plan
from beam_greedi.plans.checking import keyed
from beam_greedi.plans.job import Job
from beam_greedi.plans.nearby.candidates import JUDGING_ROWS
from beam_greedi.plans.nearby.cells import BRANCHES, CELLS_A_BRANCH
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.nearby.scoring import FIRST_PICKS, PICK_CELLS, ROW_CELLS
from beam_greedi.plans.planner import plan_job
from beam_greedi.plans.settings import Settings
from beam_greedi.plans.tree import TreePlan
from beam_greedi.problem import Problem
from beam_greedi.rows import as_rows
from beam_greedi.solvers import Auto
from beam_greedi.threads import cores
from benchmarks import data
from benchmarks.processes import Run, greedi
from benchmarks.quality import IMAGES
from benchmarks.table import Line, report


def _job(count: int, width: int, k: int) -> Job:
    row, problem = (
        as_rows(np.ones((1, width), np.float32)),
        Problem(ExemplarClustering(), Cardinality(k), Auto()),
    )
    _, one = keyed(row, np.arange(1), replace(problem, objective=problem.objective.resolve(row)))
    return plan_job(problem, Settings(), one.scaled(count))


def _operations(plan: Plan, width: int) -> float:
    if isinstance(plan, NearbyPlan):
        cells = min(plan.cells, BRANCHES * CELLS_A_BRANCH + plan.cells / CELLS_A_BRANCH)
        search = plan.share * plan.probes * plan.candidates / plan.cells
        score = (
            plan.k if plan.is_exact(plan.k) else FIRST_PICKS + ROW_CELLS * PICK_CELLS * plan.k / plan.cells
        )
        return 2.0 * width * plan.rows * (cells + JUDGING_ROWS * plan.share + search + score)
    assert isinstance(plan, TreePlan) and plan.leaf
    sent = plan.leaves * plan.k
    leaves = 0.6 * plan.rows**2 / plan.leaves  # a little over half of each symmetric matrix
    inner = (sent > plan.pool) * sent * 2 * plan.leaf / (1 - plan.k / plan.pool)
    passes = (2 + plan.refinement.passes) * plan.rows * plan.k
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
        job, check = _job(count, width, k), ""
        operations, need = _operations(job.plan, width), job.footprint
        if run:
            spent = (run.seconds - idle.seconds) * cores()
            rate = rate or operations / spent
            check = (
                f"{spent / (operations / rate):.2f} of the time; "
                f"{run.gigabytes:.1f} of {Allowance.of(None, need, cores()).peak / 1e9:.1f} GB; "
                f"{operations / spent / peak:.0%} of {peak / 1e9:.0f} GFLOP/s a core"
            )
        assert rate
        memory, hours = f"{(need.step + need.matrix) / 1e9:.1f} GB", f"{operations / rate / 3600:.3g}"
        name, shards = f"{count:,} × {width:,}, k = {k:,}", f"{job.plan.shards:,}"
        yield name, job.plan.name, shards, f"{need.rows / 1e9:,.1f} GB", memory, hours, check


if __name__ == "__main__":
    report(
        ("job", "plan", "shards", "between steps", "memory a thread", "core-hours", "measured"),
        [sizes],
    )
