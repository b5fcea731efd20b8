"""The two rounds of GreeDi: a solver on each shard, then the solver on the union of their picks."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.data.flow import Count
from beam_greedi.data.rows import Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.plans.merging import MERGE_LEVELS, Branch, MergingPlan
from beam_greedi.transforms.engine.side_inputs import Needed
from beam_greedi.transforms.engine.steps import Step


def planned_as(job: Any, kind: type) -> Needed:
    """The job where its plan is of this kind. A graph holds the steps of every plan that the data may call for."""
    return Needed(job, lambda planned: isinstance(planned.plan, kind))


class SolveShards(beam.PTransform):
    """From shards to their solutions, keyed by the merge that they go to. `sample` holds evaluation rows."""

    def __init__(self, job: Any, sample: Any = None) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        return shards | "Solve" >> Step(_solve, planned_as(self._job, MergingPlan), self._sample, keyed=True)


def _solve(shard: Shard, job: Job[MergingPlan], sample: Rows | None) -> Iterator[Any]:
    yield Count("shards_solved", 1)
    yield from _send(job, job.plan.solve_shard(job.problem, *shard, sample), 1)


def _send(job: Job[MergingPlan], branch: Branch, level: int) -> Iterator[Any]:
    yield Count("gain_evaluations", branch.evaluations)
    yield job.plan.parent(branch, level), branch


class MergeSolutions(beam.PTransform):
    """From the shards' solutions to the better of the merged one and the best shard's.

    Where the union is too large for one worker, up to `levels` keyed merges come first. No combiner
    selects as it merges, since its result would depend on the order of merging.
    """

    def __init__(self, job: Any, sample: Any = None, levels: int = MERGE_LEVELS) -> None:
        super().__init__()
        self._job, self._sample, self._levels = job, sample, levels

    def expand(self, branches: Any) -> Any:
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
    group: tuple[int, list[Branch]], job: Job[MergingPlan], sample: Rows | None, level: int
) -> Iterator[Any]:
    yield from _send(job, job.plan.merge_level(job.problem, level, Branch.joined(*group), sample), level + 1)


def _merge_all(group: tuple[int, list[Branch]], job: Job[MergingPlan], sample: Rows | None) -> Iterator[Any]:
    state, evaluations = job.plan.merge_all(job.problem, Branch.joined(*group), sample)
    yield Count("gain_evaluations", evaluations)
    yield state
