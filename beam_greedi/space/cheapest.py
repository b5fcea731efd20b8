"""Compiled loops over the costs between some rows and the cells that each of them visits.

`visited` has a line of cells for each row, with -1 for none. `cells` are `(members, starts)`, as `Metric.by_cell`
takes them. `places` says where the costs of each visit begin.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.runtime.compiling import Array, compiled, in_place, inlined
from beam_greedi.runtime.intrinsics import MASK_WIDTH, at_most, count_lower, lower, prefetch
from beam_greedi.space.edges import NO_EDGE, NODE

FAR_EDGES = 3
_INFINITE = NO_EDGE >> 32


@compiled
def arranged(visited: Array, starts: Array) -> Any:
    """The `visitors` and `firsts` that `Metric.by_cell` asks for, and the `places` in its answer."""
    firsts, ends = np.zeros(len(starts) + 1, np.int64), np.zeros(len(starts), np.int64)
    for cell in visited.flat:
        firsts[cell + 2] += cell >= 0
    for cell in range(len(starts) - 1):
        ends[cell + 1] = ends[cell] + firsts[cell + 2] * (starts[cell + 1] - starts[cell])
        firsts[cell + 2] += firsts[cell + 1]
    visitors, places = np.empty(firsts[-1], np.int64), np.empty(visited.shape, np.int64)
    for row in range(len(visited)):
        for probe in range(visited.shape[1]):
            cell = visited[row, probe]
            if cell >= 0:
                visitors[firsts[cell + 1]], places[row, probe] = row, ends[cell]
                firsts[cell + 1] += 1
                ends[cell] += starts[cell + 1] - starts[cell]
    return visitors, firsts[:-1], places


def no_lists(count: int, size: int) -> tuple[Array, ...]:
    """For each row, room for its `size` cheapest edges, and for the two lists of far ones."""
    return tuple(np.full((count, each), NO_EDGE) for each in (size, FAR_EDGES, FAR_EDGES))


def cheapest(
    lists: Any, rows: Array, costs: Array, places: Array, visited: Array, cells: Any, leaders: int
) -> None:
    """Fills these `rows` of the `lists` with their cheapest edges, sorted.

    With `leaders` the far lists get edges too: to so many first members of each cell, and to the very first.
    """
    room = visited.shape[1] * (int(np.diff(cells[1]).max(initial=0)) + MASK_WIDTH)
    minima = np.empty((lists[0].shape[1] // 8 + 1) * MASK_WIDTH, np.int32)
    scratch = minima, np.empty((room // MASK_WIDTH, 3), np.int64), *np.empty((2, room), np.int64)
    _cheapest(lists, rows, costs.view(np.int32), places, visited, cells, leaders, scratch)


@in_place
def _cheapest(
    lists: Any,
    rows: Array,
    bits: Array,
    places: Array,
    visited: Array,
    cells: Any,
    leaders: int,
    scratch: Any,
) -> None:
    """Costs compare as their bits do. Vector instructions find a bar for a row, and pass over what is above it."""
    (members, starts), (minima, runs, found, spare), size = cells, scratch, lists[0].shape[1]
    for row in range(len(visited)):
        bar, count = _bar(bits, places[row], visited[row], starts, minima, size), 0
        if row + 1 < len(visited):
            for place in places[row + 1]:
                for ahead in range(0, 48, 16):
                    prefetch(bits, place + ahead)
        for probe in range(visited.shape[1]):
            cell, first = visited[row, probe], places[row, probe]
            if cell < 0 or starts[cell] == starts[cell + 1]:
                continue
            stop, shift = first + starts[cell + 1] - starts[cell], starts[cell] - first
            for start in range(first, stop, MASK_WIDTH):
                run, mask = runs[np.uint64(count)], at_most(bits, start, stop, bar)
                run[0], run[1], run[2] = mask, start, shift
                count += mask != 0
            if leaders:
                _insert(lists[2][rows[row]], _edge(bits, first, members, shift))
                near = lists[1][rows[row]]
                mask = at_most(bits, first, min(stop, first + leaders), np.int32(near[-1] >> 32))
                while mask:
                    at, mask = first + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                    _insert(near, _edge(bits, at, members, shift))
        held = _edges_in(runs[:count], bits, members, found)
        if held > 2 * size + 3:  # many costs are equal
            held = _keep_up_to(found[:held], _lowered(found[:held], np.int64(NO_EDGE + NODE), size))
        _sort_into(lists[0][rows[row]], found, held, spare)


@inlined
def _bar(bits: Array, places: Array, visited: Array, starts: Array, minima: Array, size: int) -> Any:
    """Each of the `minima` takes the least of several costs. Few costs lie below the `size`-th of those."""
    place, count = 0, 0
    minima[:] = _INFINITE
    for probe in range(len(visited)):
        cell = visited[probe]
        if cell >= 0:
            stop = places[probe] + starts[cell + 1] - starts[cell]
            for start in range(places[probe], stop, MASK_WIDTH):
                lower(minima, place, bits, start, stop)
                place += min(stop - start, MASK_WIDTH)
                place = 0 if place + MASK_WIDTH > len(minima) else place
            count += stop - places[probe]
    return _lowered(minima, np.int32(_INFINITE - 1), size) if count > size else np.int32(_INFINITE - 1)


@inlined
def _edges_in(runs: Array, bits: Array, members: Array, found: Array) -> Any:
    """A run is a mask of costs, where they start, and how far from there their members do. This takes no branch."""
    at, held = np.uint64(0), np.uint64(0)
    while at < len(runs):
        mask = runs[at, 0]
        found[held] = _edge(bits, runs[at, 1] + trailing_zeros(mask), members, runs[at, 2])
        runs[at, 0] = mask = mask & (mask - 1)
        at, held = at + np.uint64(mask == 0), held + np.uint64(1)
    return np.int64(held)


@inlined
def _edge(bits: Array, at: int, members: Array, shift: int) -> Any:
    return np.int64(max(bits[np.uint64(at)], 0)) << 32 | members[np.uint64(at + shift)]


@inlined
def _insert(edges: Array, edge: Any) -> None:
    for place in range(FAR_EDGES):
        edges[place], edge = min(edges[place], edge), max(edges[place], edge)


@inlined
def _count(line: Array, bar: Any) -> Any:
    count = line.dtype.type(0)
    for column in range(len(line)):
        count = line.dtype.type(count + (line[column] <= bar))
    return count


@in_place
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
        low, high = (kind(middle + 1), high) if count < size else (low, middle)
        if size <= count <= size + size // 8 + 1:
            break
    return high


@inlined
def _keep_up_to(edges: Array, last: Any) -> int:
    count = 0
    for edge in edges:
        edges[count] = edge
        count += edge <= last
    return count


@inlined
def _sort_into(edges: Array, found: Array, count: int, places: Array) -> None:
    """An edge's place is the number of cheaper ones, which takes no branch to count. `places` is scratch."""
    for start in range(0, count, MASK_WIDTH):
        count_lower(places, found, start, count)
    last, cheapest_last = len(edges) - 1, edges[-1]
    for at in range(count):
        edges[np.uint64(min(places[at], last))] = found[at]
        cheapest_last = found[at] if places[at] == last else cheapest_last
    edges[last] = cheapest_last
