"""The cost l(e, v) of serving row v by exemplar e."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.errors import InputError
from beam_greedi.objectives.distances import SquaredDistances
from beam_greedi.rows import Floats, Ints
from beam_greedi.vectors import Matrix, squared_norms, unit_rows

EARTH_RADIUS_KM = 6371.0088


class Metric(ABC):
    """The costs of serving any rows by fixed `exemplars`."""

    symmetric = True
    dtype: Any = np.float64

    def __init__(self, exemplars: Matrix, precise: bool = False) -> None:
        """`precise` rules out float32."""
        self.exemplars = exemplars

    def prepare(self, rows: Matrix) -> Matrix:
        """Rows in the form that `costs` takes. The result can be indexed by row."""
        return rows

    @abstractmethod
    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        """A row for each prepared row and a column for each of these exemplars, in `out` if that suits."""

    def costs_among(self, prepared: Matrix, exemplars: slice, out: Floats, first: int) -> Floats:
        """As `costs`, where the rows are these exemplars from the `first` on. Each one's own cost may be wrong."""
        return self.costs(prepared, exemplars, out)

    def exact(self, rows: Matrix, exemplars: Ints, rough: Floats) -> Floats:
        """Each row's cost under its own exemplar, to full precision, where `costs` gave `rough`."""
        return rough

    def from_origin(self, rows: Matrix) -> Floats:
        raise InputError("this metric has no origin to serve as the phantom: use the far phantom")

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        """A cost that no two rows exceed, in a box with these sides, or on the unit sphere."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Prepared:
    """Rows as a product takes them, and as they are, for the pairs that the product cannot resolve."""

    factors: Matrix
    source: Matrix
    places: Ints  # of the rows in the source, from which they are copied only where they are needed

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.places), self.source.shape[1]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: slice | Ints) -> "_Prepared":
        return _Prepared(self.factors[chosen], self.source, self.places[chosen])

    def rows(self, chosen: Ints) -> Matrix:
        return self.source[self.places[chosen]]


class SquaredEuclidean(Metric):
    """Also the base of every metric that grows with the distance between some embedding of the rows."""

    def __init__(self, exemplars: Matrix, precise: bool = False) -> None:
        super().__init__(self.embed(exemplars))
        self._distances = SquaredDistances(self.exemplars, precise)
        self.dtype = self._distances.dtype

    @staticmethod
    def embed(rows: Matrix) -> Matrix:
        return rows

    def _finish(self, squared: Floats) -> Floats:
        return squared

    def prepare(self, rows: Matrix) -> Matrix:
        points = self.embed(rows)
        return _Prepared(self._distances.prepare(points), points, np.arange(points.shape[0]))

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        squared = self._distances.between(prepared.factors, exemplars, out)
        return self._finish(self._distances.repair(squared, prepared.factors, prepared.rows, exemplars))

    def costs_among(self, prepared: Matrix, exemplars: slice, out: Floats, first: int) -> Floats:
        squared = self._distances.between(prepared.factors, exemplars, out)
        np.fill_diagonal(squared[:, first:], np.inf)  # these always cancel, and need no repair
        return self._finish(self._distances.repair(squared, prepared.factors, prepared.rows, exemplars))

    def exact(self, rows: Matrix, exemplars: Ints, rough: Floats) -> Floats:
        gaps = self.exemplars[exemplars].astype(np.result_type(self.exemplars.dtype, rows.dtype), copy=False)
        gaps -= self.embed(rows)
        return self._finish(squared_norms(gaps))

    def from_origin(self, rows: Matrix) -> Floats:
        return self._finish(squared_norms(rows))

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return 4.0 if unit_length else float(sides @ sides)


class Euclidean(SquaredEuclidean):
    def _finish(self, squared: Floats) -> Floats:
        return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return float(np.sqrt(SquaredEuclidean.diameter(sides, unit_length)))


class Cosine(SquaredEuclidean):
    """1 − cos, which is half the squared distance between unit vectors."""

    @staticmethod
    def embed(rows: Matrix) -> Matrix:
        # Rows of zeros point along an axis of their own, at a right angle to all others.
        zero = (squared_norms(rows) == 0).astype(rows.dtype)[:, None]
        if isinstance(rows, np.ndarray):
            return np.concatenate([unit_rows(rows), zero], axis=1)
        from scipy import sparse

        return sparse.hstack([unit_rows(rows), sparse.csr_array(zero)], format="csr")

    def _finish(self, squared: Floats) -> Floats:
        squared *= 0.5
        return squared

    def from_origin(self, rows: Matrix) -> Floats:
        return np.ones(rows.shape[0])

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return 2.0


class Haversine(SquaredEuclidean):
    """Kilometres along the Earth, between rows of latitude and longitude in degrees."""

    @staticmethod
    def embed(rows: Matrix) -> Matrix:
        north, east = np.radians(rows if isinstance(rows, np.ndarray) else rows.toarray(), dtype=np.float64).T
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)

    def _finish(self, squared: Floats) -> Floats:
        np.arcsin(np.sqrt(np.clip(squared, 0, 4, out=squared), out=squared) / 2, out=squared)
        squared *= 2 * EARTH_RADIUS_KM
        return squared

    from_origin = Metric.from_origin

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return np.pi * EARTH_RADIUS_KM


class Manhattan(Metric):
    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        from scipy.spatial.distance import cdist

        chosen = self.exemplars[exemplars]
        if isinstance(prepared, np.ndarray):
            return np.asarray(cdist(prepared, chosen, "cityblock"))
        # ‖x − y‖₁ differs from ‖x‖₁ + ‖y‖₁ only in the features that both rows have.
        costs = self.from_origin(prepared)[:, None] + self.from_origin(chosen)
        by_feature = chosen.tocsc()
        for row, line in enumerate(costs):
            stored = slice(*prepared.indptr[row : row + 2])
            shared = by_feature[:, prepared.indices[stored]]
            ours = np.repeat(prepared.data[stored], np.diff(shared.indptr))
            overlap = np.abs(ours) + np.abs(shared.data) - np.abs(ours - shared.data)
            line -= np.bincount(shared.indices, overlap, len(line))
        return np.asarray(np.maximum(costs, 0))

    def from_origin(self, rows: Matrix) -> Floats:
        return np.asarray(abs(rows).sum(axis=1, dtype=np.float64)).ravel()

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return 2 * len(sides) ** 0.5 if unit_length else float(sides.sum())


class Precomputed(Metric):
    """An exemplar's vector holds all its costs. What it is to serve is given by places in that vector."""

    symmetric = False

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        chosen = np.arange(len(self.exemplars))[exemplars]
        return np.asarray(self.exemplars[np.ix_(chosen, prepared)].T, np.float64)


METRICS: dict[str, type[Metric]] = {
    "sqeuclidean": SquaredEuclidean,
    "euclidean": Euclidean,
    "cosine": Cosine,
    "manhattan": Manhattan,
    "haversine": Haversine,
    "precomputed": Precomputed,
}
