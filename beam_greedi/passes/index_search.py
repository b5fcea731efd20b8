"""Finding each row's pick through the graph's cells, without comparing every row with every pick.

A row is compared with the first picks, and with the picks in its nearest cells. Going through those in rank order,
it keeps the running minima of their costs. The last is its pick, and the steps between them are the gains.
Kept rows come first. If they have no vectors, a row starts from the cost that it is marked with.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Flow, Group, Routes
from beam_greedi.data.joining import Block, joined_fields
from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, Shard, as_array, by_group, concat, take, where
from beam_greedi.graph.build import NeighbourGraph
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import (
    IS_NODE,
    IS_QUERY,
    ROLE,
    RegionCounts,
    probes_of,
    regions_of,
    role_of,
    with_role,
)
from beam_greedi.graph.routing import Tasks, batches, probes_in, queries_and_nodes, searched_in_runs
from beam_greedi.graph.spec import NOTED_CELLS, GraphSpec
from beam_greedi.graph.subcells import Subcells
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.passes.assign import Assignment
from beam_greedi.passes.examples import names_of, of_ranks
from beam_greedi.passes.ranking import Ranked, Ranking, fetch_vectors, further_rows
from beam_greedi.passes.sorting import RANK
from beam_greedi.passes.state import Outcome
from beam_greedi.passes.tally import Served, tally
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.matches import Matches
from beam_greedi.space.searcher import Searcher

# A row meets a pick where so many of their nearest cells have one in common.
ROW_CELLS, PICK_CELLS = 4, NOTED_CELLS


@dataclass(frozen=True)
class _Minima:
    """Running minima among one region's picks: an entry for each pair of a row and a pick."""

    keys: Keys
    ranks: Ints
    costs: Floats
    further: Rows | None  # the names and the `RANK` of those of the picks that are not in the head


@dataclass(frozen=True)
class _UnderFirstPicks:
    """Some rows under the first picks alone."""

    assignment: Assignment
    phantom: Floats  # each row's cost under it
    savings: Floats  # by each of the first picks
    own: Ints  # each row's own rank, or -1


def score_picks(
    shards: Flow[Shard],
    job: Flow[Job],
    graph: NeighbourGraph,
    ranking: Flow[Ranking],
    further: Flow[Rows] | None = None,
) -> Outcome:
    """Where the score is to be exact, this only fetches the picks' vectors."""
    first = shards.apply("Fetch first picks", fetch_vectors, job, ranking)
    known = ranking.view("Unless exact", _unless_exact), job, graph.spec, graph.cells, graph.counts, first
    rows = graph.rows
    if further is not None:
        picked = rows.apply("Fetch further picks", further_rows, job, Ranked(ranking, further))
        rows = rows.flatten("Rows and further picks", picked)
    found = rows.deal("Find near picks", _route, _search_region, *known, keyed=("main",))["main"]
    served = found.group("Shuffle by row").map("Merge minima", _merge, job, ranking)
    return served.apply("Tally", tally, shards, job, ranking, first, further)


def _unless_exact(ranking: Ranking) -> Ranking | None:
    return None if ranking.exact else ranking


def _tasks(spec: GraphSpec, counts: RegionCounts) -> Tasks:
    return Tasks(counts.queries / spec.region_rows / sizes().scoring_load)


def _route(
    rows: Rows, ranking: Ranking, job: Job, spec: GraphSpec, index: Index, counts: RegionCounts, first: Rows
) -> Iterator[Routes]:
    """A row goes to one task of each region that it probes, and a pick to every task of its regions."""
    tasks, role, plain = _tasks(spec, counts), role_of(rows), rows.drop_columns(ROLE)
    are_further = RANK in rows.schema.names
    if role & IS_QUERY and not are_further:
        which, regions = regions_of(index, probes_of(rows)[:, :ROW_CELLS])
        yield tasks.routes(with_role(plain, IS_QUERY), which, regions, to_all=False)
    if role & IS_NODE:
        kept = job.problem.kept_count
        if not are_further:
            plain = plain.append_column(RANK, as_array(ranking.ranks_of(rows) - kept))
        picks = np.flatnonzero(
            plain[RANK].to_numpy() + kept >= job.problem.kept_elsewhere + sizes().first_picks
        )
        which, regions = regions_of(index, probes_of(rows)[picks, :PICK_CELLS])
        yield tasks.routes(with_role(plain, IS_NODE), picks[which], regions, to_all=True)


