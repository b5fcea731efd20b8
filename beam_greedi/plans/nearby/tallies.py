"""Adding up the rows' leads to the gains, the loss and the assignments."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.data.keys import ids_of, look_up
from beam_greedi.data.rows import Floats, Ints, Rows, concat
from beam_greedi.jobs.job import Job
from beam_greedi.passes.assign import assignment_table
from beam_greedi.passes.examples import Examples
from beam_greedi.passes.state import Scored, SearchState
from beam_greedi.plans.nearby.plan import NearbyPlan, terms_of
from beam_greedi.plans.nearby.ranks import Ranking
from beam_greedi.plans.nearby.scoring import Leads, Start
from beam_greedi.problem import Picks
from beam_greedi.space.leads import merge_leads, no_leads
from beam_greedi.space.searcher import visits

_TALLY_PICKS = 1 << 18  # whose sums one step adds up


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
    # The first range, which is never empty, has the loss.
    for span, some in visits(known[:, None] // _TALLY_PICKS):
        count, loss = (0, 0.0) if span else (len(keys), float((paid * counts).sum()))
        examples = None if span else Examples.of(names, nearest - job.plan.kept, paid)
        yield (
            span,
            Tally(lane[0], count, loss, known[some], saved[some].astype(np.float64), sizes[some], examples),
        )
    if job.settings.assign:
        yield lane[0], assignment_table(ids_of(names), ranking.ids, nearest, paid)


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
