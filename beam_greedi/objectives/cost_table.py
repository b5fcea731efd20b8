"""Precomputed costs: which column belongs to which row, and whether the table is one of costs at all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_greedi.data.matching import Names
from beam_greedi.data.rows import ID, POSITION, Floats, Ints, Rows, column
from beam_greedi.errors import InputError


class Marks(NamedTuple):
    """Of some rows. Those of all the rows are the largest of each."""

    largest: float  # of the finite costs
    highest: float
    last: float  # position
    unnamed: float  # 1 if some row's id is no column's name
    # Whether a cost before a row's own is not 0, one after it, one above it, one below.
    by_position: tuple[float, ...]
    by_name: tuple[float, ...]

    @classmethod
    def of(cls, rows: Rows, costs: Floats, names: Sequence[str]) -> Floats:
        positions = (
            rows[POSITION].to_numpy() if POSITION in rows.schema.names else np.zeros(len(rows), np.int64)
        )
        named = named_places(rows, names)
        sides = [_sides(costs, own) for own in (positions, positions if named is None else named)]
        return np.array(
            [largest_finite(costs), costs.max(), positions.max(), named is None, *sides[0], *sides[1]]
        )

    @classmethod
    def parse(cls, numbers: Floats) -> "Marks":
        values = numbers.tolist()
        return cls(values[0], values[1], values[2], values[3], tuple(values[4:8]), tuple(values[8:]))

    def checked(self, width: int) -> tuple[str, ...]:
        """The warnings about a square table."""
        before, after, above, below = self.by_position if self.unnamed else self.by_name
        if before != after and width > 2:
            raise InputError(
                f"only the {'lower' if before else 'upper'} triangle of the costs is filled, so the other would "
                "cost nothing: save `matrix + matrix.T` instead"
            )
        if above or not below or self.highest == np.inf:
            return ()
        return (
            "every row's largest entry is on the diagonal, so these look like similarities, and they are taken as "
            "costs: save `matrix.max() - matrix` instead",
        )


def named_places(rows: Rows, names: Sequence[str]) -> Ints | None:
    """Each row's own column, if the columns are named by the rows' ids."""
    if ID not in rows.schema.names or len(names) < 2:
        return None
    places = Names(names).places(column(rows, ID))
    return None if (places < 0).any() else places


def _sides(costs: Floats, own: Ints) -> list[Any]:
    own, filled, width = np.minimum(own, costs.shape[1] - 1), costs != 0, costs.shape[1]
    diagonal, some = costs[np.arange(len(costs)), own], filled.any(axis=1)
    first, last = filled.argmax(axis=1), width - 1 - filled[:, ::-1].argmax(axis=1)
    sides = (
        some & (first < own),
        some & (last > own),
        costs.max(axis=1) > diagonal,
        costs.min(axis=1) < diagonal,
    )
    return [side.any() for side in sides]


def largest_finite(costs: Floats) -> float:
    largest = float(costs.max())
    return max(largest, 0) if largest < np.inf else float(costs.max(where=costs < np.inf, initial=0))


def in_own_order(data: Any) -> Any:
    """A DataFrame whose columns are named as its rows are gets them in the rows' order."""
    labelled = (
        hasattr(data, "iloc") and data.ndim == 2 and data.index.is_unique and len(data) == data.shape[1]
    )
    return data[list(data.index)] if labelled and set(data.index) == set(data.columns) else data
