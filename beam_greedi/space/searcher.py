"""The one way to search rows: for the nearest few, for all within a radius, or for the nearest so far.

A search first estimates costs in bulk, and then computes exactly those that decide its answer.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.fallback import try_kernels
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.matches import Matches
from beam_greedi.space.metrics import Metric
from beam_greedi.space.plain_searcher import TOLERANCE, PlainSearcher, true_places

if TYPE_CHECKING:
    from beam_greedi.space.inverted_file import InvertedFile

_MANY_ROWS = 256  # with fewer, loading the compiler takes longer than it saves


class Searcher(PlainSearcher):
    """Gives the plain searcher's answers faster, through compiled kernels wherever those compile.

    `quantize` allows estimates from rows that are rounded to bytes. The costs of `nearest` and `estimates` are then
    good to a few percent. Without cells, only those two load the compiler, unless there are enough
    `expected_queries` to pay for it. With `in_large_job`, even a search among few rows may load it, since the job
    repeats that search on many shards.
    """

    def __init__(
        self,
        metric: Metric,
        cells: Mapping[int, Ints] | None = None,
        *,
        expected_queries: int = 0,
        in_large_job: bool = False,
        quantize: bool = True,
    ) -> None:
        super().__init__(metric, cells)
        self._quantize = quantize
        self._large = (
            (self._count >= _MANY_ROWS or in_large_job)
            and metric.quantizable
            and expected_queries * metric.exemplars.size >= sizes().quantized_work
        )
        self._built: InvertedFile | None = None
        if quantize and (self._large or cells is not None):
            try_kernels(self._index)  # now, lest several threads quantize the same rows

    def _index(self) -> "InvertedFile":
        from beam_greedi.space.inverted_file import InvertedFile  # which loads the compiler

        self._built = self._built or InvertedFile(self.metric, self._cells, self._quantize)
        return self._built

    def nearest(
        self,
        queries: Matrix,
        count: int,
        probes: Ints | None = None,
        unit: float = 1.0,
        hubs: int = 0,
        exact_below: float = 0,
    ) -> list[Ints]:
        if probes is None:
            probes = np.zeros((queries.shape[0], 1), np.int64)
        question = queries, count, probes, unit, hubs, exact_below
        return try_kernels(lambda: self._index().nearest(*question)) or super().nearest(*question)

    def estimates(self, queries: Matrix) -> Floats:
        def with_kernels() -> Floats:
            from beam_greedi.space.inverted_file import estimates  # which loads the compiler

            return estimates(self.metric, queries, self._quantize)

        costs = try_kernels(with_kernels)
        return super().estimates(queries) if costs is None else costs

    def rough_costs(self, queries: Matrix) -> Floats:
        """`estimates`, but only a large search loads the compiler for them."""
        return self.estimates(queries) if self._large else super().estimates(queries)

    def running_minima(
        self, queries: Matrix, probes: Ints | None = None, radius: float = np.inf, among: Ints | None = None
    ) -> Matches:
        rows = np.arange(self._count) if among is None else among
        limit = radius * (1 + TOLERANCE)
        found = None
        if probes is not None:
            found = try_kernels(lambda: self._index().minima(queries, probes))
            if found is None:
                return super().running_minima(queries, probes, radius)
        elif self._large:
            found = try_kernels(lambda: self._index().scan.minima(queries, rows, limit))
            if found is not None and radius == np.inf:
                return found
        if found is None:
            found = self._minima_in_floats(queries, rows, limit)
        return self._inside(queries, found, radius).running_minima()

    def _minima_in_floats(self, queries: Matrix, rows: Ints, limit: float) -> Matches:
        """The running minima, and the pairs that rounding may have kept from being one."""
        metric = self.metric
        prepared = metric.prepare(queries)
        slack = 1 + TOLERANCE if metric.dtype == np.float32 else 1
        least = np.full(queries.shape[0], np.nextafter(metric.dtype(limit), np.inf), np.float64)
        parts = []
        # A query's minimum changes most often among the first rows, so their tiles are narrow.
        starts = [at for at in (0, 24, 96, *range(256, len(rows), 256)) if at < len(rows)]
        for tile in np.split(rows, starts)[1:]:
            costs = metric.costs(prepared, tile)
            lower = costs < (least * slack).astype(costs.dtype)[:, None]
            if np.count_nonzero(lower) > 6 * len(lower):
                lower[:, 1:] &= costs[:, 1:] < slack * np.minimum.accumulate(costs[:, :-1], axis=1)
            down, across = true_places(lower)
            parts.append(Matches(down, tile[across], costs[down, across].astype(np.float64)))
            np.minimum.at(least, down, parts[-1].costs)
        found = Matches.joined(parts)
        self._make_exact(queries, found, np.flatnonzero(found.costs <= least[found.queries] * slack))
        return found
