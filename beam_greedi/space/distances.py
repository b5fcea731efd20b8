"""Squared distances as one matrix product: ‖x − y‖² = [x, ‖x‖², 1] · [−2y, 1, ‖y‖²]."""

from collections.abc import Callable
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Mask
from beam_greedi.data.vectors import Matrix, squared_norms
from beam_greedi.runtime.threads import pmap, tiles

_TILE = 1 << 18  # numbers
_SAMPLE = 15  # targets whose neighbours show whether float32 is fine enough
# Below this share of a row's squared length, a product has fewer than three (or six) digits left.
_CANCELLED = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-9}


class SquaredDistances:
    """From any rows to fixed `targets`.

    The product cancels badly far from the origin, so both sides are moved to the targets' median. It runs
    in float32 unless `precise` says otherwise, or the distances that matter are too small for that: those
    near `scale`, or by default those between neighbouring targets.
    """

    def __init__(self, targets: Matrix, precise: bool = False, scale: float | None = None) -> None:
        self.dense = isinstance(targets, np.ndarray)
        self._targets = targets
        self.size = targets.shape[0]
        self._numbers = np.arange(self.size)
        self._width = targets.shape[1] if self.dense else 64
        self.dtype: Any = np.float64
        if not self.dense:
            self._right = (-2 * targets).tocsr()
            self._norms = squared_norms(targets)
            return
        few = np.sort(targets[:: max(1, self.size // 31)], axis=0)
        self._centre = few[len(few) // 2] if self.size else np.zeros(targets.shape[1], targets.dtype)
        for self.dtype in (np.float64,) if precise else (np.float32, np.float64):
            with np.errstate(over="ignore", invalid="ignore"):
                self._right = self._augmented(targets, right=True)
                if self.dtype is np.float64 or self._resolves(targets, scale):
                    break

    @property
    def factors(self) -> Matrix:
        """The targets, as `between` multiplies prepared dense rows by them."""
        return self._right

    def prepare(self, rows: Matrix) -> Matrix:
        """Rows in the form that `between` takes. The result can be indexed by row."""
        return self._augmented(rows, right=False) if self.dense else rows

    def between(self, prepared: Matrix, targets: slice | Ints, out: Floats | None = None) -> Floats:
        """A row for each prepared row, a column for each of these targets. Rounding can leave one below 0."""
        if self.dense:
            return np.asarray(np.matmul(prepared, self._right[targets].T, out=out))
        products = (prepared @ self._right[targets].T).toarray()
        products += self._norms[targets]
        return np.asarray(np.add(products, squared_norms(prepared)[:, None], out=out))

    def repair(
        self, squared: Floats, prepared: Matrix, rows: Callable[[Ints], Matrix], targets: slice | Ints
    ) -> Floats:
        """Computes again, in place, those results of `between` that cancelled. `rows` gives unprepared ones.

        No one centre suits all the rows: two that are near each other and far from it lose their distance.
        """
        bars = self.bars(prepared)
        # One bar for all is the quicker test.
        if not squared.size or not (doubtful := squared < bars.max()).any():
            return squared
        if np.count_nonzero(doubtful) > 4 * len(squared):
            np.less(squared, bars[:, None], out=doubtful)
            self._repair_groups(squared, doubtful, rows, self._numbers[targets])
        down, across = np.divmod(np.flatnonzero(doubtful), squared.shape[1])
        pairs = np.flatnonzero(squared[down, across] < bars[down])
        for some in (pairs[tile] for tile in tiles(len(pairs), _TILE // 4 // self._width)):
            gaps = rows(down[some]) - self._targets[self._numbers[targets][across[some]]]
            squared[down[some], across[some]] = squared_norms(gaps)
        return squared

    def _repair_groups(
        self, squared: Floats, doubtful: Mask, rows: Callable[[Ints], Matrix], numbers: Ints
    ) -> None:
        """Each large group gets a product of its own, around one of its targets, and is then no longer doubtful."""
        anchors, counts = doubtful.argmax(axis=1), np.count_nonzero(doubtful, axis=1)
        for anchor in np.flatnonzero(np.bincount(anchors, counts) * (self._width + 16) > 1 << 16):
            down = np.flatnonzero((anchors == anchor) & (counts > 0))
            across = np.flatnonzero(doubtful[down].any(axis=0))
            centre = self._targets[numbers[[anchor]]]
            block = np.ix_(down, across)
            near = SquaredDistances(_less(self._targets[numbers[across]], centre), precise=True)
            moved = near.prepare(_less(rows(down), centre))
            squared[block] = again = near.between(moved, slice(None))
            doubtful[block] = again < near.bars(moved)[:, None]

    def bars(self, prepared: Matrix) -> Floats:
        """For each row, the results below which too few digits are left."""
        norms = prepared[:, -2] if self.dense else squared_norms(prepared)
        return np.asarray(_CANCELLED[np.dtype(self.dtype)] * norms)

    def _augmented(self, matrix: Floats, right: bool) -> Floats:
        width = matrix.shape[1]
        result = np.empty((len(matrix), width + 2), self.dtype)
        exact = np.result_type(matrix, self.dtype)
        norm_column, one_column = (width + 1, width) if right else (width, width + 1)
        order: Any = "F" if width < 10 else "K"  # NumPy's inner loop should be a long one

        def fill(tile: slice) -> None:
            body = result[tile, :width]
            np.subtract(matrix[tile], self._centre, out=body, dtype=exact, casting="same_kind", order=order)
            result[tile, norm_column] = np.einsum("ij,ij->i", body, body, order=order)
            result[tile, one_column] = 1
            if right:
                np.multiply(body, -2, out=body, order=order)

        with np.errstate(over="ignore", invalid="ignore"):
            pmap(fill, tiles(len(matrix), _TILE // width))
        return result

    def _resolves(self, targets: Floats, scale: float | None) -> bool:
        """Whether the distances that matter stand well above the rounding."""
        norms = self._right[:, -1]
        if self.size < 2 or not 1e-20 < norms.max() < 1e20:
            return False
        if scale is not None:
            return bool(norms.max() < 1e3 * scale**2)
        sample = np.linspace(0, self.size - 1, min(self.size, _SAMPLE)).astype(np.int64)
        distances = self.between(self.prepare(targets[sample]), slice(None))
        distances[np.arange(len(sample)), sample] = np.inf
        return bool(np.mean(distances.min(axis=1) >= 1e-3 * norms[sample]) > 0.7)


def _less(rows: Matrix, row: Matrix) -> Matrix:
    """Sparse matrices do not broadcast."""
    return rows - row.astype(np.float64)[np.zeros(rows.shape[0], np.int64)]
