"""Which of a cell's rows can be picked: all of them, or where picks are few, its own first greedy picks."""

import functools
import math

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows, by_group, take
from beam_greedi.graph.thinning import QUERY_COLUMN, QUERY_WEIGHT
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.further_terms import bonuses
from beam_greedi.plans.nearby.plan import CLASS_CANDIDATES, NearbyPlan
from beam_greedi.solvers.compiled import compiled_greedy, dense_graph
from beam_greedi.space.edges import narrowed
from beam_greedi.space.metrics import Metric
from beam_greedi.space.searcher import Searcher

FAR = f"{QUERY_COLUMN}far"  # a row's cost if no pick is near
HUBS = 16  # of a cell: its first greedy picks
EVALUATION_ROWS = 512  # of a cell, on which its candidates are chosen


def choose_candidates(
    job: Job[NearbyPlan], unit: float, typical: float, rows: Rows, served: Rows, kept: Metric | None
) -> Ints:
    """Those of a cell's `rows` that can be picked, its own greedy picks first.

    `typical` is a row's usual cost among k picks.
    """
    if (shares := job.problem.constraint.class_shares) is None:
        return _choose(job, unit, typical, rows, served, kept)
    theirs = dict(by_group(shares.classes.of(served)))
    chosen = []
    for number, own in by_group(shares.classes.of(rows)):
        if len(own) > HUBS:
            own_served = take(served, theirs.get(number, []))
            own = own[_choose(job, unit, typical, take(rows, own), own_served, kept)]
        chosen.append(own)
    places = np.concatenate([np.arange(len(each)) for each in chosen])
    return np.concatenate(chosen)[np.argsort(places, kind="stable")]


def _choose(
    job: Job[NearbyPlan], unit: float, typical: float, rows: Rows, served: Rows, kept: Metric | None
) -> Ints:
    plan = job.plan
    terms = terms_of(job.problem)
    constraint = job.problem.constraint
    weights = served[QUERY_WEIGHT].to_numpy().astype(np.float64)
    share = len(rows) / plan.rows
    if job.target or job.problem.selective:  # the rows to be served lie elsewhere than the candidates
        share = weights.sum() / job.evaluation_rows
    if shares := constraint.class_shares:
        share = shares.rates(rows).sum() / plan.k
    wanted = max(HUBS, math.ceil(plan.graph.candidates * share))
    everyone = plan.graph.candidates == plan.graph.rows or wanted >= len(rows)
    if not weights.any():
        return np.arange(len(rows) if everyone else wanted)
    counted = _evaluation_rows(job, served, weights, EVALUATION_ROWS // 2 if everyone else EVALUATION_ROWS)
    own = terms.exemplar.matrix(rows)
    matrix = own[counted] if served is rows else terms.exemplar.matrix(take(served, counted))
    costs = Searcher(terms.exemplar.serving(own)).estimates(matrix)
    costs = np.ascontiguousarray(narrowed(costs, unit).T)
    paid = costs.max(axis=0)
    if kept:
        paid = np.minimum(paid, narrowed(kept.costs(kept.prepare(matrix), slice(None)).min(axis=1), unit))
    weights = weights[counted].astype(np.float32)
    greedy = functools.partial(compiled_greedy, dense_graph(costs), paid, weights)
    if everyone:
        hubs = greedy(HUBS)
        return np.concatenate([hubs, np.delete(np.arange(len(rows)), hubs)])
    # Beyond its share, a cell offers whatever gains nearly as much as a pick will: far rows, mostly.
    bar = max(typical / unit * job.evaluation_rows / plan.k / 4, 1e-6 * float(paid.max()))
    chosen = [greedy(len(rows), least=wanted, bar=bar)]
    bonus = bonuses(job, unit, rows[:0], rows)
    limits = constraint.as_arrays(rows)
    if terms.rest or constraint.d:
        chosen.append(greedy(wanted, bonus=bonus, divisors=limits.divisors(0.9, plan.k)))
    if constraint.d:  # the last of a budget buys only the cheapest rows
        chosen.append(np.argsort(limits.divisors(1, plan.k), kind="stable")[: wanted // 4])
    central = np.argsort(costs @ weights - bonus, kind="stable")
    for part in constraint.parts:
        for classes in part.as_arrays(rows).classes.T:
            chosen.append(central[_first_of_each(classes[central], part.required_rates(rows)[central])])
    found = np.concatenate(chosen)
    return found[np.sort(np.unique(found, return_index=True)[1])]


def _evaluation_rows(job: Job[NearbyPlan], served: Rows, weights: Floats, limit: int) -> Ints:
    """The most unusual rows, and about `limit` others, whose `weights` are raised to stand for the rest."""
    counted = np.flatnonzero(weights)
    if len(counted) <= 2 * limit:
        return counted
    far = served[FAR].to_numpy()[counted]
    oddness = np.abs(far - np.median(far))
    if terms_of(job.problem).exemplar.row_weights:
        oddness = (oddness + np.median(far)) * weights[counted]
    odd = np.argsort(-oddness, kind="stable")[: limit // 2]
    usual = np.delete(counted, odd)
    weights[usual] *= weights[usual].sum() / weights[usual[:limit]].sum()
    return np.concatenate([counted[odd], usual[:limit]])


def _first_of_each(classes: Ints, rates: Floats) -> Ints:
    """The first few rows of each class, however rare it is. They are more where it must get many picks."""
    order = np.argsort(classes, kind="stable")
    place = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    owed = np.bincount(classes, rates)[classes[order]]
    return np.asarray(order[place < np.maximum(CLASS_CANDIDATES, 3 * owed)])
