"""Finding the close pairs among the rows that screening has not settled, region by region."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Group, Routes
from beam_greedi.data.joining import Block
from beam_greedi.data.rows import KEY, Ints, Rows, by_group
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import probes_of, regions_of
from beam_greedi.graph.routing import Tasks, batches, queries_and_nodes, searched
from beam_greedi.jobs.job import Job
from beam_greedi.plans.close.plan import MOST_PROBES, ClosePlan, limit_of
from beam_greedi.plans.close.screening import (
    RANK,
    Pairs,
    Screened,
    by_shard,
    in_rank_order,
    screened,
    with_cells,
)
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.matches import Matches

_TEST_QUERIES = 2048  # rows whose close pairs are all found, to see what the cells would miss
_FEWEST_PROBES = 8  # the test queries are too few to show the rare pairs that need more probes than most


@dataclass(frozen=True)
class Probing:
    probes: int | None  # how many cells a row probes; None compares all pairs
    recall: float | None = None  # about what share of the close pairs that finds


def choose_test_queries(sample: Rows, job: Job[ClosePlan], index: Index, pivots: Rows) -> Iterator[Rows]:
    if job.plan.covers or _compares_all(job.plan):
        return
    _, rows = screened(sample[:_TEST_QUERIES], job, pivots)
    if len(rows):
        yield with_cells(rows, job, index)


def _compares_all(plan: ClosePlan) -> bool:
    return bool(plan.exact) or plan.rows**2 * plan.graph.pair_work <= sizes().all_pairs_work


def probes_needed(rows: Rows, job: Job[ClosePlan], tests: Rows) -> Iterator[Ints]:
    """How many close pairs with a test query each probe would be the first to find. The last entry counts misses."""
    ball = limit_of(job.problem).ball
    searcher = ball.searcher(tests)

    def count(tile: slice) -> Ints:
        some = rows[tile]
        found = Matches.joined(list(searcher.within(ball.space.matrix(some), ball.radius)))
        found = found[some[KEY].to_numpy()[found.queries] != tests[KEY].to_numpy()[found.rows]]
        ours, theirs = probes_of(some)[found.queries], probes_of(tests)[found.rows]
        met = (ours == theirs[:, :1]) | (theirs == ours[:, :1])
        first = np.where(met.any(axis=1), met.argmax(axis=1), MOST_PROBES)
        return np.bincount(first, minlength=MOST_PROBES + 1)

    yield np.sum(pmap(count, tiles(len(rows), 256)), axis=0)


def choose_probing(index: Index, job: Job[ClosePlan], needed: Ints | None) -> Iterator[Probing]:
    """Twice the probes that find 99% of the test queries' pairs, since those may be few."""
    plan = job.plan
    most = plan.graph.probes
    if _compares_all(plan):
        yield Probing(None, 1.0)
    elif needed is None or not needed.any():
        yield Probing(most if plan.covers else min(most, _FEWEST_PROBES))
    elif (recalls := np.cumsum(needed[:-1]) / needed.sum())[-1] < 0.99 and plan.exact is None:
        yield Probing(None, 1.0)
    else:
        probes = min(most, max(_FEWEST_PROBES, 2 + 2 * int(np.searchsorted(recalls, 0.99))))
        yield Probing(probes, float(recalls[probes - 1]))


def _to_regions(rows: Rows, index: Index, probing: Probing) -> Iterator[tuple[Ints, Ints]]:
    """Some of the rows, and a region for each."""
    if probing.probes is not None:
        yield regions_of(index, probes_of(rows)[:, : probing.probes])
        return
    homes = index.regions[probes_of(rows)[:, 0]]
    for region in range(int(homes.min()), index.region_count):  # two regions meet in the later one
        which = np.flatnonzero(homes <= region)
        yield which, np.full(len(which), region)


def count_queries(rows: Rows, index: Index, probing: Probing) -> Iterator[Ints]:
    counts = np.zeros(index.region_count, np.int64)
    for _, regions in _to_regions(rows, index, probing):
        np.add.at(counts, regions, 1)
    yield counts


def route(rows: Rows, job: Job[ClosePlan], index: Index, probing: Probing, counts: Ints) -> Iterator[Routes]:
    tasks = Tasks.for_search(job.plan.graph, counts)
    homes = index.regions[probes_of(rows)[:, 0]]
    for which, regions in _to_regions(rows, index, probing):
        yield tasks.routes(rows, which, regions, to_all=homes[which] == regions)


def search_region(
    task: Group[Block], job: Job[ClosePlan], index: Index, probing: Probing, counts: Ints
) -> Iterator[tuple[int, Pairs]]:
    """Sends each row's pairs to its shard. A pair counts for both of its rows."""
    spec = job.plan.graph
    ball = limit_of(job.problem).ball
    tasks = Tasks.for_search(spec, counts)
    region = tasks.region_of(task[0])
    queries, _ = queries_and_nodes(task[1])
    assert queries is not None
    here = np.flatnonzero(index.regions[probes_of(queries.small)[:, 0]] == region)
    members = in_rank_order(queries.take(here))
    if not len(members):
        return
    searcher = ball.searcher(members, dict(by_group(probes_of(members)[:, 0])))
    most = spec.neighbours + 2  # one may be the row itself, and one more shows that its list is cut short

    def search(batch: Ints) -> list[tuple[int, Pairs]]:
        rows = in_rank_order(queries.take(batch))
        probes = probes_of(rows)[:, : probing.probes] if probing.probes else None
        forward, backward = [], []
        for found in searcher.within(ball.space.matrix(rows), ball.radius, probes):
            forward.append(found.first(most))
            backward.append(found.transposed().first(most))
        pairs = Pairs.joined([_needed(job, rows, members, forward), _needed(job, members, rows, backward)])
        return by_shard(pairs.first(spec.neighbours + 1), job)

    ours = tasks.of(region, queries[KEY].to_numpy()) == task[0]
    yield from searched(search, batches(queries, np.flatnonzero(ours), spec, index, region))
    advance("Finding neighbours", np.count_nonzero(ours[here]) / spec.rows)


def _needed(job: Job[ClosePlan], queries: Rows, rows: Rows, parts: list[Matches]) -> Pairs:
    """For a radius, a row needs all its close rows. For a least distance, it needs those that outrank it."""
    found = Matches.joined(parts).ordered().first(job.plan.graph.neighbours + 2)
    pairs = Pairs.of(queries, rows, found)
    if job.plan.covers:
        return pairs.at(pairs.others != pairs.keys)
    ranks = queries[RANK].to_numpy()[found.queries]
    return pairs.at((pairs.ranks < ranks) | ((pairs.ranks == ranks) & (pairs.others < pairs.keys)))


def ungrouped(group: Group[Pairs | Screened]) -> list[tuple[int, Pairs | Screened]]:
    return [(group[0], value) for value in group[1]]


def trimmed(group: Group[Pairs | Screened], job: Job[ClosePlan]) -> Iterator[tuple[int, Pairs | Screened]]:
    """A row keeps one pair more than its list holds, which shows that the list is cut short."""
    yield from ((0, part) for part in group[1] if isinstance(part, Screened))
    pairs = Pairs.joined([part for part in group[1] if isinstance(part, Pairs)])
    yield 0, pairs.first(job.plan.graph.neighbours + 1)
