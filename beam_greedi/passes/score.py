"""Scoring solutions exactly on all the shards."""

import math
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.objectives.base import Review
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.passes.assign import assigns
from beam_greedi.passes.medoids import Cells
from beam_greedi.passes.refine import offers_of
from beam_greedi.plans.job import Job
from beam_greedi.plans.search import Scored, SearchState
from beam_greedi.problem import Picks
from beam_greedi.progress import advance
from beam_greedi.rows import Floats, Ints, Rows
from beam_greedi.solvers.base import fills


@dataclass(frozen=True)
class ShardScores:
    """One shard's scores of the contenders, as sums over its rows, and its offers for the last of them."""

    number: int
    count: int
    gains: list[Floats]
    losses: list[float | None]
    sizes: list[Ints | None]
    offers: Rows | Cells | None
    rooms: list[bool | None]


def score_shard(job: Job, state: SearchState, number: int, rows: Rows) -> ShardScores:
    problem = job.problem
    reviews = [problem.review(picks, rows) for picks in state.contenders if problem.objective.decomposable]
    offers = None
    if state.contenders and state.round < job.plan.refinement.passes and job.target is None:
        offers = offers_of(job, state, number, rows, reviews[-1] if reviews else None)
    stage = f"Refining, pass {state.round}" if state.round else "Scoring"
    if state.contenders:
        advance(stage, len(rows) / job.evaluation_rows)
    return ShardScores(
        number,
        len(rows),
        [review.gains * len(rows) for review in reviews],
        [None if review.loss is None else review.loss * len(rows) for review in reviews],
        [_sizes(job, picks, rows, review) for picks, review in zip(state.contenders, reviews, strict=False)],
        offers,
        [None if job.target else problem.has_room(picks, rows) for picks in state.contenders],
    )


def _sizes(job: Job, picks: Rows, rows: Rows, review: Review) -> Ints | None:
    if review.nearest is None or not job.settings.assign:
        return None
    kept = 0 if job.problem.kept is None else len(job.problem.kept)
    sizes = np.bincount(review.nearest[review.nearest >= kept] - kept, minlength=len(picks))
    return sizes * assigns(job.problem, picks, rows)


def keep_best(job: Job, state: SearchState, parts: list[ShardScores]) -> SearchState:
    """Adds up the parts in the order of their shards. A contender wins only with a higher exact value."""
    parts = sorted(parts, key=lambda part: part.number)
    count, best = sum(part.count for part in parts), state.best
    if count != job.evaluation_rows:
        raise RuntimeError(f"{job.evaluation_rows} usable rows were read, but {count} were scored")
    for place, rows in enumerate(state.contenders):
        if job.problem.objective.decomposable:
            gains = np.sum([part.gains[place] for part in parts], axis=0) / count
            losses = [loss for part in parts if (loss := part.losses[place]) is not None]
            sizes = [size for part in parts if (size := part.sizes[place]) is not None]
            loss = math.fsum(losses) / count if losses else None
            scored = Scored(Picks(rows, gains), loss, np.sum(sizes, axis=0) if sizes else None)
        else:
            scored = Scored(Picks(rows, job.problem.review(rows, rows).gains))
        if best is None or _merit(job, scored) > _merit(job, best):
            rooms = [part.rooms[place] for part in parts]
            best = replace(scored, room=None if None in rooms else any(rooms))
    offers = [part.offers for part in parts if part.offers is not None]
    basis = state.contenders[-1] if state.contenders else None
    return replace(state, contenders=[], best=best, round=state.round + 1, offers=offers, basis=basis)


def _merit(job: Job, scored: Scored) -> tuple[float, float]:
    """Where a selection must fill k though gains are negative, size comes before value."""
    objective, size = job.problem.objective, len(scored.picks.rows)
    value = scored.picks.value
    if isinstance(objective, ExemplarClustering) and objective.phantom == "far" and scored.loss is not None:
        value = -scored.loss  # the phantom's cost can drown the difference between two values
    if objective.fills and not objective.monotone:
        return size, value
    return value, size if fills(objective, job.problem.constraint) else -size
