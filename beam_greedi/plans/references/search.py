"""Each row's nearest reference, where neither side need fit one step.

Where that is cheap or asked for, all pairs are compared. Otherwise k-means cuts the references into cells, and a row
probes its nearest cells. A sample of the rows is compared with all references, to see how many probes that takes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_greedi.data.classes import without_extension
from beam_greedi.data.flow import Beside, Flow, Group, Routes, Tagged
from beam_greedi.data.joining import Block
from beam_greedi.data.keys import in_key_order, keys_of, random_shards
from beam_greedi.data.matching import texts_of
from beam_greedi.data.rows import (
    KEY,
    PRIVATE,
    Floats,
    Ints,
    Rows,
    Shard,
    as_array,
    by_group,
    column,
    dense_column,
    scatter,
    take,
)
from beam_greedi.graph.build import with_roles
from beam_greedi.graph.cells import Index, build_index
from beam_greedi.graph.locating import IS_NODE, PROBES, nearest_cells, probes_of, regions_of, role_of
from beam_greedi.graph.routing import queries_and_nodes
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.labels import Labelled, WithinLabels
from beam_greedi.space.searcher import Searcher

MATCH = f"{PRIVATE}match"  # the key of a row's nearest reference
COST = f"{PRIVATE}cost"
MOST_PROBES = 32
_FEWEST_PROBES = 16  # the test queries are too few to show the rare pairs that need more probes than most
_TEST_QUERIES = 1024
_CENTRE_SAMPLE = 20_000
_BATCH_ROWS = 1024  # of references in small groups, which are searched together


@dataclass(frozen=True, kw_only=True)
class Search:
    name: str
    graph: GraphSpec  # the space, and the cells of the references
    queries: int  # how many rows look for a reference,
    shards: int  # and in how many shards
    radius: float | None  # within which a pair is close
    any_distance: bool  # whether a row without a close reference needs its nearest too
    group_column: str | None  # only rows with the same value there can match
    carried: tuple[str, ...]  # the references' columns that a result has
    all_pairs: bool | None  # None leaves it to the test queries

    def blocks(self, rows: Ints) -> Ints:
        """Into how many parts so many rows are cut."""
        return np.asarray(np.round(rows * self.graph.row_bytes / sizes().shard_bytes).clip(1), np.int64)


@dataclass(frozen=True)
class Routing:
    """The queries and the references of a region are cut into blocks by key, and a task gets each pair of blocks."""

    search: Search
    probes: int | None  # None compares all pairs, as one region
    recall: float | None  # about what share of the close pairs that finds, if the test queries had any
    query_blocks: Ints
    reference_blocks: Ints

    def routes(self, rows: Rows, which: Ints, regions: Ints) -> Routes:
        """The row `which[i]` goes to all tasks of `regions[i]` that have its block."""
        counts = self.query_blocks * self.reference_blocks
        down, across = self.query_blocks[regions], self.reference_blocks[regions]
        draws = (rows[KEY].to_numpy()[which] >> np.uint64(32)).astype(np.int64)
        if role_of(rows) == IS_NODE:
            starts, copies, steps = draws % across, down, across
        else:
            starts, copies, steps = draws % down * across, across, np.ones_like(across)
        starts = starts + (np.cumsum(counts) - counts)[regions]
        turns = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        tasks = np.repeat(starts, copies) + turns * np.repeat(steps, copies)
        return Routes(rows, np.repeat(which, copies), tasks, int(counts.sum()), role_of(rows))

    @property
    def tasks(self) -> int:
        return int(self.query_blocks @ self.reference_blocks)


class Method(NamedTuple):
    """How a search went."""

    all_pairs: bool
    recall: float | None
    any_distance: bool


class Found(NamedTuple):
    """For some rows of one shard, their nearest references among some.

    The method comes along, since a side input for it would add many paths for Flink's optimizer to walk.
    """

    name: str  # the search's
    method: Method
    table: Rows | None  # `KEY`, `MATCH`, `COST` and the carried columns


@dataclass(frozen=True)
class _Counts:
    """They add up in any order."""

    references: Ints  # in each region
    queries: Ints  # that may probe a cell there
    needed: Ints  # how many close pairs of the test queries each probe is the first to find. The last counts misses

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(*(ours + getattr(other, name) for name, ours in vars(self).items()))


def shard_references(blocks: Flow[Rows], search: Flow[Search]) -> Flow[Shard]:
    return blocks.send("Deal", _deal, search, final=True).group("Shuffle").map("Sort", sorted_shard)


def _deal(rows: Rows, search: Search) -> list[Shard]:
    return in_shards(rows, search.graph.rows * search.graph.row_bytes)


def in_shards(rows: Rows, total_bytes: float) -> list[Shard]:
    count = max(1, math.ceil(total_bytes / sizes().shard_bytes))
    return scatter(rows, random_shards(rows, count), count)


def sorted_shard(group: Group[Rows]) -> Iterator[Shard]:
    yield group[0], in_key_order(group[1], distinct=False)


def find_nearest(
    queries: Flow[Shard], references: Flow[Shard], search: Flow[Search], may_use_cells: bool
) -> Flow[tuple[int, Found]]:
    """What is found goes to the numbers of the queries' shards. Few references can do without the cells' steps."""
    rows = with_roles(references, queries, None)
    index = counts = None
    if may_use_cells:
        spec = search.view("Unless all pairs are compared", _cells_wanted)
        sample = references.map("Sample the references", _sample, spec)
        cells = references.apply("Cut space into cells", build_index, spec, sample)
        tests = queries.map("Choose test queries", _test_queries)
        index = cells.or_none()
        located = rows.fork(
            "Find each row's cells", _locate, search, index, tests.or_none(), outputs=("counts",)
        )
        rows = located["main"]
        counts = located["counts"].add_up("Add up counts").or_none()
    routing = search.map("Choose probes", _choose_routing, counts)
    found = rows.deal("Search", _route, _search, routing, index, keyed=("main",))
    return found["main"]


def _cells_wanted(search: Search) -> GraphSpec | None:
    return None if search.all_pairs else search.graph


def _sample(shard: Shard, _: GraphSpec) -> Iterator[Rows]:
    """Shards are random, so the first rows of the first are a uniform sample."""
    if shard[0] == 0:
        yield take(shard[1], np.arange(min(len(shard[1]), _CENTRE_SAMPLE)))


def _test_queries(shard: Shard) -> Iterator[Rows]:
    if shard[0] == 0:
        yield take(shard[1], np.arange(min(len(shard[1]), _TEST_QUERIES)))


def _with_probes(rows: Rows, probes: Ints | None) -> Rows:
    return rows if probes is None else rows.append_column(PROBES, dense_column(probes))


def _locate(rows: Rows, search: Search, index: Index | None, tests: Rows | None) -> Iterator[Beside | Tagged]:
    if index is None:
        yield Beside(None, _with_probes)
        return
    is_reference = role_of(rows) == IS_NODE
    spec = replace(search.graph, fixed_probes=1) if is_reference else search.graph
    probes = nearest_cells(spec, index, rows)[0]
    yield Beside(probes, _with_probes)

    here = np.bincount(regions_of(index, probes)[1], minlength=index.region_count)
    needed: Ints = np.zeros(MOST_PROBES + 1, np.int64)
    if is_reference and tests is not None and search.radius is not None:
        needed = _probes_needed(replace(search, any_distance=False), index, rows, probes[:, 0], tests)
    yield Tagged("counts", _Counts(here * is_reference, here * (not is_reference), needed))


def _probes_needed(search: Search, index: Index, references: Rows, cells: Ints, tests: Rows) -> Ints:
    nearest, _ = _nearest(search, references, tests)
    is_other = references[KEY].to_numpy()[nearest] != tests[KEY].to_numpy()  # a kept row finds itself
    close = np.flatnonzero((nearest >= 0) & is_other)
    met = nearest_cells(search.graph, index, tests)[0][close] == cells[nearest[close], None]
    return np.bincount(np.where(met.any(axis=1), met.argmax(axis=1), MOST_PROBES), minlength=MOST_PROBES + 1)


def _choose_routing(search: Search, counts: _Counts | None) -> Iterator[Routing]:
    """Twice the probes that find 99% of the test queries' pairs, since those may be few."""
    whole = Routing(search, None, 1.0, *search.blocks(np.array([[search.queries], [search.graph.rows]])))
    if counts is None:
        yield whole
        return
    probes, recall = _FEWEST_PROBES, None
    if counts.needed.any():
        recalls = np.cumsum(counts.needed[:-1]) / counts.needed.sum()
        if recalls[-1] < 0.99 and search.all_pairs is None:
            yield whole
            return
        probes = min(MOST_PROBES, max(probes, 2 + 2 * int(np.searchsorted(recalls, 0.99))))
        recall = float(recalls[probes - 1])
    yield Routing(search, probes, recall, search.blocks(counts.queries), search.blocks(counts.references))


