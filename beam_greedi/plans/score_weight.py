"""Choosing the weight of a score, so that the score and the rest of the objective both matter.

Each side has a lift: how much better than a random row its own k best picks are, on average. The weight puts the two
lifts on one scale, so it follows the score's unit and ignores its offset. The score's lift comes from the census.
The objective states its own, or else greedy measures it on a sample.
"""

import math
from dataclasses import replace

import numpy as np

from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.keys import lowest_keys
from beam_greedi.data.rows import KEY, POSITION, Rows, as_array, take
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.checking import for_target, keyed
from beam_greedi.objectives.base import Objective, WeightedSum
from beam_greedi.objectives.graph_cut import NODE, on_graph, split_cut
from beam_greedi.objectives.per_class import PerClassClustering
from beam_greedi.objectives.score import Score
from beam_greedi.plans.expecting import expected_of
from beam_greedi.problem import Problem
from beam_greedi.solvers import Greedy

_BALANCE = 0.7  # the score's lift as a share of the objective's. Below 1, the objective keeps most of its own
_TRIAL_ROWS = 2048
_TRIAL_PICKS = 128  # or more, where the run picks a larger share of its rows
_SMALLER = 4  # the factor between the two sizes of trial
_DRAWS = 8  # random subsets in a trial


def with_score_weights(problem: Problem, census: Census, target: Census | None) -> Problem:
    """The fitted problem with a number for each automatic weight. A forecast leaves them open."""
    if not problem.objective.needs_sample or census.counts is None:
        return problem
    assert census.sample is not None
    return _balanced(problem, census, lowest_keys(census.sample, _TRIAL_ROWS), _sample_of(target))


def with_score_weights_in_memory(problem: Problem, rows: Rows, target: Rows | None) -> Problem:
    """The same where there is no census yet. The rows are numbered, and have no keys."""
    if not problem.objective.needs_sample:
        return problem
    census = keyed(rows, np.arange(len(rows)), problem)[1]
    theirs = (
        None if target is None else keyed(target, np.arange(len(target)), for_target(problem), target=True)[1]
    )

    def as_given(given: Rows, sampled: Census) -> Rows:
        assert sampled.sample is not None
        return take(given, lowest_keys(sampled.sample, _TRIAL_ROWS)[POSITION].to_numpy())

    return _balanced(problem, census, as_given(rows, census), theirs and as_given(target, theirs))


def _sample_of(census: Census | None) -> Rows | None:
    return None if census is None or census.sample is None else lowest_keys(census.sample, _TRIAL_ROWS)


def _balanced(problem: Problem, census: Census, sample: Rows, target: Rows | None) -> Problem:
    k = expected_of(problem.constraint, census).picks or math.ceil(census.rows / 10)
    whole = WeightedSum.of(problem.objective)
    others = [pair for pair in zip(whole.terms, whole.weights, strict=True) if not pair[0].needs_sample]
    lift = 0.0
    for term, weight in others:
        if isinstance(term, Score):
            lift += weight * term.factor * census.scores[term.column].lead_of_best(k)
        elif (stated := term.lift_per_pick(k, census.rows)) is not None:
            lift += weight * stated
        else:
            lift += weight * _measured(replace(problem, objective=term), k, census.rows, sample, target)

    def settled(term: Objective) -> Objective:
        if not (isinstance(term, Score) and term.needs_sample):
            return term
        lead = census.scores[term.column].lead_of_best(min(k, math.ceil(census.rows / 2)))
        weight = _BALANCE * lift / lead if lift > 0 and lead > 0 else 1
        return term.with_chosen_weight(float(f"{weight:.2g}"))  # short enough to be given again

    if not isinstance(problem.objective, WeightedSum):
        return replace(problem, objective=settled(problem.objective))
    return replace(problem, objective=replace(whole, terms=tuple(map(settled, whole.terms))))


def _measured(problem: Problem, k: int, rows: int, sample: Rows, target: Rows | None) -> float:
    """The lift per pick in a small copy of the problem. A yet smaller copy tells how that changes with the size."""
    # A class that the sample misses would drown the rest.
    if isinstance(problem.objective, PerClassClustering):
        problem = replace(problem, objective=problem.objective.across_classes)
    held = k + problem.kept_count
    scale = min(1, max(len(sample) / rows, _TRIAL_PICKS / held))
    lift = _trial(problem, k, scale, sample, target)
    if scale == 1 or len(sample) == rows or len(sample) < 16 * _SMALLER or lift <= 0:
        return lift
    parts = [take(sample, np.arange(first, len(sample), _SMALLER)) for first in range(_SMALLER)]
    smaller = np.mean([_trial(problem, k, scale / _SMALLER, part, target) for part in parts])
    growth = np.clip(math.log(lift / smaller, _SMALLER), -3, 0.5) if smaller > 0 else 0
    return float(lift * scale**-growth)


def _trial(problem: Problem, k: int, scale: float, sample: Rows, target: Rows | None) -> float:
    """By how much greedy's picks beat random ones, for each pick. The picks and the kept rows are scaled alike."""
    if split_cut(problem.objective)[0]:
        problem, sample = _with_own_graph(problem, sample)
    if (kept := problem.kept) is not None:
        sample_only = problem.without_kept(sample)
        count = math.ceil(scale * len(kept))
        some = lowest_keys(kept, count) if KEY in kept.schema.names else _spread(kept, count)
        problem, candidates = replace(problem, kept=some), sample_only
    else:
        candidates = sample
    count = min(max(1, round(scale * k)), len(candidates) // 2)
    if not count:
        return 0.0
    problem = replace(problem, constraint=Cardinality(count), selective=False)
    instance = problem.instance(candidates, candidates if target is None else target)
    best = Greedy().solve(instance)
    if not best.picks:
        return 0.0
    draws = [instance.random.permutation(len(candidates))[: len(best.picks)] for _ in range(_DRAWS)]
    chance = np.median([instance.oracle.holding(draw).merit for draw in draws])
    return max(0.0, float(best.merit - chance)) / len(best.picks)


def _spread(rows: Rows, count: int) -> Rows:
    return take(rows, np.arange(count) * len(rows) // count)


def _with_own_graph(problem: Problem, sample: Rows) -> tuple[Problem, Rows]:
    """A graph cut on the neighbour graph of the sample alone, with nothing kept."""
    import scipy.sparse

    cut = split_cut(problem.objective)[0]
    assert cut is not None
    points = cut.space.matrix(sample)
    metric = cut.space.serving(points)
    cosines = 1 - metric.costs(metric.prepare(points), slice(None)).astype(np.float64)
    np.fill_diagonal(cosines, 0)
    near = np.zeros(cosines.shape, bool)
    np.put_along_axis(near, np.argsort(-cosines, kind="stable")[:, : cut.neighbours], True, axis=1)
    similarities = scipy.sparse.csr_array(np.where(near | near.T, cosines.clip(0), 0))
    numbered = sample.append_column(NODE, as_array(np.arange(len(sample))))
    return replace(problem, objective=on_graph(cut, similarities), kept=None), numbered
