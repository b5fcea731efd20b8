"""Compiled loops that make and filter lists of neighbours.

An edge is one int64: the bits of its float32 cost, then its candidate's number. So edges sort by cost, and
ties go to the lower number.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.compiling import MASK_WIDTH, Array, at_most, compiled, in_place, inlined

NO_EDGE = 0x7F800000 << 32  # an infinite cost
NODE = 0xFFFFFFFF
_SORTED = 8


def costs_of(edges: Array) -> Array:
    return (edges >> 32).astype(np.int32).view(np.float32)


def edges_of(costs: Array, nodes: Array) -> Array:
    return np.asarray(costs.astype(np.float32).view(np.int32).astype(np.int64) << 32 | nodes)


def narrowed(costs: Array, unit: float) -> Array:
    """In float32, as multiples of `unit`."""
    if costs.dtype != np.float32 or unit != 1:
        costs = np.where(costs == np.inf, costs, np.minimum(costs / np.float64(unit), 1e30))
    return np.ascontiguousarray(costs, np.float32)


class Nearest:
    """The `size` cheapest edges of each of `count` rows, from tiles of costs that come in any order."""

    def __init__(self, count: int, size: int) -> None:
        self._size, room = size, size if size <= _SORTED else 2 * size + MASK_WIDTH
        self._edges = np.full((count, room), NO_EDGE)
        self._state = np.tile(
            np.array([NO_EDGE >> 32, 0], np.int32), (count, 1)
        )  # a cost to beat, and the count

    def add(self, rows: Array, costs: Array, first: int, width: int | None = None) -> None:
        """Of `costs`, the first `width` columns count. They are the candidates from the number `first` on."""
        keep, width = (
            _insert if self._size <= _SORTED else _collect,
            min(width or costs.shape[1], costs.shape[1]),
        )
        keep(self._edges, self._state, rows, costs.view(np.int32), width, int(first), self._size)

    def edges(self) -> Array:
        """A sorted line for each row."""
        return np.sort(self._edges, axis=1)[:, : self._size]


@in_place
def _insert(edges: Array, state: Array, rows: Array, bits: Array, width: int, first: int, size: int) -> None:
    for at in range(len(rows)):
        kept = edges[rows[at]]
        for start in range(0, width, MASK_WIDTH):
            mask = at_most(bits, at, start, width, np.int32(kept[size - 1] >> 32))
            while mask:
                column, mask = start + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                edge = np.int64(max(bits[at, column], 0)) << 32 | (first + column)
                for place in range(size):
                    kept[place], edge = min(kept[place], edge), max(kept[place], edge)


@in_place
def _collect(edges: Array, state: Array, rows: Array, bits: Array, width: int, first: int, size: int) -> None:
    """Most costs are above their row's bar, and vector instructions pass over those."""
    room = edges.shape[1] - MASK_WIDTH
    for at in range(len(rows)):
        row, line = rows[at], bits[at, :width]
        kept, bar, held = edges[row], state[row, 0], np.int64(state[row, 1])
        if width > 2 * size and _count(line, bar) > 2 * size:
            bar = _lowered(line, bar, size)
        for start in range(0, width, MASK_WIDTH):
            mask = at_most(bits, at, start, width, np.int32(bar))
            while mask:
                column, mask = start + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                kept[np.uint64(held)] = np.int64(max(line[np.uint64(column)], 0)) << 32 | (first + column)
                held += 1
            if held > room:
                last = _lowered(kept[:held], np.int64(NO_EDGE + NODE), size)
                bar, held = min(bar, np.int32(last >> 32)), _keep_up_to(kept[:held], last)
        state[row, 0], state[row, 1] = bar, held


@inlined
def _count(line: Array, bar: Any) -> Any:
    count = line.dtype.type(0)
    for column in range(len(line)):
        count = line.dtype.type(count + (line[column] <= bar))
    return count


