"""Scoring the picks without comparing every row with every one.

A row is compared with the first picks, and with those in its nearest cells. Of these it remembers each that is
nearer than all before it. The last is its pick, and the steps between them are the gains.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.per import per_in
from beam_greedi.passes.examples import Examples, names_of
from beam_greedi.passes.stopping import enough
from beam_greedi.plans import base
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import Keys, ids_of, look_up
from beam_greedi.plans.nearby import locating
from beam_greedi.plans.nearby.cells import Index
from beam_greedi.plans.nearby.leads import merge_leads, no_leads
from beam_greedi.plans.nearby.locating import (
    INPUT,
    ROLE,
    TARGET,
    Trips,
    cells_of,
    role_of,
)
from beam_greedi.plans.nearby.plan import NearbyPlan, terms_of
from beam_greedi.plans.nearby.rounds import Chosen
from beam_greedi.plans.nearby.searching import CellSearch, visits
from beam_greedi.plans.search import Scored, SearchState
from beam_greedi.problem import Picks
from beam_greedi.progress import advance
from beam_greedi.rows import KEY, Floats, Ints, Rows, as_array, concat, take
from beam_greedi.threads import pmap, tiles
from beam_greedi.vectors import numbers

FIRST_PICKS = 256
ROW_CELLS, PICK_CELLS = 4, 5  # a row meets a pick where so many of their nearest cells have one in common
_TALLY_PICKS = 1 << 18  # whose sums one step adds up
_LANE_REGIONS = 4  # a region with more visitors than so many times its size is scored in several lanes


@dataclass(frozen=True)
class Ranking:
    """The picks without their vectors. Ranks count the kept rows first."""

    picks: Rows
    keys: Keys  # sorted
    ranks: Ints  # of those keys
    ids: pa.Array  # by rank
    exact: bool

    def of(self, rows: Rows) -> Ints:
        return look_up(rows[KEY].to_numpy(), self.keys, self.ranks)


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


@dataclass(frozen=True)
class Tally:
    """Sums over the rows of some lanes, for those in a range of picks that mean something to them."""

    number: int
    count: int
    loss: float
    ranks: Ints
    saved: Floats
    sizes: Floats | Ints
    examples: Examples | None = None


def rank(chosen: Chosen, job: Job[NearbyPlan], roughly: bool = False) -> Iterator[Ranking]:
    assert chosen.rows is not None
    if roughly:
        yield replace(ranking_of(chosen.rows, job), exact=not len(chosen.rows))
        return
    if job.settings.exact or job.settings.certify:
        base.refuse_above(int(base.PICKS_BYTES / job.plan.row_bytes), len(chosen.rows), "an exact loss")
    yield ranking_of(_classes_first(chosen.rows, job), job)


def _classes_first(picks: Rows, job: Job[NearbyPlan]) -> Rows:
    """A class's first pick serves all its rows, which the graph's short lists do not show."""
    per = per_in(job.problem.constraint)
    if per is None or per.classes is None:
        return picks
    firsts = np.sort(np.unique(per.classes.of(picks), return_index=True)[1])
    return take(picks, np.concatenate([firsts, np.delete(np.arange(len(picks)), firsts)]))


def shortened(chosen: Chosen, job: Job[NearbyPlan], state: SearchState) -> Iterator[Chosen]:
    """The first picks that are enough for the stopping rule. Gains through the index are never too high."""
    count = enough(job.problem, state.best.picks.gains, state.best.loss, None) if state.best else None
    assert chosen.rows is not None
    yield replace(chosen, nodes=chosen.nodes[:count], rows=chosen.rows[:count])


def ranking_of(picks: Rows, job: Job[NearbyPlan]) -> Ranking:
    plan = job.plan
    held = picks if job.problem.kept is None else concat([job.problem.kept.select(picks.schema.names), picks])
    keys = held[KEY].to_numpy()
    order = np.argsort(keys)
    return Ranking(picks, keys[order], order, ids_of(held), plan.is_exact(len(picks)) or not len(picks))


def send_picks(shard: tuple[int, Rows], job: Job[NearbyPlan], ranking: Ranking) -> Iterator[tuple[int, Rows]]:
    """With their vectors: all the picks for an exact score, and else the first."""
    ranks = ranking.of(shard[1]) - job.plan.kept
    wanted = np.flatnonzero((ranks >= 0) & (ranking.exact | (ranks < FIRST_PICKS)))
    if len(wanted) or not len(ranking.picks):
        yield 0, take(shard[1], wanted)


def gather_picks(group: tuple[int, list[Rows]], ranking: Ranking) -> Iterator[Rows]:
    rows = concat(group[1])
    yield take(rows, np.argsort(ranking.of(rows)))


def _lanes(plan: NearbyPlan, counts: Ints) -> Ints:
    """Region r has the lanes from the r-th of these numbers on."""
    lanes = np.ceil(counts[1] / plan.region_rows / _LANE_REGIONS).astype(np.int64)
    return np.concatenate([[0], np.cumsum(lanes)])


def _lane_of(lanes: Ints, regions: Ints, keys: Keys) -> Ints:
    return np.asarray(lanes[regions] + (keys >> np.uint64(32)).astype(np.int64) % np.diff(lanes)[regions])


def scoring_trips(
    rows: Rows, job: Job[NearbyPlan], index: Index, counts: Ints, ranking: Ranking
) -> Iterator[Trips]:
    """A row goes to one lane of each region that it visits, and a pick to every lane of its own regions."""
    lanes, role = _lanes(job.plan, counts), role_of(rows)

    def only(role: int) -> Rows:
        return rows.drop_columns(ROLE).append_column(ROLE, as_array(np.full(len(rows), role, np.uint8)))

    if role & TARGET:
        which, regions = locating.regions_of(index, cells_of(rows)[:, :ROW_CELLS])
        yield Trips(only(TARGET), which, _lane_of(lanes, regions, rows[KEY].to_numpy()[which]), lanes[-1])
    if role & INPUT:
        picks = np.flatnonzero(ranking.of(rows) >= FIRST_PICKS)
        which, regions = locating.regions_of(index, cells_of(rows)[picks, :PICK_CELLS])
        copies = np.diff(lanes)[regions]
        ends = np.repeat(lanes[regions + 1] - np.cumsum(copies), copies)
        yield Trips(only(INPUT), np.repeat(picks[which], copies), ends + np.arange(len(ends)), lanes[-1])


def score_lane(
    lane: tuple[int, list[Rows]],
    job: Job[NearbyPlan],
    index: Index,
    counts: Ints,
    ranking: Ranking,
    first: Rows,
) -> Iterator[tuple[int, Leads | Start]]:
    """Gives what it finds to each row's lane at home. `first` holds the first picks."""
    exemplar, kept = terms_of(job.problem).exemplar, job.problem.kept
    lanes, blocks = _lanes(job.plan, counts), locating.in_order(lane[1])
    region = int(np.searchsorted(lanes, lane[0], "right")) - 1
    first = first if kept is None else concat([kept[:FIRST_PICKS], first])[:FIRST_PICKS]
    picks = concat([rows for rows in blocks if role_of(rows) == INPUT] or [blocks[0][:0]])
    picks = take(picks, np.argsort(ranking.of(picks)))
    near = dict(locating.visits_in(index, region, cells_of(picks)[:, :PICK_CELLS]))
    ranks = ranking.of(picks).astype(np.int32)
    search = CellSearch(exemplar.serving(exemplar.matrix(picks or first)), near)
    del picks

    def visit(batch: list[Rows]) -> list[tuple[int, Leads | Start]]:
        rows = concat(batch)
        keys = rows[KEY].to_numpy()
        places, costs = search.leads(exemplar.matrix(rows), cells_of(rows)[:, :ROW_CELLS])
        homes = _lane_of(lanes, index.regions[cells_of(rows)[:, 0]], keys)
        found: list[tuple[int, Leads | Start]] = [
            (home, Leads(keys[some], ranks[places[some]], costs[some]))
            for home, some in visits(np.where(costs[:, :1] < np.inf, homes[:, None], -1))
        ]
        if len(here := np.flatnonzero(homes == lane[0])):
            found.append((lane[0], _start(job, first, take(rows, here))))
        advance("Scoring", len(here) / job.plan.served)
        return found

    batches = locating.batches(blocks, locating.tile_rows(job.plan))
    for some in tiles(len(batches), 8):
        yield from (found for part in pmap(visit, batches[some]) for found in part)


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


