"""Each row's nearest cells, and the regions that it must therefore go to."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.per import per_in
from beam_greedi.data.keys import uniform
from beam_greedi.data.rows import PRIVATE, Floats, Ints, Rows, as_array, column, dense_column, take
from beam_greedi.jobs.job import Job
from beam_greedi.plans.nearby import cells as cutting
from beam_greedi.plans.nearby.bundles import distances_to, labelled, labels_of
from beam_greedi.plans.nearby.cells import Index, fingerprints, points_of
from beam_greedi.plans.nearby.plan import ROWS_A_PICK, NearbyPlan, terms_of
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of, narrowed, unit_for
from beam_greedi.space.searcher import CellSearch, visits

CELLS = f"{PRIVATE}cells"  # a row's nearest ones, the nearest first; then -1
HOME = f"{PRIVATE}home"  # its nearest cell, or a spare one of that
STANDS_FOR = f"{PRIVATE}stands-for"  # how many rows; 0 for one that gets no list
FAR = f"{PRIVATE}far"  # its cost if no pick is near
ROLE = f"{PRIVATE}role"
INPUT, TARGET, BOTH = 1, 2, 3  # as bits: whether a row can be picked, and whether it is to be represented

REACH = 1.7  # a centre that is so many times as far as the nearest, in squares, has no close neighbours


@dataclass(frozen=True)
class Trips:
    """Rows for several regions each: the row `which[i]` goes to `regions[i]`."""

    rows: Rows
    which: Ints
    regions: Ints
    count: int  # of all regions


def locate(rows: Rows, job: Job[NearbyPlan], index: Index, role: int) -> Rows:
    """The columns `CELLS`, `HOME`, `STANDS_FOR`, `FAR` and `ROLE` for these rows."""
    plan = job.plan
    cells, squares, far = nearest_cells(job, index, rows)

    # Rows far from their centres count one by one. A sample stands for the rest.
    home, draw = cells[:, 0].copy(), uniform(rows)
    own = terms_of(job.problem).exemplar.weights_of(rows)
    own = np.ones(len(rows)) if own is None else own
    copies, usual = _crowds(job, index, rows, home, own) if role == BOTH and not plan.all_alike else (own, 1)
    unusual = squares / max(index.spread, 1e-150)
    rates = per.rates(rows) if (per := per_in(job.problem.constraint)) else None
    share = plan.share if rates is None else np.minimum(1, ROWS_A_PICK * rates)
    odds = np.where(share < 1, share * copies / 2, np.maximum(copies, copies > 0))
    chance = np.minimum(1, odds * (usual + unusual))
    weights = ((draw < chance) * bool(role & TARGET) * copies / np.maximum(chance, 1e-30)).astype(np.float32)
    spares = np.diff(index.spares)[home]
    moved = np.flatnonzero((weights == 0 if role & TARGET else draw * spares > 1) & (spares > 0))
    home[moved] = index.spares[home[moved]] + (draw[moved] * 2**40).astype(np.int64) % spares[moved]
    added = {
        CELLS: dense_column(cells),
        HOME: as_array(home),
        STANDS_FOR: as_array(weights),
        FAR: as_array(narrowed(far, index.coarse.unit)),
        ROLE: as_array(np.full(len(rows), role, np.uint8)),
    }
    advance("Finding cells", bool(role & INPUT) * len(rows) / plan.rows)
    return pa.table(added)


def outside_rows(job: Job[NearbyPlan]) -> Iterator[tuple[int, Rows]]:
    """Kept rows that are in no shard, as one more. They have the role `INPUT`."""
    if rows := job.problem.kept_from(inside=False):
        yield job.plan.shards, rows


def located(rows: Rows, places: Rows) -> Rows:
    """The rows beside what `locate` gave for them."""
    return pa.table([*rows.columns, *places.columns], schema=pa.schema([*rows.schema, *places.schema]))


def _crowds(
    job: Job[NearbyPlan], index: Index, rows: Rows, home: Ints, weights: Floats
) -> tuple[Floats, Floats]:
    """In a crowded cell, the first of equal rows counts for them all, and only a share of the distinct ones is kept.

    Gives each row's weight, and that share.
    """
    most, copies, share = 4 * job.plan.rows / job.plan.cells, weights.copy(), np.ones(len(rows))
    if len(crowded := np.flatnonzero(index.sizes[home] > most)):
        points, cells = points_of(terms_of(job.problem).exemplar, take(rows, crowded)), home[crowded]
        marks = fingerprints(points) + (0 if index.labels is None else 1j * cells)
        _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
        copies[crowded] = np.bincount(firsts[kinds], weights[crowded], len(crowded))
        distinct = np.bincount(cells, copies[crowded] > 0)[cells].clip(1) / np.bincount(cells)[cells]
        share[crowded] = np.minimum(1, most / index.sizes[cells] / distinct)
    return copies, share


def nearest_cells(job: Job[NearbyPlan], index: Index, rows: Rows) -> tuple[Ints, Floats, Floats]:
    """Each row's cells, its squared distance to the first, and its cost under the farthest landmark."""
    plan, exemplar, firsts = job.plan, terms_of(job.problem).exemplar.across_classes, index.branches
    landmarks, unit = exemplar.serving(index.coarse.landmarks), unit_for(index.spread)
    labels = None if index.labels is None else index.labels[firsts[:-1]]
    middles = CellSearch(distances_to(index.branch_centres, labels), {0: np.arange(len(firsts) - 1)})
    branches = dict(enumerate(np.split(np.arange(firsts[-1]), firsts[1:-1])))
    centres = CellSearch(distances_to(index.centres, index.labels), branches)

    def search(tile: slice) -> tuple[Ints, Floats]:
        points = labelled(points_of(exemplar, rows[tile]), labels_of(job, index.coarse.bundles, rows[tile]))
        matrix = exemplar.matrix(rows[tile])
        visited = np.zeros((len(points), 1), np.int64)
        if len(branches) > 1:
            (near,) = middles.nearest(points, visited, cutting.BRANCHES, unit)
            visited = np.where(near < NO_EDGE, near & NODE, -1)
        far = landmarks.costs(landmarks.prepare(matrix), slice(None)).max(axis=1)
        return centres.nearest(points, visited, plan.probes, unit)[0], far

    edges, far = map(np.concatenate, zip(*pmap(search, tiles(len(rows), tile_rows(plan))), strict=True))
    cells, squares = (edges & NODE).astype(np.int32), costs_of(edges).astype(np.float64) * unit
    distant = (squares > REACH * squares[:, :1]) & (np.arange(plan.probes) >= plan.fewest_probes)
    cells[distant | (edges >= NO_EDGE)] = -1
    return cells, squares[:, 0], far


