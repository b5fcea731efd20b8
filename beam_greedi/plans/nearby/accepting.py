"""The end of a round: one step takes the best of all partitions' bundles of offers that the constraint allows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.flow import Group
from beam_greedi.data.joining import joined_fields
from beam_greedi.data.ranking import best_first, top
from beam_greedi.data.rows import Floats, Ints, Rows, concat, take
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import RegionCounts
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.objectives.oracle import SumOracle
from beam_greedi.objectives.score import ScoreOracle
from beam_greedi.plans.bundles import Bundles, Verdict
from beam_greedi.plans.limits import Charged, admitted, fitting
from beam_greedi.plans.messages import passed_on, take_all, take_one
from beam_greedi.plans.nearby.further_terms import further_oracle, is_modular
from beam_greedi.plans.nearby.offering import NEW, OLD, BundledOffers, Swapped
from beam_greedi.plans.nearby.plan import ROUNDS, NearbyPlan
from beam_greedi.plans.nearby.standing import Standing
from beam_greedi.solvers.base import Instance, fills
from beam_greedi.solvers.greedy import greedy


def nothing_chosen(
    counts: RegionCounts, job: Job[NearbyPlan], index: Index
) -> Iterator[tuple[int, Standing]]:
    rows = job.plan.rows
    if job.problem.kept_whole:
        rows += len(job.problem.kept_from(inside=False) or ())
    if counts.nodes.sum() != rows and not job.problem.selective and job.plan.graph.central_share == 1:
        raise RuntimeError(f"{job.plan.rows} usable rows were read, but {counts.nodes.sum()} were solved")
    first_round = len(ROUNDS) - job.plan.pick_rounds
    yield from Standing(counts.partition_bounds(job.plan.graph), index.unit, first_round).for_all_partitions()


def accept(group: Group[Any], job: Job[NearbyPlan]) -> Iterator[tuple[int, Any]]:
    """One group has the `Standing`, and the partitions' `BundledOffers` or `Swapped` picks."""
    number, parts = group
    standing = take_one(parts, Standing)
    offers = sorted(take_all(parts, BundledOffers), key=lambda part: part.partition)
    swapped = sorted(take_all(parts, Swapped), key=lambda part: part.partition)
    yield from passed_on(number, parts)
    if standing is None:
        return
    if swapped:
        standing = _with_swaps(job, standing, swapped)
    elif offers:
        standing = _with_offers(job, standing, offers)
    yield from replace(standing, round=standing.round + 1).for_all_partitions()


def _with_swaps(job: Job[NearbyPlan], standing: Standing, parts: list[Swapped]) -> Standing:
    """The black boxes accept or refuse all the swaps together."""
    constraint = job.problem.constraint
    picks = concat(part.picks for part in parts) if constraint.black_boxes else None
    allowed = all(part.feasible(picks) for part in constraint.black_boxes)
    if allowed:
        charged = Charged.total(constraint, [part.charged for part in parts])
        standing = replace(standing, charged=charged, picks=picks)
    taken = np.zeros((len(parts), 2), np.int64)
    taken[:, NEW if allowed else OLD] = 1
    return replace(standing, verdict=Verdict.of({part.partition: 2 for part in parts}, taken.ravel()))


def _with_offers(job: Job[NearbyPlan], standing: Standing, parts: list[BundledOffers]) -> Standing:
    constraint = job.problem.constraint
    # The partitions know what the last round's picks have cost, where this step knew only a bound.
    earlier = Charged.total(constraint, [part.charged for part in parts])
    standing = replace(standing, charged=earlier)
    bundles = Bundles.joined([part.bundles for part in parts])
    if not len(bundles.counts):
        return standing
    savings, gains = joined_fields(parts, savings=float, gains=float)
    picks = bundles.rows[:0] if standing.picks is None else standing.picks
    limits = standing.limits(constraint, bundles.rows).with_prices(bundles.prices / bundles.counts[:, None])
    price_weight = _price_weight(job, standing, limits, bundles.counts, gains)
    divisors = limits.divisors(price_weight, standing.places_left(job))
    ranked = _ranked(job, standing, picks, bundles.rows, savings, gains, divisors)
    count = _paced_count(job, standing, bundles, ranked, limits)
    taken = admitted(constraint, picks, bundles, bundles.in_order(ranked), limits, count)
    accepted = ranked[taken[ranked] > 0]

    if job.plan.in_one_step:
        turns = np.zeros(len(taken))
        turns[accepted] = np.arange(len(accepted))
        standing = replace(standing, picks=concat([picks, take(bundles.rows, accepted)]), turns=turns)
    return replace(
        standing,
        charged=Charged.total(constraint, [earlier, Charged.for_bundles(constraint, bundles, taken)]),
        price_weight=(price_weight + float(np.mean([part.price_weight for part in parts]))) / 2,
        verdict=Verdict.of({part.partition: len(part.gains) for part in parts}, taken),
        class_firsts=_class_firsts(job, earlier, bundles, accepted),
    )


