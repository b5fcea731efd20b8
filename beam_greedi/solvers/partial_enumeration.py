"""Partial enumeration (Sviridenko 2004), for one knapsack and few candidates."""

import math
from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.cost_benefit import by_density
from beam_greedi.solvers.exhaustive import all_add_value, feasible_sets

MOST_CANDIDATES = 100


@dataclass(frozen=True)
class PartialEnumeration(Solver):
    """Completes every feasible set of up to three rows by gain / cost, and keeps the best."""

    name = "partial-enumeration"

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        return self._require(constraint.d > 0, "a budget")

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        lone = (constraint.p, constraint.d) == (0, 1)
        return Guarantee(1 - 1 / math.e) if objective.monotone and lone else None

    def solve(self, instance: Instance) -> Oracle:
        if (count := len(instance.affordable())) > MOST_CANDIDATES:
            raise InputError(
                f"the solver {self.name} takes at most {MOST_CANDIDATES} rows at a time, not {count}: "
                "use the solver auto"
            )
        seeds = feasible_sets(instance, self.name, MOST_CANDIDATES**3, size=3)
        starts = (seed.holding(seed.picks) for seed in seeds)
        return best_of(
            by_density(instance, oracle=start) for start in starts if instance.fills or all_add_value(start)
        )
