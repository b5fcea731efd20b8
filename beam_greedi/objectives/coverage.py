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

from beam_greedi.data.matching import Named, Names
from beam_greedi.data.ragged import encode, offsets_of, runs
from beam_greedi.data.rows import (
    Floats,
    Ints,
    Rows,
    as_numpy,
    column,
    is_list,
    is_sparse,
    missing,
    own_names,
)
from beam_greedi.data.vector_forms import holds_vectors, plain
from beam_greedi.data.vectors import lengths_of, number_faults, raw_matrix
from beam_greedi.errors import Fault, InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.runtime.threads import pmap


@dataclass(frozen=True)
class Coverage(Objective):
    """Picks sets that cover the most. `items` is a list column, by default the only one.

    In a matrix of 0 and 1, or a sparse one, the items are the columns, numbered from 0.
    An item that `weights` does not name weighs 1. Items are matched with it as text.
    """

    items: str | None = None
    weights: Mapping[Any, float] | None = field(default=None, repr=False)
    _width: int | None = field(default=None, repr=False, compare=False)  # of a membership matrix, or 0
    _doubtful: bool = field(default=False, repr=False, compare=False)

    name = "coverage"
    monotone = True
    working_copies = 5.0  # 3 where the sets share few items, and 10 where no item is in two

    @property
    def columns(self) -> tuple[str, ...] | None:
        return (self.items,) if self.items else None

    @property
    def named(self) -> tuple[Named, ...]:
        what = "the item weights name items that no set holds"
        return (
            ()
            if self.weights is None
            else (Named(lambda rows: self._sets(rows).flatten(), self._table[0], what),)
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            f"the rows of {self.items!r} are equally long and mostly 0, and their numbers are taken as the items. "
            "If each column is an item instead, save the matrix as `matrix != 0`",
        ) * self._doubtful

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        if self._width is not None:
            return self
        lists = [
            f.name
            for f in rows.schema
            if f.name in own_names(rows.schema) and (is_list(f.type) or is_sparse(f.type))
        ]
        if self.items is None and len(lists) != 1:
            raise InputError(
                f"coverage needs one list column of items, and the input has {len(lists)}: name it"
            )
        sets = column(rows, name := self.items or lists[0])
        if not (is_list(sets.type) or is_sparse(sets.type) or sets.type == pa.null()):
            raise InputError(f"column {name!r} holds {sets.type}, not lists of items")
        width = _membership_width(sets)
        even = not width and holds_vectors(sets.type) and len(np.unique(lengths_of(sets))) == 1
        doubtful = even and 2 * np.count_nonzero(values := as_numpy(sets.flatten())) < len(values)
        return replace(self, items=name, _width=width, _doubtful=bool(doubtful))

    def faults(self, rows: Rows) -> list[Fault]:
        name = str(self.items)
        if self._width:
            return number_faults(rows, name, self._width, signed=False)
        sets, faults = column(rows, name), missing(rows, name)
        if len(faults) < len(rows) and (items := sets.flatten()).null_count:
            owners = sets.value_parent_indices().filter(items.is_null()).unique()
            faults += [Fault(row, name, "an item is missing") for row in owners.to_pylist()]
        return faults

    def parameters(self) -> dict[str, Any]:
        return {"items": self.items, "weighted": self.weights is not None}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> "CoverageOracle":
        from scipy import sparse

        sets = self._sets(candidates)
        codes, items = encode(sets.flatten())
        arrays = np.ones(len(codes), bool), codes, offsets_of(sets)
        members = sparse.csr_array(arrays, shape=(len(sets), len(items)))
        pmap(lambda part: part.sort_indices(), _in_runs(members))
        members.sum_duplicates()
        return CoverageOracle(members, items, self._weights_of(items))

    def ceilings(self, rows: Rows) -> Floats:
        return np.asarray(lengths_of(self._sets(rows)) * self._table[1].max())

    def _sets(self, rows: Rows) -> pa.Array:
        """Each row's items. Those of a membership matrix are the numbers of its columns."""
        sets = column(rows, str(self.items))
        if not self._width:
            return sets
        matrix = raw_matrix(rows, [str(self.items)], [self._width], sparse=True)
        matrix.eliminate_zeros()
        return pa.LargeListArray.from_arrays(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))

    def _weights_of(self, items: pa.Array) -> Floats:
        if self.weights is None:
            return np.broadcast_to(1.0, len(items))
        names, weights = self._table
        return np.asarray(weights[names.places(items)])

    @functools.cached_property
    def _table(self) -> tuple[Names, Floats]:
        """The weights end with that of all other items."""
        weights = {item: float(weight) for item, weight in (self.weights or {}).items()}
        for item, weight in weights.items():
            if not 0 <= weight < math.inf:
                raise InputError(
                    f"item {str(item)!r} has the weight {weight}: it must be finite and not negative"
                )
        return Names(weights), np.array([*weights.values(), 1.0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}


def _membership_width(sets: pa.Array) -> int:
    """Of rows that have a number for every item; 0 for lists of the items themselves."""
    vectors = sets if is_list(sets.type) and "string" in str(sets.type) else plain(sets)
    if not holds_vectors(vectors.type) or not (width := int(lengths_of(vectors).max(initial=0))):
        return 0
    if is_sparse(vectors.type):
        return width
    values, even = as_numpy(vectors.flatten()), (lengths_of(vectors.drop_null()) == width).all()
    return width if even and width > 2 and ((values == 0) | (values == 1) | (values != values)).all() else 0


def _in_runs(members: Any) -> list[Any]:
    """Some sets at a time, as views. SciPy's constructor would copy them."""
    parts = []
    for run in runs(members.indptr):
        offsets = members.indptr[run.start : run.stop + 1]
        entries = slice(offsets[0], offsets[-1])
        part = type(members)((run.stop - run.start, members.shape[1]), dtype=bool)
        part.data, part.indices, part.indptr = (
            members.data[entries],
            members.indices[entries],
            offsets - offsets[0],
        )
        parts.append(part)
    return parts


class CoverageOracle(Oracle):
    """Keeps every gain. When an item is covered, only the sets that hold it lose its weight."""

    eager = True

    def __init__(self, members: Any, items: pa.Array, weights: Floats) -> None:
        self.members, self.items, self.weights = members, items, weights  # members: sets by items
        self._holders = functools.cache(members.tocsc)
        self._runs = functools.cache(functools.partial(_in_runs, members))
        super().__init__(members.shape[0])

    def _clear(self) -> None:
        self.covers = np.zeros(len(self.weights), np.int32)  # how many picks hold each item
        self._open = self.weights.copy()  # each item's weight as `_totals` counts it
        self._totals: Floats | None = None
        self._touched: list[Ints] = []

    def _gains(self, indices: Ints) -> Floats:
        if self._totals is None:
            self._open[self.covers > 0] = 0
            # A product copies its matrix into floats.
            self._totals = np.concatenate(pmap(lambda members: members @ self._open, self._runs()))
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
