"""Stochastic greedy for rows that come in random order: each of k batches gives its best row.

So every row is looked at once, where independent draws would miss some and repeat others. In expectation, 1 − 1/e of
the optimum's rows have a batch each, and a batch's best row gains at least what theirs would: hence half of that.
"""

import math
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver


@dataclass(frozen=True)
class BatchGreedy(Solver):
    """For k alone and an objective that fills it. Where some batches have no row that can join, it goes round again."""

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        return Guarantee((1 - 1 / math.e) / 2, in_expectation=True) if objective.monotone else None

    def solve(self, instance: Instance) -> Oracle:
        state = instance.oracle.holding()
        k = instance.constraint.most or 1
        left = np.ones(state.size, bool)
        while left.any():
            for batch in np.array_split(rows := np.flatnonzero(left), min(k, len(rows))):
                gains = state.gains(batch)
                left[batch] = gains > -np.inf  # gains never rise again
                if left[best := batch[gains.argmax()]]:
                    state.add(best)
                    left[best] = False
                if len(state.picks) == k:
                    return state
        return state
