"""A partition matroid: at most so many rows for each value of a column."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.base import Constraint, Limits
from beam_greedi.errors import Fault, InputError
from beam_greedi.matching import Named, Names
from beam_greedi.rows import Floats, Ints, Mask, Rows, column, missing

_NO_CAP = 1 << 62


@dataclass(frozen=True)
class Quota(Constraint):
    """`cap` is one number for all values, or a mapping from value to number, matched as text.

    A value that the mapping does not name gets the cap `others`, which by default is none. Where the column holds
    numbers for its classes, `class_names` lets the mapping use those.
    """

    column: str
    cap: int | Mapping[Any, int]
    others: int | None = None
    class_names: Sequence[str] = field(default=(), repr=False)

    p = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", str(self.column))
        caps = self.cap.values() if isinstance(self.cap, Mapping) else [self.cap]
        for cap in (*caps, self.others or 0):
            if not isinstance(cap, int | np.integer) or cap < 0:
                raise InputError(f"a quota on {self.column!r} must be a whole number, 0 or more, not {cap!r}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @functools.cached_property
    def _names(self) -> Names:
        return Names(self.cap if isinstance(self.cap, Mapping) else (), self.class_names)

    @property
    def named(self) -> tuple[Named, ...]:
        what = f"the quota on {self.column!r} names values that no row has"
        return (
            (Named(lambda rows: column(rows, self.column), self._names, what),) if self._names.texts else ()
        )

    def faults(self, rows: Rows) -> list[Fault]:
        values = column(rows, self.column)
        if pa.types.is_nested(values.type):
            raise InputError(f"column {self.column!r} holds {values.type}, but a quota needs one value a row")
        return missing(rows, self.column)

    def bind(self, candidates: Rows) -> Limits:
        groups = column(candidates, self.column).dictionary_encode()
        return Caps(groups.indices.to_numpy(zero_copy_only=False), self._caps(groups.dictionary))

    def feasible(self, picks: Rows) -> bool:
        return all(entry["used"] <= entry["limit"] for entry in self.usage(picks))

    def usage(self, picks: Rows) -> list[dict[str, Any]]:
        values = column(picks, self.column)
        counts, classes = Counter(values.to_pylist()).most_common(), dict(enumerate(self.class_names))
        caps = self._caps(pa.array([value for value, _ in counts], values.type)).tolist()
        return [
            {"kind": "quota", "column": self.column, "value": str(value), "used": used, "limit": cap}
            | ({"name": classes[value]} if value in classes else {})
            for (value, used), cap in zip(counts, caps, strict=True)
            if cap != _NO_CAP
        ]

    def _caps(self, values: pa.Array) -> Ints:
        if not isinstance(self.cap, Mapping):
            return np.full(len(values), min(self.cap, _NO_CAP))
        caps = [*self.cap.values(), _NO_CAP if self.others is None else self.others]
        return np.array([min(cap, _NO_CAP) for cap in caps], np.int64)[self._names.places(values)]


@dataclass
class Caps(Limits):
    groups: Ints
    caps: Ints

    def allowed(self, picks: Sequence[int], indices: Ints) -> Mask:
        used = np.bincount(self.groups[np.asarray(picks, np.int64)], minlength=len(self.caps))
        groups = self.groups[indices]
        return np.asarray(used[groups] < self.caps[groups])

    def pack(self, prices: Floats) -> Floats:
        useful = np.flatnonzero(prices > 0)
        order = useful[np.lexsort((-prices[useful], self.groups[useful]))]
        groups = self.groups[order]
        shares = np.zeros(len(prices))
        shares[order] = np.arange(len(order)) - np.searchsorted(groups, groups) < self.caps[groups]
        return shares