def _route(rows: Rows, routing: Routing, index: Index | None) -> Iterator[Routes]:
    if routing.probes is None or index is None:
        yield routing.routes(rows, np.arange(len(rows)), np.zeros(len(rows), np.int64))
    else:
        yield routing.routes(rows, *regions_of(index, probes_of(rows)[:, : routing.probes]))


def _search(task: Group[Block], routing: Routing, _: Index | None) -> Iterator[tuple[int, Found]]:
    search = routing.search
    advance(f"Comparing with {search.name} rows", 1 / routing.tasks)
    sides = queries_and_nodes(task[1])
    method = Method(routing.probes is None, routing.recall, search.any_distance)
    if sides[0] is not None:  # so that the method is known even where nothing is found
        yield int(sides[0][KEY].to_numpy()[0]) % search.shards, Found(search.name, method, None)
    if sides[0] is None or sides[1] is None:
        return
    queries, references = (
        side.take(np.argsort(side[KEY].to_numpy(), kind="stable")) for side in sides if side
    )
    del sides
    task[1].clear()
    nearest, costs = _nearest(search, references, queries, routing.probes)
    matched = np.flatnonzero(nearest >= 0)
    keys = queries[KEY].to_numpy()[matched]
    table = take(references.select([KEY, *search.carried]), nearest[matched])
    table = table.rename_columns([MATCH, *search.carried])
    table = table.append_column(KEY, as_array(keys)).append_column(COST, as_array(costs[matched]))
    for shard, some in scatter(table, keys % np.uint64(search.shards), search.shards):
        yield shard, Found(search.name, method, some)


