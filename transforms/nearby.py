"""The steps of the large-k plan. They stay idle where the plan turns out to be another."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.plans import nearby
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import in_key_order
from beam_greedi.plans.search import SearchState
from beam_greedi.problem import Picks
from beam_greedi.rows import Floats, Rows
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.solving import planned_as
from beam_greedi.transforms.steps import All, Count, Step, Tagged


class SolveNearby(beam.PTransform):
    """From random shards to a solution, by way of shards of nearby rows that are merged by gain."""

    def __init__(self, job: Any, sample: Any) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        job = planned_as(self._job, nearby.NearbyPlan)
        planes = self._sample | "Partition space" >> Step(_partition, job)
        started = (
            shards
            | "Route" >> Step(_route, job, planes, keyed=True)
            | "Shuffle" >> beam.GroupByKey()
            | "Pick a share" >> Step(_start, job).with_outputs("gains", main="main")
        )
        return (
            started.main
            | "Pick down to the bar" >> Step(_finish, job, All(started.gains), final=True, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Merge by gain" >> Step(_merge, job)
        )


def _partition(sample: Rows, job: Job[nearby.NearbyPlan]) -> Iterator[nearby.Split | int]:
    yield nearby.partition(job, sample, job.plan.regions)


def _route(shard: Shard, job: Job[nearby.NearbyPlan], planes: nearby.Split | int) -> list[Shard]:
    return nearby.route_shard(job, shard[1], planes)


def _start(region: tuple[int, list[Rows]], job: Job[nearby.NearbyPlan]) -> Iterator[Any]:
    groups = nearby.start_region(job, in_key_order(region[1]))
    yield Count("shards_solved", 1)
    yield groups
    yield from (Tagged("gains", group.picks.gains) for group in groups)


def _finish(
    groups: list[nearby.Group], job: Job[nearby.NearbyPlan], gains: list[Floats]
) -> Iterator[tuple[int, Picks]]:
    yield 0, nearby.finish_region(job, groups, nearby.bar_of(job, gains))


def _merge(group: tuple[int, list[Picks]], job: Job[nearby.NearbyPlan]) -> Iterator[Any]:
    picks = nearby.highest(job, group[1])
    yield Count("gain_evaluations", picks.evaluations)
    yield SearchState([picks.rows], picks.rows[:0], job.plan.leaves)
