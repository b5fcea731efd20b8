"""Cost-benefit greedy, for knapsacks."""

import math
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.rows import Floats, Ints
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.greedy import greedy


@dataclass(frozen=True)
class CostBenefit(Solver):
    """The best of greedy by gain / costʳ, for each r in `powers`. Rows that do not fit are skipped."""

    powers: tuple[float, ...] = (0, 1)

    name = "cost-benefit"

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        return self._require(constraint.d > 0, "a budget")

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        lone = (constraint.p, constraint.d) == (0, 1) and {0, 1} <= set(self.powers)
        return Guarantee(1 - 1 / math.sqrt(math.e)) if objective.monotone and lone else None

    def solve(self, instance: Instance) -> Oracle:
        return best_of(by_density(instance, power) for power in self.powers)


def by_density(instance: Instance, power: float = 1, oracle: Oracle | None = None) -> Oracle:
    costs = instance.limits.costs()
    assert costs is not None
    divisors = np.maximum(costs, 1e-100) ** power  # free rows come first, in the order of their gains

    def density(gains: Floats, indices: Ints) -> Floats:
        return gains / divisors[indices]

    return greedy(instance, priority=density, oracle=oracle)
