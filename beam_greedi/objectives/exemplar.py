"""Exemplar clustering, also known as facility location or k-medoids.

L(S) = mean over rows v of min over e in S of l(e, v)
f(S) = L({e₀}) − L(S ∪ {e₀}), for a phantom exemplar e₀
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from beam_greedi import nested
from beam_greedi.errors import Fault, InputError, name_of, unknown
from beam_greedi.extent import Extent, pilot_rows
from beam_greedi.objectives.base import Review
from beam_greedi.objectives.cost_matrix import CostMatrix, ExemplarOracle
from beam_greedi.objectives.cost_table import Marks, largest_finite, named_places
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.metrics import ALIASES, METRICS, Metric, SquaredEuclidean
from beam_greedi.objectives.nearest import serve
from beam_greedi.objectives.own_metric import Custom, altered, number_type, tile_warnings
from beam_greedi.objectives.places import longitude_first, place_warnings
from beam_greedi.objectives.sets import SET_WIDTH, count_warnings, directions, members, set_column
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.rows import KEY, POSITION, WEIGHT, Floats, Ints, Rows, column, is_sparse, sparse_column, take
from beam_greedi.sums import Sum
from beam_greedi.threads import pmap, tiles
from beam_greedi.vectors import Matrix, as_floats, number_faults, numbers, squared_norms

_AS_THEY_ARE = ("haversine", "precomputed", "jaccard", "hamming")
PHANTOMS = ("far", "origin")


@dataclass(frozen=True, kw_only=True)
class ExemplarClustering(VectorObjective):
    """Picks rows so that every row has a pick close to it.

    `metric` is a name, or a function from a matrix of exemplars and a matrix of rows to their costs.
    The `far` phantom is farther than any row, so that the loss itself is minimized. `origin` is the paper's.
    `row_weights` names a column that says how many rows each one counts as.
    """

    metric: str | Callable[[Any, Any], Any] = "sqeuclidean"
    phantom: str = "far"
    row_weights: str | None = None
    _mean_weight: float = field(default=1.0, repr=False, compare=False)
    _far: float = field(default=np.nan, repr=False, compare=False)
    _square: bool = field(default=True, repr=False, compare=False)  # of precomputed costs,
    _finite: bool = field(default=True, repr=False, compare=False)  # as is this,
    _by_name: bool = field(default=False, repr=False, compare=False)  # and whether ids name their columns
    _sets: bool = field(default=False, repr=False, compare=False)  # whether the rows are lists of items
    _given: Any = field(default=None, repr=False, compare=False)  # an own metric's number type, unless floats
    _warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)

    name = "exemplar"
    monotone = True
    decomposable = True
    largest_k = 4096

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.metric, str):
            object.__setattr__(self, "metric", ALIASES.get(self.metric, self.metric))
        if not callable(self.metric) and self.metric not in METRICS:
            raise unknown("metric", self.metric, METRICS)
        if self.phantom not in PHANTOMS:
            raise unknown("phantom", self.phantom, PHANTOMS)
        if self.metric in _AS_THEY_ARE and (self.phantom, self.normalize) != ("far", "none"):
            raise InputError(f"the {self.metric} metric takes neither a normalization nor the origin phantom")

    @property
    def columns(self) -> tuple[str, ...] | None:
        return (*self.names, *filter(None, [self.row_weights])) if self.names else None

    @property
    def across_classes(self) -> "ExemplarClustering":
        """With every pick free to serve every row."""
        return self

    @property
    def mean_weight(self) -> float:
        return self._mean_weight

    def weights_of(self, rows: Rows) -> Floats | None:
        """Scaled to a mean of 1 over all the rows to represent. None where they count alike."""
        return numbers(rows, self.row_weights) / self.mean_weight if self.row_weights else None

    def _mean(self, rows: Rows, costs: Floats) -> float:
        weights = self.weights_of(rows)
        return float((costs if weights is None else costs * weights).mean())

    def project(self, rows: Rows) -> dict[str, Any]:
        own = {self.names[0]: sparse_column(self._raw(rows))} if self._sets else super().project(rows)
        return own | {name: column(rows, name) for name in filter(None, [self.row_weights])}

    def leaf_rows(self, k: int) -> int:
        return min(8192, max(2048, 8 * k))

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        taken = {*taken, self.row_weights or ""}
        if self.metric == "jaccard" and not self._widths and (name := set_column(rows, self.names, taken)):
            return replace(self, features=name, _widths=(SET_WIDTH,), _sparse=True, _sets=True)
        resolved = super().resolve(rows, taken)
        if self.metric == "jaccard" and not self._widths:
            raw = resolved._sound(rows[:1000], VectorObjective.faults(resolved, rows[:1000]))[1]
            return replace(resolved, _warnings=count_warnings(raw))
        if self.metric == "haversine" and resolved.width != 2:
            raise InputError(f"haversine needs two features, latitude then longitude, not {resolved.width}")
        if self._widths:
            return resolved
        if self.metric == "haversine" and longitude_first(resolved.names):
            return replace(resolved, features=resolved.names[::-1])
        if callable(self.metric) and self.normalize == "none":
            raw = resolved._sound(rows[:1000], VectorObjective.faults(resolved, rows[:1000]))[1]
            return replace(resolved, _given=number_type(self.metric, raw))
        return resolved

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def for_target(self) -> Self:
        if self.metric == "precomputed":
            raise InputError(
                "precomputed costs are among the input's own rows, so they cannot serve a target"
            )
        return self

    def faults(self, rows: Rows, signed: bool = True) -> list[Fault]:
        weights = number_faults(rows, self.row_weights, signed=False) if self.row_weights else []
        return self._feature_faults(rows) + weights

    def _feature_faults(self, rows: Rows) -> list[Fault]:
        if self._sets:
            return Coverage(self.names[0]).faults(rows)
        if self.metric == "precomputed":
            return self._cost_faults(rows)
        faults = super().faults(rows)
        if self.metric == "haversine":
            sound, places = self._sound(rows, faults)
            reason = "a latitude must lie between -90 and 90"
            north = (places if isinstance(places, np.ndarray) else places.toarray())[:, 0]
            faults += [Fault(int(row), self.names[0], reason) for row in sound[np.abs(north) > 90]]
        if callable(self.metric) and self.normalize == "none" and not self.sparse:
            sound, raw = self._sound(rows, faults)
            reason = f"the metric gets {self._given or 'floats'}, as the first rows allow, which would alter this one"
            faults += [Fault(int(row), self.names[0], reason) for row in sound[altered(raw, self._given)]]
        return faults

    def _cost_faults(self, rows: Rows) -> list[Fault]:
        """An infinite cost means that the row cannot serve, and one just below 0 is rounding."""
        pairs = zip(self.names, self._widths, strict=True)
        faults = [fault for name, width in pairs for fault in number_faults(rows, name, width, infinite=True)]
        sound, costs = self._sound(rows, faults)
        if not isinstance(costs, np.ndarray):
            raise InputError("precomputed costs must be dense: an absent entry has no cost")
        for at in np.flatnonzero(costs.min(axis=1) < 0):
            if (low := float(costs[at].min())) < -1e-6 * max(largest_finite(costs[at]), 1e-6):
                name = np.repeat(self.names, self._widths)[costs[at].argmin()]
                faults.append(Fault(int(sound[at]), str(name), f"{low:g} is negative"))
        return faults

    def _sound(self, rows: Rows, faults: list[Fault]) -> tuple[Ints, Matrix]:
        """The numbers of the rows without a fault, and their features."""
        sound = np.setdiff1d(np.arange(len(rows)), [fault.row for fault in faults])
        return sound, self._raw(take(nested.select(rows, self.names), sound) if faults else rows)

    def survey(self, rows: Rows, *, box: bool = False, moments: bool = False) -> list[Extent | None]:
        weight = (Sum.of(numbers(rows, self.row_weights).sum()), len(rows)) if self.row_weights else None
        return [replace(self._extent(rows), weight=weight)]

    def _extent(self, rows: Rows) -> Extent:
        if self.metric == "precomputed":
            marks = Marks.of(rows, self._raw(rows), self.names)
            return Extent(len(rows), (marks, marks))
        box = self.phantom == "far" and not self.unit_length and self.metric not in ("jaccard", "hamming")
        (extent,) = super().survey(rows, box=box)
        extent = extent or Extent(len(rows))
        if callable(self.metric):
            extent = replace(extent, pilot=pilot_rows(rows, squared_norms(as_floats(self._raw(rows)))))
        return extent

    def fit(self, survey: Sequence[Extent | None]) -> Self:
        fitted, (extent,) = super().fit(survey), survey
        if extent is not None and extent.weight:
            if not (total := float(extent.weight[0].total[0])):
                raise InputError(f"all the weights in {self.row_weights!r} are 0")
            fitted = replace(fitted, _mean_weight=total / extent.weight[1])
        if callable(self.metric) and extent is not None:
            costs = fitted._costs_among(extent.pilot)
            fitted = replace(fitted, _warnings=tile_warnings(self.metric, fitted.matrix(extent.pilot), costs))
        if self.phantom == "origin" or extent is None:
            return fitted
        if self.metric == "haversine":
            fitted = replace(fitted, _warnings=place_warnings(self.names, extent))
        if self.metric in ("jaccard", "hamming"):
            return replace(fitted, _far=1.0)
        low, high = extent.box or (np.zeros(self.width), np.zeros(self.width))
        if callable(self.metric):  # nothing bounds it, so go far beyond what a few rows show
            far = 1024 * float(costs.max())
        elif self.metric == "precomputed":
            marks = Marks.parse(high)
            finite, square = marks.highest < np.inf, marks.last < extent.count == self.width
            square |= not marks.unnamed and extent.count == self.width
            # With infinite costs, serving one more column counts for more than all the finite ones together.
            far = marks.largest if finite else 2 * self.width * marks.largest
            if self.row_weights and not square:
                raise InputError("the rows of a table that is not square are sites, so they take no weights")
            warnings = marks.checked(self.width) if square else ()
            fitted = replace(
                fitted, _square=square, _finite=finite, _by_name=not marks.unnamed, _warnings=warnings
            )
        else:
            sides = (high - low) * (fitted._standard[1] if fitted._standard else 1)
            far = METRICS[self.metric].diameter(sides, self.unit_length)
        return replace(fitted, _far=far or 1.0)

    @property
    def serves_columns(self) -> bool:
        """Whether the costs are a table of sites by customers, which all count, whatever the evaluation rows."""
        return not self._square

    def parameters(self) -> dict[str, Any]:
        metric = name_of(self.metric) if callable(self.metric) else self.metric
        far = {"phantom_cost": self._far} if self.phantom == "far" else {}
        weights = {"row_weights": self.row_weights} if self.row_weights else {}
        return {**super().parameters(), "metric": metric, "phantom": self.phantom, **far, **weights}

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

        weights = self.weights_of(rows)

        def review_tile(tile: slice) -> Floats:
            served = np.arange(tile.start, tile.stop) if self.serves_columns else self._served(rows[tile])
            ceiling = phantom = self.phantom_costs(metric, served)
            if self.unbounded and len(picks):
                ceiling = np.maximum(phantom, metric.costs(served, slice(1))[:, 0])
            counts = np.ones(len(phantom)) if weights is None else weights[tile]
            saved, nearest[tile], costs[tile] = serve(metric, served, ceiling, own[tile], counts)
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

    @property
    def _tile(self) -> int:
        return min(2048, max(512, (1 << 19) // self.width))

    @property
    def unbounded(self) -> bool:
        """Whether a cost may pass the far phantom's. It then counts in full, at the first pick's expense."""
        return callable(self.metric) and self.phantom == "far"

    def matrix(self, rows: Rows) -> Matrix:
        if self._given is not None:
            return self._raw(rows).astype(self._given, copy=False)
        matrix = super().matrix(rows)
        if self.metric == "precomputed" and not (self._finite and matrix.min(initial=0) == 0):
            return np.fmin(np.maximum(matrix, 0, dtype=np.float64), self._far)
        return matrix

    def coordinates(self, rows: Rows) -> Matrix:
        """Points that lie close together where the rows' costs are low."""
        if self.metric == "jaccard":
            return directions(self.matrix(rows))
        metric = None if callable(self.metric) else METRICS[self.metric]
        matrix = as_floats(self.matrix(rows))
        return metric.embed(matrix) if metric and issubclass(metric, SquaredEuclidean) else matrix

    def serving(self, exemplars: Matrix) -> Metric:
        if callable(self.metric):
            return Custom(self.metric, exemplars)
        return METRICS[self.metric](exemplars, precise=self._far > 1e15)  # a far row could overflow float32

    def _raw(self, rows: Rows) -> Matrix:
        if self._sets and not is_sparse((sets := column(rows, self.names[0])).type):
            return members(sets)
        return super()._raw(rows)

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

    def _costs_among(self, rows: Rows) -> Floats:
        matrix = self.matrix(rows)
        return self.serving(matrix).costs(matrix, slice(None))


def _among(rows: Rows, picks: Rows) -> Ints:
    """Each row's place among the picks, or -1."""
    places = np.full(len(rows), -1)
    if KEY in rows.schema.names and KEY in picks.schema.names:
        keys, picked = rows[KEY].to_numpy(), picks[KEY].to_numpy()
        found, order = np.flatnonzero(np.isin(keys, picked)), np.argsort(picked)
        places[found] = order[np.searchsorted(picked, keys[found], sorter=order)]
    return places
