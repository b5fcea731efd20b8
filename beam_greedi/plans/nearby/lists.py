"""The graph as greedy sees it: each row's cost before any pick, and the edges that can lower that.

A row starts at the cost of its farthest listed neighbour, so that the gains of all candidates compare. A tight
group of rows far from the rest would then see only itself, and seem to need no pick. So a row starts at no less
than half its cost under a far row, and also has long edges to its nearest hubs, at half their cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.rows import KEY, Floats, Ints, Rows, as_array
from beam_greedi.graph.partitions import Partition
from beam_greedi.graph.thinning import FAR, PHANTOM, QUERY_WEIGHT
from beam_greedi.jobs.job import Job
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of, edges_of

_DISCOUNT = 2.0


@dataclass(frozen=True)
class Lists:
    """Of one partition. An edge names its node by its place in `nodes`, so that no array spans the whole graph."""

    number: int
    members: Rows | None  # its nodes
    nodes: Ints  # all that its lists hold, in rising order
    weights: Floats
    starts: Ints  # each row's cost before any pick, as an edge
    edges: Ints
    long_edges: Ints


def kept_nodes(partition: Partition, job: Job) -> Iterator[Ints]:
    if (nodes := partition.nodes) and job.problem.kept is not None:
        yield nodes.first + np.flatnonzero(
            np.isin(nodes.rows[KEY].to_numpy(), job.problem.kept[KEY].to_numpy())
        )


def lists_of(partition: Partition, kept: list[Ints]) -> Iterator[tuple[int, Lists]]:
    """`kept` holds the numbers of the kept rows' nodes."""
    members = partition.nodes.rows if partition.nodes else None
    queries, edges, hubs = partition.queries, partition.edges, partition.hub_edges
    if not len(queries):
        none = np.zeros(0, np.uint32), np.zeros(0, np.float32), np.zeros(0, np.int64)
        yield partition.number, Lists(partition.number, members, *none, edges, hubs)
        return
    last = np.take_along_axis(edges, np.maximum((edges < NO_EDGE).sum(axis=1) - 1, 0)[:, None], axis=1)
    farthest = np.where(last < NO_EDGE, costs_of(last), 0)
    long_edges = edges_of(np.maximum(farthest, costs_of(hubs) / _DISCOUNT), hubs & NODE)
    long_edges[(hubs <= last) | (np.diff(hubs, axis=1, prepend=-1) == 0)] = NO_EDGE  # those listed twice
    long_edges.sort(axis=1)

    starts = np.maximum(farthest[:, 0], queries[FAR].to_numpy() / _DISCOUNT)
    starts = np.minimum(starts, queries[PHANTOM].to_numpy())
    for lines in (edges, hubs) if kept else ():
        to_kept = np.isin(lines & NODE, np.concatenate(kept))
        starts = np.minimum(starts, costs_of(lines.min(axis=1, where=to_kept, initial=NO_EDGE)))
    as_edges = edges_of(starts.clip(0), np.zeros(len(starts), np.int64))
    nodes, (edges, long_edges) = _renumbered(edges, long_edges)
    weights = queries[QUERY_WEIGHT].to_numpy()
    yield partition.number, Lists(partition.number, members, nodes, weights, as_edges, edges, long_edges)


def _renumbered(*lists: Ints) -> tuple[Ints, list[Ints]]:
    """The nodes that the lists hold, and copies of the lists that name each by its place among those."""
    copies = [np.array(edges, order="C") for edges in lists]
    halves = [edges.reshape(-1).view(np.uint32)[::2] for edges in copies]
    coded = as_array(np.concatenate(halves)).dictionary_encode()
    nodes, codes = coded.dictionary.to_numpy(), coded.indices.to_numpy()
    order = np.argsort(nodes)
    places = np.empty(len(order), np.uint32)
    places[order] = np.arange(len(order))
    for half, own in zip(
        halves, np.split(codes, np.cumsum([len(half) for half in halves[:-1]])), strict=True
    ):
        half[:] = places[own]  # `NO_EDGE` stays as it is, since its node is 0 and so the first
    return nodes[order], copies