def tally_lane(
    lane: tuple[int, list[Leads | Start]], job: Job[NearbyPlan], ranking: Ranking
) -> Iterator[tuple[int, Tally | Rows]]:
    """Gives the sums by their range of picks, and if they are asked for, the assignments."""
    starts = sorted((part for part in lane[1] if isinstance(part, Start)), key=lambda part: part.keys[0])
    names = concat(part.names for part in starts)
    keys, nearest, paid, phantom, weights = (
        np.concatenate([getattr(part, name) for part in starts])
        for name in ("keys", "nearest", "costs", "phantom", "weights")
    )
    ranks, costs = no_leads(len(keys))
    order = np.argsort(keys)
    for part in sorted(
        (part for part in lane[1] if isinstance(part, Leads)), key=lambda part: part.ranks[0, 0]
    ):
        rows = look_up(part.keys, keys[order], order)
        merge_leads(ranks, costs, rows, part.ranks.copy(), part.costs.copy())

    steps = np.minimum(np.concatenate([costs, paid[:, None]], axis=1), np.minimum(paid, phantom)[:, None])
    counts = weights / terms_of(job.problem).exemplar.mean_weight
    drops = np.diff(steps, axis=1) * counts[:, None]
    nearest, paid = np.where(costs[:, 0] < paid, ranks[:, 0], nearest), np.minimum(costs[:, 0], paid)
    if not job.target:  # a pick wins the tie for its own row
        own = look_up(keys, ranking.keys, ranking.ranks)
        nearest = np.where((own >= 0) & (paid <= 0), own, nearest)
    early = np.sum([part.saved for part in starts], axis=0)
    saving = np.concatenate([np.arange(len(early)), ranks[drops > 0]])
    known, places = np.unique(np.concatenate([saving, nearest.clip(0)]), return_inverse=True)
    saved = np.bincount(places[: len(saving)], np.concatenate([early, drops[drops > 0]]), len(known))
    sizes = np.bincount(places[len(saving) :], weights * (nearest >= 0), len(known))
    for span, some in visits(
        known[:, None] // _TALLY_PICKS
    ):  # the first range, which is never empty, has the loss
        count, loss = (0, 0.0) if span else (len(keys), float((paid * counts).sum()))
        examples = None if span else Examples.of(names, nearest - job.plan.kept, paid)
        yield (
            span,
            Tally(lane[0], count, loss, known[some], saved[some].astype(np.float64), sizes[some], examples),
        )
    if job.settings.assign:
        exemplars, paid = (
            ranking.ids.take(pa.array(nearest, mask=nearest < 0)),
            np.where(nearest < 0, np.inf, paid),
        )
        yield lane[0], pa.table({"id": ids_of(names), "exemplar": exemplars, "distance": paid}).sort_by("id")


