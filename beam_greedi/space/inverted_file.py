"""The searcher's compiled part: an inverted-file index, which compares a query with the cells that it probes."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.cheapest import arranged, cheapest, minima_in_cells, no_lists
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of, edges_of, narrowed
from beam_greedi.space.labels import WithinLabels
from beam_greedi.space.matches import Matches
from beam_greedi.space.metrics import Jaccard, Metric, SquaredEuclidean
from beam_greedi.space.quantized import CACHED_COSTS, QuantizedScan
from beam_greedi.space.scans import LabelledScan, ProductScan, Scan
from beam_greedi.space.sparse_scans import SetScan, SparseScan


class InvertedFile:
    """Chooses rows by the estimates of the fastest scan, and computes again the costs that must be exact.

    A query whose rows are too close for those estimates is searched again with the metric's own costs.
    """

    def __init__(self, metric: Metric, cells: Mapping[int, Ints], quantize: bool) -> None:
        members = np.concatenate([np.zeros(0, np.int64), *cells.values()])
        starts = np.cumsum([0, *map(len, cells.values())])
        # Each cell's place in `starts`. The last entry serves for padding and for cells that are elsewhere.
        self._places = np.full(max(cells, default=0) + 2, -1, np.int32)
        self._places[list(cells)] = np.arange(len(cells))
        self.scan = _fastest_scan(metric, members, starts, quantize)
        self._careful = Scan(metric, members, starts)

    def nearest(
        self, queries: Matrix, count: int, probes: Ints, unit: float, hubs: int, exact_below: float
    ) -> list[Ints]:
        def search(scan: Scan, prepared: Matrix, probes: Ints) -> list[Ints]:
            if count == 1 and not hubs and self._is_one_cell(probes):
                return [_nearest_of_all(scan, prepared, len(probes), unit)]
            lists = no_lists(len(probes), count)
            for some, costs, layout in self._tiles(scan, prepared, probes):
                cheapest(lists, some, narrowed(costs, unit), layout, hubs)
                del costs  # so that the next ones get their place in the cache
            return list(lists[: 3 if hubs else 1])

        prepared = self.scan.prepare(queries)
        lists = search(self.scan, prepared, probes)
        resolution = narrowed(self.scan.resolution(prepared), unit)
        if len(again := np.flatnonzero(costs_of(lists[0][:, -1]) < resolution)):
            careful = search(self._careful, self._careful.prepare(queries[again]), probes[again])
            for edges, better in zip(lists, careful, strict=True):
                edges[again] = better

        wanted = narrowed(np.array([float(exact_below)]), unit)
        for edges in lists if exact_below else lists[:1]:
            bars = np.maximum(wanted, resolution[:, None]) if edges is lists[0] else wanted
            down, across = np.nonzero(costs_of(edges) < bars)
            old = edges[down, across]
            found = Matches(down, old & NODE, costs_of(old).astype(np.float64) * unit)
            edges[down, across] = edges_of(narrowed(self.scan.exact(prepared, found), unit), found.rows)
            changed = down[np.diff(down, prepend=-1) > 0]
            edges[changed] = np.sort(edges[changed], axis=1)
        return lists

    def minima(self, queries: Matrix, probes: Ints) -> Matches:
        """The running minima by the estimates, with their exact costs and in no order."""

        def search(scan: Scan, selected: Matrix, numbers: Ints) -> Matches:
            parts = []
            for some, costs, layout in self._tiles(scan, selected, probes[numbers]):
                places, rows, estimates = minima_in_cells(costs, *layout)
                parts.append(Matches(numbers[some[places]], rows, estimates))
                del costs
            found = Matches.joined(parts)
            return Matches(found.queries, found.rows, self.scan.exact(prepared, found))

        prepared = self.scan.prepare(queries)
        found = search(self.scan, prepared, np.arange(len(probes)))
        # No row can beat a cost of 0, as that of a query to itself.
        unresolved = (found.costs > 0) & (found.costs < self.scan.resolution(prepared)[found.queries])
        if not len(again := np.unique(found.queries[unresolved])):
            return found
        careful = search(self._careful, self._careful.prepare(queries[again]), again)
        return Matches.joined([found, careful])

    def _is_one_cell(self, probes: Ints) -> bool:
        """Whether all rows lie in the cell 0, and every query probes that."""
        has_all = len(self.scan.starts) == 2 and self._places[0] == 0 and len(self.scan.members) > 0
        return bool(has_all and not probes.any())

    def _tiles(self, scan: Scan, prepared: Matrix, probes: Ints) -> Iterator[tuple[Ints, Floats, Any]]:
        """Some queries at a time, their costs, and the layout of those that the compiled loops take."""
        probes = self._places[np.minimum(probes, len(self._places) - 1)]
        cells = read_only(scan.members), read_only(scan.starts)
        # Queries with the same first cell go together, since they share most of their other cells too.
        first = np.take_along_axis(probes, (probes >= 0).argmax(axis=1)[:, None], axis=1)[:, 0]
        order = np.argsort(first, kind="stable")
        lengths = np.append(np.diff(scan.starts), 0)[probes].sum(axis=1)
        tile_numbers = np.cumsum(lengths[order]) // sizes().search_costs
        for some in np.split(order, 1 + np.flatnonzero(np.diff(tile_numbers))):
            probing, firsts, places = arranged(probes[some], cells[1])
            yield some, scan.costs(prepared, some[probing], firsts), (places, probes[some], cells)


def _nearest_of_all(scan: Scan, prepared: Matrix, queries: int, unit: float) -> Ints:
    """A list of one edge for each query. NumPy finds a line's minimum faster than the loop for longer lists does."""
    edges = np.empty((queries, 1), np.int64)
    for tile in tiles(queries, max(64, CACHED_COSTS // len(scan.members))):
        some = np.arange(tile.start, tile.stop)
        costs = narrowed(scan.costs(prepared, some, np.array([0, len(some)])), unit).reshape(len(some), -1)
        nearest = costs.view(np.int32).argmin(axis=1)  # costs compare as their bits do, and integers faster
        least = costs[np.arange(len(some)), nearest]
        found = edges_of(np.where(least > 0, least, 0), scan.members[nearest])
        edges[tile, 0] = np.where(least < np.inf, found, NO_EDGE)
    return edges


def estimates(metric: Metric, queries: Matrix, quantize: bool) -> Floats:
    """A line of costs to all rows for each query. Where they show that they are too coarse, they are made again."""
    count, members = queries.shape[0], np.arange(metric.exemplars.shape[0])
    starts = np.array([0, len(members)])
    for scan in _fastest_scan(metric, members, starts, quantize, tried=False), Scan(metric, members, starts):
        prepared = scan.prepare(queries)
        costs = scan.costs(prepared, np.arange(count), np.array([0, count])).reshape(count, -1)
        if np.count_nonzero(costs < scan.resolution(prepared)[:, None]) <= 8 * count:
            break
    return costs


def _fastest_scan(metric: Metric, members: Ints, starts: Ints, quantize: bool, tried: bool = True) -> Scan:
    """With `tried`, quantizing is first tried on a sample."""
    if isinstance(metric, WithinLabels):
        return LabelledScan(metric, _fastest_scan(metric.inner, members, starts, quantize, tried))
    dense = isinstance(metric.exemplars, np.ndarray)
    if isinstance(metric, Jaccard) and not dense:
        return SetScan(metric, members, starts)
    if not isinstance(metric, SquaredEuclidean):
        return Scan(metric, members, starts)
    if quantize and metric.quantizable:
        scan = QuantizedScan(metric, members, starts)
        if scan.is_in_range() and (not tried or scan.is_fine()):
            return scan
    return ProductScan(metric, members, starts) if dense else SparseScan(metric, members, starts)
