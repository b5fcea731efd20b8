"""An inverted-file (IVF) index: k-means in two levels cuts space into cells.

A sample gives a few coarse centres. The rows around each of those are cut into cells in a step of their own.
Cells that lie together make a region, which is as large as a shard.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.flow import Flow, Group
from beam_greedi.data.keys import in_key_order, thinned, uniform
from beam_greedi.data.rows import Floats, Ints, Rows, Shard, by_group, scatter, take
from beam_greedi.graph.k_means import balanced_k_means, k_means, labelled_points, nearest_centres, points_of
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.edges import unit_for
from beam_greedi.space.metrics import SquaredEuclidean

# A row looks for its nearest cells in so many branches, or in all if they are at most twice as many
BRANCHES = 12
TRAINING_ROWS = 40  # for each cell


@dataclass(frozen=True)
class Index:
    """Cells that lie together have neighbouring numbers. A short run of them is a branch, and a long one a region."""

    centres: Floats
    labels: Ints | None  # each cell's group of classes
    cell_rows: Floats  # about how many rows each cell has
    spread: float  # the mean squared distance from a row to its cell's centre
    branches: Ints  # branch b has the cells from branches[b] on
    branch_centres: Floats
    # The cells from overflow[c] to overflow[c + 1] take the rows that a crowded cell c cannot hold
    overflow: Ints
    regions: Ints  # of each cell, and then of each overflow cell
    unit: float  # the graph's costs are multiples of it, so that float32 holds them
    exact_below: float  # every listed cost below this is the true one. It is in the metric's own units

    @property
    def region_count(self) -> int:
        return int(self.regions[-1]) + 1


@dataclass(frozen=True)
class _CoarseCentres:
    centres: Floats
    labels: Ints | None
    rows: Floats  # about how many are nearest to each
    unit: float
    quantizable: SquaredEuclidean | None  # the metric on one row, if its searches may round rows to bytes


@dataclass(frozen=True)
class _Cells:
    """Those around one coarse centre."""

    number: int
    centres: Floats
    rows: Floats
    squares: float  # the sum of all their rows' squared distances to their centres
    branch_lengths: Ints


def build_index(shards: Flow[Shard], spec: Flow[GraphSpec], sample: Flow[Rows]) -> Flow[Index]:
    """`sample` is a uniform sample of the shards' rows, in key order."""
    coarse = sample.map("Find coarse centres", _coarse_centres, spec)
    training = shards.send("Draw training rows", _training_rows, spec, coarse).group("Shuffle")
    cells = training.map("k-means", _cut_into_cells, spec, coarse)
    return coarse.map("Join", _join, spec, cells.as_list())


def _coarse_centres(sample: Rows, spec: GraphSpec) -> Iterator[_CoarseCentres]:
    advance("Finding cells")
    sample = sample[: spec.sample_rows]

    def cut(rows: Rows, cells: float, total: float) -> tuple[Floats, Floats]:
        count = math.ceil(cells / sizes().cells_per_coarse_centre)
        centres, nearest, _ = k_means(points_of(spec.space, rows[: 256 * count]), count)
        return centres, np.bincount(nearest) * total / len(nearest)

    if groups := spec.classes:
        members = dict(by_group(groups.labels(sample)))
        parts = [
            cut(take(sample, members.get(label, [0])), groups.cells[label], groups.rows[label])
            for label in range(len(groups.rows))
        ]
        centres, rows = map(np.concatenate, zip(*parts, strict=True))
        labels = np.repeat(np.arange(len(parts)), [len(counts) for _, counts in parts])
    else:
        centres, rows = cut(sample, spec.cells, spec.rows)
        labels = None
    metric = spec.space.serving(spec.space.matrix(sample[:512]))
    costs = metric.costs(metric.prepare(spec.space.matrix(sample[-512:])), slice(None))
    quantizable = spec.space.serving(spec.space.matrix(sample[:1]).copy()) if metric.quantizable else None
    assert quantizable is None or isinstance(quantizable, SquaredEuclidean)
    yield _CoarseCentres(centres, labels, rows, unit_for(costs.max()), quantizable)


def _training_rows(shard: Shard, spec: GraphSpec, coarse: _CoarseCentres) -> list[Shard]:
    """A shard's part of the rows that k-means cuts into cells, by their coarse centre."""
    shares = _training_shares(spec, coarse)
    rows = thinned(shard[1], shares.max())
    if not len(rows):
        return []
    nearest = nearest_centres(labelled_points(spec, rows), coarse.centres, coarse.labels)[0]
    chosen = np.flatnonzero(uniform(rows) <= shares[nearest])
    return scatter(take(rows, chosen), nearest[chosen], len(shares))


