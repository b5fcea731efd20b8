"""Squared distances between rows that are rounded to a byte a number: a quick first look.

Each row is moved to a common centre and scaled to one length. A squared distance is then off by about 0.5% of
the squared length.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.compiling import Array, compiled, read_only
from beam_greedi.runtime.intrinsics import MASK_WIDTH, at_most
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.byte_product import LARGEST, packed, squared_distances
from beam_greedi.space.metrics import BYTE_WIDTHS

_MOST = 2**15 - 1  # of a rounded row's squared length, and so of any product
_RESOLVED = 0.08  # of a row's squared length: a squared distance above that is good to 2%


@dataclass(frozen=True)
class Rounded:
    """Rows as the product takes them. Choosing some of them copies none."""

    matrix: tuple[Array, Array]
    errors: Floats  # how far rounding has moved each row
    places: Ints

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: slice | Ints) -> "Rounded":
        return Rounded(self.matrix, self.errors, self.places[chosen])


class RoundedDistances:
    """From any dense rows to fixed `targets`."""

    dtype = np.float32

    def __init__(self, targets: Floats) -> None:
        self._centre = _centre(_plain(targets[:: 1 + len(targets) // 128]))
        self._points, self._targets = targets, self.prepare(targets)

    @classmethod
    def where_fine(cls, targets: Matrix) -> "RoundedDistances | None":
        """None where bytes are no faster, or too coarse for the distances between neighbouring targets."""
        if not isinstance(targets, np.ndarray) or len(targets) < 32 or targets.shape[1] not in BYTE_WIDTHS:
            return None
        rounded = cls(targets)
        probes = rounded._targets[:: 1 + len(targets) // 18]
        if not 1e-20 < rounded._targets.matrix[1][:, 1].max() < 1e20:
            return None
        close = (rounded.between(probes, slice(None)) < rounded.bars(probes)[:, None]).sum(axis=1)
        return rounded if np.mean(close <= 8) > 0.7 else None

    def prepare(self, rows: Floats) -> Rounded:
        centre = self._centre
        if rows.dtype != np.float32 or centre.dtype != np.float32:
            with np.errstate(over="ignore"):
                rows, centre = (rows - centre).astype(np.float32), np.zeros(len(centre), np.float32)
        numbers = np.empty((len(rows), len(centre) + -len(centre) % 4), np.uint8)
        facts, errors = _round(_plain(rows), _plain(centre), numbers)
        return Rounded((numbers.view(np.int32), facts), errors, np.arange(len(rows)))

    def between(self, prepared: Rounded, targets: slice | Ints, out: Floats | None = None) -> Floats:
        """As that of `SquaredDistances`, but always in a new array."""
        across, rows = self._targets.places[targets], np.arange(len(prepared))
        cells = self.packed(across, np.array([0, len(across)]))
        return self.in_cells(cells, prepared, rows, np.array([0, len(rows)])).reshape(len(rows), len(across))

    def packed(self, members: Ints, starts: Ints) -> tuple[Array, Ints]:
        """Cells of targets, as `Metric.by_cell` has them, in the form that `in_cells` takes."""
        return packed(tuple(map(read_only, self._targets.matrix)), _plain(members), _plain(starts)), starts

    def in_cells(self, cells: tuple[Array, Ints], prepared: Rounded, visitors: Ints, firsts: Ints) -> Floats:
        arrays = map(_plain, (prepared.places[visitors], firsts, *cells))
        return np.asarray(squared_distances(tuple(map(read_only, prepared.matrix)), *arrays))

    def bars(self, prepared: Rounded) -> Floats:
        """For each row, the results below which too few digits are left."""
        return np.asarray(_RESOLVED * prepared.matrix[1][prepared.places, 1])

    def leads(self, rows: Floats, limit: float) -> tuple[Ints, Ints, Floats] | None:
        """As `Metric.leads`, and exact: a target is passed over only if it is too far despite all rounding.

        None where too few are passed over for this to pay.
        """
        prepared, least, found, checks = self.prepare(rows), np.full(len(rows), limit), [], 0
        points = tuple(map(_plain, (rows, self._points)))
        errors = tuple(map(read_only, (prepared.errors, self._targets.errors)))
        for tile in tiles(len(self._points), 128):
            *leads, more = _leads(self.between(prepared, tile), tile.start, points, errors, least)
            found.append(leads)
            if (checks := checks + more) > len(rows) * (32 + tile.stop / 12):
                return None
        served, targets, squares = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(served.astype(np.min_scalar_type(len(rows))), kind="stable")
        return served[order], targets[order], squares[order]


def pair_distances(left: Floats, down: Ints, right: Floats, across: Ints) -> Floats:
    """Exact, and squared."""
    indices = (_plain(each.astype(np.int64)) for each in (down, across))
    return np.asarray(_pair_distances(_plain(left), _plain(right), *indices))


def _plain(array: Array) -> Array:
    return read_only(np.ascontiguousarray(array))


@functools.partial(compiled, fastmath={"reassoc", "contract"})
def _distance(one: Array, other: Array) -> float:
    total = 0.0
    for place in range(len(one)):
        gap = np.float64(one[place] - other[place])
        total += gap * gap
    return total


@compiled
def _centre(rows: Array) -> Array:
    """A mean without the farthest rows, lest a few far ones draw it away from all others."""
    centre, squares = np.empty(rows.shape[1], rows.dtype), np.zeros(len(rows))
    count, bar = len(rows), np.inf
    for turn in range(3):
        centre[:], held = 0, 0
        for at in range(len(rows)):
            if squares[at] <= bar:
                held += 1
                for place in range(len(centre)):
                    centre[place] += rows[at, place]
        for place in range(len(centre)):
            centre[place] /= held
        for at in range(len(rows) if turn < 2 else 0):
            squares[at] = _distance(rows[at], centre) if squares[at] <= bar else np.inf
        count, bar = 1 + count * 3 // 4, np.inf
        for square in squares:
            if square < bar and np.count_nonzero(squares <= square) >= count:
                bar = square
    return centre


@compiled
def _pair_distances(left: Array, right: Array, down: Array, across: Array) -> Array:
    squares = np.empty(len(down))
    for at in range(len(down)):
        squares[at] = _distance(left[down[at]], right[across[at]])
    return squares


@compiled
def _leads(rough: Array, first: int, points: Any, errors: Any, least: Array) -> Any:
    """Lowers each row's `least` by the targets from the `first` on. Gives those that did, and the pairs checked."""
    rows, targets, squares = (
        np.empty(rough.size, np.int32),
        np.empty(rough.size, np.int32),
        np.empty(rough.size),
    )
    count, checks, width, flat = 0, 0, rough.shape[1], rough.reshape(-1)
    worst = errors[1][first : first + width].max()
    for row in range(len(rough)):
        reach = np.sqrt(least[row]) + errors[0][row]
        for start in range(0, width if least[row] else 0, MASK_WIDTH):
            bar = np.float32((reach + worst) ** 2)
            mask = at_most(flat, row * width + start, (row + 1) * width, bar)
            while mask:
                column, mask = start + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                if rough[row, column] <= (reach + errors[1][first + column]) ** 2:
                    square, checks = _distance(points[0][row], points[1][first + column]), checks + 1
                    if square < least[row]:
                        rows[count], targets[count], squares[count] = row, first + column, square
                        least[row], reach, count = square, np.sqrt(square) + errors[0][row], count + 1
    return rows[:count].copy(), targets[:count].copy(), squares[:count].copy(), checks


