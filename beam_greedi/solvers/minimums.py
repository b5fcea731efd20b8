"""Meeting minimum quotas where a solver alone would not: beside other constraints, or where gains turn negative."""

from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.cost_benefit import by_density
from beam_greedi.solvers.greedy import greedy

# Rows are ranked by gain / price to one of these powers: first the picks that are owed, and then the others.
_OWED_POWERS = (0, 1, 8)
_POWERS = (0, 0.5, 1)


@dataclass(frozen=True)
class MeetingMinimums(Solver):
    """Where the `solver` falls short, the picks that are owed come first."""

    solver: Solver

    @property
    def name(self) -> str:
        return self.solver.name

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        return None

    def solve(self, instance: Instance) -> Oracle:
        state = self.solver.solve(instance)
        limits = instance.limits
        if not limits.wanted(state.picks, np.setdiff1d(instance.affordable(), state.picks)).any():
            return state
        if limits.costs() is None:
            return best_of([state, greedy(instance, oracle=_owed(instance, 0))], limits)
        starts = [_owed(instance, power) for power in _OWED_POWERS]
        completed = (
            by_density(instance, power, start.holding(start.picks)) for start in starts for power in _POWERS
        )
        return best_of([state, *completed], limits)


def _owed(instance: Instance, power: float) -> Oracle:
    state = instance.oracle.holding()
    limits = instance.limits
    rows = np.arange(state.size)
    costs = limits.costs()
    penalties = np.zeros(len(rows)) if costs is None else power * np.log(np.maximum(costs, 1e-12))
    while len(rows := rows[limits.wanted(state.picks, rows) & limits.allowed(state.picks, rows)]):
        gains = state.gains(rows)
        best = int((np.log(np.maximum(gains, 1e-300)) - penalties[rows] if power else gains).argmax())
        if limits.accepts(state.picks, rows[best]):
            state.add(rows[best])
        rows = np.delete(rows, best)
    return state
