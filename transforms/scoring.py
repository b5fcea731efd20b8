"""Passes over all the data: the exact value, refinement, the certificate and the assignments."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import apache_beam as beam

from beam_greedi.data.rows import Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.passes import certify, refine, score
from beam_greedi.passes.assign import exact_assignments
from beam_greedi.passes.certify import Certificate, ShardPrices
from beam_greedi.passes.chance import Chance, chance_in
from beam_greedi.passes.score import ShardScores
from beam_greedi.passes.state import SearchState
from beam_greedi.transforms.engine.parcel import Composite, Parcels
from beam_greedi.transforms.engine.side_inputs import All, Needed
from beam_greedi.transforms.engine.steps import AddUp, Step


class KeepBest(Composite):
    """Scores the contenders exactly on all `shards`, and keeps the best solution so far."""

    def __init__(self, job: Parcels[Job], shards: Parcels[Shard]) -> None:
        super().__init__()
        self._job, self._shards = job, shards

    def expand(self, state: Parcels[SearchState]) -> Parcels[SearchState]:
        return (
            self._shards
            | "Score each shard" >> Step(_score, self._job, Needed(state), keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Compare" >> Step(_keep_best, self._job, state, adding=True)
        )


def _score(shard: Shard, job: Job, state: SearchState) -> Iterator[tuple[int, ShardScores]]:
    yield 0, score.score_shard(job, state, *shard)


def _keep_best(group: tuple[int, list[ShardScores]], job: Job, state: SearchState) -> Iterator[SearchState]:
    yield score.keep_best(job, state, group[1])


class Refine(Composite):
    """Follows `KeepBest`, in whose passes every shard also offers rows that may improve the solution.

    The solution is scored on `shards`, unless `judges` holds the shards of a target.
    """

    def __init__(
        self,
        job: Parcels[Job],
        shards: Parcels[Shard],
        sample: Parcels[Rows] | None = None,
        judges: Parcels[Shard] | None = None,
        rounds: int = 2,
    ) -> None:
        super().__init__()
        self._job, self._shards, self._sample, self._evaluation = job, shards, sample, judges or shards
        self._rounds = rounds

    def expand(self, state: Parcels[SearchState]) -> Parcels[SearchState]:
        job, sample = self._job, self._sample
        for number in range(1, self._rounds + 1):
            offers: All | tuple[()] = ()
            if self._evaluation is not self._shards:
                offers = All(self._shards | f"Offer {number}" >> Step(_offer, job, Needed(state), sample))
            proposal = state | f"Weigh offers {number}" >> Step(_propose, job, sample, offers)
            state = proposal | f"Keep the best {number}" >> KeepBest(job, self._evaluation)
        return state


def _offer(shard: Shard, job: Job, state: SearchState, sample: Rows) -> Iterator[Rows]:
    if (offer := refine.offer_for_target(job, state, *shard, sample)) is not None:
        yield offer


def _propose(
    state: SearchState, job: Job, sample: Rows | None, offers: Sequence[Rows]
) -> Iterator[SearchState]:
    yield refine.propose(job, replace(state, offers=[*state.offers, *offers]), sample)


class Certify(Composite):
    """From a scored solution to an upper bound on the optimum. `evaluation` holds all evaluation rows."""

    def __init__(
        self, job: Parcels[Job], shards: Parcels[Shard], evaluation: Parcels[Rows] | None = None
    ) -> None:
        super().__init__()
        self._job, self._shards, self._evaluation = job, shards, evaluation

    def expand(self, state: Parcels[SearchState]) -> Parcels[Certificate]:
        job, evaluation = self._job, self._evaluation
        bound = state | "Tune prices" >> Step(_begin, job, evaluation)
        for number in range(1, certify.PASSES + 1):
            prices = self._shards | f"Price every row {number}" >> Step(_price, job, bound, evaluation)
            found = prices | f"Collect {number}" >> AddUp()
            bound = bound | f"Bound {number}" >> Step(_tighten, job, found, evaluation)
        return bound


def all_evaluation_rows(job: Job) -> tuple[int, int]:
    return job.evaluation_rows, job.evaluation_rows


def _begin(state: SearchState, job: Job, evaluation: Rows | None) -> Iterator[Certificate]:
    yield certify.begin(job, state, evaluation)


def _price(shard: Shard, job: Job, state: Certificate, evaluation: Rows | None) -> Iterator[ShardPrices]:
    if found := certify.price_shard(job, state, shard[1], evaluation):
        yield found


def _tighten(
    state: Certificate, job: Job, found: ShardPrices | None, evaluation: Rows | None
) -> Iterator[Certificate]:
    yield certify.tighten(job, state, found, evaluation)


class Assign(Composite):
    """From shards to `(number, table)`: each row's `id`, its nearest `exemplar`, and the `distance` to it.

    `standing` is the output of `KeepBest` or `Refine`.
    """

    def __init__(self, job: Parcels[Job], standing: Parcels[SearchState]) -> None:
        super().__init__()
        self._job, self._state = job, standing

    def expand(self, shards: Parcels[Shard]) -> Parcels[Shard]:
        return shards | "Find the nearest" >> Step(_assign, self._job, self._state)


def _assign(shard: Shard, job: Job, state: SearchState) -> Iterator[Shard]:
    assert state.best is not None
    if state.best.exact:  # else the index has made them
        yield shard[0], exact_assignments(job.problem, state.best.picks.rows, shard[1])


class EstimateChance(Composite):
    """From shards to the loss of a random subset as large as the solution, on the evaluation rows in `sample`."""

    def __init__(self, job: Parcels[Job], standing: Parcels[SearchState], sample: Parcels[Rows]) -> None:
        super().__init__()
        self._arguments = job, standing, sample

    def expand(self, shards: Parcels[Shard]) -> Parcels[Chance]:
        return shards | "Draw" >> Step(_draw, *self._arguments) | "Collect" >> AddUp()


def _draw(shard: Shard, job: Job, state: SearchState, sample: Rows) -> Iterator[Chance]:
    assert state.best is not None
    if found := chance_in(job, len(state.best.picks.rows), *shard, sample):
        yield found
