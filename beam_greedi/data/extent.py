"""Statistics of all the rows, which an objective needs before it can score any."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beam_greedi.data.rows import KEY, PRIVATE, Floats, Rows, as_array, concat, take
from beam_greedi.data.sums import Sum
from beam_greedi.data.vectors import as_floats

_LENGTH = f"{PRIVATE}length"


@dataclass(frozen=True)
class Extent:
    """Statistics of each feature in a block of rows. `+` combines two blocks. A field that is not needed is None."""

    count: float
    box: tuple[Floats, Floats] | None = None  # the least and the greatest values
    moments: tuple[Floats, Floats] | None = None  # the means, and the sums of squares about them
    pilot: Rows | None = None  # a small sample that does not depend on how the data is split into blocks
    weight: tuple[Sum, int] | None = None  # the sum of the row weights, and the number of rows in it
    # The same with every row counted once, where weights shape the moments
    unweighted: "Extent | None" = None

    @classmethod
    def of(
        cls, matrix: Any, *, box: bool = False, moments: bool = False, weights: Floats | None = None
    ) -> "Extent":
        """With `weights`, each row counts that many times in the count and the moments."""
        if weights is not None and moments:
            weights = weights + 1e-300
            plain = cls.of(matrix, box=box, moments=True)
            return cls(weights.sum(), plain.box, _weighted_moments(matrix, weights), unweighted=plain)
        return cls(matrix.shape[0], _box(matrix) if box else None, _moments(matrix) if moments else None)

    def __add__(self, other: "Extent") -> "Extent":
        count = self.count + other.count
        box = moments = pilot = weight = None
        if self.box and other.box:
            box = np.minimum(self.box[0], other.box[0]), np.maximum(self.box[1], other.box[1])
        if self.moments and other.moments:
            shift = other.moments[0] - self.moments[0]
            squares = self.moments[1] + other.moments[1] + shift**2 * (self.count * other.count / count)
            moments = self.moments[0] + shift * (other.count / count), squares
        if self.pilot is not None and other.pilot is not None:
            pilot = _pilot(concat([self.pilot, other.pilot]))
        if self.weight and other.weight:
            weight = self.weight[0] + other.weight[0], self.weight[1] + other.weight[1]
        unweighted = self.unweighted + other.unweighted if self.unweighted and other.unweighted else None
        return Extent(count, box, moments, pilot, weight, unweighted)

    def mean_and_deviation(self) -> tuple[Floats, Floats]:
        """Both are rounded to 30 bits of the deviation, so the order of adding the blocks has no effect."""
        assert self.moments is not None
        mean, deviation = self.moments[0], np.sqrt(self.moments[1] / self.count)
        deviation[deviation <= 1e-14 * np.abs(mean)] = 0  # constant, apart from rounding errors
        grid = np.ldexp(1.0, np.frexp(np.where(deviation > 0, deviation, mean))[1] - 30)
        return np.round(mean / grid) * grid, np.round(deviation / grid) * grid


def add_surveys(first: Sequence[Extent | None], second: Sequence[Extent | None]) -> list[Extent | None]:
    return [a + b if a and b else a or b for a, b in zip(first, second, strict=True)]


def with_target(both: Sequence[Extent | None], target: Sequence[Extent | None]) -> list[Extent | None]:
    """Statistics of the input and the target together, except that the total weight is the target's alone."""
    return [replace(a, weight=b.weight) if a and b else a for a, b in zip(both, target, strict=True)]


def beside_target(own: Sequence[Extent | None], target: Sequence[Extent | None]) -> list[Extent | None]:
    """Statistics of the input and the target together. Only the target's weights count."""
    once = [
        replace(part, count=part.unweighted.count, moments=part.unweighted.moments)
        if part and part.unweighted
        else part
        for part in own
    ]
    return with_target(add_surveys(once, target), target)


def pilot_rows(rows: Rows, lengths: Floats) -> Rows:
    """32 random rows, with the 16 shortest and the 16 longest, which are the likeliest to lie far apart."""
    return _pilot(rows.append_column(_LENGTH, as_array(lengths)))


def _pilot(rows: Rows) -> Rows:
    order = np.argsort(rows[KEY].to_numpy()) if KEY in rows.schema.names else np.arange(len(rows))
    by_length = order[np.argsort(rows[_LENGTH].to_numpy()[order], kind="stable")]
    return take(rows, np.unique(np.concatenate([order[:32], by_length[:16], by_length[-16:]])))


def _box(matrix: Any) -> tuple[Floats, Floats]:
    matrix = as_floats(matrix) if matrix.dtype == np.float16 else matrix
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    if not isinstance(matrix, np.ndarray):
        low, high = low.toarray().ravel(), high.toarray().ravel()
    return low.astype(np.float64), high.astype(np.float64)


def _weighted_moments(matrix: Any, weights: Floats) -> tuple[Floats, Floats]:
    shares = weights / weights.sum()
    if isinstance(matrix, np.ndarray):
        centred = matrix - matrix[0].astype(np.float64)
        shift = shares @ centred
        return matrix[0] + shift, weights @ (centred - shift) ** 2
    mean = shares @ matrix
    return mean, np.maximum(weights @ matrix.power(2) - weights.sum() * mean**2, 0)


def _moments(matrix: Any) -> tuple[Floats, Floats]:
    if isinstance(matrix, np.ndarray):
        centred = matrix - matrix[0].astype(np.float64)
        shift = np.einsum("ij->j", centred) / len(matrix)
        centred -= shift
        return matrix[0] + shift, np.einsum("ij,ij->j", centred, centred)
    count, width = matrix.shape
    mean = np.bincount(matrix.indices, matrix.data, width) / count
    stored = np.bincount(matrix.indices, (matrix.data - mean[matrix.indices]) ** 2, width)
    return mean, stored + (count - np.bincount(matrix.indices, minlength=width)) * mean**2
