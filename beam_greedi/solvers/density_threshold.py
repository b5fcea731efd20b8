"""Greedy above a density threshold (Badanidiyuru and Vondrák 2014), for a p-system and d knapsacks.

With budgets scaled to 1, greedy takes only rows whose gain / cost is at least ρ. If a row ever fails to
fit, then it or the set before it is worth ρ/2. If none does, the set is worth (OPT − dρ) / (p + 1).
The two meet at ρ = 2 · OPT / (p + 2d + 1), and OPT is guessed on a geometric grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.rows import Floats, Ints
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.cost_benefit import by_density
from beam_greedi.solvers.greedy import greedy


@dataclass(frozen=True)
class DensityThreshold(Solver):
    """Starts from the best of greedy by gain / costʳ for r in `powers`, and tries only guesses that matter."""

    epsilon: float = 0.1
    powers: tuple[float, ...] = (1,)

    name = "density-threshold"

    def __post_init__(self) -> None:
        if not 0 < self.epsilon <= 1:
            raise InputError(f"epsilon must lie above 0 and be at most 1, not {self.epsilon}")

    def choose(self, objective: Objective, constraint: Constraint) -> Solver:
        return self._require(constraint.d > 0, "a budget")

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        if not objective.monotone or constraint.p is None:
            return None
        return Guarantee(self._share(constraint) / (1 + self.epsilon))

    def _share(self, constraint: Constraint) -> float:
        """The share of the optimum that the right guess reaches."""
        return 1 / ((constraint.p or 1) + 2 * constraint.d + 1)

    def _attempt(self, instance: Instance, priority: Callable[[Floats, Ints], Floats]) -> Oracle:
        return greedy(instance, priority=priority)

    def solve(self, instance: Instance) -> Oracle:
        costs = instance.limits.costs()
        share = self._share(instance.constraint)
        assert costs is not None
        # Greedy by gain begins with the best single row, which so takes part.
        best = best_of(by_density(instance, power) for power in (0, *self.powers))
        ceiling = _upper_bound(instance, instance.oracle.holding())
        if instance.objective.monotone:
            ceiling = min(ceiling, _upper_bound(instance, best))
        guess = ceiling / (1 + self.epsilon)
        while 0 < best.value < share * guess:  # otherwise the best set already has what this guess promises

            def dense_enough(gains: Floats, indices: Ints, density: float = 2 * share * guess) -> Floats:
                return np.where(gains >= density * costs[indices], gains, -np.inf)

            best = best_of([best, greedy(instance, oracle=self._attempt(instance, dense_enough))])
            guess /= 1 + self.epsilon
        return best


def _upper_bound(instance: Instance, state: Oracle) -> float:
    """On the optimum: the state's value, and the most that a feasible set's separate gains could add to that."""
    rows = np.setdiff1d(instance.affordable(), state.picks)
    gains = np.zeros(state.size)
    gains[rows] = np.maximum(state.gains(rows), 0)
    return state.value + float(instance.limits.pack(gains) @ gains)
