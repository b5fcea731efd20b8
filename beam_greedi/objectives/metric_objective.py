"""Rows under a metric: how they are read and checked, and what the data settles about the costs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from beam_greedi.data import nested
from beam_greedi.data.bits import Packing, unpacked
from beam_greedi.data.extent import Extent, pilot_rows
from beam_greedi.data.features import default_features
from beam_greedi.data.hashes import described, find_bits, hash_column, repeats_items, split_reading
from beam_greedi.data.rows import Floats, Ints, Rows, column, is_sparse, sparse_column, take
from beam_greedi.data.sums import Sum
from beam_greedi.data.vectors import Matrix, as_floats, number_faults, numbers, squared_norms
from beam_greedi.errors import Fault, InputError, name_of, unknown
from beam_greedi.objectives.cost_table import Marks, largest_finite
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.places import longitude_first, place_warnings
from beam_greedi.objectives.sets import SET_WIDTH, count_warnings, directions, members, set_column
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.hamming import hamming_to
from beam_greedi.space.metrics import ALIASES, METRICS, Metric, SquaredEuclidean
from beam_greedi.space.own_metric import Custom, altered, number_type, tile_warnings

BIT_METRICS = ("jaccard", "hamming")
UNSCALED_METRICS = ("haversine", "precomputed", *BIT_METRICS)
PHANTOMS = ("far", "origin")


@dataclass(frozen=True, kw_only=True)
class MetricObjective(VectorObjective):
    """All of `ExemplarClustering` that does not depend on the picks."""

    metric: str | Callable[[Any, Any], Any] = "sqeuclidean"
    phantom: str = "far"
    row_weights: str | None = None
    _mean_weight: float = field(default=1.0, repr=False, compare=False)
    _far: float = field(default=np.nan, repr=False, compare=False)
    # Whether the input has so many rows that loading the compiled loops saves time.
    _is_large: bool = field(default=False, repr=False, compare=False)
    _square: bool = field(default=True, repr=False, compare=False)  # of precomputed costs,
    _finite: bool = field(default=True, repr=False, compare=False)  # as is this,
    _by_name: bool = field(default=False, repr=False, compare=False)  # and whether ids name their columns
    _sets: bool = field(default=False, repr=False, compare=False)  # whether the rows are lists of items
    _given: Any = field(default=None, repr=False, compare=False)  # an own metric's number type, unless floats
    _reading: str | None = field(default=None, repr=False)  # of packed bits, where a feature's name states it
    _packings: tuple[Packing, ...] = field(default=(), repr=False, compare=False)  # of each feature's bits
    _binary: bool = field(default=False, repr=False, compare=False)  # whether all numbers lie from 0 to 1
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.metric, str):
            object.__setattr__(self, "metric", ALIASES.get(self.metric, self.metric))
        if not callable(self.metric) and self.metric not in METRICS:
            raise unknown("metric", self.metric, METRICS)
        if self.phantom not in PHANTOMS:
            raise unknown("phantom", self.phantom, PHANTOMS)
        if self.metric in UNSCALED_METRICS and (self.phantom, self.normalize) != ("far", "none"):
            raise InputError(f"the {self.metric} metric takes neither a normalization nor the origin phantom")
        if self.metric in BIT_METRICS and self.names:
            names, readings = zip(*map(split_reading, self.names), strict=True)
            if len(stated := set(filter(None, readings))) > 1:
                raise InputError(f"all features are read in one way, not as {' and '.join(sorted(stated))}")
            object.__setattr__(self, "features", names)
            object.__setattr__(self, "_reading", next(iter(stated), self._reading))

    @property
    def reading(self) -> str | None:
        return self._reading

    @property
    def hashes(self) -> list[str]:
        """The features that hold packed bits, other than plain numbers of one byte."""
        pairs = zip(self.names, self._packings, strict=False)
        return [name for name, packing in pairs if (packing.bits, packing.radix) != (8, 10)]

    @property
    def has_product(self) -> bool:
        """Whether a matrix product gives the costs of dense rows. That is known once it is fitted."""
        if self.metric == "hamming":
            return self._binary or bool(self._packings)
        return not callable(self.metric) and self.metric != "manhattan"

    @property
    def is_euclidean(self) -> bool:
        """Whether a cost grows with the distance between the rows' `coordinates`."""
        return not callable(self.metric) and issubclass(METRICS[self.metric], SquaredEuclidean)

    @property
    def columns(self) -> tuple[str, ...] | None:
        return (*self.names, *filter(None, [self.row_weights])) if self.names else None

    @property
    def mean_weight(self) -> float:
        return self._mean_weight

    def weights_of(self, rows: Rows) -> Floats | None:
        """Scaled to a mean of 1 over all the rows to represent. None where they count alike."""
        return numbers(rows, self.row_weights) / self.mean_weight if self.row_weights else None

    def project(self, rows: Rows) -> dict[str, Any]:
        own = {self.names[0]: sparse_column(self._raw(rows))} if self._sets else super().project(rows)
        return own | {name: column(rows, name) for name in filter(None, [self.row_weights])}

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        taken = {*taken, self.row_weights or ""}
        if self.metric in BIT_METRICS and not self._widths:
            return self._resolve_bits(rows, taken)
        resolved = super().resolve(rows, taken)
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

    def _resolve_bits(self, rows: Rows, taken: Collection[str]) -> Self:
        """Decides between packed bits, sets of items, and numbers that are compared as they are."""
        metric = str(self.metric)
        sets = set_column(rows, self.names, taken) if metric == "jaccard" else None
        names = self.names or tuple(filter(None, [sets or hash_column(rows, taken, metric)]))
        names = names or default_features(rows, taken)
        found = find_bits(rows, names, metric, self._reading)
        said = tuple(filter(None, [described(found, names, metric)]))
        if found.packings and (self._reading or not sets or repeats_items(column(rows, sets))):
            widths = tuple(packing.bits for packing in found.packings)
            packed = replace(self, features=names, _widths=widths, _packings=found.packings)
            return replace(packed, _warnings=said) if found.other else replace(packed, _notes=said)
        if sets:
            return replace(self, features=sets, _widths=(SET_WIDTH,), _sparse=True, _sets=True)
        resolved = super().resolve(rows, taken)
        if metric == "jaccard" and not self._reading:
            raw = resolved._sound(rows[:1000], VectorObjective.faults(resolved, rows[:1000]))[1]
            said = count_warnings(raw, names[0])
        return replace(resolved, _warnings=said)

    @property
    def notes(self) -> tuple[str, ...]:
        """How it reads its features, where that is worth telling and leaves no doubt."""
        return self._notes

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
        if self._packings:
            parts = zip(self.names, self._unpacked(rows), strict=True)
            return sorted(
                Fault(row, name, why) for name, (_, reasons) in parts for row, why in reasons.items()
            )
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
        box = (
            self.phantom == "far" and not self.unit_length and self.metric != "jaccard" and not self._packings
        )
        (extent,) = super().survey(rows, box=box)
        extent = extent or Extent(len(rows))
        if callable(self.metric):
            extent = replace(extent, pilot=pilot_rows(rows, squared_norms(as_floats(self._raw(rows)))))
        return extent

    def fit(self, survey: Sequence[Extent | None]) -> Self:
        fitted, (extent,) = super().fit(survey), survey
        fitted = replace(fitted, _is_large=extent is not None and extent.count > sizes().compiled_rows)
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
        if self.metric in BIT_METRICS:
            binary = extent.box is not None and extent.box[0].min() >= 0 and extent.box[1].max() <= 1
            return replace(fitted, _far=1.0, _binary=bool(binary))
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
        if self.metric == "hamming":
            return hamming_to(exemplars)
        return METRICS[self.metric](exemplars, precise=self.precise)

    @property
    def precise(self) -> bool:
        """Whether costs need float64, since a far row could overflow float32."""
        return bool(self._far > 1e15)

    def _raw(self, rows: Rows) -> Matrix:
        if self._sets and not is_sparse((sets := column(rows, self.names[0])).type):
            return members(sets)
        if self._packings and not self._is_projected(rows):
            return np.hstack([bits for bits, _ in self._unpacked(rows)])
        return super()._raw(rows)

    def _unpacked(self, rows: Rows) -> list[tuple[Matrix, dict[int, str]]]:
        pairs = zip(self.names, self._packings, strict=True)
        return [unpacked(name, column(rows, name), packing) for name, packing in pairs]

    def _costs_among(self, rows: Rows) -> Floats:
        matrix = self.matrix(rows)
        return self.serving(matrix).costs(matrix, slice(None))
