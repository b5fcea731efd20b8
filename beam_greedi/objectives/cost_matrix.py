"""The costs of serving evaluation rows by candidates, and the exemplar objective's oracle on them."""

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.runtime.memory import allocator
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.metrics import Metric

_CACHED = 1 << 17  # entries that are worked on at once
_UNEVEN = 1e4  # times the low costs: beside a higher one, float32 sums would lose them
_TASK = 1 << 21  # entries that are worth a thread


class CostMatrix:
    """A row for each evaluation row, a column for each candidate. `square`: they are the same rows."""

    def __init__(self, metric: Metric, served: Matrix, square: bool) -> None:
        self.shape = (served.shape[0], metric.exemplars.shape[0])
        self.dtype = metric.dtype
        self._metric = metric
        self._mirrored = square and metric.symmetric
        self._stored: Floats | None = None
        if self.shape[0] * self.shape[1] * np.dtype(self.dtype).itemsize <= sizes().cost_matrix_bytes:
            self._stored = self._computed(served)
        else:
            self._prepared = metric.prepare(served)

    def _computed(self, served: Matrix) -> Floats:
        matrix = allocator.get()(self.shape, self.dtype)
        step = 512 if self.shape[1] <= 4096 else 1024
        # Copying a tile across the diagonal beats computing it, unless the vectors are short.
        mirror = self._mirrored and self._metric.exemplars.shape[1] > 48

        def fill(down: slice) -> None:
            across = slice(down.start if mirror else 0, None)
            out, prepared = matrix[down, across], self._metric.prepare(served[down])
            if self._mirrored:
                costs = self._metric.costs_among(prepared, across, out, down.start - across.start)
            else:
                costs = self._metric.costs(prepared, across, out)
            if costs is not out:
                out[:] = costs
            if mirror:
                for tile in tiles(self.shape[1] - down.stop, 128):
                    beyond = slice(down.stop + tile.start, down.stop + tile.stop)
                    matrix[beyond, down] = matrix[down, beyond].copy().T

        pmap(fill, tiles(self.shape[0], step))
        if self._mirrored:
            np.fill_diagonal(matrix, 0)
        return matrix

    def column(self, candidate: int) -> Floats:
        if self._stored is None:
            return self._metric.costs(self._prepared, slice(candidate, candidate + 1))[:, 0]
        return np.asarray(self._stored[candidate] if self._mirrored else self._stored[:, candidate])

    def part(self, rows: Ints, candidates: Ints) -> Floats:
        if self._stored is None:
            return self._metric.costs(self._prepared[rows], candidates)
        return np.asarray(self._stored.take(rows[:, None] * self.shape[1] + candidates))

    def highest(self) -> Floats:
        """Each row's cost under its worst candidate."""
        if self._stored is not None:
            return np.asarray(self._stored.max(axis=1))
        parts = tiles(self.shape[0], _TASK // self.shape[1])
        return np.concatenate(
            [self._metric.costs(self._prepared[at], slice(None)).max(axis=1) for at in parts]
        )

    def savings(self, costs: Floats) -> Floats:
        """For each candidate: how much less it would cost the rows in all, beside these costs."""
        now = costs.astype(self.dtype)
        remaining = self.clipped_sums(np.arange(len(now)), np.zeros_like(now), now, np.ones_like(now))
        return np.asarray(now.sum(dtype=np.float64) - remaining)

    def clipped_sums(self, rows: Ints, low: Floats, high: Floats, weights: Floats) -> Floats:
        """For each candidate: Σ weight · clip(cost, low, high) over these rows, in the weights' precision."""
        width = self.shape[1]
        step = min(64, max(4, _CACHED // width))  # short sums also keep float32's rounding small

        @np.errstate()  # confines the buffer size to this call
        def add_up(task: slice) -> Floats:
            np.setbufsize(256)  # NumPy would buffer rows shorter than this, and clip seven times slower
            total = np.zeros(width)
            if self._stored is None:
                source, chosen = self._metric.costs(self._prepared[rows[task]], slice(None)), None
            else:
                source, chosen = self._stored, rows[task]
            buffer = np.empty((step, width), self.dtype)
            lows, highs, factors = low[task, None], high[task, None], weights[task]
            for tile in tiles(len(factors), step):
                out = buffer[: tile.stop - tile.start]
                costs = source[tile] if chosen is None else source.take(chosen[tile], 0, out, "clip")
                total += factors[tile] @ costs.clip(lows[tile], highs[tile], out)
            return total

        per_task = max(_TASK // width, 1 if self._stored is not None else min(256, (1 << 26) // width))
        total = np.zeros(width)
        tasks = tiles(len(rows), per_task)
        for batch in tiles(len(tasks), 64):
            total += np.sum(pmap(add_up, tasks[batch]), axis=0)
        return total


class ExemplarOracle(Oracle):
    """Keeps, for every candidate, the loss that would remain if it were added.

    A pick changes the cost of only the rows it wins, so one pass over those rows updates every gain.
    The rows' `weights` have a mean of 1.
    """

    eager = True

    def __init__(self, matrix: CostMatrix, phantom: Floats, weights: Floats) -> None:
        self.matrix, self.phantom, self._weights = matrix, phantom, weights
        self._rounding = 16 * float(np.finfo(matrix.dtype).eps)
        super().__init__(matrix.shape[1])

    @property
    def merit(self) -> float:
        return -float(self._weights @ self.costs) / len(self.costs)

    def _clear(self) -> None:
        self.costs = self.phantom.copy()
        self._owner = np.full(len(self.costs), -1)
        self._remaining: Floats = np.zeros(self.size)  # Σ min(cost, _counted) over the rows
        self._removed: tuple[int, Ints, Floats] | None = None  # with the rows that it served, and their costs
        self._counted: Floats | None = None
        self._largest_loss = 0.0  # since the sums were last made afresh: it sets their rounding error
        self._factors = self._weights  # in the precision of those sums

    def _gains(self, indices: Ints) -> Floats:
        loss = float(self._weights @ self.costs)
        now = self.costs.astype(self.matrix.dtype)
        before = self._counted
        changed = np.flatnonzero(now != before) if before is not None else np.arange(len(now))
        if before is None or len(changed) > len(now) // 2 or 256 * loss < self._largest_loss:
            self._factors = self._weights.astype(np.float64 if _uneven(now) else now.dtype)
            self._remaining = self.matrix.clipped_sums(np.arange(len(now)), 0 * now, now, self._factors)
            self._largest_loss = 0.0
        elif len(changed):
            old, new = before[changed], now[changed]
            low, signs = np.minimum(old, new), np.sign(new - old) * self._factors[changed]
            self._remaining += self.matrix.clipped_sums(changed, low, np.maximum(old, new), signs)
            self._remaining -= (low * signs).sum(dtype=np.float64)
        self._counted, self._largest_loss = now, max(self._largest_loss, loss)
        return np.asarray((loss - self._remaining[indices]) / len(now))

    def _add(self, index: int) -> float:
        if self._removed and self._removed[0] == index:  # a swap search mostly puts back what it took out
            _, won, costs = self._removed
        else:
            column = self.matrix.column(index)
            won = np.flatnonzero(column < self.costs)
            costs = np.maximum(column[won], 0)
        self._removed = None
        weights = self._weights[won]
        saved = weights @ (self.costs[won] - costs)
        self.costs[won], self._owner[won] = costs, index
        # A copy of a pick can win rows by rounding alone.
        return float(saved / len(self.costs)) if saved > self._rounding * (weights @ costs) else 0.0

    def _remove(self, index: int, place: int) -> float:
        orphans = np.flatnonzero(self._owner == index)
        self._removed = index, orphans, self.costs[orphans]
        costs, owners = self.phantom[orphans], np.full(len(orphans), -1)
        if self.picks and len(orphans):
            picks = np.array(self.picks)
            options = self.matrix.part(orphans, picks)
            heirs = options.argmin(axis=1)
            least = np.maximum(options[np.arange(len(heirs)), heirs], 0)
            owners = np.where(least < costs, picks[heirs], -1)
            costs = np.minimum(costs, least)
        lost = self._weights[orphans] @ (costs - self.costs[orphans])
        self.costs[orphans], self._owner[orphans] = costs, owners
        return float(lost / len(self.costs))


def _uneven(costs: Floats) -> bool:
    """Whether a tenth of the costs are tiny beside the highest, as when a far group has no pick yet."""
    tiny = (costs > 0) & (costs < costs.max() / _UNEVEN)
    return bool(10 * np.count_nonzero(tiny) > np.count_nonzero(costs))
