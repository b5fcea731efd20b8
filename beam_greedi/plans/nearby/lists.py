"""Each row's list of candidates: its nearest ones, and a few farther away.

A row starts at the cost of its farthest near candidate, so that the gains of all candidates compare. A tight
group of rows would then see only itself, and seem to need no pick. So each cell puts its own greedy picks
first, every row also lists the nearest of those, and their costs count at a discount.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.joining import joined_fields
from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, concat
from beam_greedi.graph.edges import insert_edges, merge_edges, turned_edges
from beam_greedi.jobs.job import Job
from beam_greedi.plans.nearby.neighbours import Found, Members
from beam_greedi.plans.nearby.plan import NearbyPlan, terms_of
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.cheapest import FAR_EDGES, no_lists
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of, edges_of

DISCOUNT = 2.0


@dataclass(frozen=True)
class Merged:
    members: Members | None
    found: Found  # with each row once, home by home, and its edges sorted
    places: Ints | None = None  # each member's row in `found`, or -1; only where edges are turned


@dataclass(frozen=True)
class Turned:
    """Edges that were found from their other end."""

    source: int
    nodes: Ints  # the rows that they are for
    edges: Ints


@dataclass(frozen=True)
class Lists:
    """One group's part of the graph."""

    number: int
    members: Rows | None
    weights: Floats
    starts: Ints  # each row's cost before any pick, as an edge
    edges: Ints  # a sorted line for each row
    keys: Keys  # of those rows


def group_bounds(plan: NearbyPlan, counts: Ints) -> Ints:
    """Group g has the candidates from the g-th of these numbers on. `counts` are those of `count_rows`."""
    firsts = np.concatenate([[0], np.cumsum(counts[0])])
    return np.append(firsts[: -1 : plan.group_regions], firsts[-1])


def merge_found(
    group: tuple[int, Iterable[Members | Found]], job: Job[NearbyPlan], counts: Ints
) -> Iterator[tuple[int, Merged | Turned]]:
    """Where every row is a candidate, a pair that either end has found counts for both."""
    plan, number, members = job.plan, group[0], None
    regions, found = _gathered(group[1], plan)
    if regions:
        rows, listed = (
            concat(each.rows for each in regions),
            np.concatenate([each.listed for each in regions]),
        )
        members = Members(regions[0].first, rows, listed)
    symmetric = not (job.target or callable(terms_of(job.problem).exemplar.metric))
    if not (members and symmetric and plan.candidates == plan.rows and plan.probes < plan.cells):
        yield number, Merged(members, found)
        return
    order, nodes = np.argsort(found.keys), np.full(len(found.keys), -1)
    places = look_up(members.rows[KEY].to_numpy(), found.keys[order], order)
    yield number, Merged(members, found, places)
    both = np.flatnonzero(members.listed & (places >= 0))
    nodes[places[both]] = members.first + both
    owners, edges, ends = turned_edges(
        found.edges[0], nodes, places, members.first, group_bounds(plan, counts)
    )
    for other, (start, stop) in enumerate(zip([0, *ends], ends, strict=False)):
        if start < stop:
            yield other, Turned(number, owners[start:stop].copy(), edges[start:stop].copy())


def _gathered(parts: Iterable[Members | Found], plan: NearbyPlan) -> tuple[list[Members], Found]:
    """A row may have a list from each of many regions, so they are merged as they come."""
    regions, waiting, edges = [], [], 0
    for part in parts:
        if isinstance(part, Members):
            regions.append(part)
            continue
        waiting.append(part)
        if (edges := edges + part.edges[0].size) > sizes().partition_edges:
            waiting, edges = [_merged(waiting, plan.neighbours)], 0
    return sorted(regions, key=lambda part: part.first), _merged(waiting, plan.neighbours)


def _merged(parts: list[Found], size: int) -> Found:
    keys, homes, weights, far = joined_fields(
        parts, keys=np.uint64, homes=np.int32, weights=np.float32, far=np.float64
    )
    firsts, numbers = _distinct(keys, homes)
    ceilings, lists = np.full(len(firsts), np.inf), list(no_lists(len(firsts), size))
    for part in parts:
        rows, numbers = np.split(numbers, [len(part.keys)])
        ceilings[rows] = np.minimum(ceilings[rows], part.ceilings)
        for best, more in zip(lists, part.edges, strict=True):
            merge_edges(best, rows, read_only(np.ascontiguousarray(more)))
    return Found(keys[firsts], homes[firsts], weights[firsts], far[firsts], ceilings, lists)


def _distinct(keys: Keys, homes: Ints) -> tuple[Ints, Ints]:
    """A place of each distinct key, and each key's number among those.

    They come home by home, since such rows share their candidates, which later loops then find in the cache.
    """
    order = np.argsort(keys)
    new = np.diff(keys[order], prepend=~keys[order[:1]]) != 0
    by_home = np.argsort(homes[order[new]].astype(np.min_scalar_type(homes.max(initial=0))), kind="stable")
    ranks, numbers = np.empty_like(by_home), np.empty_like(order)
    ranks[by_home] = np.arange(len(by_home))
    numbers[order] = ranks[np.cumsum(new) - 1]
    return order[new][by_home], numbers


def finish_lists(group: tuple[int, list[Merged | Turned]]) -> Iterator[Lists]:
    number, parts = group
    (merged,) = (part for part in parts if isinstance(part, Merged))
    members, found, places = merged.members, merged.found, merged.places
    size = found.edges[0].shape[1]
    edges = np.empty((len(found.keys), size + 2 * FAR_EDGES), np.int64)
    near, edges[:, size:] = edges[:, :size], NO_EDGE
    near[:] = found.edges[0]
    if members and places is not None:
        for part in sorted(
            (part for part in parts if isinstance(part, Turned)), key=lambda part: part.source
        ):
            insert_edges(edges, size, places[part.nodes - np.uint32(members.first)], read_only(part.edges))

    distant = np.sort(np.concatenate(found.edges[1:], axis=1), axis=1)
    last = np.take_along_axis(near, np.maximum((near < NO_EDGE).sum(axis=1) - 1, 0)[:, None], axis=1)
    reach = np.where(last < NO_EDGE, costs_of(last), 0)
    repeated = (distant <= last) | (np.diff(distant, axis=1, prepend=-1) == 0)
    distant = edges_of(np.maximum(reach, costs_of(distant) / DISCOUNT), distant & NODE)
    distant[repeated] = NO_EDGE
    starts = np.clip(np.maximum(reach[:, 0], found.far / DISCOUNT), 0, np.maximum(found.ceilings, 0))
    edges[:, size:] = np.sort(distant, axis=1)
    rows = members.rows if members else None
    yield Lists(
        number, rows, found.weights, edges_of(starts, np.zeros(len(starts), np.int64)), edges, found.keys
    )
