"""A metric under which only rows with the same label are near each other."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.space.metrics import CellCosts, Metric, cell_blocks


@dataclass(frozen=True)
class Labelled:
    """A matrix, or rows as a metric has prepared them, with each row's class."""

    rows: Matrix
    labels: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rows.shape)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: slice | Ints) -> "Labelled":
        return Labelled(self.rows[chosen], self.labels[chosen])


class WithinLabels(Metric):
    """The `inner` metric between rows of one label. Any other pair costs `apart`."""

    def __init__(self, inner: Metric, labels: Ints, apart: float) -> None:
        super().__init__(Labelled(inner.exemplars, labels))
        self._inner, self._labels, self._apart = inner, labels, apart
        self.symmetric = inner.symmetric

    @property
    def dtype(self) -> Any:
        return self._inner.dtype

    def prepare(self, rows: Labelled) -> Labelled:
        return Labelled(self._inner.prepare(rows.rows), rows.labels)

    def costs(self, prepared: Labelled, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        return self._parted(self._inner.costs(prepared.rows, exemplars, out), prepared.labels, exemplars)

    def by_cell(self, members: Ints, starts: Ints) -> CellCosts:
        return partial(self._parted_cells, self._inner.by_cell(members, starts), members, starts)

    def _parted_cells(
        self, inner: CellCosts, members: Ints, starts: Ints, prepared: Labelled, visitors: Ints, firsts: Ints
    ) -> Floats:
        flat = inner(prepared.rows, visitors, firsts)
        for block, rows, own in cell_blocks(flat, members, starts, visitors, firsts):
            self._parted(block, prepared.labels[rows], own)
        return flat

    def quick(self, rounding: bool = True) -> Metric:
        return WithinLabels(self._inner.quick(rounding), self._labels, self._apart)

    def corrected(self, prepared: Labelled, rows: Ints, exemplars: Ints, rough: Floats) -> Floats:
        exact = self._inner.corrected(prepared.rows, rows, exemplars, rough)
        return np.where(prepared.labels[rows] == self._labels[exemplars], exact, self._apart)

    def resolution(self, prepared: Labelled) -> Floats:
        return self._inner.resolution(prepared.rows)

    def _parted(self, costs: Floats, labels: Ints, exemplars: slice | Ints) -> Floats:
        np.copyto(costs, self._apart, where=labels[:, None] != self._labels[exemplars])
        return costs

    def exact(self, rows: Labelled, exemplars: Ints, rough: Floats) -> Floats:
        exact = self._inner.exact(rows.rows, exemplars, rough)
        return np.where(rows.labels == self._labels[exemplars], exact, self._apart)
