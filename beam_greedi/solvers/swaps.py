"""Swap search: improving a solution one exchange at a time, under any constraint."""

import numpy as np

from beam_greedi.data.ranking import best_first, top
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.solvers.base import Instance
from beam_greedi.solvers.greedy import greedy

_TRIES = 8  # rows that a black box is asked about for one vacancy
_TOLERANCE = 1e-5  # of a pick's worth, or of the loss where that is less: a smaller gain may be rounding


def swap_search(instance: Instance, start: Oracle, visits: int) -> Oracle:
    """Takes each pick out in turn and puts the best feasible row in its place. Never returns a worse set.

    An equal row wins over the one it replaces, because counts such as coverage have wide plateaus with
    better sets on their far side. The search ends after so many `visits`, or when it has stopped gaining.
    """
    state = greedy(instance, oracle=start.holding(start.picks))
    free = np.ones(state.size, bool)
    idle = 0
    while visits > 0:
        free[:] = True
        free[state.picks] = False
        before = set(state.picks)
        value = state.merit
        for pick in state.picks[:visits]:
            merit = state.merit
            worth = state.remove(pick)
            margin = _TOLERANCE * min(abs(worth), abs(merit)) + 1e-14 * abs(worth)
            rows = np.flatnonzero(free)
            owed = instance.limits.wanted(state.picks, np.array([pick]))[0]
            rows = rows[instance.limits.wanted(state.picks, rows)] if owed else rows
            row = _replacement(instance, state, rows, worth, margin)
            if row is None and (worth > 0 or instance.fills or owed):
                row = pick
            free[pick] = True
            if row is not None:
                state.add(row)
                free[row] = False
        visits -= len(before)
        greedy(instance, oracle=state)  # cheaper rows may have left room
        idle = 0 if state.merit > value + 1e-12 * abs(value) else idle + 1
        if set(state.picks) == before or idle == 4:
            break
    sign = 1 if instance.fills else -1
    return state if (state.merit, sign * len(state.picks)) > (start.merit, sign * len(start.picks)) else start


def _replacement(
    instance: Instance, state: Oracle, rows: np.ndarray, worth: float, margin: float
) -> int | None:
    if not instance.constraint.only_cardinality:
        rows = rows[instance.limits.allowed(state.picks, rows)]
    gains = state.gains(rows)
    good = (gains > worth + margin) | ((gains == worth) & (worth > 0))
    if not instance.fills:
        good &= gains > 0
    places = instance.random.permutation(np.flatnonzero(good))
    places = places[top(gains[places], _TRIES)]
    for row in rows[places[best_first(gains[places])]].tolist():
        if instance.limits.accepts(state.picks, row):
            return int(row)
    return None
