"""Compiled loops that merge sorted lists of edges."""

from typing import Any

import numpy as np

from beam_greedi.runtime.compiling import Array, compiled, in_place
from beam_greedi.space.edges import NO_EDGE, NODE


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
def turned_edges(edges: Array, nodes: Array, rows: Array, first: int, bounds: Array) -> Any:
    """Each edge from its other end, sorted by that end's group, unless it is plain here that it is of no use there.

    `nodes` are the rows' own numbers, or -1, and `rows` are those of the nodes from the `first` on, or -1.
    Gives those ends, the edges, and where each group's end.
    """
    ends, group, bars = np.zeros(len(bounds), np.int64), np.int64(0), edges[:, -1].copy()
    sent = np.zeros(edges.shape, np.bool_)
    for row in range(len(edges)):
        for place in range(edges.shape[1] if nodes[row] >= 0 else 0):
            edge = edges[row, place]
            own, back = (edge & NODE) - first, edge >> 32 << 32 | nodes[row]
            if edge < NO_EDGE and (not 0 <= own < len(rows) or _takes(edges, bars, rows[own], back)):
                sent[row, place], group = True, _group_of(edge & NODE, bounds, group)
                ends[group + 1] += 1
    ends = np.cumsum(ends)
    owners, turned = np.empty(ends[-1], np.uint32), np.empty(ends[-1], np.int64)
    for row in range(len(edges)):
        for place in range(edges.shape[1]):
            if sent[row, place]:
                edge = edges[row, place]
                group = _group_of(edge & NODE, bounds, group)
                owners[ends[group]], turned[ends[group]] = edge & NODE, edge >> 32 << 32 | nodes[row]
                ends[group] += 1
    return owners, turned, ends[:-1]


@in_place
def _takes(edges: Array, bars: Array, row: int, edge: int) -> bool:
    """Whether there is such a row, the edge is below its bar, and its candidate is new to the row."""
    if row < 0 or edge >= bars[row]:
        return False
    line, known = edges[row], 0
    for place in range(len(line)):
        known += (line[place] < NO_EDGE) & ((line[place] ^ edge) & NODE == 0)
    return not known


@compiled
def insert_edges(edges: Array, size: int, rows: Array, more: Array) -> None:
    """Puts each of `more` among the `size` sorted first edges of its row, if the row takes it. The rest are none."""
    bars = edges[:, size - 1].copy()
    for at in range(len(more)):
        row, edge = rows[at], more[at]
        if _takes(edges, bars, row, edge):
            line, place = edges[row], size - 1
            while place and line[place - 1] > edge:
                line[place] = line[place - 1]
                place -= 1
            line[place] = edge
            bars[row] = line[size - 1]


@in_place
def renumber(edges: Array, numbers: Array) -> None:
    """Each edge's candidate gets its entry of `numbers`."""
    for line in edges:
        for place in range(len(line)):
            if line[place] < NO_EDGE:
                line[place] = line[place] >> 32 << 32 | numbers[np.uint32(line[place])]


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


@in_place
def _group_of(node: int, bounds: Array, guess: Any) -> Any:
    if bounds[guess] <= node < bounds[guess + 1]:
        return guess
    low, high = 0, len(bounds) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bounds[middle] <= node else (low, middle)
    return low
