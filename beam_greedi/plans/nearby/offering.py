"""A partition's part in a round: greedy among its own candidates, knowing the picks of all earlier rounds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.data.flow import Group
from beam_greedi.data.joining import joined_fields
from beam_greedi.data.ranking import best_first
from beam_greedi.data.rows import Floats, Ints, Rows, empty_array, take
from beam_greedi.jobs.job import Job
from beam_greedi.plans.bundles import Bundles, Tickets, bundled
from beam_greedi.plans.limits import BlackBoxes, Charged, counted_columns
from beam_greedi.plans.messages import passed_on, take_all, take_one
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.nearby.sending import PartitionTask, UsefulEdges
from beam_greedi.plans.nearby.shared_rows import MergedSavings, Served, split_savings
from beam_greedi.plans.nearby.standing import ACCEPTING, Claims, Listener, notices
from beam_greedi.plans.nearby.useful_edges import split_edges
from beam_greedi.runtime.compiling import plain
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers.asking import greedy_while_asking
from beam_greedi.solvers.compiled import compiled_greedy, swap_search, transposed

# A round of swaps has two bundles: the picks that would leave, and the rows that would replace them.
OLD, NEW = 0, 1


@dataclass(frozen=True)
class _Offers:
    """A partition's next greedy picks, while they wait to learn what they save the rows that it shares with others."""

    own: Claims
    charged: Charged  # for those earlier picks
    listeners: list[Listener]  # of the picks, followed by the offers
    members: Ints
    rows: Rows
    limits: LimitArrays
    savings: Floats  # without those that are being merged
    bonus: Floats
    divisors: Floats
    refused: Ints  # by a black box, beside the picks and these offers
    round: int
    share: float
    due: float
    price_weight: float


@dataclass(frozen=True)
class BundledOffers:
    """What the accepting step sees of a partition. Savings and gains are the means of each bundle."""

    partition: int
    charged: Charged  # for its earlier picks
    bundles: Bundles
    savings: Floats
    gains: Floats
    price_weight: float


@dataclass(frozen=True)
class Swapped:
    """A partition's picks after its swaps."""

    partition: int
    charged: Charged
    picks: Rows | None  # where a black box must be asked


def offer(partition: Group[Any], job: Job[NearbyPlan]) -> Iterator[tuple[int, Any]]:
    number, parts = partition
    task = take_one(parts, PartitionTask)
    sent = sorted(take_all(parts, UsefulEdges), key=lambda part: part.source)
    yield from passed_on(number, parts)
    if task is None:
        return
    listed = [(part.source, part.first, part.members) for part in sent]
    by_row, paid, weights, shared = _graph(sent)
    del sent
    served = Served(transposed(by_row, len(task.rows)), paid, weights, shared)
    advance("Choosing", task.share / job.plan.rounds)
    if task.supply is None:
        yield from _swap(number, job, task, served, by_row, listed)
    else:
        yield from _offer(number, job, task, served, listed)


def _offer(
    number: int,
    job: Job[NearbyPlan],
    task: PartitionTask,
    served: Served,
    listed: list[tuple[int, int, Ints]],
) -> Iterator[tuple[int, Any]]:
    assert task.supply is not None
    constraint = job.problem.constraint
    divisors = task.limits.divisors(task.price_weight, task.left)
    terms: dict[str, Any] = {
        "among": np.flatnonzero(task.free),
        "bonus": task.bonus.copy(),
        "divisors": divisors,
        "limits": task.limits,
    }
    if constraint.black_boxes:
        admit = BlackBoxes(constraint, task.picks, task.rows).admit
        new, refused = greedy_while_asking(*served[:3], task.supply, admit, **terms)
    else:
        new = compiled_greedy(*served[:3], task.supply, **terms)
        refused = new[:0]

    team = job.plan.team_size
    most_edges = sizes().partition_edges * max(task.share, 1 / team)
    savings, by_team = split_savings(number, served, new, task.bonus[new], divisors[new], team, most_edges)
    yield from by_team
    counted = counted_columns(constraint, task.rows)
    offers = _Offers(
        own=task.own,
        charged=Charged.for_picks(constraint, take(counted, task.own.members)),
        listeners=_listeners(listed, np.append(task.own.members, new), len(task.rows)),
        members=new,
        rows=take(task.rows if job.plan.in_one_step else counted, new),
        limits=task.limits.of_candidates(new),
        savings=savings,
        bonus=task.bonus[new],
        divisors=divisors[new],
        refused=refused,
        round=task.round,
        share=task.share,
        due=task.due,
        price_weight=task.price_weight,
    )
    yield number, offers


