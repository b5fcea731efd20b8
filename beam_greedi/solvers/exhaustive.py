"""Trying every feasible set, which makes GreeDi the paper's Algorithm 1."""

from collections.abc import Iterator
from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Guarantee, Instance, Solver

MOST_SETS = 1_000_000


@dataclass(frozen=True)
class Exhaustive(Solver):
    """The optimum, for tiny problems. An objective that fills takes only sets to which nothing can be added."""

    name = "exhaustive"

    def guarantee(self, objective: Objective, constraint: Constraint) -> Guarantee | None:
        return Guarantee(1.0) if objective.nonnegative else None

    def solve(self, instance: Instance) -> Oracle:
        fills = instance.fills
        best, record = [], None
        for state in feasible_sets(instance, self.name, MOST_SETS):
            if (record is None or state.merit > record) and (
                not _extensible(instance, state) if fills else all_add_value(state)
            ):
                best, record = list(state.picks), state.merit
        return instance.oracle.holding(best)


def all_add_value(state: Oracle) -> bool:
    return bool((state.gains_in_order() > 0).all())


def _extensible(instance: Instance, state: Oracle) -> bool:
    return any(instance.limits.fits(state.picks, row) for row in _joiners(instance, state, 0))


def _joiners(instance: Instance, state: Oracle, start: int) -> list[int]:
    rows = instance.affordable()
    rows = rows[(rows >= start) & instance.limits.allowed(state.picks, rows)]
    rows = rows[[row not in state.picks for row in rows]] if len(rows) else rows
    return list(rows[state.gains(rows) > -float("inf")].tolist())


def feasible_sets(instance: Instance, solver: str, limit: int, size: int | None = None) -> Iterator[Oracle]:
    """One oracle that holds in turn each feasible set of up to `size` rows. Refuses more than `limit` sets."""
    state = instance.oracle.holding()
    seen = 0

    def visit(start: int) -> Iterator[Oracle]:
        nonlocal seen
        seen += 1
        # Every subset of a feasible set is feasible, so a large one proves that there are too many.
        if seen > limit or 2 ** len(state.picks) > limit:
            raise InputError(f"the solver {solver} would try over {limit:,} sets: use the solver auto")
        yield state
        if len(state.picks) != size:
            for row in _joiners(instance, state, start):
                if instance.limits.accepts(state.picks, row):
                    state.add(row)
                    yield from visit(row + 1)
                    state.remove(row)

    return visit(0)
