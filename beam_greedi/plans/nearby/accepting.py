"""The end of a round: one step takes the best of all groups' offers that the constraint allows."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from beam_greedi.constraints.black_box import Hereditary
from beam_greedi.constraints.distance import MinDistance
from beam_greedi.data.ranking import best_first, top
from beam_greedi.data.rows import Floats, Ints, Rows, concat, take
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import RegionCounts
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.limits import Room, bonuses, is_modular, rest_oracle, scale_of, tests_of
from beam_greedi.plans.nearby.plan import ROUNDS, NearbyPlan
from beam_greedi.plans.nearby.rounds import Chosen, Offers, wanted
from beam_greedi.runtime.threads import tiles
from beam_greedi.solvers.base import fills
from beam_greedi.solvers.compiled import first_fit, lazy_greedy, savings_of


def nothing_chosen(counts: RegionCounts, job: Job[NearbyPlan], index: Index) -> Iterator[Chosen]:
    if counts.nodes.sum() != job.plan.rows + len(job.problem.kept_from(inside=False) or ()):
        raise RuntimeError(f"{job.plan.rows} usable rows were read, but {counts.nodes.sum()} were solved")
    none = np.zeros(0, np.int64)
    yield Chosen(counts.partition_bounds(job.plan.graph), index.unit, none, None, none)


def accept(gathered: tuple[int, list[Any]], job: Job[NearbyPlan]) -> Iterator[Chosen]:
    """Gets the picks so far, and the groups' `Offers` or `Swaps`."""
    (chosen,) = (part for part in gathered[1] if isinstance(part, Chosen))
    parts = [part for part in gathered[1] if part is not chosen]
    following = replace(chosen, round=chosen.round + 1)
    if not parts:
        yield following
        return
    parts = sorted(parts, key=lambda part: part.group)
    nodes, rows = _joined(parts, "nodes"), concat(part.rows for part in parts)
    picks = rows[:0] if chosen.rows is None else chosen.rows
    order = np.arange(len(picks))
    if chosen.swapping:  # a new pick takes the rank of the old
        ordered, old = np.argsort(chosen.nodes), _joined(parts, "old")
        order[ordered[np.searchsorted(chosen.nodes, old, sorter=ordered)]] = len(picks) + np.arange(len(old))
    elif len(rows):
        room, left = (
            Room(job.problem.constraint, rows, picks, last=chosen.last),
            max(1, job.plan.k - len(picks)),
        )
        bonus = bonuses(job, chosen.unit, picks, rows)
        thrift = _thrift(job, room, _joined(parts, "savings") + bonus, wanted(job, chosen), left)
        divisors = room.divisors(thrift, left)
        savings = _merged_savings(job, parts, bonus, divisors, room)
        ranked = _ranked(job, chosen, picks, rows, savings, savings + bonus, divisors)
        accepted, refused = _admitted(job, chosen, picks, rows, ranked, room)
        order = np.concatenate([order, len(picks) + accepted])
        thrift = (thrift + float(np.mean([part.thrift for part in parts]))) / 2
        following = replace(following, refused=np.append(chosen.refused, nodes[refused]), thrift=thrift)
    yield replace(
        following, nodes=np.append(chosen.nodes, nodes)[order], rows=take(concat([picks, rows]), order)
    )


def _joined(parts: list[Any], name: str) -> Any:
    return np.concatenate([getattr(part, name) for part in parts])


def _merged_savings(
    job: Job[NearbyPlan], parts: list[Offers], bonus: Floats, divisors: Floats, room: Room
) -> Floats:
    """What each offer saves in a greedy run on them all, in which a shared row counts once."""
    numbers, rows = np.unique(_joined(parts, "shared_rows"), return_inverse=True)
    offsets, savings = np.concatenate([[0], np.cumsum(_joined(parts, "lengths"))]), _joined(parts, "unshared")
    graph = offsets, rows.astype(np.uint32), -_joined(parts, "shared_savings")
    paid, weights = np.zeros(len(numbers), np.float32), np.ones(len(numbers), np.float32)
    limits = room.no_limits() if tests_of(job.problem.constraint) else room.limits()
    everyone = np.arange(len(savings))
    order = lazy_greedy(graph, paid, weights, everyone, savings + bonus, divisors, limits, len(savings))
    savings[order] += savings_of(graph, paid, weights, order)
    return np.asarray(savings)


def _thrift(job: Job[NearbyPlan], room: Room, gains: Floats, count: int, left: int) -> float:
    """The least at which the best offers spend no more than their part of the budgets."""
    if not len(room.funds) or job.problem.constraint.most is None or not count:
        return float(len(room.funds) > 0)
    low, high, spending = 0.0, 1.0, room.spending(left)
    for _ in range(12):
        middle = (low + high) / 2
        pace = spending[top(gains / room.divisors(middle, left), count)].mean(axis=0).max()
        low, high = (middle, high) if pace > 1 else (low, middle)
    return high if low else 0.0


