"""Greedy on one of the tree's leaves in a compiled loop, for plain exemplars among many rows."""

import numpy as np

from beam_greedi.data.rows import Rows, take
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.plans.nearby.candidates import rough_costs
from beam_greedi.problem import Picks, Problem
from beam_greedi.solvers.compiled import dense_greedy
from beam_greedi.space.edges import narrowed, unit_for


def solve_leaf(problem: Problem, rows: Rows) -> Picks:
    """The costs are rough, which does no harm: the merge looks at these picks again."""
    exemplar, count = problem.objective, len(rows)
    assert isinstance(exemplar, ExemplarClustering)
    metric = exemplar.serving(matrix := exemplar.matrix(rows))
    costs, phantom = rough_costs(metric, matrix), exemplar.phantom_costs(metric, matrix)
    unit = unit_for(highest := float(costs.max()))
    paid, nothing = narrowed(np.minimum(phantom, highest), unit), np.zeros(count)
    most, weights = problem.constraint.most or count, np.ones(count, np.float32)
    picks = dense_greedy(narrowed(costs, unit), paid, weights, nothing, nothing + 1, most, np.inf)
    losses = np.minimum.accumulate(np.vstack([phantom, costs[picks]])).mean(axis=1)
    return Picks(take(rows, picks), -np.diff(losses), count * len(picks))
