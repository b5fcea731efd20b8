"""GreeDi under the paper's plan and the baselines of its §6, recombined from the product's own transforms."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions

from beam_greedi import Coverage
from beam_greedi.data.keys import union
from beam_greedi.data.rows import Rows, Shard, concat
from beam_greedi.jobs.job import Job
from beam_greedi.passes.state import SearchState
from beam_greedi.pipelines.runners import running
from beam_greedi.pipelines.task import Task
from beam_greedi.plans.merging import Branch
from beam_greedi.problem import Picks
from beam_greedi.solvers import Greedy
from beam_greedi.transforms import (
    AssignKeys,
    KeepBest,
    MergeSolutions,
    PlanJob,
    ReadRows,
    ShardRandomly,
    SolveShards,
    TakeSample,
    ToSources,
)
from beam_greedi.transforms.engine.steps import Step
from beam_greedi.transforms.sharding import evaluation_sample

Keyed = tuple[int, Branch]


def _sharded(pipeline: beam.Pipeline, task: Task) -> tuple[Any, Any, Any]:
    keyed = pipeline | ReadRows(task.dataset) | ToSources() | AssignKeys(task.problem, task.settings)
    job = keyed | PlanJob(task.problem, task.settings)
    shards = keyed["blocks"] | ShardRandomly(job)
    return (
        job,
        shards,
        shards | TakeSample(job, evaluation_sample) if task.problem.objective.decomposable else None,
    )


def values(task: Task) -> dict[str, float]:
    """The exact value of each method on the same shards. The task names the paper's plan and m."""
    m, k, found = task.settings.shards or 1, task.problem.constraint.most or 1, {}
    with running(PipelineOptions([])) as pipeline:
        job, shards, sample = _sharded(pipeline, task)

        def solved(name: str, alpha: float) -> Any:
            scaled = job | f"Scale {name}" >> Step(_scaled, alpha)
            return shards | f"Solve {name}" >> SolveShards(scaled, sample)

        def local(name: str, alpha: float) -> Any:
            if not isinstance(task.problem.solver, Greedy):
                return solved(name, alpha)
            # Greedy's first picks are its smaller solutions, so one solve serves every α.
            return longest | f"Shorten {name}" >> Step(_shortened, int(np.ceil(alpha * k - 1e-9)), keyed=True)

        def joined(name: str, branches: Any, choose: Callable[[list[Rows]], list[Rows]]) -> Any:
            return branches | f"Collect {name}" >> beam.GroupByKey() | f"Join {name}" >> Step(_joined, choose)

        def merged(name: str, branches: Any) -> Any:
            return branches | f"Merge {name}" >> MergeSolutions(job, sample, levels=0)

        if isinstance(task.problem.solver, Greedy):
            longest = solved("once", max(1, 4 / m)) | "Collect once" >> beam.GroupByKey() | Step(_opened)

        def drawn(name: str) -> Any:
            return shards | f"Draw {name}" >> Step(_drawn, k, keyed=True)

        methods = {
            "GreeDi": merged("α = 1", local("α = 1", 1)),
            "α = 4/m": merged("α = 4/m", local("α = 4/m", 4 / m)),
            "α = 2/m": merged("α = 2/m", local("α = 2/m", 2 / m)),
            "greedy/merge": joined("shares", local("α = 1/m", 1 / m), lambda parts: [_in_turn(parts)[:k]]),
            "greedy/max": joined("whole", local("whole", 1), lambda parts: parts),
            "random/greedy": merged("drawn", drawn("for greedy")),
            "random/random": joined("drawn", drawn("for chance"), lambda parts: [union(parts)[:k]]),
        }
        for name, state in methods.items():
            state | f"Score {name}" >> KeepBest(job, shards) | f"Note {name}" >> Step(_note, found, name)
    return found


def _scaled(job: Job, alpha: float) -> Iterator[Job]:
    yield replace(job, plan=replace(job.plan, alpha=alpha))


def _opened(group: tuple[int, list[Branch]]) -> list[tuple[int, list[Branch]]]:
    return [group]  # a group has one reader, and a parcel any number


def _shortened(group: tuple[int, list[Branch]], count: int) -> Iterator[Keyed]:
    for branch in group[1]:
        yield 0, replace(branch, solutions=[picks.first(count) for picks in branch.solutions])


def _drawn(shard: Shard, k: int) -> Iterator[Keyed]:
    number, rows = shard  # in the order of their random keys
    yield 0, Branch(number, [Picks(rows[:k], np.zeros(len(rows[:k])))], len(rows), 1, 0)


def _joined(
    group: tuple[int, list[Branch]], choose: Callable[[list[Rows]], list[Rows]]
) -> Iterator[SearchState]:
    parts = [branch.solutions[0].rows for branch in sorted(group[1], key=lambda branch: branch.number)]
    yield SearchState(choose(parts), parts[0], len(parts))


def _in_turn(parts: list[Rows]) -> Rows:
    """Every shard's first pick, then every shard's second, so that a cut at k is fair."""
    return concat(part[rank : rank + 1] for rank in range(max(map(len, parts))) for part in parts)


def _note(state: SearchState, found: dict[str, float], name: str) -> list[None]:
    assert state.best is not None
    found[name] = state.best.picks.value  # the pipeline runs in this process
    return []


def critical_path(task: Task) -> float:
    """Processor seconds of the slowest shard plus the merge: the time that m machines would take."""
    seconds: list[float] = []
    with running(PipelineOptions([])) as pipeline:
        job, shards, _ = _sharded(pipeline, task)
        timed = shards | "Solve" >> Step(_timed_solve, job, keyed=True) | beam.GroupByKey()
        timed | "Merge" >> Step(_timed_merge, job, seconds)
    return seconds[0]


def _timed_solve(shard: Shard, job: Job) -> Iterator[tuple[int, tuple[float, Branch]]]:
    start = time.thread_time()
    branch = job.plan.solve_shard(job.problem, *shard, None)
    yield 0, (time.thread_time() - start, branch)


def _timed_merge(group: tuple[int, list[tuple[float, Branch]]], job: Job, seconds: list[float]) -> list[None]:
    start = time.thread_time()
    if len(group[1]) > 1:
        job.plan.merge_all(job.problem, Branch.joined(0, [branch for _, branch in group[1]]), None)
    seconds.append(time.thread_time() - start + max(taken for taken, _ in group[1]))
    return []


def greedy_scaling(sets: Rows, k: int, memory: int, seed: int, epsilon: float = 0.1) -> tuple[float, int]:
    """The coverage that GreedyScaling (Kumar, Moseley, Vassilvitskii and Vattani 2013) reaches, and its rounds.

    A round sends one machine `memory` random rows whose gain clears the threshold, adds those that still
    do, and prunes the rest. Thresholds that no row clears are not counted.
    """
    oracle, random, rounds = Coverage("items").bind(sets), np.random.default_rng(seed), 0
    everything = np.arange(oracle.size)
    threshold = oracle.gains(everything).max()
    while len(oracle.picks) < k and threshold * (1 + epsilon) >= 1:
        while len(oracle.picks) < k and len(rows := everything[oracle.gains(everything) >= threshold]):
            rounds += 1
            for row in random.permutation(rows)[:memory]:
                if len(oracle.picks) < k and oracle.gains(np.array([row]))[0] >= threshold:
                    oracle.add(row)
        threshold /= 1 + epsilon
    return oracle.value, rounds
