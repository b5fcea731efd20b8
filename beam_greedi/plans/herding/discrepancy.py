"""How far the picks' distribution is from the rows', and how far a random subset's would be.

This is the maximum mean discrepancy under one Gaussian kernel for all rows, so it knows nothing of the cells.
Its square is the mean, over random frequencies ω, of |Σ weight(x) · exp(iω·x)|², where a pick has a positive weight and
a row a negative one (Rahimi and Recht 2007). So one pass estimates it, however many picks there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.data.sums import Sum
from beam_greedi.data.vectors import squared_norms
from beam_greedi.graph.k_means import points_of
from beam_greedi.graph.locating import IS_NODE, role_of
from beam_greedi.jobs.job import Job
from beam_greedi.plans.herding.layout import CLASS, PICKABLE, Layout, weights_of
from beam_greedi.plans.herding.plan import HerdingPlan
from beam_greedi.plans.limits import Charged
from beam_greedi.runtime.threads import pmap, tiles

_FREQUENCIES = 256, 2048  # the fewest and the most
_WORK = 3e10  # the multiplications that may be spent on more than the fewest
_MEASURED_ROWS = 4096


@dataclass(frozen=True)
class Frame:
    """The kernel is exp(−‖x − y‖² / variance) within a class, and 0 between classes."""

    centre: Floats
    variance: float  # the mean squared distance from a row to the centre


def frame_of(sample: Rows, job: Job[HerdingPlan]) -> Iterator[Frame]:
    points = points_of(job.plan.graph.space, sample[:_MEASURED_ROWS]).astype(np.float64)
    centre = points.mean(axis=0)
    yield Frame(centre, float(squared_norms(points - centre).mean()) or 1.0)


@dataclass(frozen=True)
class Subsets:
    """A random subset has as many rows of each class as there are picks, and joins the kept rows."""

    shares: Floats  # of each class, among the picks and the kept rows
    held: int  # how many those are
    rates: Floats  # each class's chance that a pickable row is in a random subset
    # What each class adds to that subset's squared discrepancy, if no two of its rows are alike
    variances: Floats


def subsets_like(charged: Charged, job: Job[HerdingPlan], layout: Layout) -> Subsets:
    pickable, shares = layout.totals.class_pickable, job.problem.constraint.class_shares
    classes = shares.classes.of(charged.rows) if shares else np.zeros(len(charged.rows), np.int64)
    picks = np.bincount(classes, charged.counts, len(pickable))
    counts = picks + layout.totals.class_kept
    held = max(1, int(counts.sum()))
    variances = picks * (pickable - picks) / (pickable - 1).clip(1) / held**2
    return Subsets(counts / held, held, picks / pickable.clip(1), variances)


def feature_sums(rows: Rows, weights: Floats, job: Job[HerdingPlan], frame: Frame) -> Sum:
    """Three weighted sums of these rows' features: see `row_weights`."""
    width = len(frame.centre)
    count = int(np.clip(_WORK / (job.plan.rows + job.evaluation_rows) / (width + 40), *_FREQUENCIES))
    random = np.random.default_rng(job.problem.seed % 2**64)
    frequencies = random.standard_normal((width, count), np.float32) * np.float32(np.sqrt(2))
    turns = random.integers(2**32, size=count, dtype=np.uint32)
    classes = rows[CLASS].to_numpy()

    def sums(tile: slice) -> Floats:
        points = points_of(job.plan.graph.space, rows[tile])
        points = (points - frame.centre.astype(points.dtype)) / points.dtype.type(np.sqrt(frame.variance))
        angles = points.astype(np.float32, copy=False) @ frequencies
        if job.problem.constraint.class_shares:
            angles += _phases(classes[tile], turns)
        return np.hstack([weights[:, tile] @ np.cos(angles), weights[:, tile] @ np.sin(angles)])

    total = np.zeros((3, 2 * count))
    parts = tiles(len(rows), (1 << 18) // count)
    for batch in tiles(len(parts), 64):
        total += np.sum(pmap(sums, parts[batch]), axis=0, dtype=np.float64)
    return Sum.of(total.ravel())


def _phases(classes: Ints, turns: Ints) -> Floats:
    """A random phase for each class and frequency, by which the terms between two classes cancel."""
    return np.asarray(
        (classes.astype(np.uint32)[:, None] * turns).astype(np.float32) * np.float32(np.pi / 2**31)
    )


def row_weights(rows: Rows, job: Job[HerdingPlan], layout: Layout, subsets: Subsets) -> Floats:
    """For the picks less the rows; for a random subset's mean less the rows; and for how alike a class's rows are."""
    classes = rows[CLASS].to_numpy()
    per_weight = subsets.shares / np.maximum(layout.totals.class_weights.total, 1e-300)
    weights = np.zeros((3, len(rows)))
    weights[:2] = -weights_of(job, rows) * per_weight[classes]
    if role_of(rows) & IS_NODE:
        is_kept, pickable = ~job.problem.not_kept(rows), rows[PICKABLE].to_numpy()
        weights[0] += is_kept / subsets.held
        weights[1] += (is_kept + pickable * subsets.rates[classes]) / subsets.held
        weights[2] = pickable * (np.sqrt(subsets.variances) / layout.totals.class_pickable.clip(1))[classes]
    return weights.astype(np.float32)


def pick_weights(count: int, subsets: Subsets) -> Floats:
    """What so many rows add to their `row_weights` by being picks."""
    return np.repeat(np.array([[1 / subsets.held], [0], [0]], np.float32), count, axis=1)


def discrepancies(sums: Sum, subsets: Subsets, frame: Frame) -> dict[str, float]:
    """For the summary. A random subset's is the root of its expected square."""
    ours, bias, likeness = 2 * (sums.total.reshape(3, -1) ** 2).mean(axis=1)
    return {
        "discrepancy_estimate": float(np.sqrt(ours)),
        "random_discrepancy_estimate": float(np.sqrt(bias + max(0, subsets.variances.sum() - likeness))),
        "discrepancy_bandwidth": float(np.sqrt(frame.variance)),
    }
