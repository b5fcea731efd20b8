"""A user's own function of a list of rows, as a black box.

f(S) = function(S) − function([])
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Records, Rows
from beam_greedi.errors import InputError, calling, name_of
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle


@dataclass(frozen=True)
class SetFunction(Objective):
    """`function` takes a list of dicts. It is trusted to be submodular and not negative.

    Say that it is `monotone`, where it is, to have k filled and the result certified.
    """

    function: Callable[[list[dict[str, Any]]], float]
    monotone: bool = False

    @property
    def name(self) -> str:
        return name_of(self.function)

    def leaf_rows(self, k: int) -> int:
        return max(4096, 4 * k)

    def gain_cost(self, picks: int) -> float:
        return 1e5 * (picks + 1)

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        return _FunctionOracle(self, Records(candidates))


class _FunctionOracle(Oracle):
    def __init__(self, objective: SetFunction, records: Records) -> None:
        self._objective, self._records = objective, records
        self._empty = self._call([])
        super().__init__(len(records))

    def _clear(self) -> None:
        self._now = self._empty

    def _call(self, indices: list[int]) -> float:
        rows, what = self._records.at(indices), f"the objective {self._objective.name}"
        with calling(what if rows else f"{what}, given no rows,"):
            value = float(self._objective.function(rows))
        if not math.isfinite(value):
            raise InputError(f"{what} returned {value} for a set of {len(rows)} rows")
        return value

    def _gains(self, indices: Ints) -> Floats:
        return np.array([self._call([*self.picks, index]) - self._now for index in indices.tolist()])

    def _add(self, index: int) -> float:
        before, self._now = self._now, self._call([*self.picks, index])
        return self._now - before

    def _remove(self, index: int, place: int) -> float:
        before, self._now = self._now, self._call(self.picks)
        return before - self._now


def as_objective(objective: Objective | Callable[[list[dict[str, Any]]], float]) -> Objective:
    if isinstance(objective, Objective):
        return objective
    if callable(objective) and not isinstance(objective, type):
        return SetFunction(objective)
    raise InputError(f"expected an objective or a function of a list of rows, not {objective!r}")
