"""How a caller asks for a graph of fewer queries or fewer candidates than there are rows."""

import numpy as np

from beam_greedi.data.rows import PRIVATE, Floats, Ints, Rows
from beam_greedi.graph.cells import Index

QUERY_COLUMN = f"{PRIVATE}query-"  # begins the name of each column that stays with a query's list
QUERY_WEIGHT = f"{QUERY_COLUMN}weight"  # how many rows a query stands for. With 0 it gets no list
# Two more that a graph for exemplars has.
FAR = f"{QUERY_COLUMN}far"  # a row's cost if no pick is near
PHANTOM = f"{QUERY_COLUMN}phantom"  # its cost under the phantom, where that can be lower


class Thinning:
    """As it is, this leaves nothing out."""

    # A query also lists the nearest few of each cell's so many first candidates, however far they are
    hubs = 0

    def queries(self, rows: Rows, cells: Ints, squares: Floats, index: Index) -> dict[str, Floats]:
        """Columns for these rows, given each one's nearest cell and its squared distance to that cell's centre."""
        return {QUERY_WEIGHT: np.ones(len(rows), np.float32)}

    def candidates(self, rows: Rows, queries: Rows, index: Index) -> Ints:
        """Those of one cell's `rows` that queries can list, the hubs first. `queries` are those of the same cell."""
        return np.arange(len(rows))
