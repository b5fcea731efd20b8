"""Scoring the picks without comparing every row with every one.

A row is compared with the first picks, and with those in its nearest cells. Of these it remembers each that is
nearer than all before it. The last is its pick, and the steps between them are the gains.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.joining import Block
from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, as_array, concat, take
from beam_greedi.data.vectors import numbers
from beam_greedi.jobs.job import Job
from beam_greedi.passes.examples import names_of
from beam_greedi.plans.nearby import locating
from beam_greedi.plans.nearby.arriving import arrived, batches
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.lanes import Lanes
from beam_greedi.plans.nearby.locating import INPUT, ROLE, TARGET, Trips, cells_of, role_of
from beam_greedi.plans.nearby.plan import NearbyPlan, terms_of
from beam_greedi.plans.nearby.ranks import Ranking
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.searcher import CellSearch, visits

ROW_CELLS, PICK_CELLS = 4, 5  # a row meets a pick where so many of their nearest cells have one in common


@dataclass(frozen=True)
class Leads:
    """For some rows, the picks of one region that are nearer than all before them, the nearest first."""

    keys: Keys
    ranks: Ints
    costs: Floats


@dataclass(frozen=True)
class Start:
    """Some rows under the first picks alone."""

    keys: Keys
    names: Rows
    weights: Floats  # as the input has them
    nearest: Ints
    costs: Floats
    phantom: Floats
    saved: Floats  # by each of the first picks


def scoring_trips(
    rows: Rows, job: Job[NearbyPlan], index: Index, counts: Ints, ranking: Ranking
) -> Iterator[Trips]:
    """A row goes to one lane of each region that it visits, and a pick to every lane of its own regions."""
    lanes, role = Lanes.for_scoring(job.plan, counts[1]), role_of(rows)

    def only(role: int) -> Rows:
        return rows.drop_columns(ROLE).append_column(ROLE, as_array(np.full(len(rows), role, np.uint8)))

    if role & TARGET:
        which, regions = locating.regions_of(index, cells_of(rows)[:, :ROW_CELLS])
        yield lanes.spread(Trips(only(TARGET), which, regions, index.region_count), everywhere=False)
    if role & INPUT:
        picks = np.flatnonzero(ranking.of(rows) >= sizes().first_picks)
        which, regions = locating.regions_of(index, cells_of(rows)[picks, :PICK_CELLS])
        yield lanes.spread(Trips(only(INPUT), picks[which], regions, index.region_count), everywhere=True)


def score_lane(
    lane: tuple[int, list[Block]],
    job: Job[NearbyPlan],
    index: Index,
    counts: Ints,
    ranking: Ranking,
    first: Rows,
) -> Iterator[tuple[int, Leads | Start]]:
    """Gives what it finds to each row's lane at home. `first` holds the first picks."""
    exemplar, kept = terms_of(job.problem).exemplar, job.problem.kept
    lanes, (visitors, offered) = Lanes.for_scoring(job.plan, counts[1]), arrived(lane[1])
    if visitors is None:
        return
    region = lanes.region_of(lane[0])
    first = first if kept is None else concat([kept[: sizes().first_picks], first])[: sizes().first_picks]
    picks = offered.take(np.argsort(ranking.of(offered.small))) if offered else visitors.take(np.arange(0))
    near = dict(locating.visits_in(index, region, cells_of(picks)[:, :PICK_CELLS]))
    ranks = ranking.of(picks).astype(np.int32)
    search = CellSearch(exemplar.serving(exemplar.matrix(picks or first)), near)
    del picks

    def visit(batch: Ints) -> list[tuple[int, Leads | Start]]:
        rows = visitors.take(batch)
        keys = rows[KEY].to_numpy()
        places, costs = search.leads(exemplar.matrix(rows), cells_of(rows)[:, :ROW_CELLS])
        homes = lanes.of(index.regions[cells_of(rows)[:, 0]], keys)
        found: list[tuple[int, Leads | Start]] = [
            (home, Leads(keys[some], ranks[places[some]], costs[some]))
            for home, some in visits(np.where(costs[:, :1] < np.inf, homes[:, None], -1))
        ]
        if len(here := np.flatnonzero(homes == lane[0])):
            found.append((lane[0], _start(job, first, take(rows, here))))
        advance("Scoring", len(here) / job.plan.served)
        return found

    waiting = batches(visitors, np.arange(len(visitors)), job.plan, index, region)
    for some in tiles(len(waiting), 8):
        yield from (found for part in pmap(visit, waiting[some]) for found in part)


def _start(job: Job[NearbyPlan], first: Rows, rows: Rows) -> Start:
    exemplar = terms_of(job.problem).exemplar
    review, matrix = exemplar.review(first, rows), exemplar.matrix(rows)
    assert review.nearest is not None and review.costs is not None
    phantom = exemplar.phantom_costs(exemplar.serving(matrix[:1]), matrix)
    if exemplar.unbounded:
        phantom = np.full(len(rows), np.inf)
    weights = numbers(rows, exemplar.row_weights) if exemplar.row_weights else np.ones(len(rows))
    return Start(
        rows[KEY].to_numpy(),
        names_of(rows),
        weights,
        review.nearest,
        review.costs,
        phantom,
        review.gains * len(rows),
    )
