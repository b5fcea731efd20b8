"""A group's part in a round: greedy among its own candidates, knowing the picks of all earlier rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.joining import joined_fields
from beam_greedi.data.rows import KEY, Floats, Ints, Mask, Rows, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.limits import Room, bonuses, is_modular, tests_of
from beam_greedi.plans.nearby.lists import Lists
from beam_greedi.plans.nearby.plan import ROUNDS, NearbyPlan
from beam_greedi.plans.nearby.useful_edges import useful_edges
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers.compiled import lazy_greedy, savings_of, swap_search, transposed

SWEEPS = 3


@dataclass(frozen=True)
class Chosen:
    """The picks so far, in order."""

    bounds: Ints  # group g has the candidates from bounds[g] on
    unit: float
    nodes: Ints
    rows: Rows | None  # with the columns that choosing reads
    refused: Ints  # by a black box, and so for good
    round: int = 0
    thrift: float | None = None  # how much a price counts against a gain

    @property
    def swapping(self) -> bool:
        return self.round >= len(ROUNDS)

    @property
    def last(self) -> bool:
        """Whether no later round adds picks."""
        return self.round == len(ROUNDS) - 1


@dataclass(frozen=True)
class Useful:
    """The edges from one group's rows to another's candidates that can still lower a cost."""

    source: int
    edges: Ints
    lengths: Ints  # of each row's run of them
    paid: Floats
    weights: Floats
    shared: Ints  # a number for each row that other groups can serve too, and -1 for the rest


@dataclass(frozen=True)
class Turn:
    """What a group must know of the picks so far."""

    first: int  # the number of its first member
    rows: Rows
    free: Mask  # the members that may be picked
    own: Ints  # its picks
    room: Room
    bonus: Floats
    groups: int
    supply: int | None  # how many offers it makes; None in a round of swaps
    thrift: float
    left: int  # about how many picks are still to come


@dataclass(frozen=True)
class Offers:
    """A group's next greedy picks. What they save shared rows is listed row by row, lest it count twice."""

    group: int
    nodes: Ints
    rows: Rows
    savings: Floats  # each beyond the offers before it
    unshared: Floats  # the part of that which is not listed
    lengths: Ints  # of each offer's list
    shared_rows: Ints
    shared_savings: Floats
    thrift: float


@dataclass(frozen=True)
class Swaps:
    """Picks that replace `old` ones."""

    group: int
    nodes: Ints
    rows: Rows
    old: Ints


def _has_work(job: Job[NearbyPlan], chosen: Chosen) -> bool:
    return job.plan.swaps and len(chosen.nodes) > 0 if chosen.swapping else wanted(job, chosen) > 0


