"""A region's search: for each row that visits it, the nearest candidates in that row's cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.distance import MinDistance
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import Keys
from beam_greedi.plans.nearby import locating
from beam_greedi.plans.nearby.candidates import LEADERS, choose_candidates
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.edges import NO_EDGE, NODE, costs_of, narrowed
from beam_greedi.plans.nearby.locating import CELLS, FAR, HOME, INPUT, ROLE, STANDS_FOR, TARGET
from beam_greedi.plans.nearby.plan import NearbyPlan, choice_columns, terms_of
from beam_greedi.plans.nearby.searching import CellSearch, visits
from beam_greedi.problem import Problem
from beam_greedi.progress import advance
from beam_greedi.rows import ID, KEY, POSITION, Floats, Ints, Mask, Rows, by_group, concat, take
from beam_greedi.threads import pmap, tiles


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


@dataclass(frozen=True)
class Waiting:
    """Rows that get their lists once all regions' candidates are gathered."""

    rows: Rows


def search_region(
    region: tuple[int, list[Rows]], job: Job[NearbyPlan], index: Index, counts: Ints
) -> Iterator[tuple[int, Members | Found] | Candidates | Waiting]:
    """Gives its members to its own group, and edges to their row's."""
    plan, number, blocks = job.plan, region[0], locating.in_order(region[1])
    advance("Finding neighbours")
    batches = locating.batches(blocks, locating.tile_rows(plan))
    if plan.gathers:
        yield from (Waiting(rows) for rows in map(_listed, batches) if len(rows))
    if not counts[0, number]:
        return
    members, candidates = _cells(job, index, number, blocks, int(counts[0, :number].sum()))
    yield number // plan.group_regions, members
    if plan.gathers:
        yield candidates
    else:
        search = Search(job, index, candidates)
        del candidates
        for some in tiles(len(batches), 8):
            for found in pmap(lambda batch: search.of(_listed(batch)), batches[some]):
                yield from found
    advance("Finding neighbours", len(members.rows) / plan.rows)


def _listed(blocks: list[Rows]) -> Rows:
    return concat(
        rows if (listed := rows[STANDS_FOR].to_numpy()).all() else take(rows, np.flatnonzero(listed))
        for rows in blocks
    )


def gather_candidates(
    group: tuple[int, list[Candidates]], job: Job[NearbyPlan], index: Index
) -> Iterator["Search"]:
    parts = sorted(group[1], key=lambda part: part.exemplars[HOME][0].as_py())
    numbers, kept = (
        np.concatenate([part.numbers for part in parts]),
        np.concatenate([part.kept for part in parts]),
    )
    yield Search(job, index, Candidates(concat(part.exemplars for part in parts), numbers, kept))


def search_gathered(waiting: Waiting, search: "Search") -> list[tuple[int, Found]]:
    return search.of(waiting.rows)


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

    def of(self, rows: Rows) -> list[tuple[int, Found]]:
        if not len(rows):
            return []
        plan, unit = self._plan, self._unit
        matrix, visited = self._exemplar.matrix(rows), locating.cells_of(rows)
        ceilings = narrowed(self._exemplar.phantom_costs(self._search.metric, matrix), unit)
        if self._kept:
            ceilings = np.minimum(ceilings, costs_of(self._kept.nearest(matrix, visited, 1, unit)[0])[:, 0])
        edges = [
            each & ~NODE | self._numbers[each & NODE] * (each < NO_EDGE)
            for each in self._search.nearest(matrix, visited, plan.neighbours, unit, LEADERS)
        ]
        keys, weights, far = (rows[name].to_numpy() for name in (KEY, STANDS_FOR, FAR))
        groups = self._regions[rows[HOME].to_numpy()] // plan.group_regions
        return [
            (
                group,
                Found(keys[some], weights[some], far[some], ceilings[some], [each[some] for each in edges]),
            )
            for group, some in visits(groups[:, None])
        ]


def _cells(
    job: Job[NearbyPlan], index: Index, region: int, blocks: list[Rows], first: int
) -> tuple[Members, Candidates]:
    """The members are numbered cell by cell, each cell's candidates first."""
    problem, exemplar = job.problem, terms_of(job.problem).exemplar
    served = members = _by_home(locating.at_home(blocks, index, region, INPUT))
    if job.target:
        served = concat(locating.at_home(blocks, index, region, TARGET) or [members[:0]])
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
    candidates = Candidates(
        take(members, order[held]), np.where(kinds[held], -1, first + held), kinds[held] == 1
    )
    return Members(first, take(_for_choosing(problem, members), order), kinds == 0), candidates


def _by_home(blocks: list[Rows]) -> Rows:
    """Cell by cell, and within a cell in key order."""
    rows = concat(blocks)
    blocks.clear()
    return take(rows, np.lexsort((rows[KEY].to_numpy(), rows[HOME].to_numpy())))


def _for_choosing(problem: Problem, rows: Rows) -> Rows:
    rows, names = rows.drop_columns([CELLS, HOME, STANDS_FOR, FAR, ROLE]), choice_columns(problem)
    if names is None:
        return rows
    return rows.select([name for name in rows.schema.names if name in {KEY, ID, POSITION, *names}])
