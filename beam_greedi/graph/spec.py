"""Which graph is wanted, and the sizes of the parts that it is built in."""

import math
from dataclasses import dataclass
from typing import Literal

from beam_greedi.graph.class_groups import ClassGroups
from beam_greedi.graph.saved.folder import NewGraph, SavedGraph
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.base import Space

SKETCH_WIDTH = 512  # sparse rows find their cells by so many signed sums of their features
NOTED_CELLS = 5  # scoring through the index needs so many of a row's nearest cells
_PROBES = 8, 32  # the usual number of cells that a query probes, and the most
_LARGE_CELL = 3  # times the usual rows. A query probes about so many subcells for each cell
_PROBE_WORK = 5e4  # of taking one query to one cell, in multiplications


@dataclass(frozen=True, kw_only=True)
class GraphSpec:
    """Each query gets a list of its nearest candidates. Unless a `Thinning` leaves some out, every row is both."""

    space: Space
    name: str | None = None  # of a graph that depends on the vectors alone, so that other runs can use it
    neighbours: int  # the length of a list
    rows: int
    queries: int  # as many as the rows, unless they are another input's
    row_bytes: float
    width: int  # of the points that k-means sees
    pair_work: float  # of one cost, in multiplications
    candidates: float  # about how many the thinning leaves
    query_share: float = 1  # about what share of the queries it leaves
    # This share of each cell's rows, the nearest to its centre, are nodes. Another row is one only if it is a query.
    central_share: float = 1
    node_share: float = 1  # about what share of all the rows are then nodes
    sample_rows: int = 20_000  # the most that the coarse centres are found on
    most_cells: float = math.inf
    fixed_probes: int | None = None  # None takes as many as are cheap
    skips_far_cells: bool = False  # whether a query may skip cells that are much farther than its nearest
    quantized: bool = True  # whether rows may be compared as bytes
    true_costs: Literal["all", "short", "none"] = "all"  # the listed costs that are computed again exactly
    symmetric: bool = True  # whether every candidate is a query, and a cost is the same in both directions
    broadcast: bool = False  # whether every worker gets all the candidates, so that no query has to move
    scoring_cells: int = NOTED_CELLS  # how many of a row's nearest cells are read once the graph is built
    classes: ClassGroups | None = None  # where only rows of one class are neighbours
    node_columns: frozenset[str] | None = frozenset()  # that the nodes keep beside their ids; None for all
    storage: SavedGraph | NewGraph | None = None  # in the index: where it is loaded from, or saved to

    @property
    def shards(self) -> int:
        return math.ceil(self.rows * self.row_bytes / sizes().shard_bytes)

    @property
    def cells(self) -> int:
        """Every worker holds all their centres, and every row searches those, which limits their number."""
        affordable = sizes().sample_bytes / 4 / self.width
        needed = self.rows / (self.region_rows / 4)  # a region with many queries holds few rows
        wanted = max(needed, min(self.rows / sizes().cell_rows, sizes().many_cells))
        return max(1, math.ceil(min(wanted, self.most_cells, affordable)))

    @property
    def has_large_cells(self) -> bool:
        """Whether a search cuts them into subcells."""
        return self.candidates / self.cells > _LARGE_CELL * sizes().cell_rows

    @property
    def probes(self) -> int:
        """The most cells that a query probes. Where candidates are few, each probe costs less and finds less."""
        if self.fixed_probes:
            return min(self.cells, self.fixed_probes)
        usual, most = _PROBES
        work = self.queries * self.query_share * (_PROBE_WORK + self.pair_work * self.candidates / self.cells)
        wanted = max(usual * math.sqrt(self.rows / self.candidates), sizes().free_search_work / work)
        return min(self.cells, int(min(most, wanted)))

    @property
    def noted_probes(self) -> int:
        """How many of a row's nearest cells are stored with it.

        If the candidates are broadcast and most rows are no queries, the queries find their probes in the search.
        """
        finds_later = self.broadcast and self.query_share < 1 / 2
        return min(self.probes, self.scoring_cells) if finds_later else self.probes

    @property
    def fewest_probes(self) -> int:
        """Enough to meet three times as many candidates as a list holds."""
        if not self.skips_far_cells:
            return self.probes
        return min(self.probes, max(2, math.ceil(3 * self.neighbours * self.cells / self.candidates)))

    @property
    def held_rows(self) -> float:
        """The most rows, or queries, whose own cells should lie in one region.

        Any region may send a block to any other, so twice the regions make four times the blocks. Once there are
        enough regions to keep many workers busy, more rows therefore make larger regions, up to what one step can hold.
        """
        held = max(self.rows * self.node_share, self.queries * self.query_share)
        grown = min(held / sizes().many_regions, sizes().partition_edges / self.neighbours)
        return min(sizes().shard_bytes / self.row_bytes, max(sizes().region_rows, grown))

    @property
    def region_rows(self) -> int:
        return math.ceil(self.held_rows / max(self.node_share, self.query_share * self.queries / self.rows))

    @property
    def node_bytes(self) -> float:
        return 64 + (self.row_bytes if self.node_columns is None else 0)

    @property
    def edge_regions(self) -> int:
        """How many regions' edges one step can hold."""
        edges = self.neighbours * self.query_share * self.queries / self.rows
        return self._regions_within(sizes().partition_edges / edges, 64)

    @property
    def partition_regions(self) -> int:
        """How many regions make a partition, whose edges and nodes one step holds."""
        return min(self.edge_regions, self._regions_within(math.inf, self.node_bytes))

    def _regions_within(self, rows: float, node_bytes: float) -> int:
        return max(1, round(min(rows, sizes().shard_bytes / node_bytes / self.node_share) / self.region_rows))

    @property
    def partitions(self) -> int:
        return math.ceil(self.rows / self.region_rows / self.partition_regions)

    @property
    def batch_rows(self) -> int:
        """How many queries are searched at a time."""
        return max(256, min(16384, (1 << 22) // self.width))
