"""Sums of floats that come out the same in whatever order they are added."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from beam_greedi.data.rows import Floats, Ints

_BITS = 40  # of a digit, which leaves room for 8 million terms
_DIGITS = 3


@dataclass(frozen=True)
class Sum:
    """Each number is cut into digits on one fixed grid. Whole digits add exactly, and the highest three are kept."""

    top: Ints  # the place of each number's first digit
    digits: Ints
    endless: Floats  # the sum of the terms that are not finite

    @classmethod
    def of(cls, terms: npt.ArrayLike) -> "Sum":
        values = np.atleast_1d(np.asarray(terms, np.float64))
        finite = np.where(np.isfinite(values), values, 0)
        top = np.where(finite == 0, -100, (np.frexp(finite)[1] - 1) // _BITS).astype(np.int32)
        rest, digits = np.ldexp(finite, -_BITS * top), np.empty((_DIGITS, len(values)), np.int64)
        for digit in digits:
            digit[:] = rest
            rest = (rest - digit) * 2.0**_BITS
        return cls(top, digits, (values - finite).astype(np.float32))

    def __add__(self, other: "Sum") -> "Sum":
        top = np.maximum(self.top, other.top)
        return Sum(top, self._from(top) + other._from(top), self.endless + other.endless)

    def _from(self, top: Ints) -> Ints:
        places = np.arange(_DIGITS)[:, None] - (top - self.top)
        return np.take_along_axis(self.digits, places.clip(0), axis=0) * (places >= 0)

    @property
    def total(self) -> Floats:
        total = np.zeros(len(self.top))
        for digit in self.digits[::-1]:
            total = total / 2.0**_BITS + digit
        return np.asarray(np.ldexp(total, _BITS * self.top) + self.endless)
