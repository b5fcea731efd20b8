"""Exemplar clustering, also known as facility location or k-medoids.

L(S) = mean over rows v of min over e in S of l(e, v)
f(S) = L({e₀}) − L(S ∪ {e₀}), for a phantom exemplar e₀
"""

import itertools
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.keys import look_up
from beam_greedi.data.rows import KEY, POSITION, WEIGHT, Floats, Ints, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Review
from beam_greedi.objectives.cost_matrix import CostMatrix, ExemplarOracle
from beam_greedi.objectives.cost_table import named_places
from beam_greedi.objectives.metric_objective import MetricObjective
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.metrics import Metric
from beam_greedi.space.nearest import serve, serve_by_leads, with_many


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
        weights = rows[WEIGHT].to_numpy() if WEIGHT in rows.schema.names else np.ones(len(phantom))
        if (own := self.weights_of(rows)) is not None and own.any():
            weights = weights * own
        return ExemplarOracle(matrix, phantom, weights / weights.mean())

    def review(self, picks: Rows, rows: Rows) -> Review:
        """Works in tiles, and so never holds a matrix of all picks by all rows."""
        metric = self.serving(self.matrix(picks))
        own = np.full(self.width, -1) if self.serves_columns else _among(rows, picks)
        gains, nearest, costs = np.zeros(len(picks)), np.zeros(len(own), np.int32), np.zeros(len(own))

        weights, quick = self.weights_of(rows), with_many(metric, len(rows))

        def review_tile(tile: slice) -> Floats:
            served = np.arange(tile.start, tile.stop) if self.serves_columns else self._served(rows[tile])
            ceiling = phantom = self.phantom_costs(metric, served)
            if self.unbounded and len(picks):
                ceiling = np.maximum(phantom, metric.costs(served, slice(1))[:, 0])
            counts = np.ones(len(phantom)) if weights is None else weights[tile]
            saved, nearest[tile], costs[tile] = (
                serve_by_leads(leads, len(picks), ceiling, own[tile], counts)
                if (leads := quick.leads(served))
                else serve(metric, served, ceiling, own[tile], counts)
            )
            saved[:1] -= ((ceiling - phantom) * counts).sum()
            return saved

        tasks = tiles(len(own), self._tile)
        for batch in tiles(len(tasks), 32):
            gains += np.sum(pmap(review_tile, tasks[batch]), axis=0)
        if not self._finite:
            nearest[costs >= self._far] = -1
        return Review(len(rows), gains / len(own), self._mean(rows, costs), nearest, costs)

    def least_costs(self, picks: Rows, rows: Rows, enough: float = -np.inf) -> Floats:
        """Roughly each row's cost. A row that the first few picks serve well `enough` is not compared with the rest."""
        if self.serves_columns:
            return np.asarray(self.matrix(picks).min(axis=0), np.float64)
        metric = self.serving(self.matrix(picks))

        def least(tile: slice) -> Floats:
            prepared = metric.prepare(self._served(rows[tile]))
            costs = metric.costs(prepared, slice(16)).min(axis=1)
            if len(picks) > 16 and len(rest := np.flatnonzero(costs > enough)):
                prepared = prepared[rest]
                for start in range(16, len(picks), 512):
                    more = metric.costs(prepared, slice(start, start + 512))
                    costs[rest] = np.minimum(costs[rest], more.min(axis=1))
            return np.asarray(costs)

        return np.asarray(np.concatenate(pmap(least, tiles(len(rows), self._tile))), np.float64)

    def costs_under_first(self, picks: Rows, rows: Rows, ends: Ints) -> Floats:
        """For each of the rising `ends`, a line with each row's cost under so many of the picks."""
        metric = self.serving(self.matrix(picks))
        quick = with_many(metric, len(rows))

        def least(tile: slice) -> Floats:
            served = self._served(rows[tile])
            costs = np.full((len(ends), served.shape[0]), np.inf)
            if leads := quick.leads(served):
                np.minimum.at(costs, (np.searchsorted(ends, leads[1], "right"), leads[0]), leads[2])
            else:
                prepared = metric.prepare(served)
                for line, (start, stop) in zip(costs, itertools.pairwise([0, *ends]), strict=True):
                    for first in range(start, stop, 512):
                        np.minimum(
                            line,
                            metric.costs(prepared, slice(first, min(first + 512, stop))).min(axis=1),
                            out=line,
                        )
            return np.minimum.accumulate(costs)

        parts = [slice(None)] if self.serves_columns else tiles(len(rows), self._tile)
        return np.concatenate(pmap(least, parts), axis=1)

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


def _among(rows: Rows, picks: Rows) -> Ints:
    """Each row's place among the picks, or -1."""
    if KEY not in rows.schema.names or KEY not in picks.schema.names:
        return np.full(len(rows), -1)
    order = np.argsort(picked := picks[KEY].to_numpy())
    return look_up(rows[KEY].to_numpy(), picked[order], order)
