"""Improving a solution on one worker, among candidates that it can hold."""

import math
from dataclasses import replace

import numpy as np

from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.rows import Ints, Rows, take
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.problem import Problem
from beam_greedi.solvers import Instance
from beam_greedi.solvers.greedy import greedy
from beam_greedi.solvers.swaps import swap_search

_WORK = 4e8  # operations that any swap search may spend: a tenth or two of a second
_MOST_SWEEPS = 30


def polish(
    problem: Problem,
    instance: Instance,
    start: Oracle,
    candidates: Rows,
    evaluation: Rows | None,
    solved: float = math.inf,
) -> Ints:
    """Runs a swap search, and gives the picks' indices in greedy order, so that every prefix is good too.

    The effort is counted in operations, never in seconds, and stays small beside that of having `solved`
    so many rows.
    """
    objective, k = problem.objective, max(len(start.picks), 1)
    each = objective.gain_cost(k) * (1 if instance.oracle.eager else k) + 20 * k
    if objective.decomposable:  # then two sweeps cost less than the matrix that they read
        each, solved = each + 8 * len(candidates if evaluation is None else evaluation), math.inf
    sweeps = max(_WORK / (len(candidates) * each + 1e5 * k), min(2, solved / len(candidates) / 300))
    state = swap_search(instance, start, math.ceil(min(sweeps, _MOST_SWEEPS) * k))
    if set(state.picks) == set(start.picks):
        return np.array(start.picks, np.int64)
    picks = np.sort(np.array(state.picks, np.int64))
    if not len(picks):
        return picks
    alone = replace(problem, constraint=Cardinality(len(picks))).instance(take(candidates, picks), evaluation)
    order = greedy(alone).picks
    return picks[[*order, *np.setdiff1d(np.arange(len(picks)), order)]]
