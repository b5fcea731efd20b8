"""Stochastic greedy (Mirzasoleiman, Badanidiyuru, Karbasi, Vondrák and Krause 2015)."""

import math
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver


@dataclass(frozen=True)
class StochasticGreedy(Solver):
    """Each step adds the best of (n/k) ln(1/ε) random rows, so the work does not grow with k."""

    epsilon: float = 0.05

    name = "stochastic-greedy"

    def __post_init__(self) -> None:
        if not 0 < self.epsilon < 1 - 1 / math.e:
            raise InputError(f"epsilon must lie between 0 and 1 - 1/e, not {self.epsilon}")

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        return self._require(constraint.only_cardinality, "k as the only constraint")

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        return Guarantee(1 - 1 / math.e - self.epsilon, in_expectation=True) if objective.monotone else None

    def solve(self, instance: Instance) -> Oracle:
        state = instance.oracle.holding()
        k = instance.constraint.most or 1
        floor = -np.inf if instance.objective.fills else 0
        rows = np.arange(state.size)
        left = state.size
        batch = math.ceil(state.size / k * math.log(1 / self.epsilon))
        while left and len(state.picks) < k:
            places = np.sort(instance.random.choice(left, min(batch, left), replace=False, shuffle=False))
            gains = state.gains(rows[places])
            best = int(gains.argmax())
            if gains[best] > floor:
                state.add(rows[places[best]])
            for place in [places[best]] if gains[best] > floor else places[::-1]:  # gains never rise again
                left -= 1
                rows[place] = rows[left]
        return state
