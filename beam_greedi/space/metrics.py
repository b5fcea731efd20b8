"""The cost l(e, v) of serving row v by exemplar e."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, empty_array
from beam_greedi.data.vectors import Matrix, squared_norms, unit_rows
from beam_greedi.errors import InputError
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.distances import SquaredDistances

EARTH_RADIUS_KM = 6371.0088


class Metric(ABC):
    """The costs of serving any rows by fixed `exemplars`."""

    symmetric = True
    quantizable = False  # whether a search can save time by rounding the rows to bytes

    def __init__(self, exemplars: Matrix, precise: bool = False) -> None:
        """`precise` rules out float32."""
        self.exemplars = exemplars

    @property
    def dtype(self) -> Any:
        return np.float64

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
class Prepared:
    """Rows as a product takes them, and as they are, for the pairs that the product cannot resolve."""

    factors: Matrix
    source: Matrix
    places: Ints  # of the rows in the source, from which they are copied only where they are needed

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.places), self.source.shape[1]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: slice | Ints) -> "Prepared":
        return Prepared(self.factors[chosen], self.source, self.places[chosen])

    def rows(self, chosen: Ints) -> Matrix:
        return self.source[self.places[chosen]]


class SquaredEuclidean(Metric):
    """Also the base of every metric that grows with the distance between some embedding of the rows."""

    def __init__(self, exemplars: Matrix, precise: bool = False) -> None:
        super().__init__(self.embed(exemplars))
        self._precise = precise
        count, width = self.exemplars.shape
        dense = isinstance(self.exemplars, np.ndarray)
        self.quantizable = dense and not precise and count >= 32 and 48 <= width <= 8192
        self._made: SquaredDistances | None = None

    @property
    def distances(self) -> SquaredDistances:
        """Made when it is first needed, since a search on quantized rows does without it."""
        self._made = self._made or SquaredDistances(self.exemplars, self._precise)
        return self._made

    @property
    def dtype(self) -> Any:
        return self.distances.dtype

    @staticmethod
    def embed(rows: Matrix) -> Matrix:
        return rows

    def finish(self, squared: Floats) -> Floats:
        return squared

    def prepare(self, rows: Matrix) -> Matrix:
        points = self.embed(rows)
        return Prepared(self.distances.prepare(points), points, np.arange(points.shape[0]))

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        squared = self.distances.between(prepared.factors, exemplars, out)
        return self.finish(self.distances.repair(squared, prepared.factors, prepared.rows, exemplars))

    def costs_among(self, prepared: Matrix, exemplars: slice, out: Floats, first: int) -> Floats:
        squared = self.distances.between(prepared.factors, exemplars, out)
        np.fill_diagonal(squared[:, first:], np.inf)  # these always cancel, and need no repair
        return self.finish(self.distances.repair(squared, prepared.factors, prepared.rows, exemplars))

    def exact(self, rows: Matrix, exemplars: Ints, rough: Floats) -> Floats:
        gaps = self.exemplars[exemplars].astype(np.result_type(self.exemplars.dtype, rows.dtype), copy=False)
        gaps -= self.embed(rows)
        return self.finish(squared_norms(gaps))

    def from_origin(self, rows: Matrix) -> Floats:
        return self.finish(squared_norms(rows))

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return 4.0 if unit_length else float(sides @ sides)


class Euclidean(SquaredEuclidean):
    def finish(self, squared: Floats) -> Floats:
        return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)

    @staticmethod
    def diameter(sides: Floats, unit_length: bool) -> float:
        return float(np.sqrt(SquaredEuclidean.diameter(sides, unit_length)))


class Cosine(SquaredEuclidean):
    """1 − cos, which is half the squared distance between unit vectors."""

    @staticmethod
    def embed(rows: Matrix) -> Matrix:
        # Rows of zeros point along an axis of their own, at a right angle to all others.
        if isinstance(rows, np.ndarray):
            points = empty_array((len(rows), rows.shape[1] + 1), rows.dtype)
            for tile in tiles(len(rows), sizes().copy_bytes // points.itemsize // points.shape[1]):
                lengths = np.sqrt(squared_norms(rows[tile]))
                points[tile, -1] = zero = lengths == 0
                np.divide(rows[tile], (lengths + zero).astype(rows.dtype)[:, None], out=points[tile, :-1])
            return points
        from scipy import sparse

        zero = (squared_norms(rows) == 0).astype(rows.dtype)[:, None]
        return sparse.hstack([unit_rows(rows), sparse.csr_array(zero)], format="csr")

    def finish(self, squared: Floats) -> Floats:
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

    def finish(self, squared: Floats) -> Floats:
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


class Jaccard(Metric):
    """1 − |x ∩ y| / |x ∪ y|, of the places where the rows are not 0. Two empty rows are alike."""

    def __init__(self, exemplars: Matrix, precise: bool = False) -> None:
        super().__init__(exemplars)
        self._items = None if isinstance(exemplars, np.ndarray) else np.unique(exemplars.indices)
        self.ones = self.prepare(exemplars)

    def prepare(self, rows: Matrix) -> Matrix:
        """Rows of 0 and 1. Of sparse ones, the items that no exemplar has are counted in one last column."""
        ones = (rows != 0).astype(np.float32)
        if self._items is None:
            return ones
        places = np.searchsorted(self._items, ones.indices)
        places[np.append(self._items, -1)[places] != ones.indices] = len(self._items)
        ones = type(ones)((ones.data, places, ones.indptr), (ones.shape[0], len(self._items) + 1))
        ones.sum_duplicates()
        return ones

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        chosen = self.ones[exemplars]
        shared = prepared @ chosen.T
        shared = shared if self._items is None else shared.toarray()
        union = prepared.sum(axis=1, dtype=np.float64)[:, None] + chosen.sum(axis=1) - shared
        return np.asarray((union - shared) / np.maximum(union, 1))


class Hamming(Metric):
    """The share of the features in which two rows differ."""

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        from scipy.spatial.distance import cdist

        pair = prepared, self.exemplars[exemplars]
        dense = isinstance(prepared, np.ndarray)
        if all(
            ((values == 0) | (values == 1)).all()
            for values in (each if dense else each.data for each in pair)
        ):
            shared = pair[0] @ pair[1].T
            sizes = pair[0].sum(axis=1, dtype=np.float64)[:, None] + pair[1].sum(axis=1)
            return np.asarray((sizes - 2 * (shared if dense else shared.toarray())) / prepared.shape[1])
        if dense:
            return np.asarray(cdist(*pair, "hamming"))
        used = np.union1d(pair[0].indices, pair[1].indices)
        differing = cdist(*(each[:, used].toarray() for each in pair), "hamming") * len(used)
        return np.asarray(differing / prepared.shape[1])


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
    "jaccard": Jaccard,
    "hamming": Hamming,
    "precomputed": Precomputed,
}
ALIASES = {"cityblock": "manhattan", "l1": "manhattan", "l2": "euclidean", "tanimoto": "jaccard"}
