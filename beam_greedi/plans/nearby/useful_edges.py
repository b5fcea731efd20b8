"""The compiled loops that find, at the start of a round, the edges that can still lower a row's cost."""

from typing import Any

import numpy as np

from beam_greedi.data.rows import empty_array
from beam_greedi.graph.edges import partition_of
from beam_greedi.runtime.compiling import Array, in_place, inner
from beam_greedi.space.edges import NODE


def useful_edges(
    edges: Array, long_edges: Array, starts: Array, picked: Array, bounds: Array, *, swapping: bool
) -> Any:
    """The edges that would lower their row's cost, sorted by their candidate's partition.

    A row's `edges` and then its `long_edges` are sorted by cost. `starts` are edges too, and `picked` has a bit for
    each node. Partition p has the nodes from `bounds[p]` on. When `swapping`, a partition sees the costs as they
    would be without its own picks.

    Gives the edges; for each run of them with one row and partition, that row, its cost and the run's length;
    and where each partition's edges and runs end.
    """
    lists = edges, long_edges
    limits = np.empty((len(edges), 3), np.int64)
    _find_limits(limits, lists, starts, picked, bounds, swapping)
    ends = np.zeros((2, len(bounds)), np.int64)
    last = np.full(len(bounds), -1)
    _sort_edges(np.empty(0, np.int64), np.empty((0, 3), np.int32), ends, last, lists, limits, bounds, False)
    ends = np.cumsum(ends, axis=1)
    found, runs = empty_array((ends[0, -1],), np.int64), np.zeros((ends[1, -1], 3), np.int32)
    last[:] = -1
    _sort_edges(found, runs, ends, last, lists, limits, bounds, True)
    return found, runs, *ends[:, :-1]


@in_place
def _find_limits(
    limits: Array, lists: Any, starts: Array, picked: Array, bounds: Array, swapping: bool
) -> None:
    """Fills in each row's cost so far, the cost that an edge must beat, and the partition of the row's pick.

    The second is higher only when `swapping`, where it leaves out that partition's picks. Otherwise the third is -1.
    """
    edges, long_edges = lists
    partition = np.int64(0)
    for row in range(len(edges)):
        best, other, owner = starts[row], starts[row], -1
        for place in range(edges.shape[1] + long_edges.shape[1]):
            edge = _edge_at(edges, long_edges, row, place)
            node = edge & NODE
            if edge >= other:
                break
            if picked[node >> 3] >> (node & 7) & 1:
                partition = partition_of(node, bounds, partition)
                if owner < 0 and swapping:
                    best, owner = edge, partition
                elif partition != owner:
                    best, other = min(best, edge), edge
        limits[row, 0], limits[row, 1], limits[row, 2] = best >> 32, other >> 32, owner


@in_place
def _sort_edges(
    found: Array,
    runs: Array,
    ends: Array,
    last: Array,
    lists: Any,
    limits: Array,
    bounds: Array,
    writing: bool,
) -> None:
    """A counting sort. It first counts each partition's edges and runs in the next one's `ends`, and then writes them.

    `last` is scratch for each partition's latest row.
    """
    edges, long_edges = lists
    edge_ends, run_ends = ends[0], ends[1]
    partition = np.int64(0)
    for row in range(len(edges)):
        best, other, owner = limits[row, 0], limits[row, 1], limits[row, 2]
        for place in range(edges.shape[1] + long_edges.shape[1]):
            edge = _edge_at(edges, long_edges, row, place)
            if edge >> 32 >= other:
                break
            partition = partition_of(edge & NODE, bounds, partition)
            cost = other if partition == owner else best
            if edge >> 32 < cost:
                slot = partition + 1 - writing
                if last[partition] != row:
                    last[partition] = row
                    if writing:
                        runs[run_ends[slot], 0], runs[run_ends[slot], 1] = row, cost
                    run_ends[slot] += 1
                if writing:
                    found[edge_ends[slot]] = edge
                    runs[run_ends[slot] - 1, 2] += 1
                edge_ends[slot] += 1


@in_place
def split_edges(edges: Array, members: Array, first: int, nodes: Array, cost_bits: Array) -> None:
    """Fills in each edge's member and its cost. The edges name the `members` by the numbers from `first` on."""
    for at in range(len(edges)):
        nodes[at] = members[np.uint64((edges[at] & NODE) - first)]
        cost_bits[at] = edges[at] >> 32


@inner
def _edge_at(edges: Array, long_edges: Array, row: int, place: int) -> Any:
    """Unsigned indices spare the check for negative ones."""
    if place < edges.shape[1]:
        return edges[np.uint64(row), np.uint64(place)]
    return long_edges[np.uint64(row), np.uint64(place - edges.shape[1])]
