"""The oracle protocol: an objective's gains on one block of rows."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from beam_greedi.data.ranking import top
from beam_greedi.data.rows import Floats, Ints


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

    @property
    def merit(self) -> float:
        """The value less any constant, which could drown the difference between two sets in rounding."""
        return self.value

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


class SumOracle(Oracle):
    def __init__(self, oracles: list[Oracle], weights: Sequence[float], size: int) -> None:
        self._terms = [(weight, oracle) for weight, oracle in zip(weights, oracles, strict=True) if weight]
        self.eager = all(oracle.eager for oracle in oracles)
        super().__init__(size)

    @property
    def merit(self) -> float:
        return sum(weight * oracle.merit for weight, oracle in self._terms)

    def _clear(self) -> None:
        self._terms = [(weight, oracle.holding()) for weight, oracle in self._terms]

    def _gains(self, indices: Ints) -> Floats:
        return sum((weight * oracle.gains(indices) for weight, oracle in self._terms), np.zeros(len(indices)))

    def _add(self, index: int) -> float:
        return sum(weight * oracle.add(index) for weight, oracle in self._terms)

    def _remove(self, index: int, place: int) -> float:
        return sum(weight * oracle.remove(index) for weight, oracle in self._terms)
