"""The lift: how far a result has come from a random subset's to the best known."""

from collections.abc import Sequence

import numpy as np

from beam_greedi import Oracle, Solver
from beam_greedi.runtime.threads import tiles
from beam_greedi.solvers import Instance

# For each k, the losses of a random subset and of the best known one, measured on every 16th row.
Known = dict[int, tuple[float, float]]
PASSAGES = {
    1000: (1.16549, 0.99440),
    4803: (1.01440, 0.86015),
    48_039: (0.73297, 0.63103),
    144_119: (0.50077, 0.42151),
}
FASHION = {1000: (0.28516, 0.24064), 7000: (0.21065, 0.16861)}


def lift(ours: float, random: float, best: float) -> float:
    return (ours - random) / (best - random)


def losses(points: np.ndarray, picks: Sequence[int] | np.ndarray, step: int = 1) -> np.ndarray:
    """The squared distance from every `step`-th row to its nearest pick, without the product's own code."""
    chosen, rows = points[picks], points[::step]
    norms, least = (chosen**2).sum(axis=1) / 2, np.full(len(rows), np.inf)
    for across in tiles(len(chosen), 2048):
        for down in tiles(len(rows), 2048):
            products = rows[down] @ chosen[across].T
            least[down] = np.minimum(
                least[down], np.subtract(norms[across], products, out=products).min(axis=1)
            )
    return np.asarray(2 * least + (rows**2).sum(axis=1))


def value(points: np.ndarray, picks: Sequence[int] | np.ndarray) -> float:
    """Of exemplars among unit vectors, with the origin as the phantom."""
    return float(1 - np.minimum(losses(points, picks), 1).mean())


def greedy_picks(points: np.ndarray, k: int) -> list[int]:
    """Plain greedy on all pairs of unit vectors. Each cost is rounded to a byte, so that all of them fit the memory."""
    costs = np.empty((len(points), len(points)), np.uint8)
    for tile in tiles(len(points), 256):
        costs[tile] = np.clip(255.5 - points[tile] * 255 @ points.T, 0, 255)
    paid = np.full(len(points), 255, np.uint8)
    totals = costs.sum(axis=0, dtype=np.int64)  # what all rows would pay with each row as the next pick
    picks = []
    for _ in range(k):
        picks.append(int(totals.argmin()))
        offered = costs[picks[-1]]
        served = np.flatnonzero(offered < paid)
        for rows in (served[tile] for tile in tiles(len(served), 8)):
            before = np.minimum(costs[rows], paid[rows, None])
            totals -= (before - np.minimum(before, offered[rows, None])).sum(axis=0, dtype=np.uint16)
        paid = np.minimum(paid, offered)
    return picks


def random_subsets(count: int, k: int) -> list[np.ndarray]:
    return [np.random.default_rng(seed).choice(count, k, replace=False) for seed in range(5)]


class AtRandom(Solver):
    def solve(self, instance: Instance) -> Oracle:
        return instance.oracle.holding(
            instance.random.permutation(instance.oracle.size)[: instance.constraint.most]
        )
