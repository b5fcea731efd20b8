"""Collecting rows that would improve a solution, and making the next contender of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from beam_greedi.data.keys import places, union
from beam_greedi.data.rows import KEY, Rows, Shard, concat, take
from beam_greedi.jobs.job import Job
from beam_greedi.objectives.base import Review
from beam_greedi.passes.medoids import Cells, cells_of, moved
from beam_greedi.passes.polish import polish
from beam_greedi.passes.state import SearchState
from beam_greedi.passes.strata import part_of
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes

_OFFER_WORK = 5e9  # operations that all shards together may spend on finding offers
_SWEEP_WORK = 4e8  # operations that one sweep over the offers may take


def offers_of(
    job: Job, state: SearchState, number: int, rows: Rows, review: Review | None
) -> Rows | Cells | None:
    problem, plan, picks = job.problem, job.plan, state.contenders[-1]
    if plan.refinement.medoids and review is not None and review.nearest is not None and len(picks):
        # Shards are uniform samples, so where all of them would send too much, some will do.
        if number and number * len(picks) * plan.row_bytes > 2 * sizes().shard_bytes:
            return None
        each = math.ceil(_limit(job, picks) / 6 / len(picks)) if job.plan.refinement.exact else 1
        return cells_of(problem, rows, review.nearest, each)
    return _challengers(job, picks, rows, state.round) if number < _total(job, picks) else None


def offer_for_target(shard: Shard, job: Job, state: SearchState, sample: Rows) -> Iterator[Rows]:
    """Where a target's rows do the scoring, the input's shards make their offers in a pass of their own."""
    basis, refinement = state.basis, job.plan.refinement
    if basis is not None and state.round <= refinement.passes and shard[0] < _total(job, basis):
        yield _challengers(job, basis, shard[1], state.round - 1, part_of(sample, refinement.target_sample))


def _total(job: Job, picks: Rows) -> float:
    """How many rows all shards together may offer. Where shards are more, the later ones offer none."""
    affordable = max(2 * len(picks), int(_SWEEP_WORK / job.problem.objective.gain_cost(len(picks))))
    return min(affordable, 4096 if job.plan.sample else 32768, sizes().shard_bytes / job.plan.row_bytes)


def _limit(job: Job, picks: Rows) -> int:
    """How many rows one shard may offer."""
    return math.ceil(_total(job, picks) / job.plan.shards)


def _challengers(job: Job, picks: Rows, rows: Rows, round: int, evaluation: Rows | None = None) -> Rows:
    problem, plan, limit = job.problem, job.plan, _limit(job, picks)
    # Each round searches its own part of a shard that is too expensive to search whole.
    searched = max(
        limit, len(rows) // 40, int(_OFFER_WORK / problem.objective.gain_cost(len(picks)) / plan.shards)
    )
    searched = plan.refinement.searched or searched
    rows = rows.slice(min(round * searched, max(len(rows) - searched, 0)), searched)
    hopeful = _large_enough(problem, picks, rows) if len(rows) > limit else rows
    candidates = problem.given(picks).candidates(hopeful)
    if len(candidates) <= limit:
        return candidates
    oracle = problem.oracle(concat([picks, candidates]), rows if evaluation is None else evaluation)
    chosen = oracle.holding(range(len(picks))).challengers(np.arange(len(picks), oracle.size), limit)
    return take(candidates, chosen - len(picks))


def _large_enough(problem: Problem, picks: Rows, rows: Rows) -> Rows:
    """Under k alone, a row helps only by taking a pick's place, and so must gain what that pick is worth."""
    ceilings = problem.objective.ceilings(rows) if problem.constraint.only_cardinality else None
    if ceilings is None or len(picks) != problem.constraint.most:
        return rows
    oracle, least = problem.oracle(picks, None).holding(range(len(picks))), math.inf
    for pick in range(len(picks)):
        least = min(least, oracle.remove(pick))
        oracle.add(pick)
    return take(rows, np.flatnonzero(ceilings >= least))


def propose(state: SearchState, job: Job, sample: Rows | None, more: Sequence[Rows]) -> Iterator[SearchState]:
    """Makes the next contender from the shards' offers, which are in the state or, with a target, in `more`."""
    offers, following = [*state.offers, *more], replace(state, offers=[], basis=None)
    if state.basis is not None and offers:
        proposal = _proposal(job, state.basis, offers, sample, state.round)
        changed = set(proposal[KEY].to_pylist()) != set(state.basis[KEY].to_pylist())
        following = replace(following, contenders=[proposal] if changed else [], refined=state.refined + 1)
    yield following


def _proposal(job: Job, basis: Rows, offers: list[Rows | Cells], sample: Rows | None, round: int) -> Rows:
    problem, cells = job.problem, [offer for offer in offers if isinstance(offer, Cells)]
    if cells and not job.plan.refinement.exact:
        return moved(problem, basis, cells)
    rows = [offer.offers if isinstance(offer, Cells) else offer for offer in offers]
    candidates = problem.without_kept(union([basis, *rows]))
    if not len(candidates):
        return basis
    instance = problem.instance(candidates, sample, (3, round))
    start = instance.oracle.holding(places(basis, candidates))
    return take(candidates, polish(problem, instance, start, candidates, sample, job.plan.rows))