@functools.partial(compiled, fastmath={"reassoc", "contract"})
def _round(rows: Array, centre: Array, numbers: Array) -> Any:
    width = len(centre)
    facts, errors = np.empty((len(rows), 3), np.float32), np.empty(len(rows), np.float32)
    moved = np.zeros(numbers.shape[1], np.float32)
    bits = moved.view(np.int32)
    for at in range(len(rows)):
        row, rounded, norm, top = rows[at], numbers[at], np.float32(0), np.int32(0)
        for place in range(width):
            moved[place] = row[place] - centre[place]
            norm += moved[place] * moved[place]
        for place in range(width):
            top = max(top, np.int32(bits[place] & 0x7FFFFFFF))
        if not 1e-34 < norm < np.inf:
            rounded[:], facts[at], facts[at, 1], errors[at] = LARGEST, 0, norm, np.sqrt(norm)
            continue
        scale = np.float32(
            min(np.sqrt(0.985 * (_MOST - width / 12) / norm), LARGEST / np.int32(top).view(np.float32))
        )
        while True:
            squares, total, along = np.float32(0), np.float32(0), np.float32(0)
            for place in range(len(moved)):
                number = np.rint(moved[place] * scale)
                squares, total, along = (
                    squares + number * number,
                    total + number,
                    along + number * moved[place],
                )
                rounded[place] = np.int32(number) + LARGEST
            if squares <= _MOST:
                break
            scale *= np.float32(0.98)
        step = np.sqrt(norm / squares)  # so that the row keeps its length
        facts[at, 0], facts[at, 1], facts[at, 2] = step, norm, total
        errors[at] = np.sqrt(max(2 * (norm - step * along), 0) + 1e-5 * norm)
    return facts, errors