def bundle(partition: Group[Any], job: Job[NearbyPlan]) -> Iterator[tuple[int, Any]]:
    """Now that the offers' gains are known, their bundles go to be accepted, and their tickets to all who list them."""
    number, parts = partition
    offers = take_one(parts, _Offers)
    merged = sorted(take_all(parts, MergedSavings), key=lambda part: part.team)
    yield from passed_on(number, parts)
    if offers is None:
        return
    savings = offers.savings.copy()
    for part in merged:
        savings[part.offers] += part.savings
    gains = savings + offers.bonus
    priorities = gains / offers.divisors
    most = math.inf if job.plan.in_one_step else sizes().accepted_bundles * offers.share
    # Rows of no gain must not be bought along with others.
    bundles, tickets = bundled(
        offers.rows, offers.limits, best_first(priorities), gains > 0, offers.due, most
    )
    means = tickets.means(savings), tickets.means(gains)
    yield ACCEPTING, BundledOffers(number, offers.charged, bundles, *means, offers.price_weight)

    own = offers.own
    claims = Claims(
        np.append(own.members, offers.members),
        np.append(own.rounds, np.full(len(gains), offers.round)),
        np.append(own.turns, -priorities),
        own.tickets + tickets,
        own.refused,
        offers.refused,
    )
    yield number, claims
    yield from notices(number, claims.tickets, offers.listeners)


def _swap(
    number: int,
    job: Job[NearbyPlan],
    task: PartitionTask,
    served: Served,
    by_row: Any,
    listed: list[tuple[int, int, Ints]],
) -> Iterator[tuple[int, Any]]:
    """A new pick takes the rank of the old. Both are claimed, since a black box may yet undo all swaps."""
    own, constraint, bonus = task.own, job.problem.constraint, task.bonus.copy()
    among = np.flatnonzero(task.free & ((np.diff(served.graph[0]) > 0) | (bonus > 0)))
    new = swap_search(
        served.graph, by_row, served.paid, served.weights, among, bonus, task.limits, own.members
    )
    picks = take(task.rows if constraint.black_boxes else counted_columns(constraint, task.rows), new)
    charged = Charged.for_picks(constraint, picks)
    yield ACCEPTING, Swapped(number, charged, picks if constraint.black_boxes else None)

    stay, changed = np.flatnonzero(new == own.members), np.flatnonzero(new != own.members)
    slots = np.concatenate([stay, changed, changed])
    bundles = np.repeat(np.array([OLD, NEW], np.int32), len(changed))
    claims = replace(
        own,
        members=np.concatenate([new[stay], own.members[changed], new[changed]]),
        rounds=own.rounds[slots],
        turns=own.turns[slots],
        tickets=Tickets.granted(len(stay)) + Tickets(bundles, np.zeros_like(bundles)),
    )
    yield number, claims
    # A pick that has only moved to another rank is claimed twice, and is a pick whatever the verdict.
    members, firsts, times = np.unique(claims.members, return_index=True, return_counts=True)
    once = firsts[times == 1]
    tickets = claims.tickets[once] + Tickets.granted(int(np.count_nonzero(times > 1)))
    members = np.append(claims.members[once], members[times > 1])
    yield from notices(number, tickets, _listeners(listed, members, len(task.rows)))


def _listeners(listed: list[tuple[int, int, Ints]], claimed: Ints, count: int) -> list[Listener]:
    """`listed` has the fields `source`, `first` and `members` of all the `UsefulEdges`. There are `count` members."""
    places = np.full(count, -1, np.int32)
    places[claimed] = np.arange(len(claimed))
    listeners = []
    for source, first, members in listed:
        claims = places[members]
        if len(some := np.flatnonzero(claims >= 0)):
            listeners.append(Listener(source, (first + some).astype(np.int32), claims[some]))
    return listeners


def _graph(parts: list[UsefulEdges]) -> tuple[Any, Floats, Floats, Ints]:
    """The edges by row; and each row's cost, its weight and its number if it is shared."""
    nodes = empty_array((sum(len(part.edges) for part in parts),), np.uint32)
    costs = empty_array(nodes.shape, np.float32)
    start = 0
    for part in parts:
        place = slice(start, start + len(part.edges))
        split_edges(
            plain(part.edges), plain(part.members), part.first, nodes[place], costs[place].view(np.int32)
        )
        start = place.stop
    lengths, paid, weights, shared = joined_fields(
        parts, lengths=np.int64, paid=np.float32, weights=np.float32, shared=np.int64
    )
    return (np.concatenate([[0], np.cumsum(lengths)]), nodes, costs), paid, weights, shared
