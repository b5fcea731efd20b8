"""What is known of each row before the search for close pairs.

Rows rank by their score, then by their key. For a cover, every row is compared with the pivots, which are the rows
that rank first. So a wide radius finds picks that lie beyond the cells that a row probes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Tagged
from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, as_array, concat, dense_column, take, where
from beam_greedi.graph.cells import Index
from beam_greedi.graph.k_means import fingerprints, points_of
from beam_greedi.graph.locating import IS_BOTH, PROBES, nearest_cells, with_role
from beam_greedi.jobs.job import Job
from beam_greedi.passes.examples import names_of
from beam_greedi.plans.close.lists import ListTable, Pairs
from beam_greedi.plans.close.plan import RANK, ClosePlan, limit_of, small_columns
from beam_greedi.plans.close.references import against_references
from beam_greedi.plans.nearby.further_terms import bonuses
from beam_greedi.problem import Problem
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.base import Space


@dataclass(frozen=True)
class Screened:
    """A shard's rows without their vectors, and what is known of each."""

    rows: Rows
    owners: Keys  # a kept row that it is close to, or its own key
    costs: Floats  # to that one; infinite if there is none
    originals: Keys  # the row that it is a duplicate of, which then stands in for it, or its own key


def with_rank(rows: Rows, job: Job) -> Rows:
    """With the column `RANK`."""
    ranks = -bonuses(job, 1, rows[:0], rows)
    return rows.append_column(RANK, as_array(ranks + 0.0))


def ranked(rows: Rows, job: Job) -> Rows:
    return in_rank_order(with_rank(rows, job))


def in_rank_order(rows: Rows) -> Rows:
    order = np.lexsort((rows[KEY].to_numpy(), rows[RANK].to_numpy()))
    return rows if (np.diff(order) > 0).all() else take(rows, order)


def first_rows(shard: tuple[int, Rows], job: Job[ClosePlan]) -> Iterator[tuple[int, Rows]]:
    """A shard's part of the pivots. Shards are random, so the chance that it holds more is about 10⁻¹⁵."""
    share = sizes().radius_pivots / job.plan.shards
    yield 0, ranked(job.problem.without_kept(shard[1]), job)[: int(share + 8 * share**0.5 + 32)]


def pivots_of(group: tuple[int, list[Rows]], job: Job[ClosePlan]) -> Iterator[Rows]:
    yield in_rank_order(concat(group[1]))[: sizes().radius_pivots]


def screen(
    shard: tuple[int, Rows], job: Job[ClosePlan], index: Index, pivots: Rows
) -> Iterator[Tagged | Rows]:
    """Gives what is known of all rows, and the rows whose pairs must still be found, with their cells."""
    advance("Finding cells", len(shard[1]) / job.plan.rows)
    problem = job.problem
    rows = ranked(shard[1], job)
    _, owners, costs = against_references(rows, job)
    originals: Ints = np.arange(len(rows))
    # Under a quota or a budget, a duplicate may fit where its original does not.
    if not problem.constraint.columns:
        originals = originals_of(rows, limit_of(problem).ball.space)
    yield Tagged(
        "known", Screened(without_vectors(rows, problem), owners, costs, rows[KEY].to_numpy()[originals])
    )

    rows = where(rows, originals == np.arange(len(rows)))
    if len(pivots) and not job.plan.compares_all(job.plan.rows):
        yield from (Tagged("pairs", pairs) for pairs in _pairs_with(rows, pivots, job))
    if len(rows):
        yield with_probes(rows, nearest_cells(job.plan.search, index, rows)[0])


def with_probes(rows: Rows, probes: Ints) -> Rows:
    """As the search for close pairs takes them."""
    return with_role(rows.append_column(PROBES, dense_column(probes)), IS_BOTH)


def originals_of(rows: Rows, space: Space, groups: Ints | None = None) -> Ints:
    """For each row, the first that is equal to it. With `groups`, that must also be of the same group."""
    marks = fingerprints(points_of(space, rows))
    marks = marks if groups is None else marks + 1j * groups
    _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
    originals = firsts[kinds]
    duplicates = np.flatnonzero(originals != np.arange(len(rows)))
    matrix = space.matrix(rows)
    unequal = duplicates[(matrix[duplicates] != matrix[originals[duplicates]]).sum(axis=1) > 0]
    originals[unequal] = unequal
    return np.asarray(originals)


def without_vectors(rows: Rows, problem: Problem) -> Rows:
    return rows.select([*names_of(rows).schema.names, RANK, *small_columns(problem)])


def among(rows: Rows, keys: Keys) -> Rows:
    """The rows that have one of these sorted keys."""
    return take(rows, np.flatnonzero(look_up(rows[KEY].to_numpy(), keys, np.arange(len(keys))) >= 0))


def _pairs_with(rows: Rows, pivots: Rows, job: Job[ClosePlan]) -> Iterator[tuple[int, Pairs]]:
    ball = limit_of(job.problem).ball
    searcher = ball.searcher(pivots)
    length = job.plan.search.neighbours

    def search(tile: slice) -> list[Pairs]:
        table = ListTable(rows[tile][KEY].to_numpy(), pivots, length)
        for found in searcher.within(ball.space.matrix(rows[tile]), ball.radius):
            table.add(found.queries, found.rows, found.costs)
        return [pairs.at(pairs.others != pairs.keys) for _, pairs in table.pairs()]

    waiting = tiles(len(rows), 256)
    for some in tiles(len(waiting), 2048 // length):
        found = [pairs for part in pmap(search, waiting[some]) for pairs in part]
        yield from Pairs.joined(found).by_bucket(job.plan.buckets)
