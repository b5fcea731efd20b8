"""Sending rows to the regions whose cells they probe, and taking them in there.

A few regions draw far more queries than the rest. Each of those is searched in several tasks, which get all of its
nodes and a share of its queries.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from beam_greedi.data.flow import Routes
from beam_greedi.data.joining import Block, Joined, first_value
from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import KEY, Floats, Ints, Mask, Rows
from beam_greedi.graph.cells import Index
from beam_greedi.graph.locating import IS_NODE, IS_QUERY, ROLE, probes_of, role_of
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.plain_searcher import by_cell

T = TypeVar("T")
R = TypeVar("R")


class Tasks:
    """`needed` says how many tasks each region needs. They are numbered region by region."""

    def __init__(self, needed: Floats) -> None:
        self._counts = np.maximum(1, np.ceil(needed)).astype(np.int64)
        self.firsts = np.cumsum(self._counts) - self._counts

    @classmethod
    def for_search(cls, spec: GraphSpec, queries: Ints | Floats) -> "Tasks":
        return cls(queries / spec.held_rows / sizes().search_load)

    def region_of(self, task: int) -> int:
        return int(np.searchsorted(self.firsts, task, "right")) - 1

    def of(self, regions: Ints | int, keys: Keys) -> Ints:
        """The task of its region that each query belongs to."""
        shares = (keys >> np.uint64(32)).astype(np.int64) % self._counts[regions]
        return np.asarray(self.firsts[regions] + shares)

    def routes(self, rows: Rows, which: Ints, regions: Ints, to_all: Mask | bool) -> Routes:
        """The row `which[i]` goes to its own task of `regions[i]`, or where `to_all` says so, to all its tasks."""
        own = self.of(regions, rows[KEY].to_numpy()[which])
        copies = np.where(to_all, self._counts[regions], 1)
        starts = np.where(to_all, self.firsts[regions], own) - (np.cumsum(copies) - copies)
        tasks = np.repeat(starts, copies) + np.arange(copies.sum())
        return Routes(rows, np.repeat(which, copies), tasks, int(self._counts.sum()), role_of(rows))


def queries_and_nodes(blocks: list[Block]) -> tuple[Joined | None, Joined | None]:
    """The rows that a task was sent, by their role, in an order that is the same on every run."""
    found = sorted((first_value(block, ROLE), first_value(block, KEY), at) for at, block in enumerate(blocks))
    query_blocks, node_blocks = ([at for own, _, at in found if own & role] for role in (IS_QUERY, IS_NODE))

    def joined(places: list[int]) -> Joined | None:
        return Joined([blocks[at] for at in places]) if places else None

    queries = joined(query_blocks)
    return queries, queries if node_blocks == query_blocks else joined(node_blocks)


def batches(queries: Joined, some: Ints, spec: GraphSpec, index: Index, region: int) -> list[Ints]:
    """Queries go together if their nearest cell in this region is the same, since they share other cells too."""
    cells = probes_of(queries.small)[some]
    here = (cells >= 0) & (index.regions[cells] == region)
    some = some[np.argsort(cells[np.arange(len(some)), here.argmax(axis=1)], kind="stable")]
    return [some[tile] for tile in tiles(len(some), spec.batch_rows)]


def searched(search: Callable[[T], list[R]], waiting: list[T]) -> Iterator[R]:
    return (each for run in searched_in_runs(search, waiting) for found in run for each in found)


def searched_in_runs(search: Callable[[T], R], waiting: list[T]) -> Iterator[list[R]]:
    """Searches a few batches at a time, so that the results can leave before all are made.

    Gives a list of results for each such run of batches, which the caller should join before it sends them on.
    A single batch would be split into hundreds of tiny values, one for each receiver.
    """
    return (pmap(search, waiting[some]) for some in tiles(len(waiting), 8))


def probes_in(index: Index, region: int, cells: Ints) -> Iterator[tuple[int, Ints]]:
    """Each cell of this region, with the rows whose line of `cells` names it."""
    return by_cell(np.where(index.regions[cells] == region, cells, -1))
