"""A region's search: for each row that visits it, the nearest candidates in that row's cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.distance import MinDistance
from beam_greedi.data.joining import Block, Joined, Some, taken
from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import (
    ID,
    KEY,
    POSITION,
    Floats,
    Ints,
    Mask,
    Rows,
    by_group,
    concat,
    take,
    take_lines,
)
from beam_greedi.graph.edges import renumber
from beam_greedi.jobs.job import Job
from beam_greedi.plans.nearby import locating
from beam_greedi.plans.nearby.arriving import arrived, at_home, batches
from beam_greedi.plans.nearby.candidates import LEADERS, choose_candidates
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.lanes import Lanes
from beam_greedi.plans.nearby.locating import CELLS, FAR, HOME, INPUT, ROLE, STANDS_FOR, Trips
from beam_greedi.plans.nearby.plan import NearbyPlan, choice_columns, terms_of
from beam_greedi.problem import Problem
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.space.edges import costs_of, narrowed
from beam_greedi.space.searcher import CellSearch, visits


@dataclass(frozen=True)
class Members:
    """The rows that are at home in a region, in the order of their numbers."""

    first: int
    rows: Rows  # with the columns that choosing reads
    listed: Mask  # the candidates


@dataclass(frozen=True)
class Found:
    """What one region found for some rows that visited it."""

    keys: Keys
    homes: Ints
    weights: Floats
    far: Floats
    ceilings: Floats  # the cost under the phantom and the kept rows
    edges: list[Ints]  # to all candidates, to the leaders, and to the first leaders


@dataclass(frozen=True)
class Candidates:
    """Those of some cells, with the kept rows there. They come cell by cell."""

    exemplars: Rows
    numbers: Ints  # -1 for a row that cannot be picked
    kept: Mask


def _lanes(plan: NearbyPlan, counts: Ints) -> Lanes:
    return Lanes.for_search(plan, counts[1] * (0 if plan.gathers else plan.share))


def search_trips(rows: Rows, job: Job[NearbyPlan], index: Index, counts: Ints) -> Iterator[Trips]:
    """A candidate goes home. A row that gets a list goes to all its cells, unless the candidates are gathered."""
    visited, homes = locating.cells_of(rows)[:, : 1 if job.plan.gathers else None], rows[HOME].to_numpy()
    cells = np.where(rows[STANDS_FOR].to_numpy()[:, None] > 0, visited, -1)
    if locating.role_of(rows) & INPUT:
        cells[:, 0] = homes
    trips = Trips(rows, *locating.regions_of(index, cells), index.region_count)
    yield _lanes(job.plan, counts).spread(trips, index.regions[homes][trips.which] == trips.regions)


def search_lane(
    lane: tuple[int, list[Block]], job: Job[NearbyPlan], index: Index, counts: Ints
) -> Iterator[tuple[int, Members | Found] | Candidates | Some]:
    """Gives edges to their row's group. A region's first lane also gives its members to their own.

    Where the candidates are gathered it gives those in place of edges, and the rows that wait for them.
    """
    plan, lanes, waiting = job.plan, _lanes(job.plan, counts), []
    number, (visitors, offered) = lanes.region_of(lane[0]), arrived(lane[1])
    first = lane[0] == int(lanes.firsts[number])
    advance("Finding neighbours")
    if visitors:
        own = lanes.of(number, visitors[KEY].to_numpy()) == lane[0]
        listed = np.flatnonzero(own * visitors[STANDS_FOR].to_numpy())
        waiting = [Some(visitors, batch) for batch in batches(visitors, listed, plan, index, number)]
    if plan.gathers:
        yield from waiting
    if not counts[0, number] or not offered:
        return
    members, candidates = _cells(job, index, number, offered, visitors, int(counts[0, :number].sum()))
    if first:
        yield number // plan.group_regions, members
    if plan.gathers:
        yield candidates
    else:
        search = Search(job, index, candidates)
        del candidates, offered
        for some in tiles(len(waiting), 8):
            for found in pmap(search.of, waiting[some]):
                yield from found
    advance("Finding neighbours", first * len(members.rows) / plan.rows)


def gather_candidates(
    group: tuple[int, list[Candidates]], job: Job[NearbyPlan], index: Index
) -> Iterator["Search"]:
    parts = sorted(group[1], key=lambda part: part.exemplars[HOME][0].as_py())
    numbers, kept = (
        np.concatenate([part.numbers for part in parts]),
        np.concatenate([part.kept for part in parts]),
    )
    yield Search(job, index, Candidates(concat(part.exemplars for part in parts), numbers, kept))


def search_gathered(rows: Block, search: "Search") -> list[tuple[int, Found]]:
    return search.of(rows)


class Search:
    """Finds rows their nearest among some candidates."""

    def __init__(self, job: Job[NearbyPlan], index: Index, candidates: Candidates) -> None:
        self._plan, self._exemplar = job.plan, terms_of(job.problem).exemplar
        self._regions, self._unit, self._numbers = index.regions, index.coarse.unit, candidates.numbers
        metric = self._exemplar.serving(self._exemplar.matrix(candidates.exemplars))
        homes = candidates.exemplars[HOME].to_numpy()[:, None]
        new, old = (
            dict(visits(np.where(some[:, None], homes, -1))) for some in (self._numbers >= 0, candidates.kept)
        )
        self._search = CellSearch(metric, new, rounding=not job.plan.all_alike)
        self._kept = CellSearch(metric, old, rounding=False) if old else None

    def of(self, block: Block) -> list[tuple[int, Found]]:
        plan, unit, rows = self._plan, self._unit, taken(block)
        matrix, visited = self._exemplar.matrix(rows), locating.cells_of(rows)
        ceilings = narrowed(self._exemplar.phantom_costs(self._search.metric, matrix), unit)
        if self._kept:
            ceilings = np.minimum(ceilings, costs_of(self._kept.nearest(matrix, visited, 1, unit)[0])[:, 0])
        edges = self._search.nearest(matrix, visited, plan.neighbours, unit, LEADERS)
        for each in edges:
            renumber(each, read_only(self._numbers))
        keys, homes, weights, far = (rows[name].to_numpy() for name in (KEY, HOME, STANDS_FOR, FAR))

        def found(some: Ints) -> Found:
            lists = [take_lines(each, some) for each in edges]
            return Found(keys[some], homes[some], weights[some], far[some], ceilings[some], lists)

        return [(group, found(some)) for group, some in by_group(self._regions[homes] // plan.group_regions)]


def _cells(
    job: Job[NearbyPlan], index: Index, region: int, offered: Joined, visitors: Joined | None, first: int
) -> tuple[Members, Candidates]:
    """The members are numbered cell by cell, each cell's candidates first."""
    problem, exemplar = job.problem, terms_of(job.problem).exemplar
    here = at_home(offered, index, region)
    served = members = offered.take(here)
    if job.target:
        served = visitors.take(at_home(visitors, index, region)) if visitors else members[:0]
    homes, served_homes = (dict(by_group(rows[HOME].to_numpy())) for rows in (members, served))
    kept = np.isin(members[KEY].to_numpy(), [] if problem.kept is None else problem.kept[KEY].to_numpy())

    def split(cell: int) -> tuple[Ints, Ints, Ints]:
        """Its candidates, its kept rows, and the rest."""
        own = homes[cell]
        if job.plan.all_alike:
            return own, own[:0], own[:0]
        old, new = own[kept[own]], own[~kept[own]]
        free = new
        for part in (part for part in problem.constraint.parts if isinstance(part, MinDistance)):
            free = free[~part.barred(take(members, free))]
        if not len(free) or cell >= len(index.sizes):
            return new[:0], old, new
        earlier = exemplar.serving(exemplar.matrix(take(members, old))) if len(old) else None
        whole = members.slice(own[0], len(own))
        rows = whole if len(free) == len(own) else take(members, free)
        evaluation = take(served, served_homes.get(cell, [])) if job.target else whole
        chosen = choose_candidates(job, index, rows, evaluation, earlier)
        return free[chosen], old, np.setdiff1d(new, free[chosen], assume_unique=True)

    parts = [part for three in pmap(split, homes) for part in three]
    order, kinds = np.concatenate(parts), np.repeat(np.arange(len(parts)) % 3, list(map(len, parts)))
    held = np.flatnonzero(kinds < 2) if (kinds < 2).any() else np.zeros(1, np.int64)  # a metric needs one
    choosing = take(_for_choosing(problem, members), order)
    served = members = None  # which makes room for the next copy
    exemplars = offered.take(here[order[held]])
    candidates = Candidates(exemplars, np.where(kinds[held], -1, first + held), kinds[held] == 1)
    return Members(first, choosing, kinds == 0), candidates


def _for_choosing(problem: Problem, rows: Rows) -> Rows:
    rows, names = rows.drop_columns([CELLS, HOME, STANDS_FOR, FAR, ROLE]), choice_columns(problem)
    if names is None:
        return rows
    return rows.select([name for name in rows.schema.names if name in {KEY, ID, POSITION, *names}])
