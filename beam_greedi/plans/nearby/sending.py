"""The start of a round: a partition learns the last verdict, and sends its edges to their candidates' partitions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.data.flow import Group
from beam_greedi.data.rows import Floats, Ints, Mask, Rows, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.bundles import Tickets
from beam_greedi.plans.messages import take_all, take_one
from beam_greedi.plans.nearby.further_terms import bonuses, is_modular
from beam_greedi.plans.nearby.lists import Lists
from beam_greedi.plans.nearby.plan import ROUNDS, NearbyPlan
from beam_greedi.plans.nearby.standing import ACCEPTING, Claims, Notice, Standing
from beam_greedi.plans.nearby.useful_edges import useful_edges
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.sizes import sizes


@dataclass(frozen=True)
class UsefulEdges:
    """The edges from one partition's rows to another's candidates that can still lower a cost."""

    source: int
    members: Ints  # all those of the receiver that the source's lists hold
    first: int  # the number by which the edges name the first of them
    edges: Ints
    lengths: Ints  # of each row's run of them
    paid: Floats  # each row's cost so far
    weights: Floats
    shared: Ints  # a number for each row that other partitions can serve too, and -1 for the rest


@dataclass(frozen=True)
class PartitionTask:
    """A partition's members, and what it must know of the picks so far."""

    rows: Rows
    share: float  # of all the nodes
    round: int
    free: Mask  # the members that may be picked
    own: Claims  # the members that are picked
    picks: Rows  # all the picks where a black box must be asked, and otherwise none
    limits: LimitArrays
    bonus: Floats
    supply: int | None  # how many offers it makes; None in a round of swaps
    due: float  # about how many of them will be accepted
    price_weight: float
    left: int  # about how many picks are still to come


def send_edges(partition: Group[Any], job: Job[NearbyPlan]) -> Iterator[tuple[int, Any]]:
    """Gets the partition's `Lists` and `Claims`, the `Standing`, and a `Notice` from each partition that it lists."""
    number, parts = partition
    (standing,) = take_all(parts, Standing)
    if number == ACCEPTING:
        yield ACCEPTING, standing.without_verdict()
    if (lists := take_one(parts, Lists)) is None:
        return
    own = (take_one(parts, Claims) or Claims()).settled(number, standing)
    picked = np.zeros(len(lists.nodes), bool)
    for notice in take_all(parts, Notice):
        picked[notice.listed] = standing.verdict.grants(notice.source, notice.tickets)

    if not _has_work(job, standing):
        yield number, own
        yield number, Notice(number, np.flatnonzero(picked), Tickets.granted(int(picked.sum())))
        return
    if lists.members is not None:
        yield number, _task(job, standing, own, lists.members)
    yield from _edges_by_partition(lists, picked, standing)


def _has_work(job: Job[NearbyPlan], standing: Standing) -> bool:
    if standing.swapping:
        return standing.round < len(ROUNDS) + job.plan.swap_rounds and standing.count > 0
    return standing.wanted(job) > 0


def _edges_by_partition(lists: Lists, picked: Mask, standing: Standing) -> Iterator[tuple[int, UsefulEdges]]:
    bounds = np.searchsorted(lists.nodes, standing.bounds)
    bits = np.packbits(picked, bitorder="little")
    arrays = map(read_only, (lists.edges, lists.long_edges, lists.starts, bits, bounds))
    edges, runs, edge_ends, run_ends = useful_edges(*arrays, swapping=standing.swapping)
    served_by = np.bincount(runs[:, 0])
    edges_for, runs_for = np.split(edges, edge_ends), np.split(runs, run_ends)
    for partition in np.flatnonzero(np.diff(bounds)).tolist():
        first, stop = bounds[partition : partition + 2].tolist()
        members = lists.nodes[first:stop] - np.uint32(standing.bounds[partition])
        rows, paid, lengths = runs_for[partition].T.copy()
        shared = np.where(served_by[rows] > 1, np.int64(lists.number) << 32 | rows, -1)
        of_rows = lengths, paid.view(np.float32), lists.weights[rows], shared
        yield partition, UsefulEdges(lists.number, members, first, edges_for[partition], *of_rows)


def _task(job: Job[NearbyPlan], standing: Standing, own: Claims, rows: Rows) -> PartitionTask:
    constraint = job.problem.constraint
    picks = rows[:0] if standing.picks is None else standing.picks
    free = job.problem.not_kept(rows)
    free[own.refused] = False
    free[own.members] = standing.swapping
    limits = standing.limits(constraint, rows)
    left = standing.places_left(job)
    price_weight = standing.price_weight
    if price_weight is None:
        price_weight = _first_price_weight(job, limits, left)
    share = len(rows) / int(standing.bounds[-1])
    wanted = 0 if standing.swapping else standing.wanted(job)
    return PartitionTask(
        rows=rows,
        share=share,
        round=standing.round,
        free=free,
        own=own,
        picks=picks if constraint.black_boxes else take(picks, []),
        limits=limits.divided(standing.partitions) if standing.swapping else limits,
        bonus=bonuses(job, standing.unit, picks, rows),
        supply=None if standing.swapping else min(len(rows), _supply(job, standing, share)),
        due=share * min(wanted, max(left, standing.count / 10)),  # a budget may last longer than expected
        price_weight=price_weight,
        left=left,
    )


def _supply(job: Job[NearbyPlan], standing: Standing, share: float) -> int:
    """How many offers a partition makes: several times its share, and more where many may be passed over."""
    count = standing.wanted(job)
    affordable = int(share * sizes().sample_bytes / job.plan.graph.node_bytes)
    if not is_modular(terms_of(job.problem).rest):
        return max(affordable, math.ceil(2 * share * count))
    if share >= 1 and not job.problem.constraint.d:  # no other partition's offers can displace its own
        return count
    if standing.last and job.plan.in_one_step:
        return min(2 * count, max(affordable, math.ceil(8 * share * count)))
    if standing.last:  # this partition may have the only rows that still fit
        return 2 * count
    most = 3 * count if job.problem.constraint.d else count
    return min(most, math.ceil(3 * share * count) + 256)


def _first_price_weight(job: Job[NearbyPlan], limits: LimitArrays, left: int) -> float:
    if not len(limits.funds):
        return 0.0
    if job.plan.places is None:
        return 1.0
    pace = 1.2 * limits.relative_prices(left).mean(axis=0).max()
    return float(np.clip(1 - 1 / max(pace, 1e-9), 0, 0.9))
