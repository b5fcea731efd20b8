"""Dealing rows into random shards, and sampling from those."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_greedi.data.joining import Block, dealt
from beam_greedi.data.keys import in_key_order, random_shards, thinned
from beam_greedi.data.rows import Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.passes.strata import Outliers, RoughSolution, weighable
from beam_greedi.runtime.progress import advance
from beam_greedi.transforms.engine.dealing import Deal, deal
from beam_greedi.transforms.engine.parcel import Composite, Parcels
from beam_greedi.transforms.engine.side_inputs import Needed
from beam_greedi.transforms.engine.steps import AddUp, Step


class ShardRandomly(Composite):
    """From keyed blocks to shards. Whole blocks are shuffled, never single rows.

    Where the plan needs no random shards, a shard can be a run of the input's rows, so that most blocks stay whole.
    """

    def __init__(self, job: Parcels[Job], target: bool = False) -> None:
        super().__init__()
        self._job, self._target = job, target

    def expand(self, blocks: Parcels[Rows]) -> Parcels[Shard]:
        dealt = blocks | "Deal" >> Deal(_deal, self._job, self._target, final=True)
        return dealt["groups"] | "Sort" >> Step(_sort, not self._target)


def _deal(rows: Rows, job: Job, target: bool) -> Iterator[Any]:
    advance("Sharding", 0 if target else len(rows) / job.census.rows)
    if target:
        yield from deal(rows, random_shards(rows, job.target_shards), job.target_shards)
        return
    shards = job.plan.shards_of(rows)
    if not job.plan.consecutive_shards:
        yield from deal(rows, shards, job.plan.shards)
    elif shards[0] == shards[-1]:
        yield int(shards[0]), rows
    else:
        yield from dealt(rows, np.arange(len(rows)), shards)


def _sort(group: tuple[int, list[Block]], distinct: bool) -> Iterator[Shard]:
    rows = in_key_order(group[1], distinct)
    group[1].clear()
    pa.default_memory_pool().release_unused()  # the gaps that small blocks leave are of no use to the next shard
    yield group[0], rows


class TakeSample(Composite):
    """From shards to one block: the rows of the lowest keys. `size(job)` says how many, and out of how many."""

    def __init__(self, job: Parcels[Job], size: Callable[[Job], tuple[int, int]]) -> None:
        super().__init__()
        self._job, self._size = job, size

    def expand(self, shards: Parcels[Shard]) -> Parcels[Rows]:
        thin = shards | "Thin" >> Step(_thin, Needed(self._job), self._size, keyed=True, main=shards)
        together = thin | "Collect" >> beam.GroupByKey()
        return together | "Trim" >> Step(_trim, self._job, self._size, main=together)


def _thin(shard: Shard, job: Job, size: Callable[[Job], tuple[int, int]]) -> Iterator[Shard]:
    wanted, count = size(job)
    yield 0, thinned(shard[1], (wanted + 8 * math.sqrt(wanted) + 32) / count)  # too few is a chance of 10⁻¹⁵


def _trim(group: tuple[int, list[Rows]], job: Job, size: Callable[[Job], tuple[int, int]]) -> Iterator[Rows]:
    yield in_key_order(group[1], distinct=False)[: size(job)[0]]


class WeighSample(Composite):
    """From shards to their uniform `sample`, mended with the rare rows that it misses, and weighted.

    It stays as it is where it holds all the rows.
    """

    def __init__(self, job: Parcels[Job], sample: Parcels[Rows]) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Parcels[Shard]) -> Parcels[Rows]:
        rough = self._sample | "Solve roughly" >> Step(_solve_roughly, self._job)
        outliers = shards | "Find outliers" >> Step(_find_outliers, Needed(rough)) | "Collect" >> AddUp()
        return self._sample | "Weigh" >> Step(_weigh, self._job, rough, outliers)


def _solve_roughly(sample: Rows, job: Job) -> Iterator[RoughSolution]:
    objective = weighable(job.problem.objective)
    if objective and len(sample) < job.evaluation_rows:
        yield RoughSolution.of(objective, sample, job.plan.k)


def _find_outliers(shard: Shard, rough: RoughSolution) -> Iterator[Outliers]:
    yield rough.outliers(shard[1])


def _weigh(sample: Rows, job: Job, rough: RoughSolution | None, outliers: Outliers | None) -> Iterator[Rows]:
    yield rough.weighted(sample, outliers, job.evaluation_rows) if rough and outliers else sample


def evaluation_sample(job: Job) -> tuple[int, int]:
    return job.plan.sample, job.evaluation_rows


def input_sample(job: Job) -> tuple[int, int]:
    return job.plan.input_sample, job.census.rows
