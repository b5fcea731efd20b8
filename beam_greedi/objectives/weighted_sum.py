"""What `+` and `*` make of objectives.

f(S) = Σ weightᵢ · fᵢ(S)
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from beam_greedi.errors import Fault, InputError
from beam_greedi.extent import Extent
from beam_greedi.objectives.base import Objective, Oracle, Review
from beam_greedi.rows import Floats, Ints, Rows


@dataclass(frozen=True)
class WeightedSum(Objective):
    terms: tuple[Objective, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, *objectives: Objective, weight: float = 1.0) -> Self:
        if not 0 <= weight < math.inf:
            raise InputError(f"an objective's weight must be finite and not negative, not {weight}")
        sums = [each if isinstance(each, WeightedSum) else cls((each,), (1.0,)) for each in objectives]
        terms = tuple(term for each in sums for term in each.terms)
        return cls(terms, tuple(weight * inner for each in sums for inner in each.weights))

    @property
    def name(self) -> str:
        pairs = zip(self.weights, self.terms, strict=True)
        return " + ".join(term.name if weight == 1 else f"{weight:g} * {term.name}" for weight, term in pairs)

    @property
    def monotone(self) -> bool:
        return all(term.monotone for term in self.terms)

    @property
    def nonnegative(self) -> bool:
        return all(term.nonnegative for term in self.terms)

    @property
    def fills(self) -> bool:
        return all(term.fills for term in self.terms)

    @property
    def decomposable(self) -> bool:
        # The other terms are the same on every block of evaluation rows, so a mean leaves them as they are.
        return any(term.decomposable for term in self.terms)

    @property
    def columns(self) -> tuple[str, ...] | None:
        if any(term.columns is None for term in self.terms):
            return None
        return tuple(dict.fromkeys(name for term in self.terms for name in term.columns or ()))

    @property
    def parts(self) -> tuple[Objective, ...]:
        return self.terms

    @property
    def largest_k(self) -> int | None:
        return min(filter(None, (term.largest_k for term in self.terms)), default=None)

    def leaf_rows(self, k: int) -> int | None:
        return min(filter(None, (term.leaf_rows(k) for term in self.terms)), default=None)

    def gain_cost(self, picks: int) -> float:
        return sum(term.gain_cost(picks) for term in self.terms)

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        named = {*taken, *(name for term in self.terms for name in term.columns or ())}
        return replace(self, terms=tuple(term.resolve(rows, named) for term in self.terms))

    def for_target(self) -> Objective:
        super().for_target()
        return replace(self, terms=tuple(term if term.decomposable else _Absent() for term in self.terms))

    def faults(self, rows: Rows) -> list[Fault]:
        return [fault for term in self.terms for fault in term.faults(rows)]

    def project(self, rows: Rows) -> dict[str, Any]:
        return {name: values for term in self.terms for name, values in term.project(rows).items()}

    def survey(self, rows: Rows) -> list[Extent | None]:
        return [term.survey(rows)[0] for term in self.terms]

    def fit(self, survey: Sequence[Extent | None]) -> Self:
        return replace(
            self, terms=tuple(term.fit([part]) for term, part in zip(self.terms, survey, strict=True))
        )

    def parameters(self) -> dict[str, Any]:
        return {name: value for term in reversed(self.terms) for name, value in term.parameters().items()}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        return _SumOracle(
            [term.bind(candidates, evaluation) for term in self.terms], self.weights, len(candidates)
        )

    def review(self, picks: Rows, rows: Rows) -> Review:
        reviews = [term.review(picks, rows) for term in self.terms]
        clustering = next((review for review in reviews if review.loss is not None), reviews[0])
        return replace(clustering, gains=np.array(self.weights) @ [review.gains for review in reviews])


@dataclass(frozen=True)
class _Absent(Objective):
    """Holds the place of a term that does not read a target."""

    columns = ()

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        return _SumOracle([], [], len(candidates))


class _SumOracle(Oracle):
    def __init__(self, oracles: list[Oracle], weights: Sequence[float], size: int) -> None:
        self._terms = [(weight, oracle) for weight, oracle in zip(weights, oracles, strict=True) if weight]
        self.eager = all(oracle.eager for oracle in oracles)
        super().__init__(size)

    def _clear(self) -> None:
        self._terms = [(weight, oracle.holding()) for weight, oracle in self._terms]

    def _gains(self, indices: Ints) -> Floats:
        return sum((weight * oracle.gains(indices) for weight, oracle in self._terms), np.zeros(len(indices)))

    def _add(self, index: int) -> float:
        return sum(weight * oracle.add(index) for weight, oracle in self._terms)

    def _remove(self, index: int, place: int) -> float:
        return sum(weight * oracle.remove(index) for weight, oracle in self._terms)
