"""All rows meet the few that rank first. That settles the large groups, whose pairs would be too many.

Rows rank by their score, then by their key.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Tagged
from beam_greedi.data.joining import joined_fields
from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import (
    KEY,
    PRIVATE,
    Floats,
    Ints,
    Mask,
    Rows,
    as_array,
    by_group,
    concat,
    dense_column,
    take,
)
from beam_greedi.graph.cells import Index
from beam_greedi.graph.k_means import fingerprints, points_of
from beam_greedi.graph.locating import IS_BOTH, PROBES, nearest_cells, with_role
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.passes.examples import names_of
from beam_greedi.plans.close.plan import ClosePlan, limit_of
from beam_greedi.plans.nearby.further_terms import bonuses
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles

RANK = f"{PRIVATE}order"  # the lowest comes first


@dataclass(frozen=True)
class Pairs:
    """For each of `keys` a close row, with that one's rank."""

    keys: Keys
    others: Keys
    ranks: Floats
    costs: Floats

    @classmethod
    def of(cls, rows: Rows, down: Ints, others: Rows, across: Ints, costs: Floats) -> "Pairs":
        keys, theirs, ranks = rows[KEY].to_numpy(), others[KEY].to_numpy(), others[RANK].to_numpy()
        return cls(keys[down], theirs[across], ranks[across], costs.clip(0))

    @classmethod
    def joined(cls, parts: list["Pairs"]) -> "Pairs":
        return cls(
            *joined_fields(parts, keys=np.uint64, others=np.uint64, ranks=np.float32, costs=np.float32)
        )

    def at(self, places: Ints | Mask) -> "Pairs":
        return Pairs(self.keys[places], self.others[places], self.ranks[places], self.costs[places])

    def first(self, count: int) -> "Pairs":
        """Each pair once, and for each row only so many: those that rank first."""
        ordered = self.at(np.lexsort((self.costs, self.others, self.ranks, self.keys)))
        same = (ordered.keys[1:] == ordered.keys[:-1]) & (ordered.others[1:] == ordered.others[:-1])
        ordered = ordered.at(np.append(True, ~same)[: len(ordered.keys)])
        return ordered.at(np.arange(len(ordered.keys)) - np.searchsorted(ordered.keys, ordered.keys) < count)


@dataclass(frozen=True)
class Screened:
    """A shard's rows without their vectors, and what is known of each."""

    rows: Rows
    owners: Keys  # a kept row or a sure pick that it is close to, or its own key
    costs: Floats  # to that one; infinite if there is none
    twins: Keys  # an equal row that ranks before it and stands in for it, or its own key
    avoided: Mask


def ranked(rows: Rows, job: Job[ClosePlan]) -> Rows:
    """In order, with the column `RANK`."""
    ranks = -bonuses(job, 1, rows[:0], rows).astype(np.float32)
    return in_rank_order(rows.append_column(RANK, as_array(ranks + np.float32(0))))


def in_rank_order(rows: Rows) -> Rows:
    order = np.lexsort((rows[KEY].to_numpy(), rows[RANK].to_numpy()))
    return rows if (np.diff(order) > 0).all() else take(rows, order)


def first_rows(shard: tuple[int, Rows], job: Job[ClosePlan]) -> Iterator[tuple[int, Rows]]:
    """A shard's part of the leaders. Shards are random, so it has no more than this, but by a chance of 10⁻¹⁵."""
    share = job.plan.leaders / job.plan.shards
    yield 0, ranked(job.problem.without_kept(shard[1]), job)[: int(share + 8 * share**0.5 + 32)]


def leaders_of(group: tuple[int, list[Rows]], job: Job[ClosePlan]) -> Iterator[Rows]:
    """The candidates for a cover; or of the first rows, those that are sure to be picked."""
    rows, limit = in_rank_order(concat(group[1]))[: job.plan.leaders], limit_of(job.problem)
    if not limit.covers and len(rows := take(rows, np.flatnonzero(limit.eligible_rows(rows)))):
        rows = take(rows, np.flatnonzero(limit.ball.around(rows).first_come()[0] == np.arange(len(rows))))
    yield rows