def _search_region(
    task: Group[Block],
    ranking: Ranking,
    job: Job,
    spec: GraphSpec,
    index: Index,
    counts: RegionCounts,
    first: Rows,
) -> Iterator[tuple[int, _Minima | _UnderFirstPicks]]:
    """Sends what it finds for a row to that row's task in the region of its nearest cell."""
    queries, nodes = queries_and_nodes(task[1])
    if queries is None:
        return
    tasks = _tasks(spec, counts)
    region = tasks.region_of(task[0])
    if kept := job.problem.kept_whole:
        first = concat([kept[: sizes().first_picks], first])[: sizes().first_picks]
    picks = nodes.take(np.argsort(nodes[RANK].to_numpy())) if nodes else queries.take(np.arange(0))
    ranks = (picks[RANK].to_numpy() + job.problem.kept_count if nodes else np.zeros(0)).astype(np.int32)
    known = _RegionPicks(picks, ranks, ranking)
    cells = dict(probes_in(index, region, probes_of(picks)[:, :PICK_CELLS]))
    subcells = Subcells(spec, index, picks, cells)
    searcher = Searcher(spec.space.serving(spec.space.matrix(picks or first)), subcells.members)
    del picks

    def search_batch(batch: Ints) -> tuple[Matches, _UnderFirstPicks | None]:
        """The minima name each row by its place among all the queries."""
        rows = queries.take(batch)
        probes = subcells.probes(rows, probes_of(rows)[:, :ROW_CELLS])
        minima = searcher.running_minima(spec.space.matrix(rows), probes)
        start = None
        if len(own := np.flatnonzero(owners[batch] == task[0])):
            rows = take(rows, own)
            start = _under_first_picks(job, first, rows, known.ranks_of(rows))
        advance("Scoring", len(own) / spec.queries)
        return Matches(batch[minima.queries].astype(np.int32), minima.rows, minima.costs), start

    keys = queries[KEY].to_numpy()
    owners = tasks.of(index.regions[probes_of(queries.small)[:, 0]], keys)
    for found in searched_in_runs(
        search_batch, batches(queries, np.arange(len(queries)), spec, index, region)
    ):
        yield from ((task[0], start) for _, start in found if start)
        minima = Matches.joined([part for part, _ in found])
        found.clear()
        for owner, some in by_group(owners[minima.queries]):
            yield owner, known.minima(keys[minima.queries[some]], minima.rows[some], minima.costs[some])


class _RegionPicks:
    """The ranks and names of a region's picks, which come in order. A row that is a pick is among its own region's."""

    def __init__(self, picks: Rows, ranks: Ints, ranking: Ranking) -> None:
        self._ranks, self._ranking = ranks, ranking
        self._in_head = int(np.searchsorted(ranks, len(ranking.keys)))
        self._further = None
        if self._in_head < len(picks):
            self._further = names_of(picks).append_column(RANK, picks[RANK])[self._in_head :]
        keys = picks[KEY].to_numpy()[self._in_head :]
        order = np.argsort(keys)
        self._by_key = keys[order], ranks[self._in_head :][order]

    def minima(self, keys: Keys, places: Ints, costs: Floats) -> _Minima:
        further = self._further and take(
            self._further, np.unique(places[places >= self._in_head]) - self._in_head
        )
        return _Minima(keys, self._ranks[places], costs, further)

    def ranks_of(self, rows: Rows) -> Ints:
        return np.maximum(self._ranking.ranks_of(rows), look_up(rows[KEY].to_numpy(), *self._by_key))


def _under_first_picks(job: Job, first: Rows, rows: Rows, own: Ints) -> _UnderFirstPicks:
    exemplar = terms_of(job.problem).exemplar
    review, matrix = exemplar.review(first, rows), exemplar.matrix(rows)
    if job.problem.kept_elsewhere:
        review = job.problem.with_kept_ranks(review, first, rows)
    phantom = exemplar.phantom_costs(exemplar.serving(matrix[:1]), matrix)
    if exemplar.unbounded:
        phantom = np.full(len(rows), np.inf)
    assignment = Assignment.of(job.problem, rows, review.nearest, review.costs)
    return _UnderFirstPicks(assignment, phantom, review.gains * len(rows) * exemplar.mean_weight, own)


def _merge(task: Group[_Minima | _UnderFirstPicks], job: Job, ranking: Ranking) -> Iterator[Served]:
    starts = [part for part in task[1] if isinstance(part, _UnderFirstPicks)]
    starts.sort(key=lambda part: part.assignment.rows[KEY][0].as_py())
    start = Assignment.joined([part.assignment for part in starts])
    keys = start.rows[KEY].to_numpy()
    order = np.argsort(keys)
    parts = [part for part in task[1] if isinstance(part, _Minima)]
    row_keys, ranks, costs = joined_fields(parts, keys=np.uint64, ranks=np.int32, costs=np.float64)
    found = Matches(look_up(row_keys, keys[order], order), ranks, costs)
    minima = found[found.costs < start.costs[found.queries]].running_minima()

    phantom = np.concatenate([part.phantom for part in starts])[minima.queries]
    drops = np.minimum(minima.costs_before(start.costs), phantom) - np.minimum(minima.costs, phantom)
    if start.weights is not None:
        drops *= start.weights[minima.queries]
    early = np.sum([part.savings for part in starts], axis=0)
    savers = np.concatenate([job.problem.kept_elsewhere + np.arange(len(early)), minima.rows])

    later, costs = minima.last(len(keys))
    nearest = np.where(later >= 0, later, start.ranks)
    paid = np.minimum(costs, start.costs)
    kept, further = job.problem.kept_count, [part.further for part in parts if part.further]
    if not job.target:  # a pick wins the tie for its own row
        own = np.concatenate([part.own for part in starts])
        nearest = np.where((own >= 0) & (paid <= 0), own, nearest)
        if (is_further := own >= len(ranking.keys)).any():
            further.append(where(start.rows.append_column(RANK, as_array(own - kept)), is_further))
    picks = of_ranks(concat(further), nearest - kept) if further else None
    assignment = Assignment(start.rows, nearest, paid, start.weights)
    yield Served(task[0], assignment, savers, np.concatenate([early, drops]), picks)
