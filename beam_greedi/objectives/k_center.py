"""k-center: the cost of the row that is served worst. It is not submodular.

L(S) = max over rows v of min over e in S of l(e, v)
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Review
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.metrics import Metric


@dataclass(frozen=True, kw_only=True)
class KCenter(ExemplarClustering):
    """Picks the row that is farthest from the picks, again and again (Gonzalez 1985)."""

    name = "k-center"
    submodular = False
    largest_k = 1 << 17

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phantom != "far" or self.row_weights or self.metric == "precomputed":
            raise InputError("k-center takes no origin, row weights or precomputed costs")

    def leaf_rows(self, k: int) -> int:
        return max(1 << 16, 8 * k)

    def for_target(self) -> Self:
        raise InputError("k-center serves the input's own rows, so it takes no target")

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> "FarthestOracle":  # type: ignore[override]
        matrix = self.matrix(candidates)
        return FarthestOracle(self.serving(matrix), matrix, self._far)

    def review(self, picks: Rows, rows: Rows) -> Review:
        review = super().review(picks, rows)
        assert review.costs is not None
        loss = float(review.costs.max())
        searcher = self.searcher(picks, len(rows))

        def highest_lowered(tile: slice) -> Floats:
            """For each pick, the highest cost that it lowers."""
            minima = searcher.running_minima(self.matrix(rows[tile]))
            highest = np.full(len(picks), loss)
            np.maximum.at(highest, minima.rows, minima.costs_before(np.full(self._tile, self._far)))
            return highest

        highest = np.max(pmap(highest_lowered, tiles(len(rows), self._tile)), axis=0)
        worst = np.maximum.accumulate(highest[::-1])[::-1]  # before each pick
        return replace(review, gains=-np.diff(worst, append=loss), loss=loss)


@dataclass(frozen=True)
class Worst:
    """The worst cost of some rows before each pick, and after the last. Two of them add up to the larger."""

    costs: Floats

    @classmethod
    def of(cls, review: Review) -> "Worst":
        return cls((review.loss or 0) + np.append(np.cumsum(review.gains[::-1])[::-1], 0))

    def __add__(self, other: "Worst") -> "Worst":
        return Worst(np.maximum(self.costs, other.costs))


class FarthestOracle(Oracle):
    """A row's gain is its own cost, which only falls. So lazy greedy works, and a row meets a pick only if need be."""

    def __init__(self, metric: Metric, rows: Matrix, far: float) -> None:
        self._metric, self._prepared, self._far = metric, metric.prepare(rows), far
        super().__init__(rows.shape[0])

    @property
    def merit(self) -> float:
        return -float(self._gains(np.arange(self.size)).max())

    def _clear(self) -> None:
        self._costs, self._met = np.full(self.size, self._far), np.zeros(self.size, np.int64)
        self._order = np.empty(self.size, np.int64)

    def _gains(self, indices: Ints) -> Floats:
        count = len(self.picks)
        ordered = indices[np.argsort(self._met[indices], kind="stable")]
        for rows in (ordered[tile] for tile in tiles(len(ordered), 256)):
            new, prepared = self._order[self._met[rows[0]] : count], self._prepared[rows]
            for some in tiles(len(new), 1024):
                costs = self._metric.costs(prepared, new[some]).min(axis=1).clip(0)
                self._costs[rows] = np.minimum(self._costs[rows], costs)
        self._met[indices] = count
        return self._costs[indices]

    def _add(self, index: int) -> float:
        self._order[len(self.picks)] = index
        return float(self._costs[index])
