"""The steps of the large-k plan. They stay idle where the plan turns out to be another."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.distributed import nearby
from beam_greedi.distributed.job import Job
from beam_greedi.distributed.keys import in_key_order
from beam_greedi.distributed.passes import Standing
from beam_greedi.problem import Picks
from beam_greedi.rows import Floats, Rows
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.steps import All, Aside, Count, Step


class SolveNearby(beam.PTransform):
    """From random shards to a solution, by way of shards of nearby rows that are merged by gain."""

    def __init__(self, job: Any, sample: Any) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        job = self._job
        planes = self._sample | "Partition space" >> Step(_partition, job)
        started = (
            shards
            | "Route" >> Step(_route, job, planes, keyed=True)
            | "Shuffle" >> beam.GroupByKey()
            | "Pick a share" >> Step(_start, job, tags=("gains",))
        )
        return (
            started.main
            | "Pick down to the bar" >> Step(_finish, job, All(started.gains), final=True, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Merge by gain" >> Step(_merge, job)
        )


def _partition(sample: Rows, job: Job) -> Iterator[nearby.Split | int]:
    if job.plan.name == "nearby":
        yield nearby.partition(job, sample, job.plan.regions)


def _route(shard: Shard, job: Job, planes: nearby.Split | int | None) -> list[Shard]:
    return [] if planes is None else nearby.route_shard(job, shard[1], planes)


def _start(region: tuple[int, list[Rows]], job: Job) -> Iterator[Any]:
    groups = nearby.start_region(job, in_key_order(region[1]))
    yield Count("shards_solved", 1)
    yield groups
    yield from (Aside("gains", group.picks.gains) for group in groups)


def _finish(groups: list[nearby.Group], job: Job, gains: list[Floats]) -> Iterator[tuple[int, Picks]]:
    yield 0, nearby.finish_region(job, groups, nearby.bar_of(job, gains))


def _merge(group: tuple[int, list[Picks]], job: Job) -> Iterator[Any]:
    picks = nearby.highest(job, group[1])
    yield Count("gain_evaluations", picks.evaluations)
    yield Standing([picks.rows], picks.rows[:0], job.plan.leaves)
