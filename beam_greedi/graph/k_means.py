"""The points that stand for rows when space is cut into cells, and k-means on them."""

import math

import numpy as np

from beam_greedi.data.rows import Floats, Ints, Rows, by_group
from beam_greedi.data.vectors import Matrix, squared_norms
from beam_greedi.graph.spec import SKETCH_WIDTH, GraphSpec
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.base import Space
from beam_greedi.space.edges import NODE, costs_of, unit_for
from beam_greedi.space.labels import Labelled, WithinLabels
from beam_greedi.space.metrics import Metric, SquaredEuclidean
from beam_greedi.space.searcher import Searcher

CROWDED = 4  # a cell is, with so many times the usual number of rows
_ITERATIONS, _SPLITS = 6, 2


def points_of(space: Space, rows: Rows) -> Floats:
    """Dense points that lie close together where the rows' costs are low. Wide sparse rows are hashed into a sketch."""
    points = space.coordinates(rows)
    if isinstance(points, np.ndarray):
        return points
    if points.shape[1] <= SKETCH_WIDTH:
        return np.asarray(points.toarray())
    hashes = (points.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(40)
    signs = 1 - 2 * (hashes & 1).astype(np.int64)
    places = (hashes >> 1).astype(np.int64) % SKETCH_WIDTH
    sketch = type(points)((points.data * signs, places, points.indptr), shape=(len(rows), SKETCH_WIDTH))
    return np.asarray(sketch.toarray())


def labelled_points(spec: GraphSpec, rows: Rows) -> Matrix:
    """With each row's group of classes, where the graph keeps classes apart."""
    points = points_of(spec.space, rows)
    return Labelled(points, spec.classes.labels(rows)) if spec.classes else points


def distances_to(centres: Floats, labels: Ints | None) -> Metric:
    """Infinite from the points that have another label."""
    distances = SquaredEuclidean(centres)
    return distances if labels is None else WithinLabels(distances, labels, np.inf)


def fingerprints(points: Floats) -> Floats:
    """Equal points get equal numbers, and others hardly ever."""
    return np.asarray(np.einsum("ij,j->i", points, np.random.default_rng(0).random(points.shape[1])))


def balanced_k_means(points: Floats, count: int) -> tuple[Floats, Ints, float]:
    """`k_means`, and again within each crowded cluster, since under heavy tails far points take most centres."""
    centres, nearest, squares = k_means(points, count)
    usual = len(points) / count
    for _ in range(_SPLITS):
        crowded = [(number, own) for number, own in by_group(nearest) if len(own) > CROWDED * usual]
        if sum(len(own) for _, own in crowded) < len(points) / 4:  # a few dense clusters are best left whole
            break
        for number, own in crowded:
            parts, inner, inner_squares = k_means(points[own], math.ceil(len(own) / usual))
            squares += inner_squares - float(squared_norms(points[own] - centres[number]).sum())
            nearest[own] = np.where(inner == 0, number, len(centres) + inner - 1)
            centres[number] = parts[0]
            centres = np.concatenate([centres, parts[1:]])
    return centres, nearest, max(squares, 0)


def k_means(points: Floats, count: int) -> tuple[Floats, Ints, float]:
    """For points in random order: at most `count` centres, each point's centre, and the sum of squared distances."""
    distinct = {point.tobytes(): at for at, point in enumerate(points[: 8 * count])}
    return k_means_from(points, points[list(distinct.values())[:count]])


def k_means_from(points: Floats, centres: Floats) -> tuple[Floats, Ints, float]:
    """As `k_means`, from these first centres."""
    from scipy import sparse

    for _ in range(_ITERATIONS):
        nearest, squares = nearest_centres(points, centres)
        _, firsts, nearest, counts = np.unique(
            nearest, return_index=True, return_inverse=True, return_counts=True
        )
        anchors = points[firsts]  # sums of offsets from these are exact for copies, however far out they lie
        centres = anchors.copy()
        for tile in tiles(len(points), 4096):
            own = nearest[tile]
            shares = (1 / counts[own]).astype(points.dtype), (own, np.arange(len(own)))
            centres += sparse.csr_array(shares, (len(counts), len(own))) @ (points[tile] - anchors[own])
    return centres, nearest, float(np.maximum(squares, 0).sum(dtype=np.float64))


def nearest_centres(points: Matrix, centres: Floats, labels: Ints | None = None) -> tuple[Ints, Floats]:
    """Each point's centre, and its squared distance."""
    metric = distances_to(centres, labels)
    searcher = Searcher(metric, expected_queries=len(points))
    some = metric.costs(metric.prepare(points[:: 1 + len(points) // 16]), slice(None))
    unit = unit_for(float(np.median(some))) if len(some := some[(some > 0) & (some < np.inf)]) else 1.0

    def nearest(tile: slice) -> Ints:
        return searcher.nearest(points[tile], 1, unit=unit)[0][:, 0]

    edges = np.concatenate(pmap(nearest, tiles(len(points), 2048)))
    return edges & NODE, costs_of(edges).astype(np.float64) * unit
