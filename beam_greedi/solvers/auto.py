"""Choosing a solver from the objective and the constraint."""

from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.cost_benefit import CostBenefit
from beam_greedi.solvers.density_threshold import DensityThreshold
from beam_greedi.solvers.fantom import Fantom
from beam_greedi.solvers.greedy import Greedy
from beam_greedi.solvers.random_greedy import RandomGreedy
from beam_greedi.solvers.repeated_greedy import RepeatedGreedy

# Where a budget shares the work with other limits, a cost counts for less than its full weight.
_POWERS = (0.3, 0.6, 1)


@dataclass(frozen=True)
class Auto(Solver):
    """The solver with the best guarantee. Plain greedy always takes part."""

    name = "auto"

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        if objective.monotone or not objective.nonnegative:
            if not constraint.d:
                return Greedy()
            lone = (constraint.p, constraint.d) == (0, 1)
            unprovable = constraint.p is None or not objective.monotone
            return CostBenefit((0, *_POWERS)) if lone or unprovable else DensityThreshold(powers=_POWERS)
        if constraint.d:
            return Fantom(powers=_POWERS)
        return _WithGreedy(RandomGreedy()) if constraint.only_cardinality else RepeatedGreedy()

    def solve(self, instance: Instance) -> Oracle:
        return self.choose(instance.objective, instance.constraint).solve(instance)


@dataclass(frozen=True)
class _WithGreedy(Solver):
    other: Solver

    @property
    def name(self) -> str:
        return f"{self.other.name} + {Greedy.name}"

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        return self.other.guarantee(objective, constraint)

    def solve(self, instance: Instance) -> Oracle:
        return best_of([Greedy().solve(instance), self.other.solve(instance)])
