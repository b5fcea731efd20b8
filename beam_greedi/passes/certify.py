"""A true upper bound on the optimum, from passes that price every row.

A pass gives a bound: the relaxation's constant, plus the most that the constraint lets the prices add up
to. It also gives the rows of the highest prices, which join the pool on which the next pass is tuned.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.flow import Flow
from beam_greedi.data.keys import union
from beam_greedi.data.ranking import top
from beam_greedi.data.rows import KEY, Floats, Rows, Shard, concat, take
from beam_greedi.data.sums import Sum
from beam_greedi.jobs.job import Job
from beam_greedi.passes.relaxations import Relaxation, relax
from beam_greedi.passes.state import SearchState
from beam_greedi.problem import Picks
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes

PASSES = 3
_LONGEST = 1 << 18  # rows in a shortlist; a part of the constraint that admits more is too loose to matter


@dataclass(frozen=True)
class Certificate:
    picks: Picks
    pool: Rows
    relaxation: Relaxation | None = None  # for the next pass, if one is worth making
    bound: float = math.inf
    round: int = 0


@dataclass(frozen=True)
class Priced:
    rows: Rows
    prices: Floats

    @classmethod
    def joined(cls, parts: Iterable["Priced"]) -> "Priced":
        both = list(parts)
        rows = concat(part.rows for part in both)
        order = np.argsort(rows[KEY].to_numpy())
        return cls(take(rows, order), np.concatenate([part.prices for part in both])[order])

    def at(self, indices: np.ndarray) -> "Priced":
        return Priced(take(self.rows, indices), self.prices[indices])


@dataclass(frozen=True)
class ShardPrices:
    """What some shards found in a pass. The sum is the same in whatever order they are added."""

    count: int
    total: Sum  # of the positive prices: the bound under a black box
    shortlists: list[Priced | None]  # for each part of the constraint, the rows that its best packing uses
    highest: Priced
    parts: tuple[Constraint, ...]
    limit: int

    def __add__(self, other: "ShardPrices") -> "ShardPrices":
        pairs = zip(self.parts, self.shortlists, other.shortlists, strict=True)
        lists = [_shortlist(part, Priced.joined([a, b])) if a and b else None for part, a, b in pairs]
        highest = Priced.joined([self.highest, other.highest])
        highest = highest.at(top(highest.prices, self.limit))
        return replace(
            self,
            count=self.count + other.count,
            total=self.total + other.total,
            shortlists=lists,
            highest=highest,
        )


def certify(
    state: Flow[SearchState], job: Flow[Job], shards: Flow[Shard], evaluation: Flow[Rows] | None
) -> Flow[Certificate]:
    """`evaluation` holds all the evaluation rows, where the objective reads any."""
    rows = evaluation and evaluation.or_none()
    certificate = state.map("Tune prices", _begin, job, rows)
    for number in range(1, PASSES + 1):
        prices = shards.map(f"Price every row {number}", _price, job, certificate, rows).add_up(
            f"Collect {number}"
        )
        certificate = certificate.map(f"Bound {number}", _tighten, job, prices.or_none(), rows)
    return certificate


def _begin(state: SearchState, job: Job, evaluation: Rows | None) -> Iterator[Certificate]:
    assert state.best is not None
    picks = state.best.picks
    certificate = Certificate(picks, union([picks.rows, state.candidates[: _limit(job)]]))
    yield _tuned(job, certificate, evaluation) if job.problem.objective.monotone else certificate


def _price(
    shard: Shard, job: Job, certificate: Certificate, evaluation: Rows | None
) -> Iterator[ShardPrices]:
    if certificate.relaxation is None:
        return
    advance(stage := f"Certifying, pass {certificate.round + 1}")
    problem, count = job.problem, len(shard[1])
    rows = problem.without_kept(shard[1])
    prices = certificate.relaxation.prices(problem, rows, evaluation) if len(rows) else np.zeros(0)
    parts = tuple(
        part for part in problem.constraint.parts if part.columns is not None and not part.reads_features
    )
    lists = [_shortlist(part, Priced(rows.select([KEY, *(part.columns or ())]), prices)) for part in parts]
    advance(stage, count / job.census.rows)
    highest = Priced(rows, prices).at(top(prices, _limit(job)))
    yield ShardPrices(count, Sum.of(np.maximum(prices, 0).sum()), lists, highest, parts, _limit(job))


def _tighten(
    certificate: Certificate, job: Job, found: ShardPrices | None, evaluation: Rows | None
) -> Iterator[Certificate]:
    relaxation, value = certificate.relaxation, certificate.picks.value
    if relaxation is None:
        yield certificate
        return
    if found is None or found.count != job.census.rows:
        raise RuntimeError(f"{job.census.rows} usable rows were read, but not all were priced")
    packed = [
        math.fsum(part.bind(shortlist.rows).pack(shortlist.prices) * shortlist.prices)
        for part, shortlist in zip(found.parts, found.shortlists, strict=True)
        if shortlist
    ]
    bound = (relaxation.constant + min([float(found.total.total[0]), *packed])) * (1 + 1e-13)
    best = max(value, min(certificate.bound, bound))
    pool = union([certificate.pool, found.highest.rows])
    certificate = Certificate(certificate.picks, pool, relaxation, best, certificate.round + 1)
    # A further pass must promise to close a twentieth of the gap. It can win back only what the new rows added.
    if certificate.round < PASSES and bound - relaxation.estimate > 0.05 * (bound - value):
        following = _tuned(job, certificate, evaluation)
        if following.relaxation and best - following.relaxation.estimate > 0.05 * (best - value):
            yield following
            return
    yield replace(certificate, relaxation=None)


def _tuned(job: Job, certificate: Certificate, evaluation: Rows | None) -> Certificate:
    picks, pool, last = certificate.picks, certificate.pool, certificate.relaxation
    return replace(certificate, relaxation=relax(job.problem, picks, pool, evaluation, job.census.rows, last))


def _limit(job: Job) -> int:
    """How many rows join the pool in a pass."""
    return int(min(max(2048, 4 * job.plan.k), sizes().shard_bytes / 16 / job.plan.row_bytes + job.plan.k))


def _shortlist(part: Constraint, priced: Priced) -> Priced | None:
    used = np.flatnonzero(part.bind(priced.rows).pack(priced.prices))
    return priced.at(used) if len(used) <= max(_LONGEST, part.most or 0) else None