def screen(
    shard: tuple[int, Rows], job: Job[ClosePlan], index: Index, leaders: Rows
) -> Iterator[Tagged | Rows]:
    """Also gives the rows that are still open, with their cells."""
    advance("Finding cells", len(shard[1]) / job.plan.rows)
    found, rows = screened(shard[1], job, leaders)
    yield Tagged("known", (shard[0], found))
    if job.plan.covers and len(leaders):
        yield from (Tagged("known", pairs) for pairs in by_shard(_pairs_with(rows, leaders, job), job))
    if len(rows):
        yield with_cells(rows, job, index)


def with_cells(rows: Rows, job: Job[ClosePlan], index: Index) -> Rows:
    probes = nearest_cells(job.plan.graph, index, rows)[0]
    return with_role(rows.append_column(PROBES, dense_column(probes)), IS_BOTH)


def screened(rows: Rows, job: Job[ClosePlan], leaders: Rows) -> tuple[Screened, Rows]:
    problem, limit, rows = job.problem, limit_of(job.problem), ranked(rows, job)
    keys, matrix = rows[KEY].to_numpy(), limit.ball.space.matrix(rows)
    owners, costs = keys.copy(), np.full(len(rows), np.inf)
    for sure in (part for part in (problem.kept, None if job.plan.covers else leaders) if part):
        nearest, paid = limit.ball.around(sure).nearest(matrix)
        better, theirs = paid < costs, sure[KEY].to_numpy()
        owners[better], costs[better] = theirs[nearest[better]], paid[better]
        own = np.isin(keys, theirs)
        owners[own], costs[own] = keys[own], 0
    avoided = limit.avoided(rows)
    twins: Ints = np.arange(len(rows))
    if job.plan.covers and problem.constraint.columns:  # a copy may fit the limits where its twin does not
        needed = twins.copy()
    else:
        twins = _twins(rows, job)
        needed = np.flatnonzero(
            (twins == np.arange(len(rows))) & (job.plan.covers | ((costs == np.inf) & ~avoided))
        )
    terms = terms_of(problem)
    read = [
        *(problem.constraint.columns or ()),
        *((terms.rest and terms.rest.columns) or ()),
        terms.exemplar.row_weights,
    ]
    light = rows.select([*names_of(rows).schema.names, RANK, *dict.fromkeys(filter(None, read))])
    return Screened(light, owners, costs, keys[twins], avoided), take(rows, needed)


def _twins(rows: Rows, job: Job[ClosePlan]) -> Ints:
    """For each row, the first that is equal to it."""
    space = limit_of(job.problem).ball.space
    marks, matrix = fingerprints(points_of(space, rows)), space.matrix(rows)
    _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
    twins = firsts[kinds]
    copies = np.flatnonzero(twins != np.arange(len(rows)))
    unequal = copies[(matrix[copies] != matrix[twins[copies]]).sum(axis=1) > 0]
    twins[unequal] = unequal
    return np.asarray(twins)


def _pairs_with(rows: Rows, leaders: Rows, job: Job[ClosePlan]) -> Pairs:
    ball = limit_of(job.problem).ball
    balls, matrix = ball.around(leaders), ball.space.matrix(rows)

    def search(tile: slice) -> Pairs:
        close, costs = balls.pairs(matrix[tile], slice(None))
        down, across = first_in_lines(close, job.plan.graph.neighbours)
        return Pairs.of(rows[tile], down, leaders, across, costs[down, across])

    return Pairs.joined(pmap(search, tiles(len(rows), 256)))


def first_in_lines(close: Mask, count: int) -> tuple[Ints, Ints]:
    """The places of the first few true entries of each line, and perhaps of more."""
    if np.count_nonzero(close) > count * len(close):
        close = close & (np.cumsum(close, axis=1, dtype=np.int32) <= count)
    down, across = np.divmod(np.flatnonzero(close), close.shape[1])
    return down, across


def by_shard(pairs: Pairs, job: Job[ClosePlan]) -> list[tuple[int, Pairs]]:
    return [(shard, pairs.at(some)) for shard, some in by_group(pairs.keys % np.uint64(job.plan.shards))]
