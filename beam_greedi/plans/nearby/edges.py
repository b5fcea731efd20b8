"""Compiled loops that make and filter lists of neighbours.

An edge is one int64: the bits of its float32 cost, then its candidate's number. So edges sort by cost, and
ties go to the lower number.
"""

from typing import Any

import numpy as np

from beam_greedi.compiling import Array, compiled

NO_EDGE = 0x7F800000 << 32  # an infinite cost
NODE = 0xFFFFFFFF


def costs_of(edges: Array) -> Array:
    return (edges >> 32).astype(np.int32).view(np.float32)


def edges_of(costs: Array, nodes: Array) -> Array:
    return np.asarray(costs.astype(np.float32).view(np.int32).astype(np.int64) << 32 | nodes)


def narrowed(costs: Array, unit: float) -> Array:
    """In float32, as multiples of `unit`."""
    if unit != 1 or (costs.dtype != np.float32 and costs.max(initial=0) > 1e30):
        costs = np.where(costs == np.inf, costs, np.minimum(costs / np.float64(unit), 1e30))
    return np.ascontiguousarray(costs, np.float32)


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