def _ranked(
    job: Job[NearbyPlan],
    chosen: Chosen,
    picks: Rows,
    rows: Rows,
    savings: Floats,
    gains: Floats,
    divisors: Floats,
) -> Ints:
    """The offers that are worth having, the best first. Only the last round fills up with those of no gain."""
    problem, filling = job.problem, fills(job.problem.objective, job.problem.constraint)
    floor = -np.inf if filling and (chosen.last or gains.min() < 0) else 0
    order = best_first(gains / divisors)
    order = order[gains[order] > floor]
    if is_modular(terms_of(problem).rest):
        return order
    (oracle, first), scale = rest_oracle(job, picks, rows), scale_of(job, chosen.unit)
    heap = [(-gains[at] / divisors[at], at) for at in order.tolist()]
    ranked: list[int] = []
    count = wanted(job, chosen) * (1 if problem.constraint.only_cardinality else 3)
    while heap and len(ranked) < count:
        _, at = heapq.heappop(heap)
        gain = savings[at] + scale * oracle.gains(np.array([first + at]))[0]
        if gain > floor and heap and -gain / divisors[at] > heap[0][0]:
            heapq.heappush(heap, (-gain / divisors[at], at))
        elif gain > floor:
            oracle.add(first + at)
            ranked.append(at)
    return np.array(ranked + [at for _, at in sorted(heap) if floor], np.int64)


def _admitted(
    job: Job[NearbyPlan], chosen: Chosen, picks: Rows, rows: Rows, ranked: Ints, room: Room
) -> tuple[Ints, Ints]:
    """The offers that fit, in order, and those that a black box refused.

    By heredity a black box can be asked about many at once, so the batches grow until it refuses one.
    """
    tests, count = tests_of(job.problem.constraint), wanted(job, chosen)
    if len(room.funds) and not chosen.last:  # a round spends only its part of a budget
        done = ROUNDS[chosen.round - 1] if chosen.round else 0
        spent = np.cumsum(room.spending(1)[ranked[places := first_fit(ranked, room.limits(), count)]], axis=0)
        count = min(
            len(places), 1 + int((spent.max(axis=1) < (ROUNDS[chosen.round] - done) / (1 - done)).sum())
        )
    if not tests:
        return ranked[first_fit(ranked, room.limits(), count)], ranked[:0]
    if len(tests) == 1 and isinstance(tests[0], MinDistance):
        return _spaced(tests[0], picks, rows, ranked, room, count)
    both, held = concat([picks, rows]), list(range(len(picks)))
    bound, growth = (
        [part.bind(both) for part in tests],
        1 + all(isinstance(part, Hereditary) for part in tests),
    )
    refused, size = [], 1
    while len(ranked) and (most := min(size, len(picks) + count - len(held))):
        limits = room.classes, room.places.copy(), room.prices, room.funds.copy(), room.spares
        places = first_fit(ranked, limits, most)
        batch = (len(picks) + ranked[places]).tolist()
        if not batch:
            break
        if all(each.fits(held + batch[:-1], batch[-1]) for each in bound):
            held, size, room.places, room.funds = held + batch, most * growth, limits[1], limits[3]
        elif len(batch) > 1:
            size = len(batch) // 2
            continue
        else:
            refused.append(batch[0] - len(picks))
        ranked = ranked[places[-1] + 1 :]
    return np.array(held[len(picks) :], np.int64) - len(picks), np.array(refused, np.int64)


def _spaced(
    spacing: MinDistance, picks: Rows, rows: Rows, ranked: Ints, room: Room, count: int
) -> tuple[Ints, Ints]:
    """`_admitted` under a least distance, with many offers against all the picks in one product."""
    held, refused, limits = [picks], [], room.limits()
    accepted: list[int] = []
    for offers in (ranked[tile] for tile in tiles(len(ranked), 2048)):
        if len(accepted) >= count:
            break
        some, before = take(rows, offers), len(accepted)
        balls, out = spacing.ball.around(some), spacing.barred(some)
        for earlier in (part[tile] for part in held for tile in tiles(len(part), 1 << 14)):
            out |= spacing.ball.around(earlier).hold(balls.centres)
        close = balls.pairs(balls.centres, slice(None))[0]
        for at, offer in enumerate(offers.tolist()):
            if out[at]:
                refused.append(offer)
            elif len(accepted) < count and len(first_fit(offers[at : at + 1], limits, 1)):
                accepted.append(offer)
                out |= close[:, at]
        held.append(take(rows, accepted[before:]))
    return np.array(accepted, np.int64), np.array(refused, np.int64)
