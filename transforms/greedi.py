"""GreeDi (Mirzasoleiman, Karbasi, Sarkar and Krause, JMLR 2016) as one transform."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import apache_beam as beam

from beam_greedi.constraints.base import Constraint, Test, as_constraint
from beam_greedi.constraints.until import until_in
from beam_greedi.data.rows import as_dicts, as_rows, is_table
from beam_greedi.jobs.outside import StoredIds
from beam_greedi.jobs.settings import Settings
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.objectives.set_function import as_objective
from beam_greedi.plans.close.plan import goes_close
from beam_greedi.plans.merging import MERGE_LEVELS
from beam_greedi.plans.options import check_options
from beam_greedi.plans.planner import may_go_nearby, refinement_rounds
from beam_greedi.problem import Problem, as_seed
from beam_greedi.solvers import Solver, as_solver
from beam_greedi.transforms.batching import ToSources
from beam_greedi.transforms.engine.lifetime import HandOver, own_store
from beam_greedi.transforms.engine.parcel import Parcel
from beam_greedi.transforms.fetching import FetchPicks, Selection
from beam_greedi.transforms.keying import AssignKeys, CollectIds, PlanJob
from beam_greedi.transforms.scoring import (
    Assign,
    Certify,
    EstimateChance,
    KeepBest,
    Refine,
    all_evaluation_rows,
)
from beam_greedi.transforms.sharding import (
    ShardRandomly,
    TakeSample,
    WeighSample,
    evaluation_sample,
    input_sample,
)
from beam_greedi.transforms.solving import MergeSolutions, SolveShards
from beam_greedi.transforms.stopping import StopEarly


class GreeDi(beam.PTransform):
    """Picks the rows that maximize an objective under a constraint.

    Takes dicts, schema rows or Arrow batches, and gives a dict for each pick: `rank`, `id`, `gain` and the row's
    own columns. `keep` holds the ids of rows picked earlier, as a list or a PCollection; or as a table, rows that
    are not in the input. `target` is a PCollection of other rows to represent. On a cluster, large values wait in
    `shared_folder` if that is given, in place of the engine's shuffle; remove it after the job. The remaining
    keywords are the fields of `Settings`.
    """

    def __init__(
        self,
        objective: Objective | Callable[[list[dict[str, Any]]], float],
        constraint: Constraint | Test | int,
        *,
        solver: Solver | str = "auto",
        keep: Iterable[Any] | beam.PCollection | None = None,
        target: beam.PCollection | None = None,
        seed: int | None = 0,
        shared_folder: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.problem = Problem(
            as_objective(objective), as_constraint(constraint), as_solver(solver), as_seed(seed)
        )
        self.settings = Settings(**settings)
        check_options(self.problem, self.settings, target is not None)
        self._keep, self._target, self._details = keep, target, False
        self._shared_folder = shared_folder

    def with_details(self) -> Self:
        """The same transform with a dict of outputs, each a PCollection of parcels.

        `selection` has one `Selection`, `job` the `Job`, and `shards` the shards. `skipped` has tables of
        bad rows, and `assignments` is there if `assign` is set. Where there can be very many picks, `parts` has
        those beyond the selection's own table.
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
        with own_store(rows.pipeline, self.settings.memory_bytes, self._shared_folder) as hand_over:
            data = self._read(rows)
            job = data.job

            shards = data.blocks | "Shard at random" >> ShardRandomly(job)
            scoring = self._evaluation(data, shards)
            if found := self._by_own_plan(job, shards, scoring):
                return self._result(data, shards, scoring, *found, hand_over)
            local = shards | "Solve each shard" >> SolveShards(job, scoring.sample)
            merged = local | "Solve the union" >> MergeSolutions(job, scoring.sample, self._levels)
            best = merged | "Keep the best" >> KeepBest(job, scoring.shards)

            best, assigned = self._or_nearby(self._refined(best, job, shards, scoring), data, shards, scoring)
            if until_in(self.problem.constraint):
                best |= "Stop early" >> StopEarly(job, shards, self.problem.objective)
            return self._result(data, shards, scoring, best, assigned, hand_over)

    def _read(self, rows: Any) -> "_Input":
        problem, settings, keep, target = self.problem, self.settings, self._keep, None
        sources = rows | "Batch rows" >> ToSources()
        if keep is not None:
            if not isinstance(keep, beam.PCollection):
                keep = sources.pipeline | "Ids to keep" >> beam.Create([_listed(keep)], reshuffle=False)
            keep = keep | "Collect ids to keep" >> CollectIds(problem.seed)
        keyed = sources | "Assign random keys" >> AssignKeys(problem, settings, keep)
        skipped = keyed["skipped"]
        if self._target is not None:
            pieces = self._target | "Batch the target" >> ToSources()
            target = pieces | "Key the target" >> AssignKeys(problem, settings, target=True)
            skipped = (skipped, target["skipped"]) | "All skipped rows" >> beam.Flatten()
        job = keyed | "Plan" >> PlanJob(problem, settings, keep, target)
        return _Input(sources, job, keyed["blocks"], target and target["blocks"], skipped)

    def _evaluation(self, data: "_Input", shards: Any) -> "_Evaluation":
        if data.target is not None:
            shards = data.target | "Shard the target" >> ShardRandomly(data.job, target=True)
        sample = uniform = self._sample(
            shards, "Sample for the merge" >> TakeSample(data.job, evaluation_sample)
        )
        if uniform is not None and self.settings.plan != "paper":
            sample = shards | "Add rare rows" >> WeighSample(data.job, uniform)
        return _Evaluation(shards, uniform, sample)

    def _sample(self, shards: Any, transform: Any) -> Any:
        return shards | transform if self.problem.objective.decomposable else None

    @property
    def _levels(self) -> int:
        return 0 if self.settings.plan in ("paper", "nearby") else MERGE_LEVELS

    def _or_nearby(self, best: Any, data: "_Input", shards: Any, scoring: "_Evaluation") -> tuple[Any, Any]:
        """The solution of whichever plan runs, and the assignments that the plan `nearby` may make."""
        if not may_go_nearby(self.problem, self.settings):
            return best, None
        from beam_greedi.transforms.nearby import SolveNearby  # which loads the compiler

        sample, target = scoring.uniform, None
        if data.target is not None:
            sample, target = shards | "Sample the input" >> TakeSample(data.job, input_sample), scoring.shards
        nearby = shards | "Solve nearby rows" >> SolveNearby(
            data.job,
            sample,
            target,
            details=True,
            keeps=self._keep is not None,
            until=bool(until_in(self.problem.constraint)),
        )
        scored = nearby["state"] | "Score nearby picks" >> KeepBest(data.job, scoring.shards)
        return (best, scored) | "Whichever plan ran" >> beam.Flatten(), nearby["assignments"]

    def _by_own_plan(self, job: Any, shards: Any, scoring: "_Evaluation") -> tuple[Any, Any] | None:
        """The solution and its assignments, where the problem alone calls for a plan that merges nothing."""
        if split_cut(self.problem.objective)[0]:
            from beam_greedi.transforms.nearby import SolveCut

            sample = shards | "Sample the input" >> TakeSample(job, input_sample)
            return shards | "Solve the graph cut" >> SolveCut(job, sample, keeps=self._keep is not None), ()
        if not goes_close(self.problem):
            return None
        from beam_greedi.transforms.close import SolveClose  # which loads the compiler

        close = shards | "Solve close pairs" >> SolveClose(job, scoring.uniform)
        return close["state"] | "Score the picks" >> KeepBest(job, shards), close["assignments"]

    def _refined(self, best: Any, job: Any, shards: Any, scoring: "_Evaluation") -> Any:
        if not self.settings.refines or self.settings.plan == "nearby":
            return best
        rounds = refinement_rounds(self.problem.objective)
        return best | "Refine" >> Refine(job, shards, scoring.sample, scoring.shards, rounds)

    def _result(
        self,
        data: "_Input",
        shards: Any,
        scoring: "_Evaluation",
        best: Any,
        assigned: Any,
        hand_over: HandOver,
    ) -> Any:
        job, bound, chance, nearby = data.job, None, None, assigned is not None
        if self.settings.certifies(self.problem):
            everything = self._sample(
                scoring.shards, "Gather all rows" >> TakeSample(job, all_evaluation_rows)
            )
            bound = best | "Certify" >> Certify(job, shards, everything)
        if (
            self._details
            and self.problem.objective.submodular
            and any(isinstance(term, ExemplarClustering) for term in self.problem.objective.parts)
        ):
            chance = shards | "Compare with chance" >> EstimateChance(job, best, scoring.sample)
        picks = data.sources | "Fetch the picks" >> FetchPicks(job, best, bound, chance, details=True)
        if not self._details:
            tables = tuple(picks.values()) | "All parts" >> beam.Flatten() if nearby else picks["selection"]
            handed = {"tables": tables} | "Hand over" >> hand_over
            return handed["tables"] | "One dict a pick" >> beam.FlatMap(_as_dicts)
        details = {"selection": picks["selection"], "job": job, "shards": shards, "skipped": data.skipped}
        if self.settings.assign:
            exact = scoring.shards | "Assign rows" >> Assign(job, best)
            details["assignments"] = (
                (exact, assigned) | "All assignments" >> beam.Flatten() if nearby else exact
            )
        if nearby:
            details["parts"] = picks["parts"]
        return details | "Hand over" >> hand_over


class _Input(NamedTuple):
    """The PCollections that reading and planning give."""

    sources: Any
    job: Any
    blocks: Any
    target: Any  # its blocks, or None
    skipped: Any


class _Evaluation(NamedTuple):
    """The PCollections of the rows on which solutions are scored."""

    shards: Any
    uniform: Any  # a sample of them, or None where the objective reads none
    sample: Any  # the same with the rare rows, on which merges are scored


def _listed(keep: Any) -> list[Any]:
    if is_table(keep):
        return StoredIds.of(as_rows(keep))
    return keep if isinstance(keep, StoredIds) else keep.tolist() if hasattr(keep, "tolist") else list(keep)


def _as_dicts(part: Parcel[Any]) -> Iterator[dict[str, Any]]:
    found = part.open()
    yield from as_dicts(found.table if isinstance(found, Selection) else found[1])
