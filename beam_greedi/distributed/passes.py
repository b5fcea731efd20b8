"""Passes over all the shards: scoring solutions exactly, and collecting rows that would improve them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from beam_greedi.distributed.job import Job
from beam_greedi.distributed.keys import places, union
from beam_greedi.distributed.medoids import Cells, cells_of, moved
from beam_greedi.distributed.plan import SHARD_BYTES
from beam_greedi.objectives.base import Review
from beam_greedi.problem import Picks
from beam_greedi.progress import advance
from beam_greedi.refinement import polish
from beam_greedi.rows import KEY, Floats, Ints, Rows, concat, take

_LOOK = 5e9  # operations that all shards together may spend on finding offers
_SWAP = 4e8  # operations that one sweep over the offers may take


@dataclass(frozen=True)
class Scored:
    """A solution with its exact gains, and for clustering its loss and how many rows each pick serves."""

    picks: Picks
    loss: float | None = None
    sizes: Ints | None = None


@dataclass(frozen=True)
class Verdict:
    """One shard's scores of the contenders, as sums over its rows, and its offers for the last of them."""

    number: int
    count: int
    gains: list[Floats]
    losses: list[float | None]
    sizes: list[Ints | None]
    offers: Rows | Cells | None


@dataclass(frozen=True)
class Standing:
    """Where a run stands between passes."""

    contenders: list[Rows]  # still to be scored
    candidates: Rows  # rows that have come close to being picked
    leaves: int
    best: Scored | None = None
    round: int = 0
    offers: list[Rows | Cells] = field(default_factory=list)  # for `basis`, the contender scored last
    basis: Rows | None = None


def judge_shard(job: Job, standing: Standing, number: int, rows: Rows) -> Verdict:
    problem = job.problem
    reviews = [problem.review(picks, rows) for picks in standing.contenders if problem.objective.decomposable]
    offers = None
    if standing.contenders and standing.round < job.plan.passes and job.target is None:
        offers = _offers(job, standing, number, rows, reviews[-1] if reviews else None)
    stage = f"Refining, pass {standing.round}" if standing.round else "Scoring"
    if standing.contenders:
        advance(stage, len(rows) / job.evaluation_rows)
    return Verdict(
        number,
        len(rows),
        [review.gains * len(rows) for review in reviews],
        [None if review.loss is None else review.loss * len(rows) for review in reviews],
        [_sizes(job, review) for review in reviews],
        offers,
    )


def _sizes(job: Job, review: Review) -> Ints | None:
    if review.nearest is None or not job.settings.assign:
        return None
    kept = 0 if job.problem.kept is None else len(job.problem.kept)
    return np.bincount(review.nearest[review.nearest >= kept] - kept, minlength=len(review.gains))


def _offers(
    job: Job, standing: Standing, number: int, rows: Rows, review: Review | None
) -> Rows | Cells | None:
    problem, plan, picks = job.problem, job.plan, standing.contenders[-1]
    if plan.medoids and review is not None and review.nearest is not None and len(picks):
        # Shards are uniform samples, so where all of them would send too much, some will do.
        if number and number * len(picks) * plan.row_bytes > 2 * SHARD_BYTES:
            return None
        each = math.ceil(_limit(job, picks) / 6 / len(picks)) if _swaps(job) else 1
        return cells_of(problem, rows, review.nearest, each)
    return _challengers(job, picks, rows, standing.round)


def offer_for_target(job: Job, standing: Standing, rows: Rows, sample: Rows) -> Rows | None:
    """Where a target's rows do the scoring, the input's shards make their offers in a pass of their own."""
    if standing.basis is None or standing.round > job.plan.passes:
        return None
    return _challengers(job, standing.basis, rows, standing.round - 1, sample[: job.plan.leaf_sample])


def _limit(job: Job, picks: Rows) -> int:
    """How many rows one shard may offer."""
    affordable = max(2 * len(picks), int(_SWAP / job.problem.objective.gain_cost(len(picks))))
    total = min(affordable, 4096 if job.plan.sample else 32768, SHARD_BYTES / job.plan.row_bytes)
    return math.ceil(total / job.plan.shards)


