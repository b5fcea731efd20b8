"""RandomGreedy (Buchbinder, Feldman, Naor and Schwartz 2014), for objectives that are not monotone."""

import math
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.ranking import top
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver


@dataclass(frozen=True)
class RandomGreedy(Solver):
    """k times, adds a random one of the k best rows. Dummies of no gain make up k, and use up their step."""

    name = "random-greedy"

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        return self._require(constraint.only_cardinality, "k as the only constraint")

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        if not objective.nonnegative:
            return None
        return Guarantee(1 - 1 / math.e if objective.monotone else 1 / math.e, in_expectation=True)

    def solve(self, instance: Instance) -> Oracle:
        state = instance.oracle.holding()
        fills = instance.objective.fills
        rows = np.arange(state.size)
        k = min(instance.constraint.most or 0, state.size)
        for _ in range(k):
            gains = state.gains(rows)
            useful = gains > (-np.inf if fills else 0)
            rows, gains = rows[useful], gains[useful]
            best = top(gains, k)
            if not len(best):
                break
            draw = instance.random.integers(len(best) if fills else k)
            if draw < len(best):
                state.add(rows[best[draw]])
                rows = np.delete(rows, best[draw])
        return state
