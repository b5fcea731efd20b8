"""Which labels their neighbours contradict.

A row's nearest rows vote for their own labels, and nearer ones count for more. The row's *support* is its own
label's share of the vote, and its *rival* is the other label with the largest share. A row is contradicted if

    support ≤ (the mean support in its class) × (the rival's share) / 8

So a class that overlaps another is held to a lower bar, and so is a row whose neighbours disagree among themselves.
No class can lose all its rows, since some row has at least the mean support.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Mask
from beam_greedi.runtime.threads import pmap, tiles

NEIGHBOURS = 32
_WEIGHTS = 2**24 // (4 + np.arange(NEIGHBOURS))  # whole numbers, so that every sum of them is exact
_BAR = 1 / 8
_LEAST_AGREEMENT = 0.1  # of the way from what random labels would give to full support
# Supports are added up as whole multiples of its inverse, so that their order does not matter.
_UNIT = 1 << 24


class Votes(NamedTuple):
    support: Floats
    rival_share: Floats  # 0 where all neighbours have the row's own label
    rival_place: Ints  # of the nearest neighbour with the rival label


def vote(own: Ints, neighbours: Ints) -> Votes:
    """Takes each row's class, and a line of its neighbours' classes: the nearest first, and then -1."""

    def vote_in(tile: slice) -> Votes:
        classes = neighbours[tile]
        weights = np.where(classes >= 0, _WEIGHTS[: classes.shape[1]], 0).astype(np.int32)
        total = weights.sum(axis=1).clip(1)
        agrees = classes == own[tile, None]
        same_label = classes[:, :, None] == classes[:, None, :]
        rivals = np.where(agrees, 0, np.einsum("rij,rj->ri", same_label, weights))
        support = (weights * agrees).sum(axis=1)
        return Votes(support / total, rivals.max(axis=1) / total, rivals.argmax(axis=1))

    return Votes(*map(np.concatenate, zip(*pmap(vote_in, tiles(len(own), 2048)), strict=True)))


def contradicts(support: Floats, rival_share: Floats, mean_support: Any) -> Mask:
    return np.asarray(support <= _BAR * mean_support * rival_share)


def lie_together(mean_support: Any, by_chance: Any) -> Any:
    """Whether a class has clearly more support than random labels would give it. If not, a lack says nothing."""
    return mean_support - by_chance >= _LEAST_AGREEMENT * (1 - by_chance)


@dataclass(frozen=True)
class ClassSupport:
    """Each class's rows, and the sum of their supports. They add up in any order."""

    rows: Ints
    sums: Ints

    @classmethod
    def of(cls, classes: Ints, support: Floats, count: int) -> "ClassSupport":
        sums = np.bincount(classes, np.rint(support * _UNIT), count)
        return cls(np.bincount(classes, minlength=count), sums.astype(np.int64))

    def __add__(self, other: "ClassSupport") -> "ClassSupport":
        return ClassSupport(self.rows + other.rows, self.sums + other.sums)

    @property
    def means(self) -> Floats:
        return np.asarray(self.sums / _UNIT / self.rows.clip(1))

    @property
    def checkable(self) -> Mask:
        return np.asarray(lie_together(self.means, self.rows / self.rows.sum()))

    def contradicted(self, classes: Ints, support: Floats, rival_share: Floats) -> Mask:
        return np.asarray(self.checkable[classes] & contradicts(support, rival_share, self.means[classes]))
