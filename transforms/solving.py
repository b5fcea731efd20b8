"""The two rounds of GreeDi: a solver on each shard, then the solver on the union of their picks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from beam_greedi.data.flow import Beside, Count, Group
from beam_greedi.data.rows import Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.passes.state import SearchState
from beam_greedi.plans.merging import MERGE_LEVELS, Branch, MergingPlan
from beam_greedi.transforms.engine.flow import BeamFlow, parcels_of
from beam_greedi.transforms.engine.parcel import Composite, Keyed, Parcels
from beam_greedi.transforms.engine.side_inputs import Needed
from beam_greedi.transforms.engine.steps import Step


def only_under(job: Parcels[Job], *plans: str) -> Parcels[Job]:
    """The job if it has one of these plans. Otherwise this is empty, and the steps that need it do nothing."""
    return parcels_of(BeamFlow(job).view(f"Only under {' or '.join(plans)}", partial(_if_under, plans)))


def _if_under(plans: tuple[str, ...], job: Job) -> Job | None:
    return job if job.plan.wiring in plans else None


class SolveShards(Composite):
    """From shards to their solutions, keyed by the merge that they go to. `sample` holds evaluation rows."""

    def __init__(self, job: Parcels[Job], sample: Parcels[Rows] | None = None) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Parcels[Shard]) -> Keyed[Branch]:
        job = only_under(self._job, "paper", "tree")
        known = None
        if self._sample is not None:
            known = self._sample | "Prepare" >> Step(_for_shards, Needed(job), main=self._sample)
        return shards | "Solve" >> Step(_solve, Needed(job), known, keyed=True)


def _for_shards(sample: Rows, job: Job[MergingPlan]) -> Iterator[Any]:
    known = job.plan.for_shards(job.problem, sample)
    yield Beside(None, _unchanged) if known is sample else known


def _unchanged(sample: Rows, _: None) -> Rows:
    return sample


def _solve(shard: Shard, job: Job[MergingPlan], known: Any) -> Iterator[Count | tuple[int, Branch]]:
    yield Count("shards_solved", 1)
    yield from _send(job, job.plan.solve_shard(job.problem, *shard, known), 1)


def _send(job: Job[MergingPlan], branch: Branch, level: int) -> Iterator[Count | tuple[int, Branch]]:
    yield Count("gain_evaluations", branch.evaluations)
    yield job.plan.parent(branch, level), branch


class MergeSolutions(Composite):
    """From the shards' solutions to the better of the merged one and the best shard's.

    Where the union is too large for one worker, up to `levels` keyed merges come first. No combiner
    selects as it merges, since its result would depend on the order of merging.
    """

    def __init__(
        self, job: Parcels[Job], sample: Parcels[Rows] | None = None, levels: int = MERGE_LEVELS
    ) -> None:
        super().__init__()
        self._job, self._sample, self._levels = job, sample, levels

    def expand(self, branches: Keyed[Branch]) -> Parcels[SearchState]:
        for level in range(1, self._levels + 1):
            groups = branches | f"Collect level {level}" >> beam.GroupByKey()
            branches = groups | f"Merge level {level}" >> Step(
                _merge, self._job, self._sample, level, keyed=True
            )
        return (
            branches
            | "Collect all" >> beam.GroupByKey()
            | "Merge all" >> Step(_merge_all, self._job, self._sample)
        )


def _merge(
    group: Group[Branch], job: Job[MergingPlan], sample: Rows | None, level: int
) -> Iterator[Count | tuple[int, Branch]]:
    yield from _send(job, job.plan.merge_level(job.problem, level, Branch.joined(*group), sample), level + 1)


def _merge_all(
    group: Group[Branch], job: Job[MergingPlan], sample: Rows | None
) -> Iterator[Count | SearchState]:
    state, evaluations = job.plan.merge_all(job.problem, Branch.joined(*group), sample)
    yield Count("gain_evaluations", evaluations)
    yield state
