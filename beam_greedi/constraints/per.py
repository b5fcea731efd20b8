"""A share of k for each class."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from beam_greedi.constraints.at_least import AtLeast
from beam_greedi.constraints.base import Constraint, Counts
from beam_greedi.constraints.classes import UNLIMITED, ByClass
from beam_greedi.constraints.quota import Caps, Quota
from beam_greedi.data.classes import Classes
from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.errors import InputError, unknown

SHARES = ("proportional", "equal")


@dataclass(frozen=True)
class Per(ByClass):
    """Each value of a column gets its share of k. Under exemplar clustering, only its own picks represent it.

    Every class gets a pick where k allows. One that is too small for its share, or has a lower `Quota`, passes the
    rest on, and one with a higher `AtLeast` gets that.
    """

    shares: str = "proportional"
    class_names: Sequence[str] = field(default=(), repr=False)  # for the summary
    classes: Classes | None = field(default=None, repr=False, compare=False, kw_only=True)
    places: Ints | None = field(default=None, repr=False, compare=False, kw_only=True)  # of each of them

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares not in SHARES:
            raise unknown("kind of shares", self.shares, SHARES)

    def with_classes(self, counts: Counts, whole: Constraint) -> Constraint:
        classes, k = self._classes(counts), whole.most
        assert k is not None
        low, high = np.zeros_like(classes.sizes), classes.sizes
        for part in (part for part in whole.parts if part.class_column == self.column):
            low = np.maximum(low, part.demands_of(classes)) if isinstance(part, AtLeast) else low
            high = np.minimum(high, part.caps_of(classes)) if isinstance(part, Quota) else high
        low = np.minimum(low, high)
        if (everyone := np.clip(1, low, high)).sum() <= k:
            low = everyone
        claims = classes.sizes if self.shares == "proportional" else np.ones_like(classes.sizes)
        return replace(self, classes=classes, places=apportion(k, claims, low, high))

    def bind(self, candidates: Rows) -> Caps:
        if self.classes is None or self.places is None:
            return Caps(np.zeros(len(candidates), np.int64), np.array([UNLIMITED]))
        return Caps(self.classes.of(candidates), self.places)

    def rates(self, rows: Rows) -> Floats | None:
        if self.classes is None or self.places is None:
            return None
        return np.asarray((self.places / self.classes.sizes.clip(1))[self.classes.of(rows)])

    def feasible(self, picks: Rows) -> bool:
        caps = self.bind(picks)
        return bool((np.bincount(caps.groups, minlength=len(caps.caps)) <= caps.caps).all())

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.classes is None or self.places is None:
            return ()
        without = np.count_nonzero((self.places == 0) & (self.classes.sizes > 0))
        return (
            f"{without:,} of the {len(self.places):,} values of {self.column!r} get no pick, so nothing represents "
            "their rows, and each of those counts in a loss as farther off than any other",
        ) * bool(without)


def per_in(constraint: Constraint) -> Per | None:
    found = [part for part in constraint.parts if isinstance(part, Per)]
    if len(found) > 1:
        raise InputError("shares can be per one column only: join the two into one")
    return next(iter(found), None)


def apportion(k: int, claims: Ints, low: Ints, high: Ints) -> Ints:
    """Whole numbers between `low` and `high` that add up to k if they can, by the largest remainders."""
    least, most = 0.0, float(high.max(initial=0))
    for _ in range(100):
        middle = (least + most) / 2
        least, most = (middle, most) if np.clip(middle * claims, low, high).sum() <= k else (least, middle)
    ideal = np.clip(least * claims, low, high)
    places: Ints = np.floor(ideal + 1e-9).astype(np.int64)
    order = np.lexsort((-high, np.round(places - ideal, 9)))
    places[order[places[order] < high[order]][: max(0, k - places.sum())]] += 1
    return places
