"""A first look at costs that grow with distance, and exact ones for the pairs that then matter."""

from functools import partial
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix, squared_norms
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.distances import SquaredDistances
from beam_greedi.space.metrics import CellCosts, Metric, Prepared, SquaredEuclidean
from beam_greedi.space.rounded import RoundedDistances, pair_distances
from beam_greedi.space.sparse_cells import SparseCells

_SQUARES = np.append(
    2 ** np.arange(-64, 64, 1 / 16), np.inf
)  # among which a cost is rounded up to a squared distance


class Quick(Metric):
    """A product of bytes where those tell neighbours apart, and else one of floats that nothing repairs."""

    def __init__(self, metric: SquaredEuclidean, rounding: bool) -> None:
        super().__init__(metric.exemplars)
        self._embed, self._finish = metric.embed, metric.finish
        self._rounded = RoundedDistances.where_fine(metric.exemplars) if rounding else None
        self._distances: RoundedDistances | SquaredDistances = self._rounded or metric.distances

    @property
    def dtype(self) -> Any:
        return self._distances.dtype

    def prepare(self, rows: Matrix) -> Matrix:
        points = self._embed(rows)
        return Prepared(self._distances.prepare(points), points, np.arange(points.shape[0]))

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        return self._finish(self._distances.between(prepared.factors, exemplars, out))

    def by_cell(self, members: Ints, starts: Ints) -> CellCosts:
        if self._rounded:
            return partial(
                self._finished, partial(self._rounded.in_cells, self._rounded.packed(members, starts))
            )
        if isinstance(self.exemplars, np.ndarray):
            return super().by_cell(members, starts)
        return partial(self._finished, SparseCells(self.exemplars, members, starts))

    def _finished(self, squares: CellCosts, prepared: Matrix, visitors: Ints, firsts: Ints) -> Floats:
        return self._finish(squares(prepared.factors, visitors, firsts))

    def resolution(self, prepared: Matrix) -> Floats:
        return self._finish(self._distances.bars(prepared.factors))

    def corrected(self, prepared: Matrix, rows: Ints, exemplars: Ints, rough: Floats) -> Floats:
        if isinstance(self.exemplars, np.ndarray):
            return self._finish(
                pair_distances(prepared.source, prepared.places[rows], self.exemplars, exemplars)
            )
        squares = np.zeros(len(rows))
        for tile in tiles(len(rows), 1024):
            squares[tile] = squared_norms(prepared.rows(rows[tile]) - self.exemplars[exemplars[tile]])
        return self._finish(squares)

    def leads(self, rows: Matrix, limit: float = np.inf) -> tuple[Ints, Ints, Floats] | None:
        if not self._rounded:
            return None
        square = _SQUARES[np.searchsorted(self._finish(_SQUARES[:-1].copy()), limit, "right")]
        found = self._rounded.leads(self._embed(rows), square)
        return (found[0], found[1], self._finish(found[2])) if found else None
