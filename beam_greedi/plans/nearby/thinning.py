"""Which rows get lists in the graph for exemplars, and which of them are candidates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Beside
from beam_greedi.data.keys import uniform
from beam_greedi.data.rows import Floats, Ints, Rows, take
from beam_greedi.data.vectors import Matrix
from beam_greedi.graph.cells import Index
from beam_greedi.graph.k_means import CROWDED, fingerprints, points_of
from beam_greedi.graph.locating import IS_BOTH, role_of
from beam_greedi.graph.thinning import QUERY_COLUMN, QUERY_WEIGHT, Thinning
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.nearby.candidates import FAR, HUBS, choose_candidates
from beam_greedi.plans.nearby.plan import QUERIES_PER_PICK, NearbyPlan
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.edges import narrowed

PHANTOM = f"{QUERY_COLUMN}phantom"  # a row's cost under the phantom


@dataclass(frozen=True)
class ExemplarThinning(Thinning):
    hubs = HUBS

    job: Job[NearbyPlan]
    landmarks: Matrix  # a few random rows. The cost under the farthest tells how far a row is from the rest
    typical: float  # a row's usual cost among about k picks

    def queries(self, rows: Rows, cells: Ints, squares: Floats, index: Index) -> dict[str, Floats]:
        """A row's chance of getting a list grows with its distance from its cell's centre, so rare rows stay."""
        problem, graph = self.job.problem, self.job.plan.graph
        weights = terms_of(problem).exemplar.weights_of(rows)
        weights = np.ones(len(rows)) if weights is None else weights
        usual: Floats | float = 1
        if role_of(rows) == IS_BOTH:
            weights, usual = self._without_crowds(rows, cells, weights, index)
        share: Floats | float = graph.query_share
        if shares := problem.constraint.class_shares:
            share = np.minimum(1, QUERIES_PER_PICK * shares.rates(rows))
        odds = np.where(share < 1, share * weights / 2, np.maximum(weights, weights > 0))
        chance = np.minimum(1, odds * (usual + squares / max(index.spread, 1e-150)))
        weights = np.where(uniform(rows) < chance, weights / np.maximum(chance, 1e-30), 0)
        far, phantom = self._costs_without_picks(rows)
        return {
            QUERY_WEIGHT: weights.astype(np.float32),
            FAR: narrowed(far, index.unit),
            PHANTOM: narrowed(phantom, index.unit),
        }

    def _without_crowds(
        self, rows: Rows, cells: Ints, weights: Floats, index: Index
    ) -> tuple[Floats, Floats]:
        """In a crowded cell, the first of equal rows counts for them all, and only a share of the others is needed.

        Gives each row's weight, and that share.
        """
        graph, merged, share = self.job.plan.graph, weights.copy(), np.ones(len(rows))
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

    def _costs_without_picks(self, rows: Rows) -> Floats:
        """Each row's cost under the farthest landmark, and under the phantom."""
        exemplar = terms_of(self.job.problem).exemplar
        landmarks = exemplar.across_classes.serving(self.landmarks)

        def costs(tile: slice) -> Floats:
            matrix = exemplar.across_classes.matrix(rows[tile])
            far = landmarks.costs(landmarks.prepare(matrix), slice(None)).max(axis=1)
            return np.stack([far, exemplar.phantom_costs(landmarks, matrix)])

        return np.concatenate(pmap(costs, tiles(len(rows), self.job.plan.graph.batch_rows)), axis=1)

    def candidates(self, rows: Rows, queries: Rows, index: Index) -> Ints:
        """Kept rows come first, so that they are hubs and every query near them finds them."""
        problem, exemplar = self.job.problem, terms_of(self.job.problem).exemplar
        not_kept = problem.not_kept(rows)
        kept = np.flatnonzero(~not_kept)
        free = np.flatnonzero(not_kept)
        if not len(free):
            return kept
        earlier = exemplar.serving(exemplar.matrix(take(rows, kept))) if len(kept) else None
        offered = rows if len(free) == len(rows) else take(rows, free)
        chosen = choose_candidates(self.job, index.unit, self.typical, offered, queries, earlier)
        return np.concatenate([kept, free[chosen]])


def thinning_for(job: Job[NearbyPlan], sample: Rows) -> Iterator[Beside]:
    exemplar = terms_of(job.problem).exemplar.across_classes
    some = exemplar.matrix(sample[: min(job.plan.k, 1024, math.ceil(len(sample) / 2))])
    metric = exemplar.serving(some)
    costs = metric.costs(metric.prepare(exemplar.matrix(sample[-512:])), slice(None))
    yield Beside((some[:8].copy(), max(0.0, float(np.median(costs.min(axis=1))))), _thinning)


def _thinning(job: Job[NearbyPlan], measured: tuple[Matrix, float]) -> ExemplarThinning:
    return ExemplarThinning(job, *measured)
