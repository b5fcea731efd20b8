"""A merging plan's steps in a plain loop, for tests that run too many cases to build a pipeline for each."""

import functools
import operator

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.base import as_constraint
from beam_greedi.data import keys
from beam_greedi.data.rows import KEY, POSITION, as_rows, take
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes import refine, score
from beam_greedi.plans.merging import Branch
from beam_greedi.plans.planner import plan_job
from beam_greedi.problem import Problem
from beam_greedi.runtime.threads import team
from beam_greedi.solvers import Auto
from beam_greedi.transforms import sharding


def run_plan(data, objective, constraint, seed=0, **settings):
    """The numbers of the picked rows, and their `Scored` solution. All shards must meet in one merge."""
    rows = as_rows(data)
    objective, numbers = (
        objective.resolve(rows, as_constraint(constraint).columns),
        pa.array(range(len(rows))),
    )
    rows = rows.append_column(POSITION, numbers).append_column(KEY, [keys.keys_of(numbers, seed)])
    rows, problem = keys.in_key_order([rows]), Problem(objective, as_constraint(constraint), Auto(), seed)
    with team():
        job = plan_job(problem, Settings(**settings), Census.of(rows, objective, problem.constraint))
        plan, homes = job.plan, rows[KEY].to_numpy() % np.uint64(job.plan.shards)
        shards = [(number, take(rows, np.flatnonzero(homes == number))) for number in range(plan.shards)]
        sample = rows[: plan.sample] if plan.sample else None
        for rough in sharding._solve_roughly(sample, job) if plan.name != "paper" else ():
            outliers = functools.reduce(operator.add, (rough.outliers(shard) for _, shard in shards))
            sample = rough.weighted(sample, outliers, len(rows))
        branches = [plan.solve_shard(job.problem, *shard, sample) for shard in shards]
        state, _ = plan.merge_all(job.problem, Branch.joined(0, branches), sample)
        while state.contenders:
            state = score.keep_best(job, state, [score.score_shard(job, state, *shard) for shard in shards])
            state = refine.propose(job, state, sample)
    return state.best.picks.rows[POSITION].to_numpy(), state.best