def _training_shares(spec: GraphSpec, coarse: _CoarseCentres) -> Floats:
    share: Any = min(1, max(TRAINING_ROWS * spec.cells, 4096) / spec.rows)
    if groups := spec.classes:
        share = np.where(groups.small, 0, np.minimum(1, TRAINING_ROWS * groups.cells / groups.rows))
        share = share[coarse.labels]
    most = sizes().sample_bytes / 2 / max(spec.row_bytes, 4 * spec.width)
    return np.asarray(np.minimum(share, most / coarse.rows))


def _cut_into_cells(group: Group[Rows], spec: GraphSpec, coarse: _CoarseCentres) -> Iterator[_Cells]:
    """Ward's clustering of the centres then puts near cells next to each other."""
    from scipy.cluster.hierarchy import fcluster, leaves_list, linkage

    number, blocks = group
    share = _training_shares(spec, coarse)[number]
    points = points_of(spec.space, in_key_order(blocks, distinct=False))
    cells = len(points) / share * spec.cells / spec.rows
    if spec.classes and coarse.labels is not None:
        cells = len(points) / share * (spec.classes.cells / spec.classes.rows)[coarse.labels[number]]
    centres, nearest, squares = balanced_k_means(points, math.ceil(min(cells, len(points) / 8, 4096)))
    order, lengths = np.arange(len(centres)), np.array([len(centres)])
    if len(centres) > 2:
        tree = linkage((centres - centres[0]) / (np.abs(centres - centres[0]).max() or 1), "ward")
        order = leaves_list(tree)
        branches = fcluster(tree, math.ceil(len(centres) / sizes().cells_per_branch), "maxclust")[order]
        lengths = np.diff(np.flatnonzero(np.diff(branches, prepend=-1, append=-1)))
    yield _Cells(number, centres[order], np.bincount(nearest)[order] / share, squares / share, lengths)


def _join(coarse: _CoarseCentres, spec: GraphSpec, found: list[_Cells]) -> Iterator[Index]:
    by_number = {cells.number: cells for cells in found}
    if coarse.labels is not None:  # a group of classes that was not cut is one cell
        for number in set(range(len(coarse.labels))) - set(by_number):
            by_number[number] = _Cells(
                number, coarse.centres[[number]], coarse.rows[[number]], 0, np.ones(1, int)
            )
    parts = [by_number[number] for number in sorted(by_number)]
    labels = None if coarse.labels is None else np.repeat(coarse.labels, [len(part.rows) for part in parts])
    centres = np.concatenate([part.centres for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    lengths = np.concatenate([part.branch_lengths for part in parts])
    branches = np.cumsum([0, *(lengths if len(lengths) > 2 * BRANCHES else [len(rows)])])
    means = np.array([part.mean(axis=0, dtype=np.float64) for part in np.split(centres, branches[1:-1])])
    spread = sum(part.squares for part in parts) / rows.sum()
    overflow, regions = _regions(spec, rows)
    branch_centres = means.astype(centres.dtype)
    exact_below = _exact_below(spec, coarse, spread)
    yield Index(
        centres, labels, rows, spread, branches, branch_centres, overflow, regions, coarse.unit, exact_below
    )


def _exact_below(spec: GraphSpec, coarse: _CoarseCentres, spread: float) -> float:
    """A short edge is one whose squared length is under half of a row's usual one to its cell's centre."""
    if spec.true_costs == "none":
        return 0.0
    if spec.true_costs == "all" or coarse.quantizable is None:
        return math.inf
    return float(coarse.quantizable.finish(np.array([spread / 2]))[0])


def _regions(spec: GraphSpec, cell_rows: Floats) -> tuple[Ints, Ints]:
    """The overflow cells, and regions of equal size in a number that the partitions divide evenly."""
    room = spec.region_rows / 2
    extra = np.where(cell_rows > room, np.ceil(cell_rows / room), 0).astype(np.int64)
    held = np.concatenate([np.minimum(cell_rows, room), np.repeat(cell_rows / np.maximum(extra, 1), extra)])
    count = math.ceil(held.sum() / spec.region_rows)
    if count > spec.edge_regions:
        count += -count % spec.edge_regions
    regions = ((np.cumsum(held) - held / 2) / held.sum() * count).astype(np.int32)
    return len(cell_rows) + np.cumsum([0, *extra]), regions
