"""The planner's view of exemplar jobs beyond this machine, checked against two that fit on it.

Time is modelled as matrix-product operations over the rate that the last measured job reaches. Reading and
the shuffle are counted at the rates of `benchmarks.shuffle`.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beam_greedi import Cardinality, ExemplarClustering
from beam_greedi.data.rows import as_rows
from beam_greedi.graph.cells import BRANCHES
from beam_greedi.jobs.checking import keyed
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import Plan
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes.index_search import PICK_CELLS, ROW_CELLS
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.planner import plan_job
from beam_greedi.plans.shared_graph import EVALUATION_ROWS
from beam_greedi.plans.shortlist import ShortlistPlan
from beam_greedi.plans.tree import TreePlan
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import cores, team
from beam_greedi.solvers import Auto
from benchmarks import data, shuffle
from benchmarks.data import IMAGES
from benchmarks.processes import Run, greedi
from benchmarks.table import Line, report


def _core_rate() -> float:
    """Float32 operations a second, in a large product on one thread."""
    matrix, seconds = np.random.default_rng(0).random((2, 3072, 3072), np.float32), []
    with team(1):
        for _ in range(3):
            start = time.perf_counter()
            matrix[0] @ matrix[1]
            seconds.append(time.perf_counter() - start)
    return 2 * 3072**3 / min(seconds)


def _job(count: int, width: int, k: int) -> Job:
    row, problem = (
        as_rows(np.ones((1, width), np.float32)),
        Problem(ExemplarClustering(), Cardinality(k), Auto()),
    )
    _, one = keyed(row, np.arange(1), replace(problem, objective=problem.objective.resolve(row)))
    return plan_job(replace(problem, constraint=Cardinality(k)), Settings(), one.scaled(count))


def _operations(plan: Plan, width: int) -> float:
    if isinstance(plan, NearbyPlan):
        cells = min(
            plan.graph.cells,
            BRANCHES * sizes().cells_per_branch + plan.graph.cells / sizes().cells_per_branch,
        )
        search = plan.graph.query_share * plan.graph.probes * plan.graph.candidates / plan.graph.cells
        score = (
            plan.k
            if plan.is_exact(plan.k)
            else sizes().first_picks + ROW_CELLS * PICK_CELLS * plan.k / plan.graph.cells
        )
        return 2.0 * width * plan.rows * (cells + EVALUATION_ROWS * plan.graph.query_share + search + score)
    if isinstance(plan, ShortlistPlan):
        return 2.0 * width * (plan.rows * (plan.centres + plan.k) + plan.pool * plan.sample)
    assert isinstance(plan, TreePlan) and plan.leaf
    sent = plan.leaves * plan.k
    leaves = 0.6 * plan.rows**2 / plan.leaves  # a little over half of each symmetric matrix
    inner = (sent > plan.pool) * sent * 2 * plan.leaf / (1 - plan.k / plan.pool)
    passes = (2 + plan.refinement.passes) * plan.rows * plan.k
    return 2.0 * width * (leaves + inner + min(sent, plan.pool) * plan.sample + passes)


def estimates() -> Iterator[Line]:
    """Each estimate follows a measured job of the same plan."""
    idle, peak = greedi(data.embeddings(100, 4), "--k 1", repeats=3), _core_rate()
    jobs: dict[tuple[int, int, int], Run | None] = {
        (70_000, 784, 100): greedi(data.fashion(70_000), f"{IMAGES} --k 100", repeats=3),
        (80_000_000, 3072, 64): None,
        (500_000, 768, 1000): greedi(data.half_embeddings(500_000), "--k 1000"),
        (10**9, 768, 1000): None,
        (500_000, 768, 50_000): greedi(data.half_embeddings(500_000), "--k 10%"),
        (10**9, 768, 10**8): None,
    }
    reading, dealing = shuffle.reading_seconds_a_row() / 768, shuffle.seconds_a_row(768, 46_015) / (4 * 768)
    rate = 0.0
    for (count, width, k), run in jobs.items():
        job = _job(count, width, k)
        operations, need = _operations(job.plan, width), job.footprint
        if run:
            rate = operations / ((run.seconds - idle.seconds) * cores())
        # The input is read twice: the picks' own columns come from a second pass.
        seconds = operations / rate, 2 * reading * count * width, dealing * need.rows
        hours = [
            f"{each / 3600:.2g}" if each < 3.6e5 else f"{each / 3600:,.0f}"
            for each in (*seconds, sum(seconds))
        ]
        yield (
            f"{count:,} × {width:,}, k = {k:,}",
            job.plan.name,
            f"{job.plan.shards:,}",
            f"{need.rows / 1e9:,.1f} GB",
            f"{(need.step + need.matrix) / 1e9:.1f} GB",
            *(
                [f"measured: {run}, {rate / peak:.0%} of {peak / 1e9:.0f} GFLOP/s a core", "", "", ""]
                if run
                else hours
            ),
        )
    print(
        f"\nA core reads {1e-6 / reading:.0f} million numbers a second, and shuffles {1e-6 / dealing:.0f} MB."
    )


if __name__ == "__main__":
    columns = "job", "plan", "shards", "between steps", "memory a thread"
    report((*columns, "solving", "reading", "shuffling", "core-hours"), [estimates])
