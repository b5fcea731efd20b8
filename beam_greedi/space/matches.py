"""What a search finds: pairs of a query and a row, with their costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.joining import joined_fields
from beam_greedi.data.rows import Floats, Ints, Mask


@dataclass(frozen=True)
class Matches:
    """One entry for each pair. Queries and rows are named by their places."""

    queries: Ints
    rows: Ints
    costs: Floats

    @classmethod
    def joined(cls, parts: Sequence["Matches"]) -> "Matches":
        return cls(*joined_fields(parts, queries=np.int32, rows=np.int32, costs=np.float64))

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, chosen: Ints | Mask) -> "Matches":
        return Matches(self.queries[chosen], self.rows[chosen], self.costs[chosen])

    def ordered(self) -> "Matches":
        """Sorted by query and then by row."""
        return self[np.argsort(self.queries.astype(np.int64) << 32 | self.rows, kind="stable")]

    def first(self, count: int) -> "Matches":
        """For pairs that are sorted by query: the first `count` of each query."""
        if len(self) <= count:
            return self
        return self[np.append(np.ones(count, bool), self.queries[count:] != self.queries[:-count])]

    def transposed(self) -> "Matches":
        """With queries and rows exchanged, and sorted by the new queries."""
        order = np.argsort(self.rows.astype(np.min_scalar_type(self.rows.max(initial=0))), kind="stable")
        return Matches(self.rows, self.queries, self.costs)[order]

    def running_minima(self) -> "Matches":
        """The pairs that cost less than all of their query's earlier rows, sorted by query and then by row."""
        ordered = self.ordered()
        # Complex numbers compare by their real part first, so the minimum starts afresh with each query.
        keys = np.empty(len(self), np.complex128)
        keys.real = -ordered.queries
        keys.imag = ordered.costs
        lower = np.ones(len(self), bool)
        lower[1:] = keys[1:] < np.minimum.accumulate(keys)[:-1]
        return ordered[lower]

    def costs_before(self, start: Floats) -> Floats:
        """For running minima: the query's cost before each of them. It begins at the query's entry in `start`."""
        first = np.diff(self.queries, prepend=-1) != 0
        return np.where(first, start[self.queries], np.roll(self.costs, 1))

    def last(self, count: int) -> tuple[Ints, Floats]:
        """For running minima: the nearest row of each of `count` queries and its cost, or -1 and infinity."""
        last = self[np.flatnonzero(np.diff(self.queries, append=-1))]
        rows = np.full(count, -1)
        rows[last.queries] = last.rows
        costs = np.full(count, np.inf)
        costs[last.queries] = last.costs
        return rows, costs
