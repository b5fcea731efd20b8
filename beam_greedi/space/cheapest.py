"""Compiled loops that select from the costs between queries and the cells that each of them probes.

`probes` has a line of cells for each query, padded with -1. `cells` are the `members` and `starts` of a `Scan`.
`places` says where the costs of each probe begin in the scan's flat array.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.data.rows import empty_array
from beam_greedi.runtime.compiling import Array, in_place, inner
from beam_greedi.runtime.intrinsics import MASK_WIDTH, at_most, count_lower, lower, prefetch
from beam_greedi.space.edges import FAR_EDGES, NO_EDGE, NODE

_INFINITE = NO_EDGE >> 32


def arranged(probes: Array, starts: Array) -> Any:
    """The `probing` and `firsts` that `Scan.costs` takes, and the `places` in its answer."""
    firsts = np.zeros(len(starts) + 1, np.int64)
    probing = np.empty(probes.size, np.int64)
    places = np.empty(probes.shape, np.int64)
    _arrange(probes, starts, probing, firsts, places, np.zeros(len(starts), np.int64))
    return probing[: firsts[-1]], firsts[:-1], places


@in_place
def _arrange(probes: Array, starts: Array, probing: Array, firsts: Array, places: Array, ends: Array) -> None:
    for query in range(len(probes)):
        for probe in range(probes.shape[1]):
            firsts[probes[query, probe] + 2] += probes[query, probe] >= 0
    for cell in range(len(starts) - 1):
        ends[cell + 1] = ends[cell] + firsts[cell + 2] * (starts[cell + 1] - starts[cell])
        firsts[cell + 2] += firsts[cell + 1]
    for query in range(len(probes)):
        for probe in range(probes.shape[1]):
            cell = probes[query, probe]
            if cell >= 0:
                probing[firsts[cell + 1]] = query
                places[query, probe] = ends[cell]
                firsts[cell + 1] += 1
                ends[cell] += starts[cell + 1] - starts[cell]


def minima_in_cells(costs: Array, places: Array, probes: Array, cells: Any) -> Any:
    """The queries, the rows and the costs of each query's running minima over all the cells that it probes."""
    found = *empty_array((2, len(costs)), np.int32), empty_array((len(costs),), np.float64)
    count = _find_minima(found, costs, places, probes, cells)
    return tuple(each[:count].copy() for each in found)


@in_place
def _find_minima(found: Any, costs: Array, places: Array, probes: Array, cells: Any) -> int:
    members, starts = cells
    queries, rows, minima = found
    count = 0
    for query in range(len(probes)):
        end = count
        for probe in range(probes.shape[1]):
            cell, first = probes[query, probe], places[query, probe]
            if cell < 0:
                continue
            least = costs.dtype.type(np.inf)
            stop = first + starts[cell + 1] - starts[cell]
            for start in range(first, stop, MASK_WIDTH):
                mask = at_most(costs, start, stop, least)
                while mask:
                    at = start + trailing_zeros(mask)
                    mask = np.uint32(mask & (mask - 1))
                    if costs[at] < least:
                        least = costs[at]
                        rows[end], minima[end] = members[starts[cell] + at - first], least
                        end += 1
        kept = _keep_unbeaten(rows[count:end], minima[count:end])
        for at in range(count, count + kept):
            queries[at] = query
        count += kept
    return count


@inner
def _keep_unbeaten(rows: Array, costs: Array) -> int:
    """Moves to the front, once each, the rows that are nearer than all lower ones. Gives their number."""
    kept = 0
    for at in range(len(rows)):
        beaten = False
        for other in range(len(rows)):
            beaten |= (rows[other] < rows[at]) & (costs[other] <= costs[at])
            beaten |= (rows[other] == rows[at]) & (other < kept)
        if not beaten:
            rows[kept], costs[kept] = rows[at], costs[at]
            kept += 1
    return kept


def no_lists(count: int, size: int) -> tuple[Array, ...]:
    """For each query, room for its `size` cheapest edges, and for its two lists of edges to hubs."""
    return tuple(np.full((count, each), NO_EDGE) for each in (size, FAR_EDGES, FAR_EDGES))


