"""Exemplar clustering, also known as facility location or k-medoids.

L(S) = mean over rows v of min over e in S of l(e, v)
f(S) = L({e₀}) − L(S ∪ {e₀}), for a phantom exemplar e₀
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from beam_greedi.errors import Fault, InputError, name_of, unknown
from beam_greedi.extent import Extent, pilot_rows
from beam_greedi.objectives.base import Review
from beam_greedi.objectives.cost_matrix import CostMatrix, ExemplarOracle
from beam_greedi.objectives.metrics import METRICS, Custom, Metric, SquaredEuclidean
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.rows import POSITION, Floats, Rows
from beam_greedi.threads import pmap, tiles
from beam_greedi.vectors import Matrix, number_faults, raw_matrix

PHANTOMS = ("far", "origin")


@dataclass(frozen=True, kw_only=True)
class ExemplarClustering(VectorObjective):
    """Picks rows so that every row has a pick close to it.

    `metric` is a name, or a function from a matrix of exemplars and a matrix of rows to their costs.
    The `far` phantom is farther than any row, so that the loss itself is minimized. `origin` is the paper's.
    """

    metric: str | Callable[[Any, Any], Any] = "sqeuclidean"
    phantom: str = "far"
    _far: float = field(default=np.nan, repr=False, compare=False)

    name = "exemplar"
    monotone = True
    decomposable = True
    largest_k = 4096

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.metric) and self.metric not in METRICS:
            raise unknown("metric", self.metric, METRICS)
        if self.phantom not in PHANTOMS:
            raise unknown("phantom", self.phantom, PHANTOMS)
        if self.metric in ("haversine", "precomputed") and (self.phantom, self.normalize) != ("far", "none"):
            raise InputError(f"the {self.metric} metric takes neither a normalization nor the origin phantom")

    def leaf_rows(self, k: int) -> int:
        return min(8192, max(2048, 8 * k))

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        resolved = super().resolve(rows, taken)
        if self.metric == "haversine" and resolved.width != 2:
            raise InputError(f"haversine needs two features, latitude then longitude, not {resolved.width}")
        return resolved

    def for_target(self) -> Self:
        if self.metric == "precomputed":
            raise InputError(
                "precomputed costs are among the input's own rows, so they cannot serve a target"
            )
        return self

    def faults(self, rows: Rows, signed: bool = True) -> list[Fault]:
        faults = super().faults(rows, signed=self.metric != "precomputed")
        if self.metric == "haversine":
            name, width = self.names[0], self._widths[0]
            sound = np.setdiff1d(
                np.arange(len(rows)), [fault.row for fault in number_faults(rows, name, width)]
            )
            north = raw_matrix(rows.select([name]).take(sound), [name], [width])[:, 0]
            reason = "a latitude must lie between -90 and 90"
            faults += [Fault(int(row), name, reason) for row in sound[np.abs(north) > 90]]
        return faults

    def survey(self, rows: Rows, *, box: bool = False, moments: bool = False) -> list[Extent | None]:
        (extent,) = super().survey(rows, box=self.phantom == "far" and not self.unit_length)
        extent = extent or Extent(len(rows))
        return [replace(extent, pilot=pilot_rows(rows)) if callable(self.metric) else extent]

    def fit(self, survey: Sequence[Extent | None]) -> Self:
        fitted, (extent,) = super().fit(survey), survey
        if self.phantom == "origin" or extent is None:
            return fitted
        low, high = extent.box or (np.zeros(self.width), np.zeros(self.width))
        if callable(self.metric):  # nothing bounds it, so go far beyond what a few rows show
            far = 1024 * float(fitted._costs_among(extent.pilot).max())
        elif self.metric == "precomputed":
            if extent.count > self.width:
                raise InputError(f"precomputed costs must be square, not {extent.count} by {self.width}")
            far = float(high.max())
        else:
            sides = (high - low) * (fitted._standard[1] if fitted._standard else 1)
            far = METRICS[self.metric].diameter(sides, self.unit_length)
        return replace(fitted, _far=far or 1.0)

    def parameters(self) -> dict[str, Any]:
        metric = name_of(self.metric) if callable(self.metric) else self.metric
        far = {"phantom_cost": self._far} if self.phantom == "far" else {}
        return {**super().parameters(), "metric": metric, "phantom": self.phantom, **far}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> ExemplarOracle:
        exemplars = self.matrix(candidates)
        metric = self.serving(exemplars)
        square = evaluation is None or evaluation is candidates
        rows = candidates if evaluation is None else evaluation
        served = exemplars if square and self.metric != "precomputed" else self._served(rows)
        return ExemplarOracle(CostMatrix(metric, served, square), self.phantom_costs(metric, served))

    def review(self, picks: Rows, rows: Rows) -> Review:
        """Works in tiles, and so never holds a matrix of all picks by all rows."""
        metric = self.serving(self.matrix(picks))
        gains, nearest, costs = np.zeros(len(picks)), np.zeros(len(rows), np.int32), np.zeros(len(rows))

        def serve(tile: slice) -> Floats:
            served = self._served(rows[tile])
            saved, nearest[tile], costs[tile] = _serve(metric, served, self.phantom_costs(metric, served))
            return saved

        tasks = tiles(len(rows), min(2048, max(512, (1 << 19) // self.width)))
        for batch in tiles(len(tasks), 32):
            gains += np.sum(pmap(serve, tasks[batch]), axis=0)
        return Review(len(rows), gains / len(rows), float(costs.mean()), nearest, costs)

    def coordinates(self, rows: Rows) -> Matrix:
        """Points that lie close together where the rows' costs are low."""
        metric = None if callable(self.metric) else METRICS[self.metric]
        matrix = self.matrix(rows)
        return metric.embed(matrix) if metric and issubclass(metric, SquaredEuclidean) else matrix

    def serving(self, exemplars: Matrix) -> Metric:
        return Custom(self.metric, exemplars) if callable(self.metric) else METRICS[self.metric](exemplars)

    def _served(self, rows: Rows) -> Matrix:
        if self.metric != "precomputed":
            return self.matrix(rows)
        if POSITION not in rows.schema.names:
            raise InputError("precomputed costs need rows that have an order: read them from files")
        positions = rows[POSITION].to_numpy()
        if positions.max() >= self.width:
            raise InputError(f"precomputed costs must be square, but there are over {self.width} rows")
        return positions

    def phantom_costs(self, metric: Metric, served: Matrix) -> Floats:
        return metric.from_origin(served) if self.phantom == "origin" else np.full(served.shape[0], self._far)

    def _costs_among(self, rows: Rows) -> Floats:
        matrix = self.matrix(rows)
        return self.serving(matrix).costs(matrix, slice(None))


