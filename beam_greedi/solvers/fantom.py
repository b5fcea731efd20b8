"""FANTOM (Mirzasoleiman, Badanidiyuru and Karbasi 2016), for any objective, a p-system and d knapsacks."""

from collections.abc import Callable
from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.rows import Floats, Ints
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance
from beam_greedi.solvers.density_threshold import DensityThreshold
from beam_greedi.solvers.repeated_greedy import repeated_greedy


@dataclass(frozen=True)
class Fantom(DensityThreshold):
    """The search over density thresholds, with repeated greedy in place of greedy."""

    name = "fantom"

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        if not objective.nonnegative or constraint.p is None:
            return None
        return Guarantee(self._share(constraint) / (1 + self.epsilon), in_expectation=True)

    def _share(self, constraint: Constraint) -> float:
        p = constraint.p or 1
        return p / ((p + 1) * (2 * p + 2 * constraint.d + 1))

    def _attempt(self, instance: Instance, priority: Callable[[Floats, Ints], Floats]) -> Oracle:
        return repeated_greedy(instance, priority)
