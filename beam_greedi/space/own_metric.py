"""A user's own metric, and the number type in which it gets its rows."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Mask
from beam_greedi.data.vectors import Matrix, as_floats
from beam_greedi.errors import InputError, calling, name_of
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.metrics import Metric

_TILES = "A metric sees small tiles of the rows, so it must not estimate anything from them"


class Custom(Metric):
    """A user's `function(exemplars, rows) -> matrix`, or, far slower, `function(exemplar, row) -> float`."""

    symmetric = False

    def __init__(self, function: Callable[[Any, Any], Any], exemplars: Matrix) -> None:
        super().__init__(exemplars)
        self._function = function
        self._what = f"the metric {name_of(function)}"
        try:
            with np.errstate(all="ignore"):
                self._batched = np.shape(function(exemplars[[0, 0]], exemplars[[0, 0, 0]])) == (2, 3)
        except Exception as error:  # a function of two vectors, unless it fails on those too
            self._batched = False
            if exemplars.shape[0]:
                self._try_pair(error)

    def _try_pair(self, on_tiles: Exception) -> None:
        try:
            with np.errstate(all="ignore"):
                self._function(self.exemplars[0], self.exemplars[0])
        except Exception as error:
            first, second = (
                f"{type(e).__name__}: {' '.join(str(e).split()).rstrip('.')}" for e in (on_tiles, error)
            )
            pair = "" if first == second else f", and on two vectors {second}"
            raise InputError(
                f"{self._what} raised {first} on a trial of 2 by 3 rows{pair}. {_TILES}"
            ) from on_tiles

    def costs(self, prepared: Matrix, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        return self._call(self.exemplars[exemplars], prepared)

    def from_origin(self, rows: Matrix) -> Floats:
        origin = np.zeros((1, rows.shape[1]), rows.dtype if rows.dtype.kind != "f" else None)
        return np.concatenate([self._call(origin, rows[tile])[:, 0] for tile in tiles(rows.shape[0], 4096)])

    def _call(self, exemplars: Matrix, rows: Matrix) -> Floats:
        with calling(self._what):
            if self._batched:
                answer = self._function(exemplars, rows)
            else:
                answer = [[self._function(exemplar, row) for row in rows] for exemplar in exemplars]
            costs = np.array(answer, np.float64).reshape(exemplars.shape[0], rows.shape[0]).T
        if costs.size and not -1e-6 <= costs.min() <= costs.max() < np.inf:
            raise InputError(f"{self._what} returned a cost that is negative, infinite or NaN")
        return costs


def number_type(function: Callable[[Any, Any], Any], raw: Matrix) -> np.dtype[Any] | None:
    """None for floats, in which differences cannot wrap around. Else the type that the metric or the values need."""
    if not isinstance(raw, np.ndarray) or not len(raw):
        return None
    whole = raw.dtype.kind in "iu"
    if whole and altered(raw, None).any():
        return np.dtype(np.float64) if _is_smooth(function, raw[:8]) else raw.dtype
    kinds: list[np.dtype[Any] | None] = [None]
    if ((raw == 0) | (raw == 1)).all():
        kinds.append(np.dtype(bool))
    if whole:
        kinds.append(raw.dtype)
    for kind in kinds:
        some = as_floats(raw[:1]) if kind is None else raw[:1].astype(kind)
        if not _refuses(function, some):
            return kind
    return None


def _is_smooth(function: Callable[[Any, Any], Any], raw: Matrix) -> bool:
    """Whether the last bits hardly count, as for times, whose squares would overflow as integers."""
    floats = raw.astype(np.float64)
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        plain, moved = (
            Custom(function, floats).costs(floats * scale, slice(None)) for scale in (1, 1 - 2.0**-46)
        )
        return bool(np.allclose(plain, moved, 0, 1e-2 * plain.max()))
    return False


def _refuses(function: Callable[[Any, Any], Any], row: Matrix) -> bool:
    """Whether its complaint about a tile or about a pair is one about their type."""
    refused = False
    for arguments in (row[[0, 0]], row[[0, 0, 0]]), (row[0], row[0]):
        try:
            with np.errstate(all="ignore"):
                function(*arguments)
            return False
        except Exception as error:
            refused |= isinstance(error, TypeError)
    return refused


def altered(raw: Matrix, kind: np.dtype[Any] | None) -> Mask:
    """The rows that would not reach the metric as they are."""
    if kind is not None:
        return np.asarray((raw.astype(kind) != raw).any(axis=1))
    if raw.dtype.kind not in "iu" or raw.dtype.itemsize < 8:
        return np.zeros(raw.shape[0], bool)
    return np.asarray((np.abs(raw.astype(np.float64)) >= 2.0**53).any(axis=1))


def tile_warnings(function: Callable[[Any, Any], Any], matrix: Matrix, costs: Floats) -> tuple[str, ...]:
    """`costs` are among all these rows. Those among half of them should be the same."""
    half = matrix[: matrix.shape[0] // 2]
    if not (count := half.shape[0]) or np.allclose(
        Custom(function, half).costs(half, slice(None)), costs[:count, :count], 1e-2, 1e-2 * costs.mean()
    ):
        return ()
    return (f"the metric {name_of(function)} gives a pair another cost beside other rows. {_TILES}",)
