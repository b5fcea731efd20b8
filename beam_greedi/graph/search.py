"""A region's search: for each query that probes its cells, the nearest candidates in those cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Group, Routes, Tagged
from beam_greedi.data.joining import Block, Joined, RowView, taken
from beam_greedi.data.rows import ID, KEY, POSITION, Ints, Mask, Rows, by_group, concat, take, take_lines
from beam_greedi.graph.cells import Index
from beam_greedi.graph.edges import renumber
from beam_greedi.graph.locating import (
    CELL,
    IS_NODE,
    PROBES,
    ROLE,
    CellFinder,
    RegionCounts,
    probes_of,
    regions_of,
    role_of,
)
from beam_greedi.graph.routing import Tasks, batches, queries_and_nodes, searched_in_runs
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.graph.subcells import Subcells
from beam_greedi.graph.thinning import QUERY_COLUMN, QUERY_WEIGHT, Thinning
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap
from beam_greedi.space.searcher import Searcher


@dataclass(frozen=True)
class Nodes:
    """The rows whose own cells lie in some regions. They are numbered cell by cell, from `first` on."""

    first: int
    rows: Rows
    is_candidate: Mask


@dataclass(frozen=True)
class Neighbours:
    """What has been found for some queries."""

    queries: Rows  # their keys, their own cells, and the thinning's columns
    edges: list[Ints]  # to all candidates; then, if there are hubs, to those and to each cell's first


@dataclass(frozen=True)
class Candidates:
    """Those of some cells, cell by cell, with their vectors."""

    rows: Rows
    numbers: Ints


def _tasks(spec: GraphSpec, counts: RegionCounts) -> Tasks:
    return Tasks.for_search(spec, counts.queries * (0 if spec.broadcast else spec.query_share))


def route(rows: Rows, spec: GraphSpec, index: Index, counts: RegionCounts, _: Thinning) -> Iterator[Routes]:
    """A node goes to its own region. A query goes to all that it probes, unless the candidates come to it."""
    probes = probes_of(rows)[:, : 1 if spec.broadcast else None]
    cells = np.where(rows[QUERY_WEIGHT].to_numpy()[:, None] > 0, probes, -1)
    own = rows[CELL].to_numpy()
    if role_of(rows) & IS_NODE:
        cells[:, 0] = own
    which, regions = regions_of(index, cells)
    yield _tasks(spec, counts).routes(rows, which, regions, to_all=index.regions[own][which] == regions)


def search_region(
    task: Group[Block], spec: GraphSpec, index: Index, counts: RegionCounts, thinning: Thinning
) -> Iterator[tuple[int, Nodes | Neighbours] | Tagged]:
    """Sends each query's neighbours to its partition, and the region's nodes to theirs.

    Where the candidates are broadcast it gives those instead of searching, and the queries that wait for them.
    """
    advance("Finding neighbours")
    tasks = _tasks(spec, counts)
    region = tasks.region_of(task[0])
    queries, rows = queries_and_nodes(task[1])
    waiting = []
    if queries:
        ours = tasks.of(region, queries[KEY].to_numpy()) == task[0]
        listed = np.flatnonzero(ours & (queries[QUERY_WEIGHT].to_numpy() > 0))
        waiting = [RowView(queries, batch) for batch in batches(queries, listed, spec, index, region)]
    if spec.broadcast:
        yield from (Tagged("waiting", batch) for batch in waiting)
    if not counts.nodes[region] or not rows:
        return
    nodes, candidates = _number(
        spec, index, thinning, region, rows, queries, int(counts.nodes[:region].sum())
    )
    if len(candidates.numbers) and spec.broadcast:
        yield Tagged("candidates", (0, candidates))
    elif len(candidates.numbers):
        search = CandidateSearch(spec, index, thinning, candidates)
        del candidates, rows
        for found in searched_in_runs(search.neighbours_of, waiting):
            yield from search.by_partition(found)
    if task[0] == tasks.firsts[region]:
        yield region // spec.partition_regions, nodes
        advance("Finding neighbours", len(nodes.rows) / spec.rows)


def join_candidates(
    group: Group[Candidates], spec: GraphSpec, index: Index, thinning: Thinning
) -> Iterator["CandidateSearch"]:
    parts = sorted(group[1], key=lambda part: part.numbers[0])
    joined = Candidates(concat(part.rows for part in parts), np.concatenate([part.numbers for part in parts]))
    yield CandidateSearch(spec, index, thinning, joined)


def search_broadcast(queries: Block, search: "CandidateSearch") -> Iterator[tuple[int, Neighbours]]:
    return search.by_partition([search.neighbours_of(queries)])


class CandidateSearch:
    def __init__(self, spec: GraphSpec, index: Index, thinning: Thinning, candidates: Candidates) -> None:
        self._spec, self._hubs, self._numbers = spec, thinning.hubs, candidates.numbers
        self._cells = CellFinder(spec, index) if spec.noted_probes < spec.probes else None
        self._regions, self._unit, self._exact_below = index.regions, index.unit, index.exact_below
        metric = spec.space.serving(spec.space.matrix(candidates.rows))
        cells = dict(by_group(candidates.rows[CELL].to_numpy()))
        self._subcells = Subcells(spec, index, candidates.rows, cells)
        self._searcher = Searcher(metric, self._subcells.members, quantize=spec.quantized)

    def neighbours_of(self, block: Block) -> Neighbours:
        spec, rows = self._spec, taken(block)
        matrix = spec.space.matrix(rows)
        cells = self._cells.probes(rows, spec.probes)[0] if self._cells else probes_of(rows)
        probes = self._subcells.probes(rows, cells)
        edges = self._searcher.nearest(
            matrix, spec.neighbours, probes, self._unit, self._hubs, self._exact_below
        )
        for lists in edges:
            renumber(lists, read_only(self._numbers))
        return Neighbours(rows.select([KEY, CELL, *_query_columns(rows)]), edges)

    def by_partition(self, found: list[Neighbours]) -> Iterator[tuple[int, Neighbours]]:
        """Joins these results, and splits them by the queries' partitions. It empties `found` to free the memory."""
        queries = concat(part.queries for part in found)
        edges = [np.concatenate(lists) for lists in zip(*(part.edges for part in found), strict=True)]
        found.clear()
        partitions = self._regions[queries[CELL].to_numpy()] // self._spec.partition_regions
        for partition, some in by_group(partitions):
            yield partition, Neighbours(take(queries, some), [take_lines(lists, some) for lists in edges])


