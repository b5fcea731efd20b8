"""Each row's own quality, to be added to another objective.

f(S) = Σ over e in S of score(e)
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from beam_greedi.data.extent import Extent
from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.data.vectors import number_faults, numbers
from beam_greedi.errors import Fault
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle


@dataclass(frozen=True)
class Score(Objective):
    """The sum of a column. With a negative score anywhere, selection still fills k but has no guarantee."""

    column: str
    _signed: bool = field(default=False, repr=False)

    name = "score"
    fills = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", str(self.column))

    @property
    def monotone(self) -> bool:
        return not self._signed

    @property
    def nonnegative(self) -> bool:
        return not self._signed

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def faults(self, rows: Rows) -> list[Fault]:
        return number_faults(rows, self.column)

    def survey(self, rows: Rows) -> list[Extent | None]:
        return [Extent.of(numbers(rows, self.column)[:, None], box=True)]

    def fit(self, survey: Sequence[Extent | None]) -> Self:
        return replace(self, _signed=bool(survey[0] and survey[0].box and survey[0].box[0][0] < 0))

    def parameters(self) -> dict[str, Any]:
        return {"column": self.column}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        return ScoreOracle(numbers(candidates, self.column))


class ScoreOracle(Oracle):
    eager = True

    def __init__(self, scores: Floats) -> None:
        self._scores = scores
        super().__init__(len(scores))

    def _clear(self) -> None:
        pass

    def _gains(self, indices: Ints) -> Floats:
        return self._scores[indices]

    def _add(self, index: int) -> float:
        return float(self._scores[index])

    def _remove(self, index: int, place: int) -> float:
        return float(self._scores[index])
