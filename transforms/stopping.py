"""The stopping rule `Until`."""

from collections.abc import Iterator

import apache_beam as beam

from beam_greedi.data.rows import Rows, Shard
from beam_greedi.data.sums import Sum
from beam_greedi.jobs.job import Job
from beam_greedi.objectives.base import Objective
from beam_greedi.passes import stopping
from beam_greedi.passes.state import SearchState
from beam_greedi.transforms.engine.parcel import Composite, Parcels
from beam_greedi.transforms.engine.steps import AddUp, Step
from beam_greedi.transforms.scoring import KeepBest


class StopEarly(Composite):
    """From a scored solution to its first picks that are enough, scored again."""

    def __init__(self, job: Parcels[Job], shards: Parcels[Shard], objective: Objective) -> None:
        super().__init__()
        self._job, self._shards, self._needs_whole = job, shards, not objective.decomposable

    def expand(self, state: Parcels[SearchState]) -> Parcels[SearchState]:
        job, whole = self._job, None
        if self._needs_whole:
            whole = (
                self._shards
                | "Parts of the whole value" >> Step(_parts, job, keyed=True)
                | "Shuffle" >> beam.GroupByKey()
                | "Their values" >> Step(_value, job)
                | "Add up" >> AddUp()
            )
        return state | "Cut" >> Step(stopping.stop_early, job, whole) | "Score" >> KeepBest(job, self._shards)


def _parts(shard: Shard, job: Job) -> Iterator[tuple[int, Rows | Sum]]:
    return stopping.parts_of_whole(job.problem.without_kept(shard[1]), job.problem, job.plan.shards)


def _value(group: tuple[int, list[Rows | Sum]], job: Job) -> Iterator[Sum]:
    yield stopping.value_of(group[1], job.problem)
