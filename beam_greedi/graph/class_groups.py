"""Cells that keep classes apart, for a graph in which only rows of one class are neighbours."""

from dataclasses import dataclass

import numpy as np

from beam_greedi.data.classes import Classes
from beam_greedi.data.rows import Floats, Ints, Mask, Rows
from beam_greedi.runtime.sizes import sizes


@dataclass(frozen=True)
class ClassGroups:
    """A large class is a group of its own, which is cut into cells. Small classes share a group of one cell."""

    classes: Classes
    of_class: Ints  # each class's group
    rows: Ints  # of each group
    cells: Floats  # about how many each group is cut into
    small: Mask

    @classmethod
    def of(cls, classes: Classes, rows: Ints, most_cells: Floats, total_cells: int) -> "ClassGroups":
        """`rows` and `most_cells` are given for each class."""
        cell_rows = sizes().cell_rows
        small = rows <= 2 * cell_rows
        shared = (np.cumsum(rows * small) - rows) // cell_rows
        names, of_class = np.unique(np.where(small, shared, -1 - np.arange(len(rows))), return_inverse=True)
        cells = np.bincount(of_class, np.minimum(rows / cell_rows, most_cells)).astype(np.float64)
        cells *= min(1, 2 * total_cells / max(cells.sum(), 1))
        group_rows = np.bincount(of_class, rows).astype(np.int64)
        return cls(classes, of_class, group_rows, np.where(names < 0, cells, 0).clip(1), names >= 0)

    def labels(self, rows: Rows) -> Ints:
        """Each row's group."""
        return np.asarray(self.of_class[self.classes.of(rows)])