def add_tallies(group: tuple[int, list[Tally]]) -> Iterator[Tally]:
    parts = sorted(group[1], key=lambda part: part.number)
    ranks, saved, sizes = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("ranks", "saved", "sizes")
    )
    known, places = np.unique(ranks, return_inverse=True)
    count, loss = sum(part.count for part in parts), math.fsum(part.loss for part in parts)
    yield Tally(
        group[0],
        count,
        loss,
        known,
        np.bincount(places, saved).astype(np.float64),
        np.bincount(places, sizes),
        sum(examples[1:], examples[0])
        if (examples := [part.examples for part in parts if part.examples])
        else None,
    )


def has_room(shard: tuple[int, Rows], job: Job[NearbyPlan], ranking: Ranking) -> Iterator[bool]:
    if not ranking.exact and (room := job.problem.has_room(ranking.picks, shard[1])) is not None:
        yield room


def conclude(
    first: Rows, job: Job[NearbyPlan], ranking: Ranking, tallies: list[Tally], rooms: list[bool]
) -> Iterator[SearchState]:
    """Where the score is to be exact, `first` holds all the picks, and they are still to be scored."""
    plan, problem, terms = job.plan, job.problem, terms_of(job.problem)
    if ranking.exact:
        yield SearchState([first], first[:0], plan.leaves)
        return
    if (count := sum(part.count for part in tallies)) != plan.served:
        raise RuntimeError(f"{plan.served} usable rows were read, but {count} were scored")
    saved, sizes = np.zeros(len(ranking.keys)), np.zeros(len(ranking.keys))
    for part in tallies:
        saved[part.ranks], sizes[part.ranks] = part.saved, part.sizes
    picks, gains = ranking.picks, saved[plan.kept :] * terms.weight / count
    if terms.rest:
        kept = None if problem.kept is None else problem.kept.select(picks.schema.names)
        gains += replace(problem, objective=terms.rest, kept=kept).review(picks, picks).gains
    loss = math.fsum(part.loss for part in tallies) / count
    weights = sizes if terms.exemplar.row_weights else sizes.astype(np.int64)
    examples = next(part.examples for part in tallies if part.examples)
    room = any(rooms) if rooms else None
    scored = Scored(
        Picks(picks, gains), loss, weights if job.settings.assign else None, room, first, examples
    )
    yield SearchState([], first[:0], plan.leaves, scored)
