"""The one graph of all rows, which serves many exemplars and the search for near-copies.

It depends on the rows' vectors and keys, the metric, the normalization and the seed, and on nothing that is asked of
the picks. `on_graph.shared_spec` describes it.

Every row is a node. In a crowded cell, only some rows get a list: of a shard's equal rows the first, and of the
others a sample. A query's weight says how many rows it stands for. Where a cell is too crowded for its region, the
rows without a list are no candidates either.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Flow
from beam_greedi.data.keys import uniform
from beam_greedi.data.marks import KEPT_COST, capped_by_kept
from beam_greedi.data.rows import Floats, Ints, Mask, Rows, Shard, take, where
from beam_greedi.data.vectors import Matrix
from beam_greedi.graph.build import NeighbourGraph, build_graph
from beam_greedi.graph.cells import Index
from beam_greedi.graph.k_means import CROWDED, fingerprints, points_of
from beam_greedi.graph.locating import IS_BOTH, role_of
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.graph.thinning import FAR, PHANTOM, QUERY_WEIGHT, Thinning
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.plans.on_graph import Inputs
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.solvers.compiled import compiled_greedy, dense_graph
from beam_greedi.space.edges import narrowed
from beam_greedi.space.metrics import Metric
from beam_greedi.space.searcher import Searcher

HUBS = 16  # of a cell: its first greedy picks
EVALUATION_ROWS = 512  # of a cell, on which its candidates are chosen
_LANDMARKS = 8


def shared_graph(shards: Flow[Shard], inputs: Inputs) -> NeighbourGraph:
    """The graph that the job's plan describes. Nothing is done if there is no job."""
    spec = inputs.spec()
    thinning = inputs.sample.map("Choose landmarks", _thinning, spec)
    build = functools.partial(build_graph, may_broadcast=False, indexed=inputs.indexed)
    return shards.apply("Build the graph", build, spec, inputs.sample, thinning)


def _thinning(sample: Rows, spec: GraphSpec) -> Iterator[Thinning]:
    yield SharedThinning.of(spec, sample)


@dataclass(frozen=True)
class SharedThinning(Thinning):
    """Thins out crowded cells, and puts each cell's hubs first."""

    hubs = HUBS
    counts_kept = False  # whether a row starts from the cost under the kept rows that it may be marked with

    graph: GraphSpec
    space: ExemplarClustering
    landmarks: Matrix  # a few random rows. The cost under the farthest tells how far a row is from the rest

    @staticmethod
    def of(graph: GraphSpec, sample: Rows) -> "SharedThinning":
        assert isinstance(graph.space, ExemplarClustering)
        return SharedThinning(graph, graph.space, landmarks_in(graph.space, sample))

    def queries(self, rows: Rows, cells: Ints, squares: Floats, index: Index) -> dict[str, Floats]:
        """A row's chance of getting a list grows with its distance from its cell's centre, so rare rows stay."""
        weights = self.space.weights_of(rows)
        weights = np.ones(len(rows)) if weights is None else weights
        usual: Floats | float = 1
        if role_of(rows) == IS_BOTH:
            weights, usual = self._without_crowds(rows, cells, weights, index)
        share = self._query_share(rows)
        odds = np.where(share < 1, share * weights / 2, np.maximum(weights, weights > 0))
        chance = np.minimum(1, odds * (usual + squares / max(index.spread, 1e-150)))
        weights = np.where(uniform(rows) < chance, weights / np.maximum(chance, 1e-30), 0)
        far, phantom = self._costs_without_picks(rows, weights > 0)
        return {
            QUERY_WEIGHT: weights.astype(np.float32),
            FAR: narrowed(far, index.unit),
            PHANTOM: narrowed(capped_by_kept(phantom, rows) if self.counts_kept else phantom, index.unit),
        }

    def candidates(self, rows: Rows, queries: Rows, index: Index) -> Ints:
        return hubs_first(self.space, index.unit, rows, queries, None)

    def _query_share(self, rows: Rows) -> Floats | float:
        return self.graph.query_share

    def _without_crowds(
        self, rows: Rows, cells: Ints, weights: Floats, index: Index
    ) -> tuple[Floats, Floats]:
        """In a crowded cell, the first of equal rows counts for them all, and only a share of the others is needed.

        Gives each row's weight, and that share.
        """
        graph, merged, share = self.graph, weights.copy(), np.ones(len(rows))
        most = CROWDED * graph.rows / graph.cells
        if len(crowded := np.flatnonzero(index.cell_rows[cells] > most)):
            cells = cells[crowded]
            marks = fingerprints(points_of(graph.space, take(rows, crowded)))
            if index.labels is not None:  # equal rows of two classes stay apart
                marks = marks + 1j * cells
            _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
            merged[crowded] = np.bincount(firsts[kinds], weights[crowded], len(crowded))
            distinct = np.bincount(cells, merged[crowded] > 0)[cells].clip(1) / np.bincount(cells)[cells]
            share[crowded] = np.minimum(1, most / index.cell_rows[cells] / distinct)
        return merged, share

    def _costs_without_picks(self, rows: Rows, listed: Mask) -> Floats:
        """Each `listed` row's cost under the farthest landmark, and under the phantom."""
        space = self.space.across_classes
        landmarks = space.serving(self.landmarks)
        costs = np.zeros((2, len(rows)))
        if space.phantom == "far":  # which no cost exceeds
            costs[1] = np.inf

        def fill(tile: slice) -> None:
            if not len(some := tile.start + np.flatnonzero(listed[tile])):
                return
            matrix = space.matrix(where(rows[tile], listed[tile]))
            costs[0, some] = landmarks.costs(landmarks.prepare(matrix), slice(None)).max(axis=1)
            if space.phantom != "far":
                costs[1, some] = space.phantom_costs(landmarks, matrix)

        pmap(fill, tiles(len(rows), self.graph.batch_rows))
        return costs


