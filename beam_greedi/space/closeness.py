"""Which rows are close to each other, under a radius."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.base import Space
from beam_greedi.space.searcher import Searcher


@dataclass(frozen=True)
class Ball:
    """Two rows are close if their cost under the `space`'s metric is at most the `radius`."""

    space: Space
    radius: float

    def searcher(self, rows: Rows, cells: Mapping[int, Ints] | None = None) -> Searcher:
        """For searches `within` the radius."""
        return Searcher(self.space.serving(self.space.matrix(rows)), cells, quantize=False)

    def nearest(self, rows: Matrix, queries: Matrix) -> tuple[Ints, Floats]:
        """Each query's nearest row and its cost if that row is close, and else -1 and infinity."""
        searcher = Searcher(self.space.serving(rows), expected_queries=queries.shape[0])
        return self._nearest(searcher, queries)

    def first_come(self, rows: Matrix) -> tuple[Ints, Floats]:
        """Goes through the rows, and keeps each that is close to none that was kept before it.

        Gives for each row a close one that is kept, which may be itself, and the cost.
        """
        count = rows.shape[0]
        step = sizes().first_come_rows
        searcher = Searcher(self.space.serving(rows), expected_queries=count - step)
        owners = np.full(count, -1)
        costs = np.zeros(count)
        for tile in tiles(count, step):
            kept = np.flatnonzero(owners[: tile.start] == np.arange(tile.start))
            owners[tile], costs[tile] = self._nearest(searcher, rows[tile], kept)
            if not len(rest := tile.start + np.flatnonzero(owners[tile] < 0)):
                continue
            among = np.full((len(rest), len(rest)), np.inf)  # the costs of the close pairs in the rest
            for found in searcher.within(rows[rest], self.radius, among=rest):
                among[found.queries, np.searchsorted(rest, found.rows)] = found.costs
            for at, row in enumerate(rest.tolist()):
                if owners[row] < 0:
                    taken = (among[:, at] < np.inf) & (owners[rest] < 0)
                    owners[rest[taken]], costs[rest[taken]] = row, among[taken, at]
                    owners[row], costs[row] = row, 0
        return owners, costs

    def are_apart(self, rows: Matrix) -> bool:
        """Whether no two rows are close."""
        return bool((self.first_come(rows)[0] == np.arange(rows.shape[0])).all())

    def _nearest(self, searcher: Searcher, queries: Matrix, among: Ints | None = None) -> tuple[Ints, Floats]:
        nearest = np.empty(queries.shape[0], np.int64)
        costs = np.empty(len(nearest))

        def search(tile: slice) -> None:
            minima = searcher.running_minima(queries[tile], radius=self.radius, among=among)
            nearest[tile], costs[tile] = minima.last(tile.stop - tile.start)

        pmap(search, tiles(len(nearest), 512))
        return nearest, costs
