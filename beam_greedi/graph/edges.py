"""Compiled loops that merge sorted lists of edges."""

from typing import Any

import numpy as np

from beam_greedi.runtime.compiling import Array, in_place, inner
from beam_greedi.space.edges import NO_EDGE, NODE


def merge_edges(edges: Array, rows: Array, more: Array) -> None:
    """Leaves in each of the `rows` the cheapest of its own sorted line and its line of `more`."""
    _merge(edges, rows, more, np.empty(edges.shape[1], np.int64))


@in_place
def _merge(edges: Array, rows: Array, more: Array, merged: Array) -> None:
    size = edges.shape[1]
    for at in range(len(rows)):
        row, own = rows[at], 0
        if more[at, 0] < edges[row, size - 1]:
            for place in range(size):
                one, other = edges[row, own], more[at, place - own]
                merged[place], own = min(one, other), own + (one <= other)
            for place in range(size):
                edges[row, place] = merged[place]


def reversed_edges(edges: Array, nodes: Array, rows: Array, first: int, bounds: Array) -> Any:
    """Reverses the edges, but for those that a list of this partition is known to refuse.

    `nodes` has each line's node number, or -1. `rows` has the line of each node from the `first` on, or -1.
    Gives the nodes whose lists the reversed edges are for, those edges, and where each partition's edges end.
    """
    ends, sent = np.zeros(len(bounds), np.int64), np.zeros(edges.shape, bool)
    _mark_reversed(sent, ends, edges, edges[:, -1].copy(), nodes, rows, first, bounds)
    ends = np.cumsum(ends)
    owners, flipped = np.empty(ends[-1], np.uint32), np.empty(ends[-1], np.int64)
    _reverse(owners, flipped, ends, sent, edges, nodes, bounds)
    return owners, flipped, ends[:-1]


@in_place
def _mark_reversed(
    sent: Array,
    counts: Array,
    edges: Array,
    bars: Array,
    nodes: Array,
    rows: Array,
    first: int,
    bounds: Array,
) -> None:
    """Marks the edges to be `sent`, and counts those for the partition p in `counts[p + 1]`."""
    partition = np.int64(0)
    for row in range(len(edges)):
        for place in range(edges.shape[1] if nodes[row] >= 0 else 0):
            edge = edges[row, place]
            own, back = (edge & NODE) - first, edge >> 32 << 32 | nodes[row]
            if edge < NO_EDGE and (not 0 <= own < len(rows) or _takes(edges, bars, rows[own], back)):
                sent[row, place], partition = True, partition_of(edge & NODE, bounds, partition)
                counts[partition + 1] += 1


@in_place
def _reverse(
    owners: Array, flipped: Array, ends: Array, sent: Array, edges: Array, nodes: Array, bounds: Array
) -> None:
    """Each partition's entry of `ends` moves from where its edges begin to where they end."""
    partition = np.int64(0)
    for row in range(len(edges)):
        for place in range(edges.shape[1]):
            if sent[row, place]:
                edge = edges[row, place]
                partition = partition_of(edge & NODE, bounds, partition)
                owners[ends[partition]], flipped[ends[partition]] = edge & NODE, edge >> 32 << 32 | nodes[row]
                ends[partition] += 1


@inner
def _takes(edges: Array, bars: Array, row: int, edge: int) -> bool:
    """Whether there is such a row, the edge is below its bar, and its candidate is new to the row."""
    if row < 0 or edge >= bars[row]:
        return False
    line, known = edges[row], 0
    for place in range(len(line)):
        known += (line[place] < NO_EDGE) & ((line[place] ^ edge) & NODE == 0)
    return not known


def insert_edges(edges: Array, first_edges: Array, rows: Array, more: Array) -> None:
    """Puts each of `more` into its row's sorted line, if it is cheaper than the last.

    One whose candidate the line had at first is left out, so that the order of the insertions does not matter.
    """
    _insert(edges, edges[:, -1].copy(), first_edges, rows, more)


@in_place
def _insert(edges: Array, bars: Array, first_edges: Array, rows: Array, more: Array) -> None:
    size = edges.shape[1]
    for at in range(len(more)):
        row, edge = rows[at], more[at]
        if _takes(first_edges, bars, row, edge):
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


@inner
def partition_of(node: int, bounds: Array, guess: Any) -> Any:
    """Partition p has the nodes from `bounds[p]` on. Most edges stay in one, so the `guess` is tried first."""
    if bounds[guess] <= node < bounds[guess + 1]:
        return guess
    low, high = 0, len(bounds) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bounds[middle] <= node else (low, middle)
    return low
