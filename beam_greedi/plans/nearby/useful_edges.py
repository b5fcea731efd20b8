"""The compiled loop that finds, at the start of a round, the edges that can still lower a row's cost."""

from typing import Any

import numpy as np

from beam_greedi.graph.edges import partition_of
from beam_greedi.runtime.compiling import Array, compiled, in_place
from beam_greedi.space.edges import NODE


@compiled
def useful_edges(
    edges: Array, long_edges: Array, starts: Array, picked: Array, bounds: Array, swapping: bool
) -> Any:
    """The edges that would lower their row's cost, sorted by their candidate's partition.

    A row's `edges` and then its `long_edges` are sorted by cost. `starts` are edges too, and `picked` has a bit for
    each node. Partition p has the nodes from `bounds[p]` on. When `swapping`, a partition sees the costs as they
    would be without its own picks.

    Gives the edges; for each run of them with one row and partition, that row, its cost and the run's length;
    and where each partition's edges and runs end.
    """
    partitions = len(bounds) - 1
    length = edges.shape[1] + long_edges.shape[1]
    edge_ends, run_ends = np.zeros(partitions + 1, np.int64), np.zeros(partitions + 1, np.int64)
    found, runs = np.empty(0, np.int64), np.empty((0, 3), np.int32)
    for writing in range(2):
        last, partition = np.full(partitions, -1), np.int64(0)
        for row in range(len(edges)):
            best, other, owner = starts[row], starts[row], -1
            for place in range(length):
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
            for place in range(length):
                edge = _edge_at(edges, long_edges, row, place)
                if edge >> 32 >= other >> 32:
                    break
                partition = partition_of(edge & NODE, bounds, partition)
                cost = (other if partition == owner else best) >> 32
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
        if not writing:
            for before in range(partitions):
                edge_ends[before + 1] += edge_ends[before]
                run_ends[before + 1] += run_ends[before]
            found, runs = (
                np.empty(edge_ends[partitions], np.int64),
                np.zeros((run_ends[partitions], 3), np.int32),
            )
    return found, runs, edge_ends[:partitions], run_ends[:partitions]


@in_place
def _edge_at(edges: Array, long_edges: Array, row: int, place: int) -> Any:
    """Unsigned indices spare the check for negative ones."""
    if place < edges.shape[1]:
        return edges[np.uint64(row), np.uint64(place)]
    return long_edges[np.uint64(row), np.uint64(place - edges.shape[1])]