@in_place
def _lowered(line: Array, bar: Any, size: int) -> Any:
    """By bisection, a bar that leaves little more than `size` numbers, where the old one left more."""
    kind = line.dtype.type
    low, high = bar, kind(0)
    for column in range(len(line)):
        low, high = min(low, line[column]), max(high, line[column])
    low, high = max(low, kind(0)), min(high, bar)
    while low < high:
        middle = kind(low + (high - low) // 2)
        count = _count(line, middle)
        low, high = (kind(middle + 1), high) if count < size else (low, middle)
        if size <= count <= size + size // 4:
            break
    return high


@inlined
def _keep_up_to(edges: Array, last: Any) -> Any:
    count = np.uint64(0)
    for place in range(len(edges)):  # without a branch, which the processor would guess wrong half the time
        edge, edges[place] = edges[place], NO_EDGE
        edges[count] = edge if edge <= last else NO_EDGE
        count += np.uint64(edge <= last)
    return np.int64(count)


@compiled
def merge_edges(edges: Array, rows: Array, more: Array) -> None:
    """Leaves in each of the `rows` the cheapest of its own sorted line and its line of `more`."""
    size, merged = edges.shape[1], np.empty(edges.shape[1], np.int64)
    for at in range(len(rows)):
        row, own = rows[at], 0
        if more[at, 0] < edges[row, size - 1]:
            for place in range(size):
                one, other = edges[row, own], more[at, place - own]
                merged[place], own = min(one, other), own + (one <= other)
            for place in range(size):
                edges[row, place] = merged[place]


@compiled
def turned_edges(edges: Array, nodes: Array, bounds: Array) -> Any:
    """Each edge from its other end, sorted by that end's group. `nodes` are the rows' own numbers, or -1.

    Gives those ends, the edges, and where each group's end.
    """
    ends, group = np.zeros(len(bounds), np.int64), np.int64(0)
    owners, turned = np.empty(0, np.uint32), np.empty(0, np.int64)
    for writing in range(2):
        for row in range(len(edges)):
            for edge in edges[row]:
                if nodes[row] >= 0 and edge < NO_EDGE:
                    group = _group_of(edge & NODE, bounds, group)
                    slot = group + 1 - writing
                    if writing:
                        owners[ends[slot]], turned[ends[slot]] = edge & NODE, edge >> 32 << 32 | nodes[row]
                    ends[slot] += 1
        if not writing:
            for slot in range(1, len(ends)):
                ends[slot] += ends[slot - 1]
            owners, turned = np.empty(ends[-1], np.uint32), np.empty(ends[-1], np.int64)
    return owners, turned, ends[:-1]


@compiled
def insert_edges(edges: Array, rows: Array, more: Array) -> None:
    """Puts each of `more` into its row's sorted line, unless it is too expensive or its candidate is there."""
    bars = edges[:, -1].copy()
    for at in range(len(more)):
        row, edge = rows[at], more[at]
        if row < 0 or edge >= bars[row]:
            continue
        line, known = edges[row], 0
        for place in range(len(line)):
            known += (line[place] < NO_EDGE) & ((line[place] ^ edge) & NODE == 0)
        if not known:
            place = len(line) - 1
            while place and line[place - 1] > edge:
                line[place] = line[place - 1]
                place -= 1
            line[place] = edge
            bars[row] = line[-1]


@compiled
def useful_edges(edges: Array, starts: Array, picked: Array, bounds: Array, swapping: bool) -> Any:
    """The edges that would lower their row's cost, sorted by their candidate's group.

    A row's edges are sorted, `starts` are edges too, and `picked` has a bit for each candidate. Group g has the
    candidates from `bounds[g]` on. When `swapping`, a group sees the costs without its own picks.
    Gives the edges; for each run of them with one row and group, that row, its cost and the run's length;
    and where each group's edges and runs end.
    """
    groups = len(bounds) - 1
    edge_ends, run_ends = np.zeros(groups + 1, np.int64), np.zeros(groups + 1, np.int64)
    found, runs = np.empty(0, np.int64), np.empty((0, 3), np.int32)
    for writing in range(2):
        last, group = np.full(groups, -1), np.int64(0)
        for row in range(len(edges)):
            line, best, other, owner = edges[row], starts[row], starts[row], -1
            for edge in line:
                node = edge & NODE
                if edge >= other:
                    break
                if picked[node >> 3] >> (node & 7) & 1:
                    group = _group_of(node, bounds, group)
                    if owner < 0 and swapping:
                        best, owner = edge, group
                    elif group != owner:
                        best, other = min(best, edge), edge
            for edge in line:
                if edge >> 32 >= other >> 32:
                    break
                group = _group_of(edge & NODE, bounds, group)
                cost = (other if group == owner else best) >> 32
                if edge >> 32 < cost:
                    slot = group + 1 - writing
                    if last[group] != row:
                        last[group] = row
                        if writing:
                            runs[run_ends[slot], 0], runs[run_ends[slot], 1] = row, cost
                        run_ends[slot] += 1
                    if writing:
                        found[edge_ends[slot]] = edge
                        runs[run_ends[slot] - 1, 2] += 1
                    edge_ends[slot] += 1
        if not writing:
            for before in range(groups):
                edge_ends[before + 1] += edge_ends[before]
                run_ends[before + 1] += run_ends[before]
            found, runs = np.empty(edge_ends[groups], np.int64), np.zeros((run_ends[groups], 3), np.int32)
    return found, runs, edge_ends[:groups], run_ends[:groups]


@compiled
def _group_of(node: int, bounds: Array, guess: Any) -> Any:
    if bounds[guess] <= node < bounds[guess + 1]:
        return guess
    low, high = 0, len(bounds) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bounds[middle] <= node else (low, middle)
    return low
