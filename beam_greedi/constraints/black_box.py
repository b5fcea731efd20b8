"""Constraints given by a user's own test of a list of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from beam_greedi.constraints.base import Constraint, Limits, Test
from beam_greedi.data.rows import Ints, Records, Rows
from beam_greedi.errors import InputError, calling, name_of


@dataclass(frozen=True)
class Hereditary(Constraint):
    """`test` takes a list of dicts. It is trusted to accept every subset of a set that it accepts."""

    test: Test

    def fit(self, count: int) -> Constraint:
        if not self.passes([]):
            raise InputError(
                f"the constraint {name_of(self.test)} refuses the empty set, so it is not hereditary"
            )
        return self

    def bind(self, candidates: Rows) -> Limits:
        return _Tested(self, Records(candidates))

    def feasible(self, picks: Rows) -> bool:
        return self.passes(Records(picks).at(range(len(picks))))

    def passes(self, rows: list[dict[str, Any]]) -> bool:
        what = f"the constraint {name_of(self.test)}"
        with calling(what if rows else f"{what}, given no rows,"):
            return bool(self.test(rows))


@dataclass(frozen=True)
class Matroid(Hereditary):
    """`test` tells the independent sets of a matroid, which earns the solvers' guarantees."""

    p = 1


@dataclass(frozen=True)
class PSystem(Hereditary):
    """`test` tells the independent sets of a p-system, such as an intersection of `p` matroids."""

    p: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.p, int) or self.p < 1:
            raise InputError(f"p must be a positive whole number, not {self.p!r}")


@dataclass
class _Tested(Limits):
    constraint: Hereditary
    records: Records

    def accepts(self, picks: Sequence[int], index: int) -> bool:
        return self.constraint.passes(self.records.at([*picks, index]))

    def admit_in_order(self, picks: Sequence[int], indices: Ints) -> list[int]:
        """By heredity one call can accept a whole batch. A batch doubles after a success, and halves otherwise."""
        held = self.records.at(picks)
        taken: list[int] = []
        start = 0
        size = len(indices)
        while batch := indices[start : start + size].tolist():
            records = self.records.at(batch)
            if self.constraint.passes(held + records):
                held += records
                taken += batch
                start += len(batch)
                size = 2 * len(batch)
            elif len(batch) > 1:
                size = len(batch) // 2
            else:
                start += 1
        return taken
