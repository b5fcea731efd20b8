"""The ways to estimate, in one call, the costs between many cells and the queries that probe them."""

import functools
from collections.abc import Iterator

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.compiling import Array, in_place, inner, plain
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.labels import Labelled, WithinLabels
from beam_greedi.space.matches import Matches
from beam_greedi.space.metrics import Metric, SquaredEuclidean


class Scan:
    """The metric's own costs, a cell at a time. Cell c has the rows `members[starts[c]:starts[c + 1]]`."""

    def __init__(self, metric: Metric, members: Ints, starts: Ints) -> None:
        self.metric = metric
        self.members = members
        self.starts = starts

    def prepare(self, queries: Matrix) -> Matrix:
        return self.metric.prepare(queries)

    def costs(self, prepared: Matrix, probing: Ints, firsts: Ints) -> Floats:
        """One flat array: cell after cell, a line for each of its queries `probing[firsts[c]:firsts[c + 1]]`."""
        flat = np.empty(np.diff(self.starts) @ np.diff(firsts), self.metric.dtype)
        for block, queries, rows in self._blocks(flat, probing, firsts):
            run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
            for tile in tiles(len(queries), max(256, (1 << 18) // len(rows))):  # which stay in the cache
                out = block[tile]
                if (costs := self._product(prepared[queries[tile]], run, out)) is not out:
                    out[:] = costs
        return flat

    def resolution(self, prepared: Matrix) -> Floats:
        """For each query, the cost below which an estimate may be quite wrong."""
        return np.full(prepared.shape[0], -np.inf)

    def exact(self, prepared: Matrix, found: Matches) -> Floats:
        """The exact costs of these pairs, in place of their estimates."""
        return found.costs

    def minima(self, queries: Matrix, rows: Ints, limit: float) -> Matches | None:
        """The exact running minima below `limit` among these rows, by query and then by row.

        None says that this scan has no shortcut to them.
        """
        return None

    def _product(self, prepared: Matrix, rows: slice | Ints, out: Floats) -> Floats:
        return self.metric.costs(prepared, rows, out)

    def _blocks(self, flat: Floats, probing: Ints, firsts: Ints) -> Iterator[tuple[Floats, Ints, Ints]]:
        """Each cell's part of the `costs`, with its queries and its rows."""
        lengths = np.diff(self.starts) * np.diff(firsts)
        done = 0
        for cell in np.flatnonzero(lengths).tolist():
            rows = self.members[self.starts[cell] : self.starts[cell + 1]]
            queries = probing[firsts[cell] : firsts[cell + 1]]
            yield flat[done : done + lengths[cell]].reshape(len(queries), -1), queries, rows
            done += lengths[cell]


class ProductScan(Scan):
    """A product of floats, without the metric's search for results that have cancelled."""

    metric: SquaredEuclidean

    def _product(self, prepared: Matrix, rows: slice | Ints, out: Floats) -> Floats:
        return self.metric.finish(self.metric.distances.between(prepared.factors, rows, out))

    def resolution(self, prepared: Matrix) -> Floats:
        return self.metric.finish(self.metric.distances.bars(prepared.factors))

    def exact(self, prepared: Matrix, found: Matches) -> Floats:
        pairs = (plain(each.astype(np.int64, copy=False)) for each in (found.queries, found.rows))
        squares = np.empty(len(found))
        _pair_distances(squares, plain(prepared.source), plain(self.metric.exemplars), *pairs)
        return self.metric.finish(squares)


class LabelledScan(Scan):
    metric: WithinLabels

    def __init__(self, metric: WithinLabels, inner: Scan) -> None:
        super().__init__(metric, inner.members, inner.starts)
        self._inner = inner

    def prepare(self, queries: Labelled) -> Labelled:
        return Labelled(self._inner.prepare(queries.rows), queries.labels)

    def costs(self, prepared: Labelled, probing: Ints, firsts: Ints) -> Floats:
        flat = self._inner.costs(prepared.rows, probing, firsts)
        for block, queries, rows in self._blocks(flat, probing, firsts):
            self.metric.separate(block, prepared.labels[queries, None], rows)
        return flat

    def resolution(self, prepared: Labelled) -> Floats:
        return self._inner.resolution(prepared.rows)

    def exact(self, prepared: Labelled, found: Matches) -> Floats:
        costs = self._inner.exact(prepared.rows, found)
        return self.metric.separate(costs, prepared.labels[found.queries], found.rows)


@functools.partial(inner, fastmath={"reassoc", "contract"})
def squared_distance(one: Array, other: Array) -> float:
    total = 0.0
    for place in range(len(one)):
        gap = np.float64(one[place] - other[place])
        total += gap * gap
    return total


@in_place
def _pair_distances(squares: Array, left: Array, right: Array, down: Array, across: Array) -> None:
    for at in range(len(down)):
        squares[at] = squared_distance(left[down[at]], right[across[at]])