def _class_firsts(job: Job[NearbyPlan], earlier: Charged, bundles: Bundles, accepted: Ints) -> Ints:
    """Under shares per class, the accepted bundles that give a class its first pick."""
    if (shares := job.problem.constraint.class_shares) is None:
        return accepted[:0]
    classes, firsts = np.unique(shares.classes.of(bundles.rows)[accepted], return_index=True)
    return np.asarray(accepted[firsts[~np.isin(classes, shares.classes.of(earlier.rows))]])


def _price_weight(
    job: Job[NearbyPlan], standing: Standing, limits: LimitArrays, counts: Ints, gains: Floats
) -> float:
    """The least at which the best offers spend no more than their part of the budgets."""
    if not len(limits.funds):
        return 0.0
    wanted, left = standing.wanted(job), standing.places_left(job)
    if job.plan.places is None:
        return 1.0
    prices = limits.relative_prices(left)
    low, high = 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        priorities = gains / limits.divisors(middle, left)
        best = top(priorities, wanted)
        if counts[best].sum() > wanted:
            best = best[best_first(priorities[best])]
        taken = np.diff(np.minimum(np.cumsum(counts[best]), wanted), prepend=0)
        if np.average(prices[best], axis=0, weights=taken).max() > 1:
            low = middle
        else:
            high = middle
    return high if low else 0.0


def _ranked(
    job: Job[NearbyPlan],
    standing: Standing,
    picks: Rows,
    rows: Rows,
    savings: Floats,
    gains: Floats,
    divisors: Floats,
) -> Ints:
    """The bundles that are worth having, the best first. Only the last round fills up with those of no gain."""
    problem = job.problem
    filling = fills(problem.objective, problem.constraint) and (standing.last or gains.min() < 0)
    floor = -np.inf if filling else 0
    order = best_first(gains / divisors)
    order = order[gains[order] > floor]
    if is_modular(terms_of(problem).rest):
        return order

    def priority(gains: Floats, indices: Ints) -> Floats:
        return np.where(gains > floor, gains / divisors[indices], -np.inf)

    oracle = SumOracle(
        [ScoreOracle(savings), further_oracle(job, standing.unit, picks, rows)], [1, 1], len(rows)
    )
    count = Cardinality(standing.wanted(job) * (1 if problem.constraint.only_cardinality else 3))
    instance = Instance(problem.objective, count, oracle, count.bind(rows), np.random.default_rng(0))
    best = np.array(greedy(instance, np.sort(order), priority).picks, np.int64)
    return np.append(best, order[~np.isin(order, best)]) if filling else best


def _paced_count(
    job: Job[NearbyPlan], standing: Standing, bundles: Bundles, ranked: Ints, limits: LimitArrays
) -> int:
    """How many picks this round adds. It spends only its part of a budget."""
    count = standing.wanted(job)
    if standing.last or not len(limits.funds):
        return count
    done = ROUNDS[standing.round - 1] if standing.round else 0
    part = (ROUNDS[standing.round] - done) / (1 - done)
    taken = fitting(bundles, bundles.in_order(ranked), limits, count)[ranked]
    spent = np.cumsum(limits.relative_prices(1)[ranked] * taken[:, None], axis=0).max(axis=1)
    within = np.interp(part, np.append(0, spent), np.append(0, np.cumsum(taken)))
    return min(int(taken.sum()), 1 + int(within))
