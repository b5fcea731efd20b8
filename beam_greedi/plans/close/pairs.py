"""The close pairs among the rows that are still open, region by region."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Group, Routes
from beam_greedi.data.joining import Block
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, by_group
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import probes_of, regions_of
from beam_greedi.graph.routing import Tasks, batches, probes_in, queries_and_nodes
from beam_greedi.jobs.job import Job
from beam_greedi.plans.close.plan import MOST_PROBES, ClosePlan, limit_of
from beam_greedi.plans.close.screening import (
    RANK,
    Pairs,
    Screened,
    by_shard,
    first_in_lines,
    in_rank_order,
    screened,
    with_cells,
)
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles

QUERIES = 2048  # rows whose close pairs are all found, to see what the cells miss
_FEWEST_PROBES = 8  # the queries are too few to show the rare pairs that need more than most


@dataclass(frozen=True)
class Reach:
    probes: int | None  # cells that a row visits; None for all
    found: float | None = None  # about what share of the close pairs that finds


def queries_of(sample: Rows, job: Job[ClosePlan], index: Index, leaders: Rows) -> Iterator[Rows]:
    if not (job.plan.covers or _compares_all(job.plan)) and len(
        rows := screened(sample[:QUERIES], job, leaders)[1]
    ):
        yield with_cells(rows, job, index)


def _compares_all(plan: ClosePlan) -> bool:
    return bool(plan.exact) or plan.rows**2 * plan.graph.pair_work <= sizes().all_pairs_work


def probes_needed(rows: Rows, job: Job[ClosePlan], queries: Rows) -> Iterator[Ints]:
    """How many of the pairs with a query are first found at each probe. The last are never found."""
    ball = limit_of(job.problem).ball
    balls, matrix, keys = ball.around(queries), ball.space.matrix(rows), queries[KEY].to_numpy()

    def count(tile: slice) -> Ints:
        down, across = first_in_lines(balls.pairs(matrix[tile], slice(None))[0], QUERIES)
        other = rows[tile][KEY].to_numpy()[down] != keys[across]
        ours, theirs = probes_of(rows[tile])[down[other]], probes_of(queries)[across[other]]
        met = (ours == theirs[:, :1]) | (theirs == ours[:, :1])
        return np.bincount(
            np.where(met.any(axis=1), met.argmax(axis=1), MOST_PROBES), minlength=MOST_PROBES + 1
        )

    yield np.sum(pmap(count, tiles(len(rows), 256)), axis=0)


def reach_of(index: Index, job: Job[ClosePlan], needed: Ints | None) -> Iterator[Reach]:
    """Twice the probes that find 99% of the queries' pairs, since those may be few."""
    plan = job.plan
    if _compares_all(plan):
        yield Reach(None, 1.0)
    elif needed is None or not needed.any():
        yield Reach(min(plan.graph.probes, 12 if plan.covers else _FEWEST_PROBES))
    elif (shares := np.cumsum(needed[:-1]) / needed.sum())[-1] < 0.99 and plan.exact is None:
        yield Reach(None, 1.0)
    else:
        probes = min(plan.graph.probes, max(_FEWEST_PROBES, 2 + 2 * int(np.searchsorted(shares, 0.99))))
        yield Reach(probes, float(shares[probes - 1]))


def _to_regions(rows: Rows, index: Index, reach: Reach) -> Iterator[tuple[Ints, Ints]]:
    """Some of the rows, and a region for each."""
    if reach.probes is not None:
        yield regions_of(index, probes_of(rows)[:, : reach.probes])
        return
    homes = index.regions[probes_of(rows)[:, 0]]
    for region in range(int(homes.min()), index.region_count):  # two regions meet in the later one
        which = np.flatnonzero(homes <= region)
        yield which, np.full(len(which), region)


def count_visitors(rows: Rows, index: Index, reach: Reach) -> Iterator[Ints]:
    counts = np.zeros(index.region_count, np.int64)
    for _, regions in _to_regions(rows, index, reach):
        np.add.at(counts, regions, 1)
    yield counts