def cheapest(lists: Any, queries: Array, costs: Array, layout: Any, hubs: int) -> None:
    """Fills the first of the `lists` with these queries' cheapest edges, sorted.

    A cell's first rows are its `hubs`. The second list gets the cheapest edges to hubs, and the third to first hubs.
    """
    _, probes, (_, starts) = layout
    room = probes.shape[1] * (int(np.diff(starts).max(initial=0)) + MASK_WIDTH)
    minima = np.empty((lists[0].shape[1] // 8 + 1) * MASK_WIDTH, np.int32)
    scratch = minima, np.empty((room // MASK_WIDTH, 3), np.int64), *np.empty((2, room), np.int64)
    _cheapest(lists, queries, costs.view(np.int32), layout, hubs, scratch)


@in_place
def _cheapest(lists: Any, queries: Array, bits: Array, layout: Any, hubs: int, scratch: Any) -> None:
    """Costs compare as their bits do. Vector instructions find a bar for a query, and pass over what is above it."""
    places, probes, (members, starts) = layout
    minima, runs, found, spare = scratch
    size = lists[0].shape[1]
    for line in range(len(probes)):
        query = queries[line]
        bar = _bar(bits, places[line], probes[line], starts, minima, size)
        if line + 1 < len(probes):
            for place in places[line + 1]:
                for ahead in range(0, 48, 16):
                    prefetch(bits, place + ahead)
        count = 0
        for probe in range(probes.shape[1]):
            cell, first = probes[line, probe], places[line, probe]
            if cell < 0 or starts[cell] == starts[cell + 1]:
                continue
            stop = first + starts[cell + 1] - starts[cell]
            shift = starts[cell] - first
            for start in range(first, stop, MASK_WIDTH):
                mask = at_most(bits, start, stop, bar)
                run = runs[np.uint64(count)]
                run[0], run[1], run[2] = mask, start, shift
                count += mask != 0
            if hubs:
                _insert(lists[2][query], _edge(bits, first, members, shift))
                near = lists[1][query]
                mask = at_most(bits, first, min(stop, first + hubs), np.int32(near[-1] >> 32))
                while mask:
                    _insert(near, _edge(bits, first + trailing_zeros(mask), members, shift))
                    mask = np.uint32(mask & (mask - 1))
        held = _edges_in(runs[:count], bits, members, found)
        if held > 2 * size + 3:  # many costs are equal
            held = _keep_up_to(found[:held], _lowered(found[:held], np.int64(NO_EDGE + NODE), size))
        _sort_into(lists[0][query], found, held, spare)


@inner
def _bar(bits: Array, places: Array, probes: Array, starts: Array, minima: Array, size: int) -> Any:
    """Each of the `minima` takes the least of several costs. Few costs lie below the `size`-th of those."""
    place, count = 0, 0
    for at in range(len(minima)):
        minima[at] = _INFINITE
    for probe in range(len(probes)):
        cell = probes[probe]
        if cell >= 0:
            stop = places[probe] + starts[cell + 1] - starts[cell]
            for start in range(places[probe], stop, MASK_WIDTH):
                lower(minima, place, bits, start, stop)
                place += min(stop - start, MASK_WIDTH)
                place = 0 if place + MASK_WIDTH > len(minima) else place
            count += stop - places[probe]
    return _lowered(minima, np.int32(_INFINITE - 1), size) if count > size else np.int32(_INFINITE - 1)


@inner
def _edges_in(runs: Array, bits: Array, members: Array, found: Array) -> Any:
    """A run is a mask of costs, where they start, and how far from there their members do. This takes no branch."""
    at, held = np.uint64(0), np.uint64(0)
    while at < len(runs):
        mask = runs[at, 0]
        found[held] = _edge(bits, runs[at, 1] + trailing_zeros(mask), members, runs[at, 2])
        runs[at, 0] = mask = mask & (mask - 1)
        at += np.uint64(mask == 0)
        held += np.uint64(1)
    return np.int64(held)


@inner
def _edge(bits: Array, at: int, members: Array, shift: int) -> Any:
    return np.int64(max(bits[np.uint64(at)], 0)) << 32 | members[np.uint64(at + shift)]


@inner
def _insert(edges: Array, edge: Any) -> None:
    for place in range(FAR_EDGES):
        edges[place], edge = min(edges[place], edge), max(edges[place], edge)


@inner
def _count(line: Array, bar: Any) -> Any:
    count = line.dtype.type(0)
    for column in range(len(line)):
        count = line.dtype.type(count + (line[column] <= bar))
    return count


@inner
def _lowered(line: Array, bar: Any, size: int) -> Any:
    """By bisection, a bar that leaves little more than `size` numbers, or else all that the old one left."""
    kind = line.dtype.type
    low, high = bar, kind(0)
    for column in range(len(line)):
        low, high = min(low, line[column]), max(high, line[column])
    low, high = max(low, kind(0)), min(high, bar)
    while low < high:
        middle = kind(low + (high - low) // 2)
        count = _count(line, middle)
        if count < size:
            low = kind(middle + 1)
        else:
            high = middle
        if size <= count <= size + size // 8 + 1:
            break
    return high


@inner
def _keep_up_to(edges: Array, last: Any) -> int:
    count = 0
    for edge in edges:
        edges[count] = edge
        count += edge <= last
    return count


@inner
def _sort_into(edges: Array, found: Array, count: int, places: Array) -> None:
    """An edge's place is the number of cheaper ones, which takes no branch to count. `places` is scratch."""
    for start in range(0, count, MASK_WIDTH):
        count_lower(places, found, start, count)
    last, cheapest_last = len(edges) - 1, edges[-1]
    for at in range(count):
        edges[np.uint64(min(places[at], last))] = found[at]
        cheapest_last = found[at] if places[at] == last else cheapest_last
    edges[last] = cheapest_last
