"""Moving each exemplar to the row nearest the centre of its cluster.

Under squared distance, a cluster's loss under exemplar e is a constant plus its size times ‖e − centre‖²,
so such a move never raises the loss. Under other metrics it is a guess, which the exact value then tests.
"""

from dataclasses import dataclass

import numpy as np

from beam_greedi.data.ranking import top
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, concat, take
from beam_greedi.data.vectors import squared_norms
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Problem
from beam_greedi.runtime.threads import pmap, tiles


@dataclass(frozen=True)
class Cells:
    """One shard's part of each cluster that it meets, and its most central rows there."""

    slots: Ints  # the clusters, by their pick's place in the solution
    sizes: Ints | Floats
    centres: Floats
    offers: Rows
    offer_slots: Ints


def cells_of(problem: Problem, rows: Rows, nearest: Ints, each: int) -> Cells:
    """`nearest` counts the kept rows first, as a review does. Their clusters are left alone."""
    assert isinstance(problem.objective, ExemplarClustering)
    points = problem.objective.coordinates(rows)
    nearest = nearest - problem.kept_count
    order = np.argsort(nearest, kind="stable")
    order = order[nearest[order] >= 0]
    slots, starts, sizes = np.unique(nearest[order], return_index=True, return_counts=True)
    weights = problem.objective.weights_of(rows)
    masses = sizes if weights is None else np.add.reduceat(weights[order] + 1e-12, starts)
    centres = np.zeros((len(slots), points.shape[1]), points.dtype)
    barred = ~problem.pickable(rows)

    def central(cells: slice) -> Ints:
        found = []
        for cell in range(cells.start, cells.stop):
            members = order[starts[cell] : starts[cell] + sizes[cell]]
            offsets = points[members]
            offsets -= points[members[0]]
            if weights is None:
                shift = np.einsum("ij->j", offsets) / len(members)
            else:
                shift = (weights[members] + 1e-12) @ offsets / masses[cell]
            offsets -= shift
            centres[cell] = points[members[0]] + shift
            distances = np.where(barred[members], np.inf, np.einsum("ij,ij->i", offsets, offsets))
            best = members[top(-distances, each)]
            found.append(best[~barred[best]])
        return np.concatenate(found)

    offered = np.concatenate([order[:0], *pmap(central, tiles(len(slots), 16))])
    return Cells(slots, masses, centres, take(rows, offered), nearest[offered])


def moved(problem: Problem, picks: Rows, shards: list[Cells]) -> Rows:
    """The picks, each replaced by its cluster's best offer where that is nearer the centre and feasible."""
    assert isinstance(problem.objective, ExemplarClustering)
    rows = concat([picks, *(cells.offers for cells in shards)])
    slots = np.concatenate([np.arange(len(picks)), *(cells.offer_slots for cells in shards)])
    points = problem.objective.coordinates(rows)
    sums, sizes = np.zeros((len(picks), points.shape[1])), np.zeros(len(picks))
    for cells in shards:
        sums[cells.slots] += cells.centres * cells.sizes[:, None]
        sizes[cells.slots] += cells.sizes
    centres = (sums / np.where(sizes > 0, sizes, 1)[:, None]).astype(points.dtype)
    order = np.lexsort((squared_norms(points - centres[slots]), slots))
    best = order[np.searchsorted(slots[order], np.arange(len(picks)))]

    keys, limits = rows[KEY].to_numpy(), problem.constraint.bind(rows)
    held = set(problem.after_kept(picks)[KEY].to_numpy().tolist())
    chosen = list(range(len(picks)))
    for slot, row in enumerate(best.tolist()):
        if int(keys[row]) not in held and (
            problem.constraint.only_cardinality or limits.fits(chosen[:slot] + chosen[slot + 1 :], row)
        ):
            chosen[slot] = row
    return take(rows, chosen) if limits.shortfall(chosen) <= limits.shortfall(range(len(picks))) else picks