def _serve(metric: Metric, served: Matrix, phantom: Floats) -> tuple[Floats, Any, Floats]:
    """What each exemplar saves these rows beyond those before it; each row's nearest one, and its cost."""
    prepared, count = metric.prepare(served), metric.exemplars.shape[0]
    saved, nearest = np.zeros(count), np.zeros(len(phantom), np.int64)
    if count == 0:
        return saved, nearest - 1, phantom
    least, everyone = np.full(len(phantom), np.inf), np.arange(len(phantom))
    # The lead changes hands most often among the first exemplars, so with many their tile is narrow.
    edges = [0, *range(40 if count > 256 else count, count, 256), count]
    for tile in itertools.starmap(slice, itertools.pairwise(edges)):
        costs = metric.costs(prepared, tile)
        winners = costs.argmin(axis=1)
        best = costs[everyone, winners]
        # Walk back from each row's winner through the exemplars that led before it. Few rows have many.
        rows = np.flatnonzero(best < least)
        leaders, lead, before = winners[rows], best[rows].astype(np.float64), least[rows]
        least[rows], nearest[rows] = lead, tile.start + leaders
        while len(rows):
            earlier = costs[rows, : max(1, leaders.max())]
            np.putmask(
                earlier,
                np.arange(earlier.shape[1], dtype=np.int16) >= leaders.astype(np.int16)[:, None],
                np.inf,
            )
            runners = earlier.argmin(axis=1)
            second = np.minimum(earlier[np.arange(len(rows)), runners], before)
            drop = np.minimum(second, phantom[rows]) - np.minimum(lead, phantom[rows])
            saved[tile] += np.bincount(leaders, drop, tile.stop - tile.start)
            more = second < before
            rows, leaders, lead, before = rows[more], runners[more], second[more], before[more]
    exact = metric.exact(served, nearest, least)
    saved += np.bincount(nearest, np.minimum(least, phantom) - np.minimum(exact, phantom), count)
    return saved, nearest, exact