def _challengers(job: Job, picks: Rows, rows: Rows, round: int, evaluation: Rows | None = None) -> Rows:
    problem, plan, limit = job.problem, job.plan, _limit(job, picks)
    # Each round looks at its own part of a shard that is too dear to look at whole.
    look = max(limit, len(rows) // 40, int(_LOOK / problem.objective.gain_cost(len(picks)) / plan.shards))
    look = plan.leaf if plan.sample and plan.leaf else look
    rows = rows.slice(min(round * look, max(len(rows) - look, 0)), look)
    candidates = problem.given(picks).without_kept(rows)
    if len(candidates) <= limit:
        return candidates
    oracle = problem.oracle(concat([picks, candidates]), rows if evaluation is None else evaluation)
    chosen = oracle.holding(range(len(picks))).challengers(np.arange(len(picks), oracle.size), limit)
    return take(candidates, chosen - len(picks))


def keep_best(job: Job, standing: Standing, verdicts: list[Verdict]) -> Standing:
    """Adds up the verdicts in the order of their shards. A contender wins only with a higher exact value."""
    verdicts = sorted(verdicts, key=lambda verdict: verdict.number)
    count, best = sum(verdict.count for verdict in verdicts), standing.best
    if count != job.evaluation_rows:
        raise RuntimeError(f"{job.evaluation_rows} usable rows were read, but {count} were scored")
    for place, rows in enumerate(standing.contenders):
        if job.problem.objective.decomposable:
            gains = np.sum([verdict.gains[place] for verdict in verdicts], axis=0) / count
            losses = [loss for verdict in verdicts if (loss := verdict.losses[place]) is not None]
            sizes = [size for verdict in verdicts if (size := verdict.sizes[place]) is not None]
            loss = math.fsum(losses) / count if losses else None
            scored = Scored(Picks(rows, gains), loss, np.sum(sizes, axis=0) if sizes else None)
        else:
            scored = Scored(Picks(rows, job.problem.review(rows, rows).gains))
        if best is None or _merit(job, scored) > _merit(job, best):
            best = scored
    offers = [verdict.offers for verdict in verdicts if verdict.offers is not None]
    basis = standing.contenders[-1] if standing.contenders else None
    return replace(standing, contenders=[], best=best, round=standing.round + 1, offers=offers, basis=basis)


def _merit(job: Job, scored: Scored) -> tuple[float, float]:
    """Where a selection must fill k though gains are negative, size comes before value."""
    objective, size = job.problem.objective, len(scored.picks.rows)
    must_fill = objective.fills and not objective.monotone
    return (size, scored.picks.value) if must_fill else (scored.picks.value, size)


def propose(job: Job, standing: Standing, sample: Rows | None) -> Standing:
    """The next contender, made from the shards' offers."""
    problem, basis = job.problem, standing.basis
    following = replace(standing, offers=[], basis=None)
    if basis is None or not standing.offers:
        return following
    cells = [offer for offer in standing.offers if isinstance(offer, Cells)]
    if cells and not _swaps(job):
        proposal = moved(problem, basis, cells)
    else:
        offers = [offer.offers if isinstance(offer, Cells) else offer for offer in standing.offers]
        candidates = problem.without_kept(union([basis, *offers]))
        if not len(candidates):
            return following
        instance = problem.instance(candidates, sample, (3, standing.round))
        start = instance.oracle.holding(places(basis, candidates))
        proposal = take(candidates, polish(problem, instance, start, candidates, sample, job.plan.rows))
    changed = set(proposal[KEY].to_pylist()) != set(basis[KEY].to_pylist())
    return replace(following, contenders=[proposal] if changed else [])


def _swaps(job: Job) -> bool:
    """Whether one worker holds all the rows, so that a swap search sees exact values."""
    return job.plan.name == "tree" and job.plan.sample == job.evaluation_rows