def _nearest(
    search: Search, references: Rows, queries: Rows, probes: int | None = None
) -> tuple[Ints, Floats]:
    """Each query's nearest reference and its cost, or -1 and infinity."""
    if search.group_column is None:
        return _nearest_by_label(search, references, queries, probes)
    theirs, ours = (_groups_of(rows, search.group_column) for rows in (references, queries))
    groups, labels, counts = np.unique(theirs, return_inverse=True, return_counts=True)
    places = np.minimum(np.searchsorted(groups, ours), len(groups) - 1)
    asking = np.flatnonzero(groups[places] == ours)
    batches = np.cumsum(counts) // _BATCH_ROWS
    members = dict(by_group(batches[labels]))
    nearest, costs = np.full(len(queries), -1), np.full(len(queries), np.inf)
    for batch, some in by_group(batches[places[asking]]):
        own, some = members[batch], asking[some]
        both = (labels[own], places[some]) if np.ptp(labels[own]) else None
        found, costs[some] = _nearest_by_label(
            search, take(references, own), take(queries, some), probes, both
        )
        nearest[some] = np.where(found < 0, -1, own[found])
    return nearest, costs


def _groups_of(rows: Rows, name: str) -> Ints:
    """A number for each row's value, which is the same in every block."""
    coded = without_extension(column(rows, name)).dictionary_encode()
    numbers = keys_of(pa.array(texts_of(coded.dictionary), pa.large_string()), 0)
    return np.asarray(numbers[coded.indices.to_numpy(zero_copy_only=False)])


def _nearest_by_label(
    search: Search,
    references: Rows,
    queries: Rows,
    probes: int | None,
    labels: tuple[Ints, Ints] | None = None,
) -> tuple[Ints, Floats]:
    """With the `labels` of both sides, only rows of one label can match."""
    space = search.graph.space
    metric = space.serving(space.matrix(references))
    if labels:
        metric = WithinLabels(metric, labels[0], np.inf)
    cells = dict(by_group(probes_of(references)[:, 0])) if probes else None
    searcher = Searcher(metric, cells, expected_queries=len(queries))
    radius = np.inf if search.any_distance or search.radius is None else search.radius

    def in_tile(tile: slice) -> tuple[Ints, Floats]:
        rows = queries[tile]
        matrix = Labelled(space.matrix(rows), labels[1][tile]) if labels else space.matrix(rows)
        # Only the nearest row's cost is sure to be exact, which a radius of 0 needs.
        minima = searcher.running_minima(
            matrix, probes_of(rows)[:, :probes] if probes else None, radius or np.inf
        )
        return minima.last(len(rows))

    found = pmap(in_tile, tiles(len(queries), search.graph.batch_rows if probes else 512))
    nearest, costs = map(np.concatenate, zip(*found, strict=True))
    is_match = (costs <= radius) & (costs < np.inf)
    return np.where(is_match, nearest, -1), np.where(is_match, costs, np.inf)
