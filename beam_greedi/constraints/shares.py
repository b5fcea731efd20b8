"""How the picks are shared among classes that each represent only themselves."""

from dataclasses import dataclass

import numpy as np

from beam_greedi.data.classes import Classes
from beam_greedi.data.rows import Floats, Ints, Rows


@dataclass(frozen=True, eq=False)
class ClassShares:
    classes: Classes
    places: Ints  # how many picks each class gets

    def rates(self, rows: Rows) -> Floats:
        """For each row, the share of its class that gets picked."""
        return np.asarray((self.places / self.classes.sizes.clip(1))[self.classes.of(rows)])

    @property
    def warnings(self) -> list[str]:
        without = np.count_nonzero((self.places == 0) & (self.classes.sizes > 0))
        if not without:
            return []
        return [
            f"{without:,} of the {len(self.places):,} values of {self.classes.column!r} get no pick, so nothing "
            "represents their rows, and each of those counts in a loss as farther off than any other"
        ]


def apportion(k: int, claims: Ints, low: Ints, high: Ints) -> Ints:
    """Whole numbers between `low` and `high` that add up to k if they can, by the largest remainders."""
    least = 0.0
    most = float(high.max(initial=0))
    for _ in range(100):
        middle = (least + most) / 2
        if np.clip(middle * claims, low, high).sum() <= k:
            least = middle
        else:
            most = middle
    ideal = np.clip(least * claims, low, high)
    places: Ints = np.floor(ideal + 1e-9).astype(np.int64)
    order = np.lexsort((-high, np.round(places - ideal, 9)))
    places[order[places[order] < high[order]][: max(0, k - places.sum())]] += 1
    return places
