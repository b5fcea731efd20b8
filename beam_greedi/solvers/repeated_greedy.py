"""Repeated greedy (Gupta, Roth, Schoenebeck and Talwar 2010), for any objective under a p-system."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.data.rows import Floats, Ints
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver, best_of
from beam_greedi.solvers.greedy import greedy


@dataclass(frozen=True)
class RepeatedGreedy(Solver):
    """p + 1 times: greedy, then double greedy inside its result, then those rows are set aside."""

    name = "repeated-greedy"

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        p = constraint.p
        if not objective.nonnegative or p is None or constraint.d:
            return None
        return Guarantee(p / ((p + 1) * (2 * p + 1)), in_expectation=True)

    def solve(self, instance: Instance) -> Oracle:
        return repeated_greedy(instance)


def repeated_greedy(instance: Instance, priority: Callable[[Floats, Ints], Floats] | None = None) -> Oracle:
    rows: Ints = np.arange(instance.oracle.size)
    found = []
    for _ in range((instance.constraint.p or 1) + 1):
        whole = greedy(instance, rows, priority)
        found += [whole, _double_greedy(whole, instance.random)]
        rows = rows[~np.isin(rows, whole.picks)]
    if instance.fills:  # a smaller set must not win by leaving out rows of negative gain
        found = [greedy(instance, oracle=state) for state in found]
    return best_of(found)


def _double_greedy(whole: Oracle, random: np.random.Generator) -> Oracle:
    """Half the value of the best subset, in expectation (Buchbinder, Feldman, Naor and Schwartz 2012)."""
    growing = whole.holding()
    shrinking = whole.holding(whole.picks)
    for row in whole.picks:
        gain = max(growing.add(row), 0)
        relief = max(-shrinking.remove(row), 0)
        if random.random() * (gain + relief) <= gain:
            shrinking.add(row)
        else:
            growing.remove(row)
    return growing
