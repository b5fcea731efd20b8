"""`Metric.by_cell` for sparse rows, in one compiled loop. SciPy's product takes too long to start on each cell."""

from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix, squared_norms
from beam_greedi.runtime.compiling import Array, compiled, read_only


class SparseCells:
    """Gives squared distances, or with `jaccard` those between sets. Each cell's entries are sorted by feature."""

    def __init__(self, targets: Matrix, members: Ints, starts: Ints, jaccard: bool = False) -> None:
        chosen, self._jaccard = targets[members], jaccard
        owners = np.repeat(np.arange(len(members), dtype=np.int32), np.diff(chosen.indptr))
        bounds = chosen.indptr[starts].astype(np.int64)
        order = np.lexsort((chosen.indices, np.repeat(np.arange(len(starts) - 1), np.diff(bounds))))
        self._entries = bounds, chosen.indices[order], owners[order], chosen.data[order]
        self._cells = starts, squared_norms(chosen)

    def __call__(self, rows: Matrix, visitors: Ints, firsts: Ints) -> Floats:
        costs = np.zeros(np.diff(self._cells[0]) @ np.diff(firsts))
        parts = (rows.indptr, rows.indices, rows.data), (visitors, firsts), self._entries, self._cells
        _fill(costs, self._jaccard, *(tuple(map(read_only, part)) for part in parts))
        return costs


@compiled
def _fill(costs: Array, jaccard: bool, rows: Any, visits: Any, entries: Any, cells: Any) -> None:
    (offsets, indices, data), (visitors, firsts) = rows, visits
    (bounds, features, owners, values), (starts, norms), done = entries, cells, 0
    for cell in range(len(starts) - 1):
        first, size, stop = starts[cell], starts[cell + 1] - starts[cell], bounds[cell + 1]
        for row in visitors[firsts[cell] : firsts[cell + 1]]:
            norm = 0.0
            for place in range(offsets[row], offsets[row + 1]):
                number = np.float64(data[place])
                norm += number if jaccard else number * number  # a set's last column is a count
                at = bounds[cell] + np.searchsorted(features[bounds[cell] : stop], indices[place])
                while at < stop and features[at] == indices[place]:
                    costs[done + owners[at] - first] += number * values[at]
                    at += 1
            line, own, done = costs[done : done + size], norms[first:], done + size
            for column in range(size):
                apart = own[column] - 2 * line[column] + norm
                line[column] = apart / max(apart + line[column], 1) if jaccard else apart
