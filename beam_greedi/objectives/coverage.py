"""Maximum coverage.

f(S) = the total weight of the items in the union of the picked sets
"""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_greedi.errors import Fault, InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.ragged import encode, offsets_of, runs
from beam_greedi.rows import Floats, Ints, Rows, column, is_list, missing, own_names, require
from beam_greedi.threads import tiles


@dataclass(frozen=True)
class Coverage(Objective):
    """Picks sets that cover the most. `items` is a list column, by default the only one.

    An item that `weights` does not name weighs 1. Items are matched with it as text.
    """

    items: str | None = None
    weights: Mapping[Any, float] | None = field(default=None, repr=False)

    name = "coverage"
    monotone = True
    working_copies = 5.0  # 3 where the sets share few items, and 10 where no item is in two

    @property
    def columns(self) -> tuple[str, ...] | None:
        return (self.items,) if self.items else None

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        lists = [name for name in own_names(rows.schema) if is_list(rows.schema.field(name).type)]
        if self.items is None and len(lists) != 1:
            raise InputError(
                f"coverage needs one list column of items, and the input has {len(lists)}: name it"
            )
        name = self.items or lists[0]
        require(rows.schema, [name])
        if name not in lists and rows.schema.field(name).type != pa.null():
            raise InputError(f"column {name!r} holds {rows.schema.field(name).type}, not lists of items")
        return self if self.items else replace(self, items=name)

    def faults(self, rows: Rows) -> list[Fault]:
        name = str(self.items)
        sets, faults = column(rows, name), missing(rows, name)
        if len(faults) < len(rows) and (items := sets.flatten()).null_count:
            owners = sets.value_parent_indices().filter(items.is_null()).unique()
            faults += [Fault(row, name, "an item is missing") for row in owners.to_pylist()]
        return faults

    def parameters(self) -> dict[str, Any]:
        return {"items": self.items, "weighted": self.weights is not None}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> "CoverageOracle":
        from scipy import sparse

        sets = column(candidates, str(self.items))
        codes, items = encode(sets.flatten())
        arrays = np.ones(len(codes), bool), codes, offsets_of(sets)
        members = sparse.csr_array(arrays, shape=(len(sets), len(items)))
        members.sum_duplicates()
        return CoverageOracle(members, items, self._weights_of(items))

    def _weights_of(self, items: pa.Array) -> Floats:
        if self.weights is None:
            return np.broadcast_to(1.0, len(items))
        names = (str(item) for tile in tiles(len(items), 1 << 16) for item in items[tile].to_pylist())
        return np.fromiter((self._by_text.get(name, 1.0) for name in names), np.float64, len(items))

    @functools.cached_property
    def _by_text(self) -> dict[str, float]:
        weights = {str(item): float(weight) for item, weight in (self.weights or {}).items()}
        for item, weight in weights.items():
            if not 0 <= weight < math.inf:
                raise InputError(f"item {item!r} has the weight {weight}: it must be finite and not negative")
        return weights


class CoverageOracle(Oracle):
    """Keeps every gain. When an item is covered, only the sets that hold it lose its weight."""

    eager = True

    def __init__(self, members: Any, items: pa.Array, weights: Floats) -> None:
        self.members, self.items, self.weights = members, items, weights  # members: sets by items
        self._holders = functools.cache(members.tocsc)
        super().__init__(members.shape[0])

    def _clear(self) -> None:
        self.covers = np.zeros(len(self.weights), np.int32)  # how many picks hold each item
        self._open = self.weights.copy()  # each item's weight as `_totals` counts it
        self._totals: Floats | None = None
        self._touched: list[Ints] = []

    def _gains(self, indices: Ints) -> Floats:
        if self._totals is None:
            self._open[self.covers > 0] = 0
            self._totals = np.empty(self.members.shape[0])
            for run in runs(self.members.indptr):  # a product copies its matrix into floats
                whole = run.stop - run.start == len(self._totals)
                self._totals[run] = (self.members if whole else self.members[run]) @ self._open
        elif self._touched:
            items = np.unique(np.concatenate(self._touched))
            change = self.weights[items] * (self.covers[items] == 0) - self._open[items]
            items, change = items[change != 0], change[change != 0]
            self._open[items] += change
            holders = self._holders()
            starts = holders.indptr[items]
            counts = holders.indptr[items + 1] - starts
            offsets = np.concatenate([[0], np.cumsum(counts)])
            for run in runs(offsets):
                entries = np.arange(offsets[run.start], offsets[run.stop])
                entries += np.repeat(starts[run] - offsets[run], counts[run])
                np.add.at(self._totals, holders.indices[entries], np.repeat(change[run], counts[run]))
        self._touched = []
        assert self._totals is not None
        return self._totals[indices]

    def _add(self, index: int) -> float:
        return self._count(index, 1)

    def _remove(self, index: int, place: int) -> float:
        return self._count(index, -1)

    def _count(self, index: int, step: int) -> float:
        items = self.members.indices[self.members.indptr[index] : self.members.indptr[index + 1]]
        self.covers[items] += step
        flipped = items[self.covers[items] == (step > 0)]
        self._touched.append(flipped)
        return float(self.weights[flipped].sum())
