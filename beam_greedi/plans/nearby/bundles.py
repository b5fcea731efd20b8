"""Cells that keep classes apart, where each is represented by its own picks.

A large class is a bundle of its own, and is cut into cells. Small classes are bundled whole, into one cell.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.per import per_in
from beam_greedi.data.rows import Floats, Ints, Mask, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.jobs.job import Job
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.labels import Labelled, WithinLabels
from beam_greedi.space.metrics import Metric, SquaredEuclidean


@dataclass(frozen=True)
class Bundles:
    of_class: Ints
    rows: Ints
    cells: Floats  # about how many each is cut into
    small: Mask


def bundles_of(job: Job[NearbyPlan]) -> Bundles | None:
    per = per_in(job.problem.constraint)
    if per is None or per.classes is None or per.places is None:
        return None
    counts = (job.census.counts or {})[per.column] or Counter()
    rows = np.array([counts[text] for text in per.classes.texts])  # the kept ones too
    small = rows <= 2 * sizes().cell_rows
    packed = (np.cumsum(rows * small) - rows) // sizes().cell_rows
    names, of_class = np.unique(np.where(small, packed, -1 - np.arange(len(rows))), return_inverse=True)
    held = per.places + rows - per.classes.sizes
    cells = np.bincount(of_class, np.minimum(rows / sizes().cell_rows, held / 2)).astype(np.float64)
    cells *= min(1, 2 * job.plan.cells / max(cells.sum(), 1))
    return Bundles(
        of_class,
        np.bincount(of_class, rows).astype(np.int64),
        np.where(names < 0, cells, 0).clip(1),
        names >= 0,
    )


def labels_of(job: Job[NearbyPlan], bundles: Bundles | None, rows: Rows) -> Ints | None:
    """Each row's bundle."""
    per = per_in(job.problem.constraint)
    return bundles.of_class[per.classes.of(rows)] if bundles and per and per.classes else None


def labelled(points: Floats, labels: Ints | None) -> Matrix:
    return points if labels is None else Labelled(points, labels)


def distances_to(centres: Floats, labels: Ints | None) -> Metric:
    """Infinite from the points of another bundle."""
    return (
        SquaredEuclidean(centres)
        if labels is None
        else WithinLabels(SquaredEuclidean(centres), labels, np.inf)
    )
