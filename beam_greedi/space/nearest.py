"""Each row's nearest exemplar, without a matrix of all exemplars by all rows."""

import itertools

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.metrics import BYTE_WIDTHS, Metric

_MANY = 256
_CLOSE = 1 + 2e-3  # float32 can put two costs in the wrong order if they are within this factor


def with_many(metric: Metric, rows: int) -> Metric:
    """The metric that may know the `leads`, where so many rows make that worth loading the compiler."""
    count, width = metric.exemplars.shape
    wide = isinstance(metric.exemplars, np.ndarray) and width in BYTE_WIDTHS
    return (
        metric.quick()
        if wide and count >= _MANY and rows * count * width >= sizes().quantized_work
        else metric
    )


def serve_by_leads(
    leads: tuple[Ints, Ints, Floats], count: int, phantom: Floats, own: Ints, weights: Floats
) -> tuple[Floats, Ints, Floats]:
    """As `serve`, from `Metric.leads` among `count` exemplars."""
    rows, exemplars, costs = leads
    last = np.flatnonzero(np.diff(rows, append=-1))
    paid = np.minimum(costs, phantom[rows])
    before = np.roll(paid, 1)
    before[np.append(0, last[:-1] + 1)] = phantom
    saved = np.bincount(exemplars, (before - paid) * weights[rows], count).astype(np.float64)
    return saved, np.where((own >= 0) & (costs[last] <= 0), own, exemplars[last]), costs[last]


def serve(
    metric: Metric, served: Matrix, phantom: Floats, own: Ints, weights: Floats
) -> tuple[Floats, Ints, Floats]:
    """What each exemplar saves these rows beyond those before it; each row's nearest one, and its cost.

    `own` is the exemplar that each row is itself, or -1. That one wins a tie, and otherwise the earliest does.
    """
    prepared, count = metric.prepare(served), metric.exemplars.shape[0]
    saved, nearest = np.zeros(count), np.zeros(len(phantom), np.int64)
    if count == 0:
        return saved, nearest - 1, phantom
    least, everyone = np.full(len(phantom), np.inf), np.arange(len(phantom))
    rivals, rival_costs = nearest.copy(), least.copy()  # the second nearest
    # The lead changes hands most often among the first exemplars, so with many their tile is narrow.
    edges = [0, *range(40 if count > 256 else count, count, 256), count]
    for tile in itertools.starmap(slice, itertools.pairwise(edges)):
        costs = metric.costs(prepared, tile)
        winners = costs.argmin(axis=1)
        best = costs[everyone, winners].astype(np.float64)
        rows = np.flatnonzero(best < least)
        saved[tile] = _savings(costs, rows, winners[rows], least[rows], phantom, weights)
        _lower(
            rivals,
            rival_costs,
            np.where(best < least, nearest, tile.start + winners),
            np.maximum(best, least),
        )
        least[rows], nearest[rows] = best[rows], tile.start + winners[rows]
        if metric.dtype == np.float32:
            costs[everyone, winners] = np.inf
            seconds = costs.argmin(axis=1)
            _lower(rivals, rival_costs, tile.start + seconds, costs[everyone, seconds])
    exact = metric.exact(served, nearest, least).copy()
    saved += np.bincount(nearest, (np.minimum(least, phantom) - np.minimum(exact, phantom)) * weights, count)

    if len(rows := np.flatnonzero((rival_costs < _CLOSE * least) & (metric.dtype == np.float32))):
        other = metric.exact(served[rows], rivals[rows], rival_costs[rows])
        rows, other = rows[other < exact[rows]], other[other < exact[rows]]
        drop = np.minimum(exact[rows], phantom[rows]) - np.minimum(other, phantom[rows])
        saved += np.bincount(np.maximum(nearest[rows], rivals[rows]), drop * weights[rows], count)
        nearest[rows], exact[rows] = rivals[rows], other
    if len(rows := np.flatnonzero((own >= 0) & (own != nearest))):
        other = metric.exact(served[rows], own[rows], metric.costs(prepared[rows], own[rows]).diagonal())
        rows = rows[other <= exact[rows]]
        nearest[rows] = own[rows]
    return saved, nearest, exact


def _lower(exemplars: Ints, costs: Floats, others: Ints, other_costs: Floats) -> None:
    np.copyto(exemplars, others, where=other_costs < costs)
    np.minimum(costs, other_costs, out=costs)


def _savings(
    costs: Floats, rows: Ints, leaders: Ints, before: Floats, phantom: Floats, weights: Floats
) -> Floats:
    """Walks back from these rows' `leaders` through the exemplars that led before them. Few rows have many."""
    saved, lead = np.zeros(costs.shape[1]), costs[rows, leaders].astype(np.float64)
    while len(rows):
        earlier = costs[rows, : max(1, leaders.max())]
        later = np.arange(earlier.shape[1], dtype=np.int16) >= leaders.astype(np.int16)[:, None]
        np.putmask(earlier, later, np.inf)
        runners = earlier.argmin(axis=1)
        second = np.minimum(earlier[np.arange(len(rows)), runners], before)
        drop = np.minimum(second, phantom[rows]) - np.minimum(lead, phantom[rows])
        saved += np.bincount(leaders, drop * weights[rows], len(saved))
        more = second < before
        rows, leaders, lead, before = rows[more], runners[more], second[more], before[more]
    return saved
