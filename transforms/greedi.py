"""GreeDi (Mirzasoleiman, Karbasi, Sarkar and Krause, JMLR 2016) as one transform."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, Self

import apache_beam as beam

from beam_greedi.constraints.base import Constraint, Test, as_constraint
from beam_greedi.distributed.plan import MERGE_LEVELS, may_go_nearby, refinement_rounds
from beam_greedi.distributed.settings import Settings
from beam_greedi.objectives.base import Objective, as_objective
from beam_greedi.problem import Problem
from beam_greedi.rows import as_dicts
from beam_greedi.solvers import Solver, as_solver
from beam_greedi.transforms.batching import ToSources
from beam_greedi.transforms.fetching import FetchPicks
from beam_greedi.transforms.keying import AssignKeys, CollectIds, PlanJob
from beam_greedi.transforms.large_k import SolveNearby
from beam_greedi.transforms.parcel import Parcel
from beam_greedi.transforms.scoring import Assign, Certify, KeepBest, Refine, all_evaluation_rows
from beam_greedi.transforms.sharding import ShardRandomly, TakeSample, evaluation_sample
from beam_greedi.transforms.solving import MergeSolutions, SolveShards


class GreeDi(beam.PTransform):
    """Picks the rows that maximize an objective under a constraint.

    Takes dicts, schema rows or Arrow batches, and gives a dict for each pick: `rank`, `id`, `gain` and the
    row's own columns. `keep` holds the ids of rows picked earlier, as a list or a PCollection. `target` is
    a PCollection of other rows to represent. The remaining keywords are the fields of `Settings`.
    """

    def __init__(
        self,
        objective: Objective | Callable[[list[dict[str, Any]]], float],
        constraint: Constraint | Test | int,
        *,
        solver: Solver | str = "auto",
        keep: Iterable[Any] | beam.PCollection | None = None,
        target: beam.PCollection | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.problem = Problem(as_objective(objective), as_constraint(constraint), as_solver(solver), seed)
        self.settings = Settings(**settings)
        self.settings.check(self.problem, target is not None)
        self._keep, self._target, self._details = keep, target, False

    def with_details(self) -> Self:
        """The same transform with a dict of outputs, each a PCollection of parcels.

        `selection` has one `Selection`, `job` the `Job`, and `shards` the shards. `skipped` has tables of
        bad rows, and `assignments` is there if `assign` is set.
        """
        detailed = copy.copy(self)
        detailed._details = True
        return detailed

    def display_data(self) -> dict[str, Any]:
        problem = self.problem
        shown = {
            "objective": problem.objective.name,
            "k": problem.constraint.most,
            "solver": problem.solver.name,
        }
        return {name: value for name, value in (shown | asdict(self.settings)).items() if value is not None}

    def expand(self, rows: Any) -> Any:
        objective = self.problem.objective
        sources = rows | "Batch rows" >> ToSources()
        job, blocks, target, skipped = self._read_and_plan(sources)

        shards = blocks | "Shard at random" >> ShardRandomly(job)
        judges = shards if target is None else target | "Shard the target" >> ShardRandomly(job, target=True)
        sample = self._sample(judges, "Sample for the merge" >> TakeSample(job, evaluation_sample))
        local = shards | "Solve each shard" >> SolveShards(job, sample)
        merged = local | "Solve the union" >> MergeSolutions(job, sample, self._levels)
        if may_go_nearby(self.problem, self.settings):
            nearby = shards | "Solve nearby rows" >> SolveNearby(job, sample)
            merged = (merged, nearby) | "Whichever plan ran" >> beam.Flatten()
        best = merged | "Keep the best" >> KeepBest(job, judges)
        if self.settings.refines:
            best = best | "Refine" >> Refine(job, shards, sample, judges, refinement_rounds(objective))

        bound = None
        if self.settings.certifies(self.problem):
            everything = self._sample(judges, "Gather all rows" >> TakeSample(job, all_evaluation_rows))
            bound = best | "Certify" >> Certify(job, shards, everything)
        selection = sources | "Fetch the picks" >> FetchPicks(job, best, bound)
        if not self._details:
            return selection | "One dict a pick" >> beam.FlatMap(_as_dicts)
        details = {"selection": selection, "job": job, "shards": shards, "skipped": skipped}
        if self.settings.assign:
            details["assignments"] = judges | "Assign rows" >> Assign(job, best)
        return details

    @property
    def _levels(self) -> int:
        return 0 if self.settings.plan == "paper" else MERGE_LEVELS

    def _sample(self, shards: Any, transform: Any) -> Any:
        return shards | transform if self.problem.objective.decomposable else None

    def _read_and_plan(self, sources: Any) -> tuple[Any, Any, Any, Any]:
        """The job, the input's keyed blocks, the target's if there is one, and the skipped rows."""
        problem, settings, keep, target = self.problem, self.settings, self._keep, None
        if keep is not None:
            if not isinstance(keep, beam.PCollection):
                keep = sources.pipeline | "Ids to keep" >> beam.Create([list(keep)], reshuffle=False)
            keep = keep | "Collect ids to keep" >> CollectIds(problem.seed)
        keyed = sources | "Assign random keys" >> AssignKeys(problem, settings, keep)
        skipped = keyed["skipped"]
        if self._target is not None:
            pieces = self._target | "Batch the target" >> ToSources()
            target = pieces | "Key the target" >> AssignKeys(problem, settings, target=True)
            skipped = (skipped, target["skipped"]) | "All skipped rows" >> beam.Flatten()
        job = keyed | "Plan" >> PlanJob(problem, settings, keep, target)
        return job, keyed["blocks"], target and target["blocks"], skipped


def _as_dicts(selection: Parcel) -> list[dict[str, Any]]:
    return as_dicts(selection.open().table)
