"""Each row's nearest cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_greedi.data.flow import Beside, Count, Tagged
from beam_greedi.data.keys import uniform
from beam_greedi.data.ranking import places_by_cost
from beam_greedi.data.rows import (
    PRIVATE,
    Floats,
    Ints,
    Mask,
    Rows,
    as_array,
    as_numpy,
    column,
    dense_column,
    entries_of,
)
from beam_greedi.graph.cells import BRANCHES, Index
from beam_greedi.graph.k_means import distances_to, labelled_points
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.graph.thinning import QUERY_WEIGHT, Thinning
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of, unit_for
from beam_greedi.space.searcher import Searcher

PROBES = f"{PRIVATE}probes"  # a row's nearest cells, the nearest first, and then -1
CELL = f"{PRIVATE}cell"  # its own cell: the nearest, an overflow cell of that, or -1 if it is left out
ROLE = f"{PRIVATE}role"  # the same for all the rows of a block
# The roles, as bits: whether a row can be listed, and whether it gets a list.
IS_NODE, IS_QUERY, IS_BOTH = 1, 2, 3
_FAR_CELL = 1.7  # a cell whose squared distance is so many times the nearest one's holds no close neighbours


@dataclass(frozen=True)
class RegionCounts:
    """They add up in any order."""

    nodes: Ints  # whose own cell lies in each region
    queries: Ints  # that probe a cell there

    def __add__(self, other: "RegionCounts") -> "RegionCounts":
        return RegionCounts(self.nodes + other.nodes, self.queries + other.queries)

    def partition_bounds(self, spec: GraphSpec) -> Ints:
        """Partition p has the nodes from the p-th of these numbers on. The last is the number of all nodes."""
        firsts = np.concatenate([[0], np.cumsum(self.nodes)])
        return np.append(firsts[: -1 : spec.partition_regions], firsts[-1])


def with_role(rows: Rows, role: int) -> Rows:
    return rows.append_column(ROLE, as_array(np.full(len(rows), role, np.uint8)))


def role_of(rows: Rows) -> int:
    return int(rows[ROLE][0].as_py())


def probes_of(rows: Rows) -> Ints:
    cells = column(rows, PROBES)
    return as_numpy(entries_of(cells)).reshape(len(rows), cells.type.list_size)


def locate(rows: Rows, spec: GraphSpec, index: Index, thinning: Thinning) -> Iterator[Count | Beside]:
    """Adds the columns `PROBES` and `CELL`, and the thinning's."""
    role = role_of(rows)
    probes, squares = nearest_cells(spec, index, rows)
    cells = probes[:, 0].copy()
    columns = thinning.queries(rows, cells, squares, index)
    if not role & IS_QUERY:
        columns[QUERY_WEIGHT] = np.zeros(len(rows), np.float32)
    # A crowded cell keeps the rows that get a list. Where none of these does, it keeps a random share.
    overflows, draws = np.diff(index.overflow)[cells], uniform(rows)
    surplus = columns[QUERY_WEIGHT] == 0 if role & IS_QUERY else draws * overflows > 1
    moved = np.flatnonzero(surplus & (overflows > 0))
    cells[moved] = index.overflow[cells[moved]] + (draws[moved] * 2**40).astype(np.int64) % overflows[moved]
    if spec.central_share < 1:
        cells[(columns[QUERY_WEIGHT] == 0) & ~_are_central(probes[:, 0], squares, spec.central_share)] = -1
    if role & IS_NODE:
        advance("Finding cells", len(rows) / spec.rows)
        yield Count("shards_solved", 1)
    added = {name: as_array(values) for name, values in {CELL: cells, **columns}.items()}
    yield Beside(pa.table({PROBES: dense_column(probes), **added}), side_by_side)


def _are_central(cells: Ints, squares: Floats, share: float) -> Mask:
    """Of each cell, this share of the rows that are nearest to its centre."""
    return np.asarray(places_by_cost(cells, squares) < share * np.bincount(cells)[cells])


def locate_and_count(
    rows: Rows, spec: GraphSpec, index: Index, thinning: Thinning
) -> Iterator[Count | Beside | Tagged]:
    """`locate`, with the further output "counts". A step of its own would be one more reader of the index."""
    for found in locate(rows, spec, index, thinning):
        yield found
        if isinstance(found, Beside):
            yield from (
                Tagged("counts", counts) for counts in count_rows(found.join(rows, found.value), index)
            )


def side_by_side(rows: Rows, added: Rows) -> Rows:
    """One table with the columns of both, which are not copied."""
    return pa.table([*rows.columns, *added.columns], schema=pa.schema([*rows.schema, *added.schema]))


class CellFinder:
    """Searches the cells' centres: first for the nearest branches, and then within those."""

    def __init__(self, spec: GraphSpec, index: Index) -> None:
        self._spec, self._unit = spec, unit_for(index.spread)
        firsts = index.branches
        labels = None if index.labels is None else index.labels[firsts[:-1]]
        branches = dict(enumerate(np.split(np.arange(firsts[-1]), firsts[1:-1])))
        self._branches = Searcher(distances_to(index.branch_centres, labels)) if len(branches) > 1 else None
        self._centres = Searcher(distances_to(index.centres, index.labels), branches)

    def probes(self, rows: Rows, count: int) -> tuple[Ints, Floats]:
        """Up to `count` cells that each row probes, and its squared distance to the first."""
        edges = np.concatenate(
            pmap(lambda tile: self._search(rows[tile], count), tiles(len(rows), self._spec.batch_rows))
        )
        cells = (edges & NODE).astype(np.int32)
        squares = costs_of(edges).astype(np.float64) * self._unit
        far = (squares > _FAR_CELL * squares[:, :1]) & (np.arange(count) >= self._spec.fewest_probes)
        cells[far | (edges >= NO_EDGE)] = -1
        return cells, squares[:, 0]

    def _search(self, rows: Rows, count: int) -> Ints:
        points, probed = labelled_points(self._spec, rows), None
        if self._branches:
            (near,) = self._branches.nearest(points, BRANCHES, unit=self._unit)
            probed = np.where(near < NO_EDGE, near & NODE, -1)
        return self._centres.nearest(points, count, probed, self._unit)[0]


def nearest_cells(spec: GraphSpec, index: Index, rows: Rows) -> tuple[Ints, Floats]:
    """The cells that each row is marked with, and its squared distance to the first."""
    return CellFinder(spec, index).probes(rows, spec.noted_probes)


def regions_of(index: Index, cells: Ints) -> tuple[Ints, Ints]:
    """Each pair of a row and a region that holds one of the cells in its line of `cells`."""
    regions = np.sort(np.where(cells < 0, -1, index.regions[cells]), axis=1)
    which, place = np.nonzero(np.diff(regions, axis=1, prepend=-1))
    return which, regions[which, place]


def count_rows(rows: Rows, index: Index) -> Iterator[RegionCounts]:
    role = role_of(rows)
    cells = rows[CELL].to_numpy()
    nodes = index.regions[cells[cells >= 0]] if role & IS_NODE else np.zeros(0, int)
    queries = regions_of(index, probes_of(rows))[1] if role & IS_QUERY else np.zeros(0, int)
    yield RegionCounts(*(np.bincount(regions, minlength=index.region_count) for regions in (nodes, queries)))
