"""A concave function of the picks' summed features, which must not be negative.

f(S) = Σ over features j of φ(Σ over e in S of x_ej)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.errors import Fault, InputError, unknown
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.runtime.threads import pmap, tiles

CONCAVE = {"sqrt": np.sqrt, "log": np.log1p}


@dataclass(frozen=True, kw_only=True)
class FeatureBased(VectorObjective):
    """Picks rows that bring much of many features. `concave` is `sqrt`, or `log` for log(1 + x)."""

    concave: str = "sqrt"

    name = "feature-based"
    monotone = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.concave not in CONCAVE:
            raise unknown("concave function", self.concave, CONCAVE)
        if self.normalize not in ("none", "unit"):
            raise InputError(f"{self.normalize} makes features negative, which feature-based cannot take")

    def leaf_rows(self, k: int) -> int:
        return max(1 << 16, 4 * k)

    def gain_cost(self, picks: int) -> float:
        return 100.0 * min(self.width, 1024)

    def faults(self, rows: Rows, signed: bool = False) -> list[Fault]:
        return super().faults(rows, signed=False)

    def parameters(self) -> dict[str, Any]:
        return {**super().parameters(), "concave": self.concave}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        return _FeatureOracle(self.matrix(candidates), CONCAVE[self.concave])


class _FeatureOracle(Oracle):
    def __init__(self, matrix: Matrix, concave: Any) -> None:
        self._matrix, self._concave = matrix, concave
        super().__init__(matrix.shape[0])

    def _clear(self) -> None:
        self._sums = np.zeros(self._matrix.shape[1])

    def _gains(self, indices: Ints) -> Floats:
        if not isinstance(self._matrix, np.ndarray):
            rows = self._matrix[indices]
            before = self._sums[rows.indices]
            rows.data = self._concave(before + rows.data) - self._concave(before)
            return np.asarray(rows.sum(axis=1)).ravel()
        now = self._concave(self._sums)

        def gains(tile: slice) -> Floats:
            after = self._matrix[indices[tile]] + self._sums
            return np.asarray(
                np.einsum("ij->i", np.subtract(self._concave(after, out=after), now, out=after))
            )

        return np.concatenate(pmap(gains, tiles(len(indices), (1 << 17) // len(now))))

    def _add(self, index: int) -> float:
        return self._shift(index, 1)

    def _remove(self, index: int, place: int) -> float:
        return -self._shift(index, -1)

    def _shift(self, index: int, sign: int) -> float:
        if isinstance(self._matrix, np.ndarray):
            features, values = slice(None), self._matrix[index]
        else:
            stored = slice(*self._matrix.indptr[index : index + 2])
            features, values = self._matrix.indices[stored], self._matrix.data[stored]
        before = self._sums[features]
        after = before + sign * values
        after[after < 1e-13 * before] = 0  # the root would magnify what rounding leaves behind
        change = (self._concave(after) - self._concave(before)).sum()
        self._sums[features] = after
        return float(change)
