"""The scans of sparse rows, in one compiled loop. SciPy's product takes too long to start on each cell."""

from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix, squared_norms
from beam_greedi.runtime.compiling import Array, compiled, read_only
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.matches import Matches
from beam_greedi.space.metrics import Jaccard, Prepared, SquaredEuclidean
from beam_greedi.space.scans import ProductScan, Scan


class SparseScan(ProductScan):
    def __init__(self, metric: SquaredEuclidean, members: Ints, starts: Ints) -> None:
        super().__init__(metric, members, starts)
        self._cells = _SparseCells(metric.exemplars[members], starts)

    def costs(self, prepared: Prepared, probing: Ints, firsts: Ints) -> Floats:
        return self.metric.finish(self._cells.costs(prepared.factors, probing, firsts, jaccard=False))

    def exact(self, prepared: Prepared, found: Matches) -> Floats:
        """The product is in float64, so only what has cancelled is computed again."""
        costs = found.costs.copy()
        cancelled = np.flatnonzero(costs < self.resolution(prepared)[found.queries])
        for some in (cancelled[tile] for tile in tiles(len(cancelled), 1024)):
            gaps = prepared.source[found.queries[some]] - self.metric.exemplars[found.rows[some]]
            costs[some] = self.metric.finish(squared_norms(gaps))
        return costs


class SetScan(Scan):
    def __init__(self, metric: Jaccard, members: Ints, starts: Ints) -> None:
        super().__init__(metric, members, starts)
        self._cells = _SparseCells(metric.ones[members], starts)

    def costs(self, prepared: Matrix, probing: Ints, firsts: Ints) -> Floats:
        return self._cells.costs(prepared, probing, firsts, jaccard=True)


class _SparseCells:
    """The entries of rows that come cell by cell, sorted by feature within each cell."""

    def __init__(self, rows: Matrix, starts: Ints) -> None:
        owners = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        bounds = rows.indptr[starts].astype(np.int64)
        order = np.lexsort((rows.indices, np.repeat(np.arange(len(starts) - 1), np.diff(bounds))))
        self._entries = bounds, rows.indices[order], owners[order], rows.data[order]
        self._cells = starts, squared_norms(rows)

    def costs(self, queries: Matrix, probing: Ints, firsts: Ints, jaccard: bool) -> Floats:
        """Squared distances, or with `jaccard` the distances between sets."""
        costs = np.zeros(np.diff(self._cells[0]) @ np.diff(firsts))
        parts = (queries.indptr, queries.indices, queries.data), (probing, firsts), self._entries, self._cells
        _fill(costs, jaccard, *(tuple(map(read_only, part)) for part in parts))
        return costs


@compiled
def _fill(costs: Array, jaccard: bool, queries: Any, layout: Any, entries: Any, cells: Any) -> None:
    offsets, indices, data = queries
    probing, firsts = layout
    bounds, features, owners, values = entries
    starts, norms = cells
    done = 0
    for cell in range(len(starts) - 1):
        first, stop = starts[cell], bounds[cell + 1]
        for query in probing[firsts[cell] : firsts[cell + 1]]:
            line = costs[done : done + starts[cell + 1] - first]
            done += len(line)
            norm = 0.0
            for place in range(offsets[query], offsets[query + 1]):
                number = np.float64(data[place])
                norm += number if jaccard else number * number  # a set's last column is a count
                at = bounds[cell] + np.searchsorted(features[bounds[cell] : stop], indices[place])
                while at < stop and features[at] == indices[place]:
                    line[owners[at] - first] += number * values[at]
                    at += 1
            own = norms[first:]
            for column in range(len(line)):
                apart = own[column] - 2 * line[column] + norm
                line[column] = apart / max(apart + line[column], 1) if jaccard else apart
