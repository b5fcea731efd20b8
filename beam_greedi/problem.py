"""A problem: what to maximize, under which constraint, with which solver."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from beam_greedi.constraints.at_least import AtLeast
from beam_greedi.constraints.base import Constraint, Counts, all_of
from beam_greedi.constraints.classes import counts_in
from beam_greedi.constraints.distance import OnVectors
from beam_greedi.constraints.per import per_in
from beam_greedi.data.extent import Extent
from beam_greedi.data.matching import Seen, named_by
from beam_greedi.data.rows import KEY, POSITION, Floats, Ints, Rows, concat, take
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective, Review
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.objectives.per_class import within_classes
from beam_greedi.solvers import Greedy, Guarantee, Instance, Solver
from beam_greedi.solvers.base import fills
from beam_greedi.solvers.minimums import MeetingMinimums


@dataclass(frozen=True)
class Picks:
    """Rows in the order of their picking, with their gains, and how many gains were computed on the way."""

    rows: Rows
    gains: Floats
    evaluations: int = 0

    @property
    def value(self) -> float:
        return float(self.gains.sum())

    def first(self, count: int | None) -> "Picks":
        return self if count is None else Picks(self.rows[:count], self.gains[:count], self.evaluations)


@dataclass(frozen=True)
class Problem:
    """Rows that are `kept` count towards every gain, but neither towards the value nor the constraint."""

    objective: Objective
    constraint: Constraint
    solver: Solver
    seed: int = 0
    kept: Rows | None = None

    def fit(self, survey: Sequence[Extent | None], count: int, counts: Counts | None = None) -> Self:
        """With everything settled that depends on the data. Without `counts`, it is only a forecast."""
        objective, constraint = self.objective.fit(survey), self.constraint.fit(count)
        if per_in(constraint) and constraint.most is None:
            raise InputError("shares per class are shares of k: give a k as well")
        if counts:
            kept = counts_in(rows, constraint) if (rows := self.kept_from(inside=True)) else {}
            constraint = constraint.with_classes(_without(counts, kept), constraint)
        if constraint.reads_features:
            parts = [
                p.with_vectors(objective, self.kept, counts is not None) if isinstance(p, OnVectors) else p
                for p in constraint.parts
            ]
            constraint = all_of(parts)
        if (per := per_in(constraint)) and per.classes:
            objective = within_classes(objective, per.classes)
        solver = self.solver.choose(objective, constraint)
        minimums = [part for part in constraint.parts if isinstance(part, AtLeast)]
        alone = isinstance(solver, Greedy) and objective.fills and constraint.p == 1 and not constraint.d
        solver = MeetingMinimums(solver) if minimums and not alone else solver
        return replace(self, objective=objective, constraint=constraint, solver=solver)

    @property
    def guarantee(self) -> Guarantee | None:
        """The solver's, on one machine."""
        if not self.objective.submodular:
            return None
        if self.kept is not None and not self.objective.monotone:
            return None  # what the new picks add to the kept ones can be negative
        return self.solver.guarantee(self.objective, self.constraint)

    @property
    def named_columns(self) -> list[str]:
        """Those that its terms and limits name. A black box reads the others too."""
        named = [term.columns for term in self.objective.parts] + [
            part.columns for part in self.constraint.parts
        ]
        return list(dict.fromkeys(name for names in named for name in names or ()))

    def warnings(self, seen: Sequence[Seen]) -> list[str]:
        """Once it is fitted. `seen` is what all the rows hold of the values that it names."""
        pairs = zip(named_by((*self.objective.parts, *self.constraint.parts)), seen, strict=True)
        absent = [f"{named.what}: {text}" for named, each in pairs if (text := named.names.complaint(each))]
        per = per_in(self.constraint)
        return [
            *(warning for term in self.objective.parts for warning in term.warnings),
            *absent,
            *(per.warnings if per else ()),
        ]

    @property
    def kept_count(self) -> int:
        return 0 if self.kept is None else len(self.kept)

    def kept_from(self, inside: bool) -> Rows | None:
        """The kept rows that are in the input, or those that are not."""
        if self.kept is None or POSITION not in self.kept.schema.names:
            return self.kept if inside else None
        positions = self.kept[POSITION].fill_null(0).to_numpy()
        return take(self.kept, np.flatnonzero((positions >= 0) == inside)) or None

    def given(self, rows: Rows) -> Self:
        """With these rows kept too."""
        return replace(self, kept=self.after_kept(rows)) if len(rows) else self

    def after_kept(self, rows: Rows) -> Rows:
        return rows if self.kept is None else concat([self.kept, rows])

    def without_kept(self, rows: Rows) -> Rows:
        if self.kept is None:
            return rows
        return take(rows, np.flatnonzero(~np.isin(rows[KEY].to_numpy(), self.kept[KEY].to_numpy())))

    def oracle(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        if self.kept is None:
            return self.objective.bind(candidates, evaluation)
        inner = self.objective.bind(
            self.after_kept(candidates), candidates if evaluation is None else evaluation
        )
        return _AfterKept(inner, len(self.kept))

    def instance(
        self, candidates: Rows, evaluation: Rows | None = None, step: Sequence[int] = ()
    ) -> Instance:
        """`step` tells this solve from the others of a run, so that each draws its own random numbers."""
        oracle, limits = self.oracle(candidates, evaluation), self.constraint.bind(candidates)
        random = np.random.default_rng([self.seed % 2**64, len(step), *step])
        return Instance(self.objective, self.constraint, oracle, limits, random)

    def solve(self, rows: Rows, evaluation: Rows | None = None, step: Sequence[int] = ()) -> Picks:
        candidates = self.without_kept(rows)
        if not len(candidates):
            return Picks(candidates, np.zeros(0))
        instance = self.instance(candidates, rows if evaluation is None else evaluation, step)
        return picks_of(candidates, self.solver.solve(instance))

    def review(self, picks: Rows, rows: Rows) -> Review:
        """Its `nearest` counts the kept rows first."""
        review = self.objective.review(self.after_kept(picks), rows)
        return replace(review, gains=review.gains[len(review.gains) - len(picks) :])

    def check(self, picks: Rows, vectors: bool = True) -> None:
        """Where the picks come without vectors, their distances are not checked again."""
        if not all(
            part.feasible(picks) for part in self.constraint.parts if vectors or not part.reads_features
        ):
            raise InputError(
                "the selection is not feasible: the solver ignores the constraint, or it is not hereditary"
            )
        for part in self.constraint.parts:
            if isinstance(part, AtLeast):
                part.check_met(picks)

    def has_room(self, picks: Rows, rows: Rows) -> bool | None:
        """Whether a further one of these rows would fit. None where k tells, or only a black box could."""
        columns = self.constraint.columns
        if columns is None or self.constraint.only_cardinality or len(picks) == self.constraint.most:
            return None
        if self.constraint.reads_features:
            return None
        name = KEY if KEY in rows.schema.names else POSITION
        held = [each[name].to_numpy() for each in (self.kept, picks) if each is not None]
        others = ~np.isin(rows[name].to_numpy(), np.concatenate(held))
        limits = self.constraint.bind(concat(each.select(list({name, *columns})) for each in (picks, rows)))
        return bool(limits.allowed(range(len(picks)), len(picks) + np.flatnonzero(others)).any())

    def stop_reason(self, size: int, available: int, room: bool | None = None) -> str:
        """Why a selection of this size, from so many rows, is no larger. `room` is what `has_room` found."""
        if size == self.constraint.most:
            return "k reached"
        if size == available:
            return "all rows picked"
        full = "no further row fits the constraints" if size else "no row is feasible"
        filling = fills(self.objective, self.constraint)
        if room is False or (room is None and not size and self.objective.monotone and self.constraint.d):
            return full
        reasons = [] if self.constraint.only_cardinality or (room and not filling) else [full]
        if not filling:
            reasons.append("the solver found no further row that adds value")
        elif not self.objective.monotone and size:
            reasons.append("the kernel's rank is exhausted")
        return ", or ".join(reasons) or "the shards sent too few rows: raise alpha"


def _without(counts: Counts, kept: Counts) -> Counts:
    """A class whose rows are all kept stays, with none."""
    left = {name: None if found is None else found.copy() for name, found in counts.items()}
    for name, found in left.items():
        if found is not None:
            found.subtract(kept.get(name) or {})
    return left


def as_seed(seed: int | None) -> int:
    """None draws a new one, as in scikit-learn."""
    if not isinstance(seed, int | np.integer | None):
        raise InputError(f"the seed must be a whole number or None, not {seed!r}")
    return secrets.randbits(31) if seed is None else int(seed)


def picks_of(candidates: Rows, state: Oracle) -> Picks:
    return Picks(take(candidates, state.picks), state.gains_in_order(), state.evaluations)


class _AfterKept(Oracle):
    """Hides an oracle's first candidates, which it always holds."""

    def __init__(self, inner: Oracle, kept: int) -> None:
        self._inner, self._kept, self.eager = inner, kept, inner.eager
        super().__init__(inner.size - kept)

    @property
    def merit(self) -> float:
        return self._inner.merit

    def _clear(self) -> None:
        self._inner = self._inner.holding(range(self._kept))

    def _gains(self, indices: Ints) -> Floats:
        return self._inner.gains(indices + self._kept)

    def challengers(self, indices: Ints, count: int) -> Ints:
        return self._inner.challengers(indices + self._kept, count) - self._kept

    def _add(self, index: int) -> float:
        return self._inner.add(index + self._kept)

    def _remove(self, index: int, place: int) -> float:
        return self._inner.remove(index + self._kept)