def _query_columns(rows: Rows) -> list[str]:
    return [name for name in rows.schema.names if name.startswith(QUERY_COLUMN)]


def _in_region(rows: Joined, index: Index, region: int) -> Ints:
    """The rows whose own cell lies in this region: cell by cell, and within a cell in key order."""
    cells, keys = rows[CELL].to_numpy(), rows[KEY].to_numpy()
    here = np.flatnonzero(index.regions[cells] == region)
    return here[np.lexsort((keys[here], cells[here]))]


def _number(
    spec: GraphSpec,
    index: Index,
    thinning: Thinning,
    region: int,
    rows: Joined,
    queries: Joined | None,
    first: int,
) -> tuple[Nodes, Candidates]:
    """Numbers the region's own rows cell by cell, each cell's candidates first."""
    here = _in_region(rows, index, region)
    own = own_queries = rows.take(here)
    if queries is not rows:
        own_queries = queries.take(_in_region(queries, index, region)) if queries else own[:0]
    cells, query_cells = (dict(by_group(each[CELL].to_numpy())) for each in (own, own_queries))

    def split(cell: int) -> tuple[Ints, Ints]:
        """Its candidates, and the rest. No query probes an overflow cell."""
        places = cells[cell]
        if cell >= len(index.centres):
            return places[:0], places
        members = own.slice(places[0], len(places))
        asking = members if own_queries is own else take(own_queries, query_cells.get(cell, []))
        chosen = thinning.candidates(members, asking, index)
        return places[chosen], np.delete(places, chosen)

    parts = [part for pair in pmap(split, cells) for part in pair]
    order = np.concatenate(parts)
    is_candidate = np.repeat(np.arange(len(parts)) % 2 == 0, list(map(len, parts)))
    nodes = Nodes(first, take(node_columns(spec, own), order), is_candidate)
    own = own_queries = None  # which makes room for the next copy
    numbers = np.flatnonzero(is_candidate)
    return nodes, Candidates(rows.take(here[order[numbers]]), first + numbers)


def node_columns(spec: GraphSpec, rows: Rows) -> Rows:
    if spec.node_columns is None:
        return rows.drop_columns([PROBES, CELL, ROLE, *_query_columns(rows)])
    return rows.select(
        [name for name in rows.schema.names if name in {KEY, ID, POSITION, *spec.node_columns}]
    )
