"""Exemplar clustering, also known as facility location or k-medoids.

L(S) = mean over rows v of min over e in S of l(e, v)
f(S) = L({e₀}) − L(S ∪ {e₀}), for a phantom exemplar e₀
"""

from dataclasses import dataclass

import numpy as np

from beam_greedi.data.keys import look_up
from beam_greedi.data.marks import capped_by_kept
from beam_greedi.data.rows import KEY, POSITION, WEIGHT, Floats, Ints, Rows, take
from beam_greedi.data.vectors import Matrix, as_floats
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Review
from beam_greedi.objectives.cost_matrix import CostMatrix, ExemplarOracle
from beam_greedi.objectives.cost_table import named_places
from beam_greedi.objectives.metric_objective import MetricObjective
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.metrics import Metric
from beam_greedi.space.searcher import Searcher

_FIRST_FEW = 32  # every row is compared with so many picks first. Fewer could not be quantized


@dataclass(frozen=True, kw_only=True)
class ExemplarClustering(MetricObjective):
    """Picks rows so that every row has a pick close to it.

    `metric` is a name, or a function from a matrix of exemplars and a matrix of rows to their costs.
    The `far` phantom is farther than any row, so that the loss itself is minimized. `origin` is the paper's.
    `row_weights` names a column that says how many rows each one counts as.
    """

    name = "exemplar"
    monotone = True
    decomposable = True
    largest_k = 4096

    @property
    def across_classes(self) -> "ExemplarClustering":
        """With every pick free to serve every row."""
        return self

    def _mean(self, rows: Rows, costs: Floats) -> float:
        weights = self.weights_of(rows)
        return float((costs if weights is None else costs * weights).mean())

    def leaf_rows(self, k: int) -> int:
        return min(8192, max(2048, 8 * k))

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> ExemplarOracle:
        exemplars = self.matrix(candidates)
        metric = self.serving(exemplars)
        square = evaluation is None or evaluation is candidates
        rows = candidates if evaluation is None else evaluation
        served = exemplars if square and self.metric != "precomputed" else self._served(rows)
        matrix, phantom = CostMatrix(metric, served, square), self.phantom_costs(metric, served)
        if self.unbounded:
            phantom = np.maximum(phantom, matrix.highest())
        phantom = capped_by_kept(phantom, rows)
        weights = rows[WEIGHT].to_numpy() if WEIGHT in rows.schema.names else np.ones(len(phantom))
        if (own := self.weights_of(rows)) is not None and own.any():
            weights = weights * own
        return ExemplarOracle(matrix, phantom, weights / weights.mean())

    def review(self, picks: Rows, rows: Rows) -> Review:
        """Works in tiles, and so never holds a matrix of all picks by all rows."""
        searcher = self.searcher(picks, len(rows))
        metric = searcher.metric
        own = np.full(self.width, -1) if self.serves_columns else _among(rows, picks)
        weights = self.weights_of(rows)
        gains = np.zeros(len(picks))
        nearest = np.zeros(len(own), np.int32)
        costs: Floats = np.zeros(len(own))

        def review_tile(tile: slice) -> Floats:
            served = np.arange(tile.start, tile.stop) if self.serves_columns else self._served(rows[tile])
            phantom = self.phantom_costs(metric, served)
            minima = searcher.running_minima(served)
            nearest[tile], least = minima.last(len(phantom))
            costs[tile] = least if len(picks) else phantom
            _prefer_own(metric, served, own[tile], nearest[tile], least)
            # A row saves nothing above its phantom's cost, unless costs have no bound.
            ceilings = np.full(len(phantom), np.inf) if self.unbounded else phantom
            ceiling = capped_by_kept(ceilings, rows[tile])[minima.queries]
            drops = np.minimum(minima.costs_before(phantom), ceiling) - np.minimum(minima.costs, ceiling)
            if weights is not None:
                drops *= weights[tile][minima.queries]
            return np.asarray(np.bincount(minima.rows, drops, len(picks)), np.float64)

        tasks = tiles(len(own), self._tile)
        for batch in tiles(len(tasks), 32):
            gains += np.sum(pmap(review_tile, tasks[batch]), axis=0)
        if not self._finite:
            nearest[costs >= self._far] = -1
        costs = capped_by_kept(costs, rows)
        return Review(len(rows), gains / len(own), self._mean(rows, costs), nearest, costs)

    def least_costs(self, picks: Rows, rows: Rows, enough: float = -np.inf) -> Floats:
        """Roughly each row's cost. A row that the first few picks serve well `enough` is not compared with the rest."""
        if self.serves_columns:
            return np.asarray(self.matrix(picks).min(axis=0), np.float64)
        searcher = self.searcher(picks, len(rows))
        first = self.searcher(picks[:_FIRST_FEW], len(rows))

        def under_first_few(tile: slice) -> Floats:
            return np.asarray(first.rough_costs(self._served(rows[tile])).min(axis=1), np.float64)

        def lower(some: Ints) -> None:
            costs[some] = searcher.running_minima(self._served(take(rows, some))).last(len(some))[1]

        costs = np.concatenate(pmap(under_first_few, tiles(len(rows), self._tile)))
        if len(picks) > _FIRST_FEW:
            rest = np.flatnonzero(costs > enough)
            pmap(lower, [rest[tile] for tile in tiles(len(rest), self._tile)])
        return costs

    def costs_under_first(self, picks: Rows, rows: Rows, ends: Ints) -> Floats:
        """For each of the rising `ends`, a line with each row's cost under so many of the picks."""
        searcher = self.searcher(picks, len(rows))

        def least(tile: slice) -> Floats:
            served = self._served(rows[tile])
            minima = searcher.running_minima(served)
            costs = np.full((len(ends), served.shape[0]), np.inf)
            np.minimum.at(costs, (np.searchsorted(ends, minima.rows, "right"), minima.queries), minima.costs)
            return np.minimum.accumulate(costs)

        parts = [slice(None)] if self.serves_columns else tiles(len(rows), self._tile)
        return np.concatenate(pmap(least, parts), axis=1)

    def given_costs(self, rows: Rows) -> Floats:
        """Precomputed costs as the table has them: infinite where a row cannot serve a column."""
        return np.asarray(as_floats(self._raw(rows)))

    def column_weights(self, rows: Rows) -> Floats:
        """For a square table of precomputed costs: these rows' weights, each at its own column."""
        return np.asarray(np.bincount(self._served(rows), self.weights_of(rows), self.width), np.float64)

    def searcher(self, picks: Rows, queries: int) -> Searcher:
        """Among these picks, for about so many queries."""
        return Searcher(
            self.serving(self.matrix(picks)), expected_queries=queries, in_large_job=self._is_large
        )

    @property
    def _tile(self) -> int:
        return min(2048, max(512, (1 << 19) // self.width))

    @property
    def unbounded(self) -> bool:
        """Whether a cost may pass the far phantom's. It then counts in full, at the first pick's expense."""
        return callable(self.metric) and self.phantom == "far"

    def _served(self, rows: Rows) -> Matrix:
        if self.metric != "precomputed":
            return self.matrix(rows)
        if self.serves_columns:
            return np.arange(self.width)
        if self._by_name:
            return named_places(rows, self.names)
        if POSITION not in rows.schema.names:
            raise InputError("precomputed costs need rows that have an order: read them from files")
        return rows[POSITION].to_numpy()

    def phantom_costs(self, metric: Metric, served: Matrix) -> Floats:
        return metric.from_origin(served) if self.phantom == "origin" else np.full(served.shape[0], self._far)


def _prefer_own(metric: Metric, served: Matrix, own: Ints, nearest: Ints, costs: Floats) -> None:
    """Changes `nearest` so that a pick wins a tie for its own row."""
    if len(rows := np.flatnonzero((own >= 0) & (own != nearest))):
        rough = metric.costs(metric.prepare(served[rows]), own[rows]).diagonal().copy()
        tied = rows[metric.exact(served[rows], own[rows], rough) <= costs[rows]]
        nearest[tied] = own[tied]


def _among(rows: Rows, picks: Rows) -> Ints:
    """Each row's place among the picks, or -1."""
    if KEY not in rows.schema.names or KEY not in picks.schema.names:
        return np.full(len(rows), -1)
    order = np.argsort(picked := picks[KEY].to_numpy())
    return look_up(rows[KEY].to_numpy(), picked[order], order)