def send_edges(
    lists: Lists, job: Job[NearbyPlan], chosen: Chosen
) -> Iterator[tuple[int, Useful | Turn | Chosen]]:
    """Of a round's steps only this takes `chosen` from the side.

    Flink's optimizer walks every path through a graph, and each further reader would multiply those by each round.
    """
    if lists.members is not None and not chosen.bounds[lists.number]:
        yield lists.number, chosen  # which one group passes on to the end of the round
    if not _has_work(job, chosen):
        return
    if lists.members is not None:
        yield lists.number, _turn(job, chosen, int(chosen.bounds[lists.number]), lists.members)
    picked = np.zeros(chosen.bounds[-1] // 8 + 1, np.uint8)
    np.bitwise_or.at(picked, chosen.nodes >> 3, (1 << (chosen.nodes & 7)).astype(np.uint8))
    arrays = map(read_only, (lists.edges, lists.long_edges, lists.starts, picked, chosen.bounds))
    edges, runs, *ends = useful_edges(*arrays, chosen.swapping)
    served_by = np.bincount(runs[:, 0])
    for group, (some, run) in enumerate(zip(np.split(edges, ends[0]), np.split(runs, ends[1]), strict=True)):
        if len(some):
            rows, paid, lengths = run.T.copy()
            shared = np.where(served_by[rows] > 1, np.int64(lists.number) << 32 | rows, -1)
            yield (
                group,
                Useful(lists.number, some, lengths, paid.view(np.float32), lists.weights[rows], shared),
            )


def _turn(job: Job[NearbyPlan], chosen: Chosen, first: int, rows: Rows) -> Turn:
    problem, picks = job.problem, rows[:0] if chosen.rows is None else chosen.rows
    own, refused = (
        nodes[(nodes >= first) & (nodes < first + len(rows))] - first
        for nodes in (chosen.nodes, chosen.refused)
    )
    free = ~np.isin(rows[KEY].to_numpy(), [] if problem.kept is None else problem.kept[KEY].to_numpy())
    free[refused], free[own] = False, chosen.swapping
    room, left = (
        Room(problem.constraint, rows, picks, chosen.swapping, chosen.last),
        max(1, job.plan.k - len(picks)),
    )
    thrift = _first_thrift(job, room, left) if chosen.thrift is None else chosen.thrift
    supply = None if chosen.swapping else min(len(rows), _supply(job, chosen, rows))
    bonus = bonuses(job, chosen.unit, picks, rows)
    return Turn(first, rows, free, own, room, bonus, len(chosen.bounds) - 1, supply, thrift, left)


def offer(
    group: tuple[int, list[Any]], job: Job[NearbyPlan]
) -> Iterator[tuple[int, Offers | Swaps | Chosen]]:
    number, parts = group
    yield from ((0, part) for part in parts if isinstance(part, Chosen))
    if not (turn := next((part for part in parts if isinstance(part, Turn)), None)):
        return
    first, rows, room, share = turn.first, turn.rows, turn.room, len(turn.rows) / job.plan.rows
    by_row, paid, weights, shared = _graph([part for part in parts if isinstance(part, Useful)], first)
    parts.clear()
    graph, bonus = transposed(by_row, len(rows)), turn.bonus.copy()
    advance("Choosing", share / job.plan.rounds)

    if turn.supply is None:
        old, new, limits = turn.own, turn.own.copy(), room.limits(turn.groups)
        nodes = np.flatnonzero(turn.free & ((np.diff(graph[0]) > 0) | (bonus > 0)))
        for _ in range(SWEEPS if len(old) else 0):
            if swap_search(graph, by_row, paid, weights, nodes, bonus, limits, new) <= len(old) // 200:
                break
        yield 0, Swaps(number, new[new != old] + first, take(rows, new[new != old]), old[new != old] + first)
        return

    # An offer that a black box will refuse must use up nothing.
    limits = room.no_limits() if tests_of(job.problem.constraint) else room.limits()
    nodes, divisors = np.flatnonzero(turn.free), room.divisors(turn.thrift, turn.left)
    new = lazy_greedy(graph, paid, weights, nodes, bonus, divisors, limits, turn.supply)
    savings = savings_of(graph, paid, weights, new)
    listed = _listed(graph, paid, weights, shared, new, savings, sizes().partition_edges * share)
    yield 0, Offers(number, new + first, take(rows, new), savings, *listed, turn.thrift)


def _listed(
    graph: Any, paid: Floats, weights: Floats, shared: Ints, new: Ints, savings: Floats, most: float
) -> tuple[Floats, Ints, Ints, Floats]:
    """The last fields of `Offers`. The first offers get lists, until they have the `most` edges."""
    offsets, rows, costs = graph
    lengths = offsets[new + 1] - offsets[new]
    count = int(np.searchsorted(np.cumsum(lengths), most))
    offers = np.repeat(np.arange(count), lengths[:count])
    edges = np.arange(len(offers)) + (offsets[new + 1] - np.cumsum(lengths))[offers]
    offers, edges = (each[shared[rows[edges]] >= 0] for each in (offers, edges))
    unshared = np.concatenate([savings_of(graph, paid, weights * (shared < 0), new[:count]), savings[count:]])
    served = rows[edges]
    saved = weights[served] * (paid[served] - costs[edges])
    return unshared, np.bincount(offers, minlength=len(new)), shared[served], saved


def wanted(job: Job[NearbyPlan], chosen: Chosen) -> int:
    """How many picks this round may add."""
    if chosen.last:
        return min(job.problem.constraint.most or job.plan.rows, job.plan.rows) - len(chosen.nodes)
    return max(0, math.ceil(ROUNDS[chosen.round] * job.plan.k) - len(chosen.nodes))


def _supply(job: Job[NearbyPlan], chosen: Chosen, rows: Rows) -> int:
    """How many offers a group makes: several times its share, and more where many may be passed over."""
    problem, count, share = job.problem, wanted(job, chosen), len(rows) / job.plan.rows
    affordable = int(share * sizes().sample_bytes / job.plan.graph.node_bytes)
    if tests_of(problem.constraint) or not is_modular(terms_of(problem).rest):
        return max(affordable, math.ceil(2 * share * count))
    if chosen.last:
        return min(2 * count, max(affordable, math.ceil(8 * share * count)))
    return min(count * (1 + 2 * bool(problem.constraint.d)), math.ceil(3 * share * count) + 256)


def _first_thrift(job: Job[NearbyPlan], room: Room, left: int) -> float:
    if not len(room.funds):
        return 0.0
    if job.problem.constraint.most is None:
        return 1.0
    return float(np.clip(1 - 1 / max(1.2 * room.spending(left).mean(axis=0).max(), 1e-9), 0, 0.9))


def _graph(parts: list[Useful], first: int) -> tuple[Any, Floats, Floats, Ints]:
    """The edges by row; and each row's cost, its weight and its number if it is shared."""
    parts = sorted(parts, key=lambda part: part.source)
    nodes = np.empty(sum(len(part.edges) for part in parts), np.uint32)
    costs, start = np.empty(len(nodes), np.float32), 0
    for part in parts:
        halves, place = part.edges.view(np.uint32).reshape(-1, 2), slice(start, start + len(part.edges))
        np.subtract(halves[:, 0], np.uint32(first), out=nodes[place])
        costs[place], start = halves[:, 1].view(np.float32), place.stop
    lengths, paid, weights, shared = joined_fields(
        parts, lengths=np.int64, paid=np.float32, weights=np.float32, shared=np.int64
    )
    return (np.concatenate([[0], np.cumsum(lengths)]), nodes, costs), paid, weights, shared
