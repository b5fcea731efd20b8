"""Which pairs of rows are close. A pair at the very border is decided in full precision."""

from dataclasses import dataclass

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Mask, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.base import Space
from beam_greedi.space.nearest import with_many

_DOUBT = 4e-3  # the share by which a cost in float32 may be off
_TILE = 512


@dataclass(frozen=True)
class Ball:
    """Rows are close if their cost under the `space`'s metric is below the `radius`, or equal if it is `closed`."""

    space: Space
    radius: float
    closed: bool = False

    def around(self, rows: Rows) -> "Balls":
        return Balls(self, self.space.matrix(rows))


class Balls:
    """Around some rows, which are the centres."""

    def __init__(self, ball: Ball, centres: Matrix) -> None:
        self._ball, self.centres, self.metric = ball, centres, ball.space.serving(centres)
        self._quick = self.metric  # until enough rows come to make a first look pay

    def pairs(
        self, rows: Matrix, among: slice | Ints, prepared: Matrix = None, some: Ints | None = None
    ) -> tuple[Mask, Floats]:
        """Which of these rows, or of `some` of them, and these centres are close; and their costs."""
        radius, metric = self._ball.radius, self.metric
        costs = metric.costs(metric.prepare(rows) if prepared is None else prepared, among)
        close = costs <= radius * (1 + _DOUBT)
        if len(border := np.flatnonzero(close & (costs >= radius * (1 - _DOUBT)))):
            numbers = np.arange(self.centres.shape[0])[among]
            for tile in tiles(len(border), 4096):
                down, across = np.divmod(border[tile], costs.shape[1])
                exact = metric.exact(
                    rows[down if some is None else some[down]], numbers[across], costs[down, across]
                )
                close[down, across] = exact <= radius if self._ball.closed else exact < radius
                costs[down, across] = exact
        return close, costs

    def nearest(self, rows: Matrix, among: Ints | None = None) -> tuple[Ints, Floats]:
        """Each row's nearest centre if that is close, and its cost; else -1 and infinity."""
        count = self.centres.shape[0] if among is None else len(among)
        found, least = np.full(rows.shape[0], -1), np.full(rows.shape[0], np.inf)

        def search(down: slice) -> None:
            prepared = self.metric.prepare(some := rows[down])
            for across in tiles(count, _TILE):
                close, costs = self.pairs(some, across if among is None else among[across], prepared)
                lines = np.flatnonzero(close.any(axis=1))
                costs = np.where(close[lines], costs[lines], np.inf)
                better = costs.min(axis=1) < least[down][lines]
                lines, costs = down.start + lines[better], costs[better]
                found[lines], least[lines] = across.start + costs.argmin(axis=1), costs.min(axis=1)

        pmap(search, tiles(rows.shape[0], _TILE) if count else [])
        return found if among is None else np.append(among, -1)[found], least.clip(0)

    def hold(self, rows: Matrix) -> Mask:
        """Which rows are close to a centre. Where both are many, a first look rules out most."""
        held = np.zeros(rows.shape[0], bool)
        if self._quick is self.metric:
            self._quick = with_many(self.metric, len(held))

        def suspect(tile: slice) -> None:
            leads = self._quick.leads(rows[tile], self._ball.radius * (1 + _DOUBT))
            held[tile.start + leads[0] if leads else tile] = True

        pmap(suspect, tiles(len(held), 2 * _TILE))
        held[held] = self.nearest(rows if held.all() else rows[held])[0] >= 0
        return held

    def are_apart(self) -> bool:
        """Whether no two centres are close."""
        parts = [self.centres[tile] for tile in tiles(self.centres.shape[0], 8 * _TILE)]
        for at, balls in enumerate(Balls(self._ball, part) for part in parts):
            if (balls.first_come()[0] != np.arange(parts[at].shape[0])).any():
                return False
            if any(balls.hold(later).any() for later in parts[at + 1 :]):
                return False
        return True

    def first_come(self) -> tuple[Ints, Floats]:
        """Goes through the centres, and keeps each that is close to none kept before it.

        Gives for each one a close one that is kept, which may be itself, and the cost.
        """
        count = self.centres.shape[0]
        owners, paid = np.full(count, -1), np.zeros(count)
        for tile in tiles(count, 2 * _TILE):
            earlier = np.flatnonzero(owners[: tile.start] == np.arange(tile.start))
            owners[tile], paid[tile] = self.nearest(self.centres[tile], earlier)
            if not len(rest := tile.start + np.flatnonzero(owners[tile] < 0)):
                continue
            close, costs = self.pairs(self.centres[rest], rest)
            for at, row in enumerate(rest.tolist()):
                if owners[row] < 0:
                    taken = close[:, at] & (owners[rest] < 0)
                    owners[rest[taken]], paid[rest[taken]] = row, costs[taken, at].clip(0)
                    owners[row], paid[row] = row, 0
        return owners, paid
