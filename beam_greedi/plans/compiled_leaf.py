"""Greedy on one of the tree's leaves in a compiled loop, for plain exemplars among many rows."""

import numpy as np

from beam_greedi.data.rows import Rows, take
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Picks, Problem
from beam_greedi.solvers.compiled import compiled_greedy, dense_graph
from beam_greedi.space.edges import narrowed, unit_for
from beam_greedi.space.searcher import Searcher


def solve_leaf(problem: Problem, rows: Rows) -> Picks:
    """The costs are rough, which does no harm: the merge looks at these picks again."""
    exemplar = problem.objective
    assert isinstance(exemplar, ExemplarClustering)
    metric = exemplar.serving(matrix := exemplar.matrix(rows))
    costs = Searcher(metric).estimates(matrix)
    phantom = exemplar.phantom_costs(metric, matrix)
    unit = unit_for(highest := float(costs.max()))
    paid = narrowed(np.minimum(phantom, highest), unit)
    weights = np.ones(len(rows), np.float32)
    picks = compiled_greedy(
        dense_graph(narrowed(costs, unit)), paid, weights, problem.constraint.most or len(rows)
    )
    losses = np.minimum.accumulate(np.vstack([phantom, costs[picks]])).mean(axis=1)
    return Picks(take(rows, picks), -np.diff(losses), len(rows) * len(picks))
