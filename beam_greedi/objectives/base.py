"""The objective protocol: a set function, and the oracle that answers for it on one block of rows."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from beam_greedi.errors import Fault, InputError
from beam_greedi.extent import Extent
from beam_greedi.ranking import top
from beam_greedi.rows import Floats, Ints, Rows, own_names


class Oracle(ABC):
    """An objective bound to `size` candidates, holding the set picked so far.

    A subclass writes `_clear`, `_gains` and `_add`, and calls this constructor last.
    """

    eager = False  # whether a gain is only a look-up, so that putting it off saves nothing

    def __init__(self, size: int) -> None:
        self.size = size
        self._evaluations = [0]  # shared with every oracle that `holding` makes
        self._restart()

    @abstractmethod
    def _clear(self) -> None:
        """Sets up the state of the empty set, in new arrays: the old ones may belong to another oracle."""

    @abstractmethod
    def _gains(self, indices: Ints) -> Floats: ...

    @abstractmethod
    def _add(self, index: int) -> float:
        """Updates the state and returns the gain. `picks` does not hold the index yet."""

    def _remove(self, index: int, place: int) -> float:
        """Updates the state and returns the value lost. The index has just left this `place` of `picks`."""
        rest = self.holding(self.picks)
        lost = self.value - rest.value
        vars(self).update(vars(rest), value=self.value)
        return lost

    def _restart(self) -> None:
        self.picks: list[int] = []
        self.value = 0.0
        self._history: list[float] | None = []  # the gains of the picks, until one is removed
        self._clear()

    @property
    def evaluations(self) -> int:
        return self._evaluations[0]

    def gains(self, indices: Ints) -> Floats:
        """What each of these candidates, none of them picked, would add."""
        self._evaluations[0] += len(indices)
        return self._gains(indices) if len(indices) else np.zeros(0)

    def add(self, index: int) -> float:
        gain = float(self._add(index))
        self.picks.append(int(index))
        self.value += gain
        if self._history is not None:
            self._history.append(gain)
        return gain

    def remove(self, index: int) -> float:
        place = self.picks.index(index)
        del self.picks[place]
        lost = float(self._remove(index, place))
        self.value, self._history = self.value - lost, None
        return lost

    def challengers(self, indices: Ints, count: int) -> Ints:
        """About `count` of these candidates, those most likely to be better than one of the picks."""
        # A row that could replace a pick gains much once that pick is gone, so halves are left out in turn.
        oracles = (self, self.holding(self.picks[::2]), self.holding(self.picks[1::2]))
        return np.unique([indices[top(oracle.gains(indices), math.ceil(count / 3))] for oracle in oracles])

    def holding(self, picks: Iterable[int] = ()) -> Self:
        """Another oracle on the same rows, with just these picks."""
        other = copy.copy(self)
        other._restart()
        for index in picks:
            other.add(index)
        return other

    def gains_in_order(self) -> Floats:
        """What each pick adds to those before it."""
        if self._history is None:
            return self.holding(self.picks).gains_in_order()
        return np.array(self._history, np.float64)


@dataclass(frozen=True)
class Review:
    """How a solution fares on one block of `count` rows."""

    count: int
    gains: Floats  # of the picks, in order
    loss: float | None = None
    nearest: Ints | None = None  # for clustering: the pick that serves each row,
    costs: Floats | None = None  # and at what cost


class Objective(ABC):
    """A submodular function of a set of rows, zero on the empty set. Objectives add, and scale by a number.

    A subclass needs only `bind`. Before that, a run calls `resolve` and `faults` on each block, adds up
    each block's `survey`, and calls `fit`.
    """

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def monotone(self) -> bool:
        """Whether no gain is ever negative."""
        return False

    @property
    def nonnegative(self) -> bool:
        """Whether no set has a negative value. No guarantee holds otherwise."""
        return True

    @property
    def fills(self) -> bool:
        """Whether a solver goes on picking when no gain is positive."""
        return self.monotone

    @property
    def decomposable(self) -> bool:
        """Whether the value is a mean over evaluation rows, rather than a matter of the picks alone."""
        return False

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The columns that it reads; None for all of them."""
        return None

    @property
    def parts(self) -> tuple["Objective", ...]:
        """The terms, if it is a sum."""
        return (self,)

    def leaf_rows(self, k: int) -> int | None:
        """How many rows to solve at once when picking k. None where time and memory are linear in the rows."""
        return None

    @property
    def largest_k(self) -> int | None:
        """The most picks that one worker can merge, where something other than their bytes limits that."""
        return None

    def gain_cost(self, picks: int) -> float:
        """Roughly how many operations one gain takes beside so many picks, not counting evaluation rows."""
        return 1.0

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> "Objective":
        """With its columns and their widths settled from some rows. Other options use the `taken` columns."""
        return self

    def for_target(self) -> "Objective":
        """The part that reads evaluation rows, and so checks and surveys those of another data set."""
        if not self.decomposable:
            raise InputError(
                f"a target needs an objective that represents rows, such as exemplar, not {self.name}"
            )
        return self

    def faults(self, rows: Rows) -> list[Fault]:
        return []

    def project(self, rows: Rows) -> dict[str, Any]:
        """The columns that must travel with sound rows for all that follows."""
        return {
            name: rows[name] for name in (own_names(rows.schema) if self.columns is None else self.columns)
        }

    def survey(self, rows: Rows) -> list[Extent | None]:
        """What `fit` must know about this block: one entry for each term of a sum."""
        return [None]

    def fit(self, survey: Sequence[Extent | None]) -> "Objective":
        """With the parameters that depend on the data settled, given the sum of all blocks' surveys."""
        return self

    @abstractmethod
    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        """An oracle over `candidates`. A decomposable objective averages over `evaluation`, or over them."""

    def review(self, picks: Rows, rows: Rows) -> Review:
        if not len(picks):
            return Review(len(rows), np.zeros(0))
        return Review(len(rows), self.bind(picks, rows).holding(range(len(picks))).gains_in_order())

    def parameters(self) -> dict[str, Any]:
        """What a reader of the result must know to compute the value again."""
        return {}

    def __add__(self, other: "Objective") -> "Objective":
        from beam_greedi.objectives.weighted_sum import WeightedSum

        return WeightedSum.of(self, other) if isinstance(other, Objective) else NotImplemented

    def __mul__(self, weight: float) -> "Objective":
        from beam_greedi.objectives.weighted_sum import WeightedSum

        return WeightedSum.of(self, weight=weight)

    __rmul__ = __mul__


def as_objective(objective: Objective | Callable[[list[dict[str, Any]]], float]) -> Objective:
    from beam_greedi.objectives.set_function import SetFunction

    if isinstance(objective, Objective):
        return objective
    if callable(objective) and not isinstance(objective, type):
        return SetFunction(objective)
    raise InputError(f"expected an objective or a function of a list of rows, not {objective!r}")
