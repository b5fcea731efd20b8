"""Which of a cell's rows can be picked: all of them, or where picks are few, its own first greedy picks."""

import math

import numpy as np

from beam_greedi.constraints.per import per_in
from beam_greedi.data.rows import Floats, Ints, Rows, by_group, take
from beam_greedi.data.vectors import Matrix
from beam_greedi.graph.thinning import QUERY_COLUMN, QUERY_WEIGHT
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.limits import Room, bonuses
from beam_greedi.plans.nearby.plan import CLASS_CANDIDATES, NearbyPlan
from beam_greedi.solvers.compiled import dense_greedy
from beam_greedi.space.edges import narrowed
from beam_greedi.space.metrics import Metric

FAR = f"{QUERY_COLUMN}far"  # a row's cost if no pick is near
HUBS = 16  # of a cell: its first greedy picks
EVALUATION_ROWS = 512  # of a cell, on which its candidates are chosen


def choose_candidates(
    job: Job[NearbyPlan], unit: float, typical: float, rows: Rows, served: Rows, kept: Metric | None
) -> Ints:
    """Those of a cell's `rows` that can be picked, its own greedy picks first.

    `typical` is a row's usual cost among k picks.
    """
    per = per_in(job.problem.constraint)
    if per is None or per.classes is None:
        return _choose(job, unit, typical, rows, served, kept)
    theirs, chosen = dict(by_group(per.classes.of(served))), []
    for number, own in by_group(per.classes.of(rows)):
        few = len(own) <= HUBS
        chosen.append(
            own
            if few
            else own[_choose(job, unit, typical, take(rows, own), take(served, theirs[number]), kept)]
        )
    places = np.concatenate([np.arange(len(each)) for each in chosen])
    return np.concatenate(chosen)[np.argsort(places, kind="stable")]


def rough_costs(metric: Metric, matrix: Matrix, checked: bool = True) -> Floats:
    """Good enough to choose candidates by: the first look, unless it is `checked` and cannot tell the rows apart."""
    quick = metric.quick()
    costs = quick.costs(prepared := quick.prepare(matrix), slice(None))
    if checked and np.count_nonzero(costs < quick.resolution(prepared)[:, None]) > 8 * len(costs):
        return metric.costs(metric.prepare(matrix), slice(None))
    return costs


def _choose(
    job: Job[NearbyPlan], unit: float, typical: float, rows: Rows, served: Rows, kept: Metric | None
) -> Ints:
    plan, terms = job.plan, terms_of(job.problem)
    weights = served[QUERY_WEIGHT].to_numpy().astype(np.float64)
    share = weights.sum() / job.evaluation_rows if job.target else len(rows) / plan.rows
    if (per := per_in(job.problem.constraint)) and (rates := per.rates(rows)) is not None:
        share = rates.sum() / plan.k
    wanted = max(HUBS, math.ceil(plan.graph.candidates * share))
    everyone = plan.graph.candidates == plan.rows or wanted >= len(rows)
    if not weights.any():
        return np.arange(len(rows) if everyone else wanted)
    # The rows farthest from the rest count one by one, and the first of the others stand for them all.
    counted = np.flatnonzero(weights)
    limit = EVALUATION_ROWS // 2 if everyone else EVALUATION_ROWS
    if len(counted) > 2 * limit:
        far = served[FAR].to_numpy()[counted]
        oddness = np.abs(far - np.median(far))
        if terms.exemplar.row_weights:
            oddness = (oddness + np.median(far)) * weights[counted]
        odd = np.argsort(-oddness, kind="stable")[: limit // 2]
        usual = np.delete(counted, odd)
        weights[usual] *= weights[usual].sum() / weights[usual[:limit]].sum()
        counted = np.concatenate([counted[odd], usual[:limit]])
    own = terms.exemplar.matrix(rows)
    matrix = own[counted] if served is rows else terms.exemplar.matrix(take(served, counted))
    costs = rough_costs(terms.exemplar.serving(own), matrix, checked=not everyone)
    costs = np.ascontiguousarray(narrowed(costs, unit).T)
    paid = costs.max(axis=0)
    if kept:
        paid = np.minimum(paid, narrowed(kept.costs(kept.prepare(matrix), slice(None)).min(axis=1), unit))
    weights, nothing = weights[counted].astype(np.float32), np.zeros(len(rows))
    if everyone:
        hubs = dense_greedy(costs, paid, weights, nothing, nothing + 1, HUBS, np.inf)
        return np.concatenate([hubs, np.delete(np.arange(len(rows)), hubs)])
    # Beyond its share, a cell offers whatever gains nearly as much as a pick will: far rows, mostly.
    bar = max(typical / unit * job.evaluation_rows / plan.k / 4, 1e-6 * float(paid.max()))
    chosen = [dense_greedy(costs, paid.copy(), weights, nothing, nothing + 1, wanted, bar)]
    room = Room(job.problem.constraint, rows)
    bonus = bonuses(job, unit, rows[:0], rows)
    if terms.rest or len(room.funds):
        chosen.append(dense_greedy(costs, paid, weights, bonus, room.divisors(0.9, plan.k), wanted, np.inf))
    central = np.argsort(costs @ weights - bonus, kind="stable")
    for classes, rates in zip(
        room.classes[central].T, room.rates(rows), strict=True
    ):  # rare classes count too
        order = np.argsort(classes, kind="stable")
        place = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
        owed = np.bincount(classes, rates[central])[classes[order]]
        chosen.append(central[order[place < np.maximum(CLASS_CANDIDATES, 3 * owed)]])
    found = np.concatenate(chosen)
    return found[np.sort(np.unique(found, return_index=True)[1])]
