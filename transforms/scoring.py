"""Passes over all the data: the exact value, refinement, the certificate and the assignments."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_greedi.distributed import certificate, passes
from beam_greedi.distributed.certificate import Certificate, Quote
from beam_greedi.distributed.job import Job
from beam_greedi.distributed.keys import ids_of
from beam_greedi.distributed.passes import Standing, Verdict
from beam_greedi.rows import Rows
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.steps import AddUp, All, Step


class KeepBest(beam.PTransform):
    """Scores the contenders exactly on all `shards`, and keeps the best solution so far."""

    def __init__(self, job: Any, shards: Any) -> None:
        super().__init__()
        self._job, self._shards = job, shards

    def expand(self, standing: Any) -> Any:
        return (
            self._shards
            | "Score each shard" >> Step(_judge, self._job, standing, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Compare" >> Step(_keep_best, self._job, standing)
        )


def _judge(shard: Shard, job: Job, standing: Standing) -> Iterator[tuple[int, Verdict]]:
    yield 0, passes.judge_shard(job, standing, *shard)


def _keep_best(group: tuple[int, list[Verdict]], job: Job, standing: Standing) -> Iterator[Standing]:
    yield passes.keep_best(job, standing, group[1])


class Refine(beam.PTransform):
    """Follows `KeepBest`, in whose passes every shard also offers rows that may improve the solution.

    `judges` are the shards that score it, where those are a target's.
    """

    def __init__(
        self, job: Any, shards: Any, sample: Any = None, judges: Any = None, rounds: int = 2
    ) -> None:
        super().__init__()
        self._job, self._shards, self._sample, self._judges = job, shards, sample, judges or shards
        self._rounds = rounds

    def expand(self, standing: Any) -> Any:
        job, sample = self._job, self._sample
        for number in range(1, self._rounds + 1):
            offers: All | tuple[()] = ()
            if self._judges is not self._shards:
                offers = All(self._shards | f"Offer {number}" >> Step(_offer, job, standing, sample))
            proposal = standing | f"Weigh offers {number}" >> Step(_propose, job, sample, offers)
            standing = proposal | f"Keep the best {number}" >> KeepBest(job, self._judges)
        return standing


def _offer(shard: Shard, job: Job, standing: Standing, sample: Rows) -> Iterator[Rows]:
    if (offer := passes.offer_for_target(job, standing, shard[1], sample)) is not None:
        yield offer


def _propose(standing: Standing, job: Job, sample: Rows | None, offers: Sequence[Rows]) -> Iterator[Standing]:
    yield passes.propose(job, replace(standing, offers=[*standing.offers, *offers]), sample)


class Certify(beam.PTransform):
    """From a scored solution to an upper bound on the optimum. `evaluation` holds all evaluation rows."""

    def __init__(self, job: Any, shards: Any, evaluation: Any = None) -> None:
        super().__init__()
        self._job, self._shards, self._evaluation = job, shards, evaluation

    def expand(self, standing: Any) -> Any:
        job, evaluation = self._job, self._evaluation
        state = standing | "Tune prices" >> Step(_begin, job, evaluation)
        for number in range(1, certificate.PASSES + 1):
            quotes = self._shards | f"Price every row {number}" >> Step(_quote, job, state, evaluation)
            found = quotes | f"Collect {number}" >> AddUp()
            state = state | f"Bound {number}" >> Step(_settle, job, found, evaluation)
        return state


def all_evaluation_rows(job: Job) -> tuple[int, int]:
    return job.evaluation_rows, job.evaluation_rows


def _begin(standing: Standing, job: Job, evaluation: Rows | None) -> Iterator[Certificate]:
    yield certificate.begin(job, standing, evaluation)


def _quote(shard: Shard, job: Job, state: Certificate, evaluation: Rows | None) -> Iterator[Quote]:
    if found := certificate.quote(job, state, *shard, evaluation):
        yield found


def _settle(
    state: Certificate, job: Job, found: Quote | None, evaluation: Rows | None
) -> Iterator[Certificate]:
    yield certificate.settle(job, state, found, evaluation)


class Assign(beam.PTransform):
    """From shards to `(number, table)`: each row's `id`, its nearest `exemplar`, and the `distance` to it."""

    def __init__(self, job: Any, standing: Any) -> None:
        super().__init__()
        self._job, self._standing = job, standing

    def expand(self, shards: Any) -> Any:
        return shards | "Find the nearest" >> Step(_assign, self._job, self._standing)


def _assign(shard: Shard, job: Job, standing: Standing) -> Iterator[Shard]:
    assert standing.best is not None
    number, rows = shard
    picks = standing.best.picks.rows
    review = job.problem.review(picks, rows)
    assert review.nearest is not None
    exemplars = ids_of(job.problem.after_kept(picks)).take(pa.array(review.nearest, mask=review.nearest < 0))
    table = pa.table({"id": ids_of(rows), "exemplar": exemplars, "distance": np.asarray(review.costs)})
    yield number, table.sort_by("id")
