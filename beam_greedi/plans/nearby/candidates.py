"""Which of a cell's rows can be picked: all of them, or where picks are few, its own first greedy picks."""

import functools
import math

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows, by_group, places_within, take
from beam_greedi.graph.thinning import QUERY_WEIGHT
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.further_terms import bonuses
from beam_greedi.plans.nearby.plan import CLASS_CANDIDATES, NearbyPlan
from beam_greedi.plans.shared_graph import EVALUATION_ROWS, HUBS, cell_costs, hubs_first
from beam_greedi.solvers.compiled import compiled_greedy, dense_graph
from beam_greedi.space.metrics import Metric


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
    if job.target or job.problem.selective or plan.graph.central_share < 1:
        # The candidates do not show how many rows are to be served here.
        share = weights.sum() / job.evaluation_rows
    if shares := constraint.class_shares:
        share = shares.rates(rows).sum() / plan.k
    wanted = max(HUBS, math.ceil(plan.graph.candidates * share))
    if plan.graph.candidates == plan.graph.rows or wanted >= len(rows):
        return hubs_first(terms.exemplar, unit, rows, served, kept)
    if not weights.any():
        return np.arange(wanted)
    costs, paid, weights = cell_costs(terms.exemplar, unit, rows, served, kept, EVALUATION_ROWS)
    greedy = functools.partial(compiled_greedy, dense_graph(costs), paid, weights)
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


def _first_of_each(classes: Ints, rates: Floats) -> Ints:
    """The first few rows of each class, however rare it is. They are more where it must get many picks."""
    owed = np.bincount(classes, rates)[classes]
    early = np.flatnonzero(places_within(classes) < np.maximum(CLASS_CANDIDATES, 3 * owed))
    return early[np.argsort(classes[early], kind="stable")]