def route(rows: Rows, job: Job[ClosePlan], index: Index, reach: Reach, counts: Ints) -> Iterator[Routes]:
    tasks, homes = Tasks.for_search(job.plan.graph, counts), index.regions[probes_of(rows)[:, 0]]
    for which, regions in _to_regions(rows, index, reach):
        yield tasks.routes(rows, which, regions, to_all=homes[which] == regions)


def search_lane(
    lane: tuple[int, list[Block]], job: Job[ClosePlan], index: Index, reach: Reach, counts: Ints
) -> Iterator[tuple[int, Pairs]]:
    """Gives each row's pairs to its shard."""
    plan, ball, lanes = job.plan, limit_of(job.problem).ball, Tasks.for_search(job.plan.graph, counts)
    number, visitors = lanes.region_of(lane[0]), queries_and_nodes(lane[1])[0]
    assert visitors is not None
    here = np.flatnonzero(index.regions[probes_of(visitors.small)[:, 0]] == number)
    members = in_rank_order(visitors.take(here))
    if not len(members):
        return
    balls = ball.around(members)
    homes = dict(by_group(probes_of(members)[:, 0] if reach.probes else np.arange(len(members)) // 512))

    def search(batch: Ints) -> Pairs:
        rows = in_rank_order(visitors.take(batch))
        matrix, found = ball.space.matrix(rows), []
        prepared, everyone = balls.metric.prepare(matrix), np.arange(len(rows))
        visits = probes_in(index, number, probes_of(rows)[:, : reach.probes])
        for cell, own in visits if reach.probes else ((cell, everyone) for cell in homes):
            for some in (own[tile] for tile in tiles(len(own), 512) if cell in homes):
                close, costs = balls.pairs(matrix, homes[cell], prepared[some], some)
                down, across = first_in_lines(close, plan.graph.neighbours + 2)
                found.append(
                    _listed(job, rows, some[down], members, homes[cell][across], costs[down, across])
                )
                if (
                    np.count_nonzero(close) > len(down)
                    or len(down) > (plan.graph.neighbours + 2) * close.shape[1]
                ):
                    across, down = first_in_lines(close.T, plan.graph.neighbours + 2)
                found.append(
                    _listed(job, members, homes[cell][across], rows, some[down], costs[down, across])
                )
        return Pairs.joined(found).first(plan.graph.neighbours + 1)

    ours = lanes.of(number, visitors[KEY].to_numpy()) == lane[0]
    waiting = batches(visitors, np.flatnonzero(ours), plan.graph, index, number)
    for some in tiles(len(waiting), 8):
        yield from by_shard(Pairs.joined(pmap(search, waiting[some])), job)
    advance("Finding neighbours", np.count_nonzero(ours[here]) / plan.rows)


def _listed(job: Job[ClosePlan], rows: Rows, down: Ints, others: Rows, across: Ints, costs: Floats) -> Pairs:
    """To keep rows apart, a row needs only the close ones that rank before it."""
    pairs, ranks = Pairs.of(rows, down, others, across, costs), rows[RANK].to_numpy()[down]
    before = (pairs.ranks < ranks) | ((pairs.ranks == ranks) & (pairs.others < pairs.keys))
    return pairs.at(pairs.others != pairs.keys if job.plan.covers else before)


def ungrouped(group: Group[Pairs | Screened]) -> list[tuple[int, Pairs | Screened]]:
    return [(group[0], value) for value in group[1]]


def trimmed(
    group: tuple[int, list[Pairs | Screened]], job: Job[ClosePlan]
) -> Iterator[tuple[int, Pairs | Screened]]:
    """One pair more than a row's share shows that it has more."""
    yield from ((0, part) for part in group[1] if isinstance(part, Screened))
    yield (
        0,
        Pairs.joined([part for part in group[1] if isinstance(part, Pairs)]).first(
            job.plan.graph.neighbours + 1
        ),
    )
