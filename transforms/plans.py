"""A composite for each way from keyed rows to a scored solution."""

from typing import NamedTuple

import apache_beam as beam

from beam_greedi.constraints.copy_rule import rule_of
from beam_greedi.data.rows import Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes.state import SearchState
from beam_greedi.plans.planner import possible_plans
from beam_greedi.plans.tree_sizing import refinement_rounds
from beam_greedi.problem import Problem
from beam_greedi.transforms.engine.parcel import Composite, Parcels
from beam_greedi.transforms.scoring import KeepBest, Refine
from beam_greedi.transforms.sharding import (
    TakeSample,
    WeighSample,
    evaluation_sample,
    input_sample,
)
from beam_greedi.transforms.solving import MergeSolutions, SolveShards


class Solved(NamedTuple):
    shards: Parcels[Shard]
    judges: Parcels[Shard]  # the rows that a solution is scored on: the same shards, or a target's
    sample: Parcels[Rows] | None  # of the judges, where the objective is a mean over rows
    best: Parcels[SearchState]
    assignments: Parcels[Shard] | None = None  # those that the plan has made on its way
    dropped: Parcels[Shard] | None = None  # tables of the rows that gave way to another row of the input
    further: Parcels[Rows] | None = None  # the picks beyond the head


class _Plan(Composite):
    """From random shards to a solution. `target` holds the shards of other rows to represent.

    `keeps` says that the job may hold kept rows, and `kept_outside` has shards of those that it does not hold.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        job: Parcels[Job],
        target: Parcels[Shard] | None,
        keeps: bool,
        kept_outside: Parcels[Shard] | None = None,
    ) -> None:
        super().__init__()
        self._problem, self._settings = problem, settings
        self._job, self._target = job, target
        self._keeps, self._kept_outside = keeps, kept_outside

    def _evaluation_rows(self, shards: Parcels[Shard]) -> tuple[Parcels[Shard], Parcels[Rows] | None]:
        """The judges, and a uniform sample of them."""
        judges = shards if self._target is None else self._target
        if not self._problem.objective.decomposable:
            return judges, None
        return judges, judges | "Sample for the merge" >> TakeSample(self._job, evaluation_sample)


class PaperGreeDi(_Plan):
    """Algorithm 2 of the paper. With a constraint or a solver of your own, it is Algorithm 3."""

    def expand(self, shards: Parcels[Shard]) -> Solved:
        job = self._job
        judges, sample = self._evaluation_rows(shards)
        local = shards | "Solve each shard" >> SolveShards(job, sample)
        merged = local | "Solve the union" >> MergeSolutions(job, sample, levels=0)
        best = merged | "Keep the best" >> KeepBest(job, judges)
        return Solved(shards, judges, sample, best)


class BoundedGreeDi(_Plan):
    """The plans that bound what any step holds: the tree of merges, and those on the neighbour graph.

    Where only the data can decide between the tree and the graph, both are built, and one stays idle.
    """

    def expand(self, shards: Parcels[Shard]) -> Solved:
        judges, uniform = self._evaluation_rows(shards)
        sample = None
        # Dropping copies has no loss to estimate.
        if uniform is not None and not rule_of(self._problem.constraint):
            sample = judges | "Add rare rows" >> WeighSample(self._job, uniform)
        found = [
            self._in_tree(shards, judges, sample)
            if plan == "tree"
            else self._on_graph(plan, shards, judges, uniform)
            for plan in possible_plans(self._problem, self._settings, self._target is not None)
        ]
        solutions, assignments, dropped, further = zip(*found, strict=True)
        best = solutions[0] if len(solutions) == 1 else solutions | "Whichever plan ran" >> beam.Flatten()
        return Solved(shards, judges, sample, best, assignments[-1], dropped[-1], further[-1])

    def _in_tree(
        self, shards: Parcels[Shard], judges: Parcels[Shard], sample: Parcels[Rows] | None
    ) -> tuple[Parcels[SearchState], None, None, None]:
        job = self._job
        local = shards | "Solve each shard" >> SolveShards(job, sample)
        merged = local | "Solve the union" >> MergeSolutions(job, sample)
        best = merged | "Keep the best" >> KeepBest(job, judges)
        if self._settings.refines:
            best |= "Refine" >> Refine(
                job, shards, sample, judges, refinement_rounds(self._problem.objective)
            )
        return best, None, None, None

    def _on_graph(
        self, plan: str, shards: Parcels[Shard], judges: Parcels[Shard], sample: Parcels[Rows] | None
    ) -> tuple[Parcels[SearchState], Parcels[Shard] | None, Parcels[Shard] | None, Parcels[Rows] | None]:
        from beam_greedi.transforms.on_graph import SolveNearby  # which loads the compiler

        job, target = self._job, None if self._target is None else judges
        if sample is None or target is not None:
            sample = shards | "Sample the input" >> TakeSample(job, input_sample)
        until = self._problem.constraint.stops_early
        indexed = self._settings.index is not None
        solve = SolveNearby(
            job,
            sample,
            target,
            details=True,
            keeps=self._keeps,
            until=until,
            indexed=indexed,
            plan=plan,
            kept_outside=self._kept_outside,
        )
        found = shards | "Solve on the graph" >> solve
        best = found["state"] | "Score the picks" >> KeepBest(job, judges)
        return best, found.get("assignments"), found.get("dropped"), found.get("picks")