def landmarks_in(space: ExemplarClustering, sample: Rows) -> Matrix:
    count = min(_LANDMARKS, math.ceil(len(sample) / 2))
    return space.across_classes.matrix(sample[:count]).copy()


def hubs_first(space: ExemplarClustering, unit: float, rows: Rows, served: Rows, kept: Metric | None) -> Ints:
    """The places of all of a cell's `rows`, beginning with its first greedy picks."""
    places = np.arange(len(rows))
    if not served[QUERY_WEIGHT].to_numpy().any():
        return places
    costs, paid, weights = cell_costs(space, unit, rows, served, kept, EVALUATION_ROWS // 2)
    hubs = compiled_greedy(dense_graph(costs), paid, weights, HUBS)
    return np.concatenate([hubs, np.delete(places, hubs)])


def cell_costs(
    space: ExemplarClustering, unit: float, rows: Rows, served: Rows, kept: Metric | None, limit: int
) -> tuple[Floats, Floats, Floats]:
    """What greedy needs within a cell, on about `limit` of the `served` rows.

    Gives a line of costs for each of the `rows`, the served rows' costs before any pick, and their weights.
    """
    weights = served[QUERY_WEIGHT].to_numpy().astype(np.float64)
    counted = _evaluation_rows(space, served, weights, limit)
    own = space.matrix(rows)
    matrix = own[counted] if served is rows else space.matrix(take(served, counted))
    # Where a cost is the same in both directions, exchanging the two sides spares transposing the matrix.
    if (by_served := space.serving(matrix)).symmetric:
        costs = narrowed(Searcher(by_served).estimates(own), unit)
    else:
        costs = np.ascontiguousarray(narrowed(Searcher(space.serving(own)).estimates(matrix), unit).T)
    paid = costs.max(axis=0)
    if KEPT_COST in served.schema.names:
        paid = np.minimum(paid, served[PHANTOM].to_numpy()[counted])
    if kept:
        paid = np.minimum(paid, narrowed(kept.costs(kept.prepare(matrix), slice(None)).min(axis=1), unit))
    return costs, paid, weights[counted].astype(np.float32)


def _evaluation_rows(space: ExemplarClustering, served: Rows, weights: Floats, limit: int) -> Ints:
    """The most unusual rows, and about `limit` others, whose `weights` are raised to stand for the rest."""
    counted = np.flatnonzero(weights)
    if len(counted) <= 2 * limit:
        return counted
    far = served[FAR].to_numpy()[counted]
    oddness = np.abs(far - np.median(far))
    if space.row_weights:
        oddness = (oddness + np.median(far)) * weights[counted]
    odd = np.argsort(-oddness, kind="stable")[: limit // 2]
    usual = np.delete(counted, odd)
    weights[usual] *= weights[usual].sum() / weights[usual[:limit]].sum()
    return np.concatenate([counted[odd], usual[:limit]])
