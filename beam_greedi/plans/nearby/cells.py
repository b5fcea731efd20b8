"""Cutting space into cells by k-means in two levels.

A sample gives a few coarse centres. The rows around each are cut into cells apart from the rest. Cells that
lie together make a region, which is as large as a shard.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.keys import in_key_order, thinned, uniform
from beam_greedi.data.rows import Floats, Ints, Rows, by_group, scatter, take
from beam_greedi.data.vectors import Matrix
from beam_greedi.jobs.job import Job
from beam_greedi.plans.nearby.bundles import Bundles, bundles_of, distances_to, labelled, labels_of
from beam_greedi.plans.nearby.plan import SKETCH_WIDTH, NearbyPlan, terms_of
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.base import Space
from beam_greedi.space.edges import NODE, costs_of, unit_for
from beam_greedi.space.searcher import CellSearch

BRANCHES = 12  # the most whose cells a row looks at
_TRAINING_ROWS = 40  # for each cell
_ITERATIONS = 6


@dataclass(frozen=True)
class Coarse:
    centres: Floats
    sizes: Floats  # about how many rows are nearest to each
    landmarks: Matrix  # a few rows, which tell how far a row is from the rest
    typical: float  # a row's cost among about k picks
    unit: float  # costs are divided by it, so that float32 holds them
    bundles: Bundles | None = None
    labels: Ints | None = None  # each centre's bundle


@dataclass(frozen=True)
class Clusters:
    """The cells around one coarse centre, near ones next to each other."""

    number: int
    centres: Floats
    sizes: Floats
    spread: float  # the sum of all its rows' squared distances to their centres
    branches: Ints  # the lengths of the runs of cells that lie together


@dataclass(frozen=True)
class Index:
    coarse: Coarse
    centres: Floats
    sizes: Floats
    spread: float  # the mean squared distance from a row to its cell's centre
    branches: Ints  # branch b has the cells from branches[b] on
    branch_centres: Floats
    # The cells from spares[c] to spares[c + 1] take those rows of a crowded cell c that get no list.
    spares: Ints
    regions: Ints  # of each cell, the spare ones too
    labels: Ints | None = None  # each cell's bundle

    @property
    def region_count(self) -> int:
        return int(self.regions[-1]) + 1


def points_of(exemplar: Space, rows: Rows) -> Floats:
    """Dense points that lie close together where the rows' costs are low."""
    points = exemplar.coordinates(rows)
    if isinstance(points, np.ndarray):
        return points
    if points.shape[1] <= SKETCH_WIDTH:
        return np.asarray(points.toarray())
    mixed = (points.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(40)
    sign, place = 1 - 2 * (mixed & 1).astype(np.int64), (mixed >> 1).astype(np.int64) % SKETCH_WIDTH
    sketch = type(points)((points.data * sign, place, points.indptr), shape=(len(rows), SKETCH_WIDTH))
    return np.asarray(sketch.toarray())


def fingerprints(points: Floats) -> Floats:
    """Equal points get equal numbers, and others hardly ever."""
    return np.asarray(np.einsum("ij,j->i", points, np.random.default_rng(0).random(points.shape[1])))


def coarse_centres(sample: Rows, job: Job[NearbyPlan]) -> Iterator[Coarse]:
    advance("Finding cells")
    plan, exemplar, bundles = job.plan, terms_of(job.problem).exemplar.across_classes, bundles_of(job)

    def cut(rows: Rows, cells: float, total: float) -> tuple[Floats, Floats]:
        count = math.ceil(cells / sizes().cells_per_coarse_centre)
        centres, nearest, _ = _k_means(points_of(exemplar, rows[: 256 * count]), count)
        return centres, np.bincount(nearest) * total / len(nearest)

    labels = labels_of(job, bundles, sample)
    if bundles is None or labels is None:
        centres, counts = cut(sample, plan.cells, plan.rows)
    else:
        own = dict(by_group(labels))
        parts = [
            cut(take(sample, own.get(at, [0])), *each)
            for at, each in enumerate(zip(bundles.cells, bundles.rows, strict=True))
        ]
        centres, counts = map(np.concatenate, zip(*parts, strict=True))
        labels = np.repeat(np.arange(len(parts)), [len(part[1]) for part in parts])
    some = exemplar.matrix(sample[: min(plan.k, 1024, math.ceil(len(sample) / 2))])
    metric = exemplar.serving(some)
    costs = metric.costs(metric.prepare(exemplar.matrix(sample[-512:])), slice(None))
    typical = max(0.0, float(np.median(costs.min(axis=1))))
    yield Coarse(centres, counts, some[:8].copy(), typical, unit_for(costs.max()), bundles, labels)


def training_rows(shard: tuple[int, Rows], job: Job[NearbyPlan], coarse: Coarse) -> list[tuple[int, Rows]]:
    """A shard's part of the rows that k-means cuts into cells, by their coarse centre."""
    shares = _training_shares(job.plan, coarse)
    rows = thinned(shard[1], shares.max())
    if not len(rows):
        return []
    points = labelled(points_of(terms_of(job.problem).exemplar, rows), labels_of(job, coarse.bundles, rows))
    nearest = _nearest(points, coarse.centres, coarse.labels)[0]
    chosen = np.flatnonzero(uniform(rows) <= shares[nearest])
    return scatter(take(rows, chosen), nearest[chosen], len(shares))


def _training_shares(plan: NearbyPlan, coarse: Coarse) -> Floats:
    share: Any = min(1, max(_TRAINING_ROWS * plan.cells, 4096) / plan.rows)
    if (bundles := coarse.bundles) is not None:
        share = (np.minimum(1, _TRAINING_ROWS * bundles.cells / bundles.rows) * ~bundles.small)[coarse.labels]
    most = sizes().sample_bytes / 2 / max(plan.row_bytes, 4 * plan.width)
    return np.asarray(np.minimum(share, most / coarse.sizes))


def cut_into_cells(group: tuple[int, list[Rows]], job: Job[NearbyPlan], coarse: Coarse) -> Iterator[Clusters]:
    from scipy.cluster.hierarchy import fcluster, leaves_list, linkage

    plan, share = job.plan, _training_shares(job.plan, coarse)[group[0]]
    points = points_of(terms_of(job.problem).exemplar, in_key_order(group[1], distinct=False))
    cells = len(points) / share * plan.cells / plan.rows
    if coarse.bundles is not None and coarse.labels is not None:
        cells = len(points) / share * (coarse.bundles.cells / coarse.bundles.rows)[coarse.labels[group[0]]]
    count = math.ceil(min(cells, len(points) / 8, 4096))
    centres, nearest, spread = _k_means(points, count)
    order, branches = np.arange(len(centres)), np.array([len(centres)])
    if len(centres) > 2:
        tree = linkage((centres - centres[0]) / (np.abs(centres - centres[0]).max() or 1), "ward")
        order = leaves_list(tree)
        labels = fcluster(tree, math.ceil(len(centres) / sizes().cells_per_branch), "maxclust")[order]
        branches = np.diff(np.flatnonzero(np.diff(labels, prepend=-1, append=-1)))
    yield Clusters(group[0], centres[order], np.bincount(nearest)[order] / share, spread / share, branches)


def make_index(coarse: Coarse, job: Job[NearbyPlan], found: Iterable[Clusters]) -> Iterator[Index]:
    plan, cut, labels = job.plan, {each.number: each for each in found}, None
    if coarse.labels is not None:  # a bundle that was not cut is one cell
        for at in sorted(set(range(len(coarse.labels))) - set(cut)):
            cut[at] = Clusters(at, coarse.centres[[at]], coarse.sizes[[at]], 0, np.ones(1, np.int64))
        labels = np.repeat(coarse.labels, [len(cut[at].sizes) for at in sorted(cut)])
    clusters = [cut[at] for at in sorted(cut)]
    centres, counts, lengths = (
        np.concatenate([getattr(each, name) for each in clusters])
        for name in ("centres", "sizes", "branches")
    )
    branches = np.cumsum([0, *(lengths if len(lengths) > BRANCHES else [len(counts)])])
    middles = np.array([part.mean(axis=0, dtype=np.float64) for part in np.split(centres, branches[1:-1])])
    room = plan.region_rows / 2
    extra = np.where(counts > room, np.ceil(counts / room), 0).astype(np.int64)
    held = np.concatenate([np.minimum(counts, room), np.repeat(counts / np.maximum(extra, 1), extra)])
    # Regions of equal size, in a number that groups divide evenly.
    count = math.ceil(held.sum() / plan.region_rows)
    if count > plan.group_regions:
        count += -count % plan.group_regions
    regions = ((np.cumsum(held) - held / 2) / held.sum() * count).astype(np.int32)
    spread, spares = (
        sum(each.spread for each in clusters) / counts.sum(),
        len(counts) + np.cumsum([0, *extra]),
    )
    yield Index(
        coarse, centres, counts, spread, branches, middles.astype(centres.dtype), spares, regions, labels
    )


def _k_means(points: Floats, count: int) -> tuple[Floats, Ints, float]:
    """Of rows in random order: at most `count` centres, each row's one, and the sum of squares."""
    from scipy import sparse

    seeds = {point.tobytes(): at for at, point in enumerate(points[: 8 * count])}
    centres = points[list(seeds.values())[:count]]
    for _ in range(_ITERATIONS):
        nearest, squares = _nearest(points, centres)
        _, firsts, nearest, counts = np.unique(
            nearest, return_index=True, return_inverse=True, return_counts=True
        )
        anchors = points[firsts]  # sums of offsets from these are exact for copies, however far out they lie
        centres = anchors.copy()
        for tile in tiles(len(points), 4096):
            own = nearest[tile]
            parts = (1 / counts[own]).astype(points.dtype), (own, np.arange(len(own)))
            centres += sparse.csr_array(parts, (len(counts), len(own))) @ (points[tile] - anchors[own])
    return centres, nearest, float(np.maximum(squares, 0).sum(dtype=np.float64))


def _nearest(points: Matrix, centres: Floats, labels: Ints | None = None) -> tuple[Ints, Floats]:
    """Each point's centre, and its squared distance."""
    search = CellSearch(metric := distances_to(centres, labels), {0: np.arange(len(centres))})
    some = metric.costs(metric.prepare(points[:: 1 + len(points) // 16]), slice(None))
    unit = unit_for(float(np.median(some))) if len(some := some[(some > 0) & (some < np.inf)]) else 1.0

    def nearest(tile: slice) -> Ints:
        return search.nearest(part := points[tile], np.zeros((len(part), 1), np.int64), 1, unit)[0][:, 0]

    edges = np.concatenate(pmap(nearest, tiles(len(points), 1024)))
    return edges & NODE, costs_of(edges).astype(np.float64) * unit
