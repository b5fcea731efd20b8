"""The scan of dense rows that are quantized to one byte a number.

Each row is moved to a common centre and scaled to one length. A squared distance is then off by about 0.5% of
the row's squared length.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.data.rows import Floats, Ints, empty_array
from beam_greedi.data.vectors import as_floats
from beam_greedi.runtime.compiling import Array, in_place, inner, plain
from beam_greedi.runtime.intrinsics import MASK_WIDTH, at_most
from beam_greedi.runtime.threads import tiles
from beam_greedi.space.byte_product import LARGEST, LARGEST_PRODUCT, packed, squared_distances
from beam_greedi.space.matches import Matches
from beam_greedi.space.metrics import SquaredEuclidean
from beam_greedi.space.scans import ProductScan, squared_distance

# The most that a quantized row's squared length may be, and so any product, for the same result on every processor
_PORTABLE_PRODUCT = 2**15 - 1
_RESOLVED = 0.08  # of a row's squared length: a squared distance above that is good to 2%
_MINIMA_ROWS = 8192  # a search for running minima compares a query with so many rows at a time
# So many are estimated at a time. Fewer would fit a nearer cache, but the threads would wait longer for Python's lock.
CACHED_COSTS = 1 << 19
# A limit on costs is rounded up to one of these squared distances, so that no metric needs an inverse.
_SQUARES = np.append(2 ** np.arange(-64, 64, 1 / 16), np.inf)


class Quantized(NamedTuple):
    source: Floats
    matrix: tuple[Array, Array]  # as `byte_product` takes it
    norms: Floats  # squared, from the centre
    errors: Floats  # how far quantizing has moved each row


class QuantizedScan(ProductScan):
    def __init__(self, metric: SquaredEuclidean, members: Ints, starts: Ints) -> None:
        super().__init__(metric, members, starts)
        self._centre = _centre(as_floats(metric.exemplars[:: 1 + len(metric.exemplars) // 128]))
        self._rows = self._quantized(metric.exemplars)
        self._panels = packed(self._rows.matrix, plain(members), plain(starts))
        self._made: tuple[Quantized, Array] | None = None

    def is_in_range(self) -> bool:
        """Whether single precision can hold the rows' squared lengths."""
        return bool(1e-20 < self._rows.norms.max() < 1e20)

    def is_fine(self) -> bool:
        """Whether bytes are fine enough for the distances between neighbouring rows."""
        count = len(self._rows.source)
        sample = self._quantized(self._rows.source[:: 1 + count // 18])
        panels = self._panels_of(np.arange(count))
        squares = self._between(sample, np.arange(len(sample.source)), panels, count)
        unresolved = squares < _RESOLVED * sample.norms[:, None]
        return bool(np.mean(unresolved.sum(axis=1) <= 8) > 0.7)

    def prepare(self, queries: Floats) -> Quantized:
        return self._quantized(self.metric.embed(queries))

    def costs(self, prepared: Quantized, probing: Ints, firsts: Ints) -> Floats:
        layout = map(plain, (probing, firsts, self._panels, self.starts))
        return self.metric.finish(squared_distances(prepared.matrix, *layout))

    def resolution(self, prepared: Quantized) -> Floats:
        return self.metric.finish(_RESOLVED * prepared.norms)

    def minima(self, queries: Floats, rows: Ints, limit: float) -> Matches | None:
        """A row is passed over only if it is too far despite all errors. Gives up if that is true of too few.

        The answer is exact however the rows are rounded, so they are rounded as finely as this processor allows.
        """
        prepared = self._quantized(self.metric.embed(queries), LARGEST_PRODUCT)
        own, all_panels = self._finest
        points = plain(prepared.source), plain(own.source)
        square = _SQUARES[np.searchsorted(self.metric.finish(_SQUARES[:-1].copy()), limit, "right")]
        least = np.full(len(queries), square)
        parts = []
        checks = 0
        for tile in tiles(len(rows), _MINIMA_ROWS):
            some = plain(rows[tile])
            panels = all_panels if len(some) == len(own.source) else _as_one_cell(own, some)
            errors = prepared.errors, own.errors[some]
            step = CACHED_COSTS // len(some)
            room = min(step, len(queries)) * len(some)
            found = *empty_array((2, room), np.int32), empty_array((room,), np.float64)
            for batch in tiles(len(queries), step):
                estimates = self._between(prepared, np.arange(batch.start, batch.stop), panels, len(some))
                count, more = _lower_minima(estimates, batch.start, some, points, errors, least, found)
                down, across, squares = (each[:count].copy() for each in found)
                parts.append(Matches(down, across, self.metric.finish(squares)))
                checks += more
                if checks > len(queries) * (32 + tile.stop / 12):
                    return None
        minima = Matches.joined(parts)
        return minima if len(rows) <= _MINIMA_ROWS else minima.ordered()

    @property
    def _finest(self) -> tuple[Quantized, Array]:
        """All the rows, and their panels as one cell."""
        if self._made is None:
            rows = self._quantized(self._rows.source, LARGEST_PRODUCT)
            self._made = rows, _as_one_cell(rows, np.arange(len(rows.source)))
        return self._made

    def _quantized(self, points: Floats, most: int = _PORTABLE_PRODUCT) -> Quantized:
        rows, centre = points, self._centre
        if rows.dtype != np.float32 or centre.dtype != np.float32:
            with np.errstate(over="ignore"):
                rows = (rows - centre).astype(np.float32)
            centre = np.zeros(len(centre), np.float32)
        numbers = np.empty((len(rows), len(centre) + -len(centre) % 4), np.uint8)
        facts, errors = np.zeros((len(rows), 3), np.float32), np.empty(len(rows), np.float32)
        moved = np.zeros(numbers.shape[1], np.float32)
        _quantize(plain(rows), plain(centre), numbers, facts, errors, most, (moved, moved.view(np.int32)))
        return Quantized(points, (plain(numbers.view(np.int32)), plain(facts)), facts[:, 1], errors)

    def _panels_of(self, rows: Ints) -> Array:
        """These rows as one cell."""
        if len(self.starts) == 2 and np.array_equal(rows, self.members):
            return self._panels
        return _as_one_cell(self._rows, rows)

    def _between(self, prepared: Quantized, queries: Ints, panels: Array, count: int) -> Floats:
        """Squared distances, with a line for each of these queries and a column for each of `count` packed rows."""
        layout = map(plain, (queries, np.array([0, len(queries)]), panels, np.array([0, count])))
        return squared_distances(prepared.matrix, *layout).reshape(len(queries), count)


def _as_one_cell(quantized: Quantized, rows: Ints) -> Array:
    return packed(quantized.matrix, plain(rows), plain(np.array([0, len(rows)])))


def _centre(rows: Floats) -> Floats:
    """A mean without the farthest rows, lest a few far ones draw it away from all others."""
    mean = np.empty(rows.shape[1])
    _trimmed_mean(mean, plain(rows), np.zeros(len(rows)), np.zeros(len(rows), np.int64))
    return mean.astype(rows.dtype)


@functools.partial(in_place, fastmath={"reassoc", "contract"})
def _trimmed_mean(mean: Array, rows: Array, squares: Array, ranks: Array) -> None:
    """Twice, a quarter of the rows is left out. The `squares` and `ranks` are scratch, and begin as zeros."""
    count = len(rows)
    for turn in range(3):
        for place in range(len(mean)):
            mean[place] = 0
        for row in range(len(rows)):
            share = 1 / count
            for place in range(len(mean) if ranks[row] < count else 0):
                mean[place] += rows[row, place] * share
        for row in range(len(rows) if turn < 2 else 0):
            total = 0.0
            for place in range(len(mean)):
                total += (rows[row, place] - mean[place]) * (rows[row, place] - mean[place])
            squares[row] = total
        for row in range(len(rows)):
            rank = 0
            for other in range(len(rows)):
                rank += (squares[other] < squares[row]) | ((squares[other] == squares[row]) & (other < row))
            ranks[row] = rank
        count = 1 + count * 3 // 4


@in_place
def _lower_minima(
    estimates: Array, first: int, rows: Array, points: Any, errors: Any, least: Array, found: Any
) -> tuple[int, int]:
    """Lowers the `least` of each query from the `first` on by these rows, and writes the pairs that do so to `found`.

    Gives the number of those pairs, and of all pairs that were checked.
    """
    query_errors, row_errors = errors
    down, across, squares = found
    width = len(rows)
    count = checks = 0
    worst = np.float32(0)
    for error in row_errors:
        worst = max(worst, error)
    for query in range(first, first + len(estimates)):
        line = estimates[query - first]
        reach = np.sqrt(least[query]) + query_errors[query]
        bar = np.float32((reach + worst) * (reach + worst))
        for start in range(0, width if least[query] else 0, MASK_WIDTH):
            mask = at_most(line, start, width, bar)
            while mask:
                column = start + trailing_zeros(mask)
                mask = np.uint32(mask & (mask - 1))
                if line[column] > (reach + row_errors[column]) * (reach + row_errors[column]):
                    continue
                square = _quick_squared_distance(points[0][query], points[1][rows[column]])
                checks += 1
                if square < least[query]:
                    down[count], across[count], squares[count] = query, rows[column], square
                    count += 1
                    least[query] = square
                    reach = np.sqrt(square) + query_errors[query]
                    bar = np.float32((reach + worst) * (reach + worst))
                    mask = np.uint32(mask & at_most(line, start, width, bar))
    return count, checks


@functools.partial(inner, fastmath={"reassoc", "contract"})
def _quick_squared_distance(one: Array, other: Array) -> float:
    """Adds up in the rows' own precision, unless the sum leaves the range in which float32 has all its digits."""
    total = np.float32(0)
    for place in range(len(one)):
        gap = one[place] - other[place]
        total += gap * gap
    return np.float64(total) if 1e-30 < total < 1e30 else squared_distance(one, other)


@functools.partial(in_place, fastmath={"reassoc", "contract"})
def _quantize(
    rows: Array, centre: Array, numbers: Array, facts: Array, errors: Array, most: int, scratch: Any
) -> None:
    """Fills in each row's `numbers` and `facts` for `byte_product`, and its error. No product can exceed `most`."""
    width = len(centre)
    moved, bits = scratch  # one row, as floats and as integers
    for at in range(len(rows)):
        row, quantized = rows[at], numbers[at]
        norm = np.float32(0)
        for place in range(width):
            moved[place] = row[place] - centre[place]
            norm += moved[place] * moved[place]
        if not 1e-34 < norm < np.inf:  # such a row is put at the centre
            for place in range(len(quantized)):
                quantized[place] = LARGEST
            facts[at, 1] = norm
            errors[at] = np.sqrt(norm)
            continue
        largest = np.int32(0)  # found by its bits, since only a maximum of integers is vectorized
        for place in range(width):
            largest = max(largest, np.int32(bits[place] & 0x7FFFFFFF))
        by_length = np.sqrt(0.985 * (most - width / 12) / norm)
        scale = np.float32(min(by_length, LARGEST / np.int32(largest).view(np.float32)))
        while True:
            squares = total = along = np.float32(0)
            for place in range(len(moved)):
                number = np.rint(moved[place] * scale)
                squares += number * number
                total += number
                along += number * moved[place]
                quantized[place] = np.int32(number) + LARGEST
            if squares <= most:
                break
            scale *= np.float32(0.98)
        step = np.sqrt(norm / squares)  # so that the row keeps its length
        facts[at, 0], facts[at, 1], facts[at, 2] = step, norm, total
        errors[at] = np.sqrt(max(2 * (norm - step * along), 0) + 1e-5 * norm)
