"""Sums of floats that come out the same in whatever order they are added."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from beam_greedi.data.rows import Floats, Ints

_BITS = 40  # bits in a digit; an int64 can then hold the sum of 8 million digits
_DIGITS = 3


@dataclass(frozen=True)
class Sum:
    """An array of sums in base 2⁴⁰. The digits are integers, which add exactly, and each sum keeps its top three."""

    top: Ints  # the exponent of each sum's leading digit
    digits: Ints
    non_finite: Floats  # the sum of the terms that are not finite

    @classmethod
    def of(cls, terms: npt.ArrayLike) -> "Sum":
        values = np.atleast_1d(np.asarray(terms, np.float64))
        finite = np.where(np.isfinite(values), values, 0)
        top = np.where(finite == 0, -100, (np.frexp(finite)[1] - 1) // _BITS).astype(np.int32)
        rest = np.ldexp(finite, -_BITS * top)
        digits = np.empty((_DIGITS, len(values)), np.int64)
        for digit in digits:
            digit[:] = rest
            rest = (rest - digit) * 2.0**_BITS
        return cls(top, digits, (values - finite).astype(np.float32))

    def __add__(self, other: "Sum") -> "Sum":
        top = np.maximum(self.top, other.top)
        return Sum(top, self._digits_from(top) + other._digits_from(top), self.non_finite + other.non_finite)

    def _digits_from(self, top: Ints) -> Ints:
        places = np.arange(_DIGITS)[:, None] - (top - self.top)
        return np.take_along_axis(self.digits, places.clip(0), axis=0) * (places >= 0)

    @property
    def total(self) -> Floats:
        total = np.zeros(len(self.top))
        for digit in self.digits[::-1]:
            total = total / 2.0**_BITS + digit
        return np.asarray(np.ldexp(total, _BITS * self.top) + self.non_finite)
