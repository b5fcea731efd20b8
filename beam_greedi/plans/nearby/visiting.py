"""Compiled loops over the costs between some rows and the cells that each of them visits.

`visited` has a line of cells for each row, with -1 for none. `cells` are `(members, starts)`, as `Metric.by_cell`
takes them. `places` says where the costs of each visit begin.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.compiling import (
    MASK_WIDTH,
    Array,
    at_most,
    compiled,
    count_bits,
    in_place,
    inlined,
    prefetch,
)
from beam_greedi.plans.nearby.edges import NO_EDGE, NODE

FAR_EDGES = 3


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


def cheapest(costs: Array, places: Array, visited: Array, cells: Any, size: int, leaders: int) -> list[Array]:
    """Each row's `size` cheapest edges, sorted.

    With `leaders`, two more lists of `FAR_EDGES` follow: to so many first members of each cell, and to the very first.
    """
    room = visited.shape[1] * int(np.diff(cells[1]).max(initial=0)) + MASK_WIDTH
    lists = tuple(np.full((len(visited), each), NO_EDGE) for each in (size, FAR_EDGES, FAR_EDGES))
    scratch = np.empty(room, np.int32), np.empty(room, np.int64)
    _cheapest(costs.view(np.int32), places, visited, cells, leaders, scratch, lists)
    return list(lists[: 3 if leaders else 1])


@in_place
def _cheapest(
    bits: Array, places: Array, visited: Array, cells: Any, leaders: int, scratch: Any, lists: Any
) -> None:
    """Costs compare as their bits do. Vector instructions find a bar for a row, and pass over what is above it."""
    (members, starts), (line, found), size = cells, scratch, lists[0].shape[1]
    for row in range(len(visited)):
        count = _gather(bits, places[row], visited[row], starts, line)
        if row + 1 < len(visited):
            for place in places[row + 1]:
                prefetch(bits, place)
                prefetch(bits, place + 16)
                prefetch(bits, place + 32)
        bar, held, first = np.int32((NO_EDGE >> 32) - 1), 0, 0
        if count > size:
            bar = _lowered(line[:count], bar, size)
        for cell in visited[row]:
            if cell < 0 or starts[cell] == starts[cell + 1]:
                continue
            stop, shift = first + starts[cell + 1] - starts[cell], starts[cell] - first
            for start in range(first, stop, MASK_WIDTH):
                mask = at_most(line, start, stop, bar)
                while mask:
                    at, mask = start + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                    found[np.uint64(held)] = _edge(line, at, members, shift)
                    held += 1
            if leaders:
                _insert(lists[2][row], _edge(line, first, members, shift))
                near = lists[1][row]
                mask = at_most(line, first, min(stop, first + leaders), np.int32(near[-1] >> 32))
                while mask:
                    at, mask = first + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                    _insert(near, _edge(line, at, members, shift))
            first = stop
        if held > 2 * size + 3:  # many costs are equal
            held = _keep_up_to(found[:held], _lowered(found[:held], np.int64(NO_EDGE + NODE), size))
        _sort_into(lists[0][row], found, held, line)


@inlined
def _gather(bits: Array, places: Array, visited: Array, starts: Array, line: Array) -> int:
    """Copies a row's costs side by side, none of them below 0, and counts them."""
    count = 0
    for probe in range(len(visited)):
        cell = visited[probe]
        if cell >= 0:
            source, target = bits[places[probe] :], line[count:]
            for column in range(starts[cell + 1] - starts[cell]):
                target[column] = max(source[column], 0)
            count += starts[cell + 1] - starts[cell]
    return count


@inlined
def _edge(line: Array, at: int, members: Array, shift: int) -> Any:
    return np.int64(line[np.uint64(at)]) << 32 | members[np.uint64(at + shift)]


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
    high = min(high, bar)
    while low < high:
        middle = kind(low + (high - low) // 2)
        count = _count(line, middle)
        low, high = (kind(middle + 1), high) if count < size else (low, middle)
        if size <= count <= size + size // 4 + 3:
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
def _sort_into(edges: Array, found: Array, count: int, bits: Array) -> None:
    """An edge's place is the number of cheaper ones, which takes no branch to count. `bits` is scratch."""
    for at in range(count):
        bits[at] = found[at] >> 32
    for at in range(count):
        edge, place = found[at], 0
        for start in range(0, count, MASK_WIDTH):
            place += count_bits(at_most(bits, start, count, np.int32(bits[at] - 1)))
        while place < len(edges) and edge < NO_EDGE:  # further only among equal costs
            edges[place], edge, place = min(edges[place], edge), max(edges[place], edge), place + 1