def cells_of(rows: Rows) -> Ints:
    cells = column(rows, CELLS)
    return np.asarray(cells.flatten().to_numpy().reshape(len(rows), cells.type.list_size))


def role_of(rows: Rows) -> int:
    return int(rows[ROLE][0].as_py())


def regions_of(index: Index, cells: Ints) -> tuple[Ints, Ints]:
    """Each pair of a row and a region that holds one of its cells."""
    regions = np.sort(np.where(cells < 0, -1, index.regions[cells]), axis=1)
    which, place = np.nonzero(np.diff(regions, axis=1, prepend=-1))
    return which, regions[which, place]


def count_rows(rows: Rows, index: Index) -> Iterator[Ints]:
    """For each region: how many candidates are at home there, and how many rows to represent have a cell there."""
    homes, visited = index.regions[rows[HOME].to_numpy()], regions_of(index, cells_of(rows))[1]
    counts = np.array([np.bincount(each, minlength=index.region_count) for each in (homes, visited)])
    yield counts * [[bool(role_of(rows) & role)] for role in (INPUT, TARGET)]


def visits_in(index: Index, region: int, cells: Ints) -> Iterator[tuple[int, Ints]]:
    return visits(np.where(index.regions[cells] == region, cells, -1))


def tile_rows(plan: NearbyPlan) -> int:
    """How many rows visit their cells at a time."""
    return max(256, min(16384, (1 << 22) // plan.width))
