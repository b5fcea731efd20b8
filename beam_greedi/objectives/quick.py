"""A first look at costs that grow with distance, and exact ones for the pairs that then matter."""

from functools import partial
from typing import Any

import numpy as np

from beam_greedi.objectives.distances import SquaredDistances
from beam_greedi.objectives.metrics import CellCosts, Metric, Prepared, SquaredEuclidean
from beam_greedi.objectives.rounded import RoundedDistances, pair_distances
from beam_greedi.rows import Floats, Ints
from beam_greedi.threads import tiles
from beam_greedi.vectors import Matrix, squared_norms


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
        if self._rounded is None:
            return super().by_cell(members, starts)
        return partial(self._in_packed, self._rounded, self._rounded.packed(members, starts))

    def _in_packed(
        self, rounded: RoundedDistances, cells: Any, prepared: Matrix, visitors: Ints, firsts: Ints
    ) -> Floats:
        return self._finish(rounded.in_cells(prepared.factors, visitors, firsts, cells))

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

    def leads(self, rows: Matrix) -> tuple[Ints, Ints, Floats] | None:
        found = self._rounded and self._rounded.leads(self._embed(rows))
        return (found[0], found[1], self._finish(found[2])) if found else None
