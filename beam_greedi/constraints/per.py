"""A share of k for each class."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.constraints.at_least import AtLeast
from beam_greedi.constraints.base import Constraint, Counts
from beam_greedi.constraints.classes import ByClass
from beam_greedi.constraints.quota import Quota
from beam_greedi.constraints.shares import ClassShares, apportion
from beam_greedi.data.rows import Floats, Rows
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
    class_shares: ClassShares | None = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shares not in SHARES:
            raise unknown("kind of shares", self.shares, SHARES)

    def check_beside(self, whole: Constraint, has_target: bool) -> None:
        if sum(isinstance(part, Per) for part in whole.parts) > 1:
            raise InputError("shares can be per one column only: join the two into one")
        if has_target:
            raise InputError("shares per class are of the input's own rows, so they cannot serve a target")
        if not any(part.only_cardinality or part.most for part in whole.parts):
            raise InputError("shares per class are shares of k: give a k as well")

    def with_classes(self, counts: Counts, whole: Constraint) -> Constraint:
        assert whole.most is not None
        classes = self._classes(counts)
        low = np.zeros_like(classes.sizes)
        high = classes.sizes
        for part in whole.parts:
            if isinstance(part, AtLeast) and part.column == self.column:
                low = np.maximum(low, part.demands_of(classes))
            if isinstance(part, Quota) and part.column == self.column:
                high = np.minimum(high, part.caps_of(classes))
        low = np.minimum(low, high)
        if (everyone := np.clip(1, low, high)).sum() <= whole.most:
            low = everyone
        claims = classes.sizes if self.shares == "proportional" else np.ones_like(classes.sizes)
        return replace(self, class_shares=ClassShares(classes, apportion(whole.most, claims, low, high)))

    def as_arrays(self, candidates: Rows) -> LimitArrays:
        if self.class_shares is None:
            return LimitArrays.unlimited(len(candidates))
        return LimitArrays.of_quota(self.class_shares.classes.of(candidates), self.class_shares.places)

    def required_rates(self, rows: Rows) -> Floats:
        return self.class_shares.rates(rows) if self.class_shares else np.zeros(len(rows))
