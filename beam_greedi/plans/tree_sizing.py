"""Sizing the tree so that no step holds more than a bounded amount."""

import math

from beam_greedi.jobs.census import Census
from beam_greedi.jobs.plan import FEW_NUMBERS, WORKER_BYTES, Refinement, refuse_above
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import favours_central_rows, terms_of
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.plans.merging import MERGE_LEVELS, MergingPlan
from beam_greedi.plans.shortlist import ShortlistPlan, candidates_for
from beam_greedi.plans.tree import TreePlan
from beam_greedi.plans.undivided import UndividedPlan
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes

_REFINED_K = 8192  # beyond this, merely going through the picks again costs as much as finding them did
_SHORTLIST_K = 256  # beyond this the merge would have too many candidates
_WHOLE_ROWS = 16384  # so few rows take any k


def plan_tree(
    problem: Problem,
    settings: Settings,
    census: Census,
    target: Census | None,
    k: int,
    shards: int,
    sample: int,
    any_solver: bool,
) -> MergingPlan:
    """`any_solver` says that the user has named none, so that the leaves may use a quicker one."""
    objective, rows, row_bytes = problem.objective, census.rows, census.bytes / census.rows
    leaf, pool, fan_in = _bounds(objective, rows, row_bytes, k, shards, max(settings.alpha, 1))
    if problem.constraint.stops_early and _suits_one_step(objective, census, k, sample):
        swapped = _REFINED_K if settings.refines else 0
        return UndividedPlan(
            rows=rows, row_bytes=row_bytes, k=k, shards=shards, sample=sample, most_swapped=swapped
        )
    free = any_solver and problem.constraint.only_cardinality
    expensive = not objective.decomposable and rows * objective.gain_cost(k) > sizes().stochastic_work
    if stochastic := bool(free and objective.fills and leaf and expensive):
        leaf = max(leaf or 0, 4096 * k)

    leaf_sample = 0  # a leaf is scored on its own rows
    if settings.evaluation == "global":
        leaf_sample = sample
    elif target:
        leaf_sample = min(sample, 2 * (leaf or sample))
    refines = (
        settings.refines and objective.submodular and k <= _REFINED_K and k * objective.gain_cost(k) <= 2e9
    )
    refinement = Refinement(
        passes=refinement_rounds(objective) if refines else 0,
        medoids=_in_space(objective) and not census.sparse and target is None,
        exact=sample == (target or census).rows,
        searched=leaf if sample else None,
        target_sample=leaf_sample,
    )
    is_plain = (
        any_solver
        and settings.alpha == 1
        and favours_central_rows(problem)
        and not (census.sparse or leaf_sample)
    )
    meeting = _shortlists_in_a_merge(k, row_bytes, shards)
    if is_plain and meeting and rows > sizes().compiled_rows:
        # Moving the picks to their clusters' centres takes two more passes, and helps only where rows lie densely.
        moves = refines and (settings.refine or terms_of(problem).exemplar.width < FEW_NUMBERS)
        return ShortlistPlan(
            rows=rows,
            row_bytes=row_bytes,
            k=k,
            shards=shards,
            sample=max(sample, min(rows, sizes().sample_rows, int(sizes().sample_bytes / row_bytes))),
            fan_in=meeting,
            pool=candidates_for(k),
            swaps=settings.refines,
            refinement=refinement if moves else Refinement(),
        )
    return TreePlan(
        rows=rows,
        row_bytes=row_bytes,
        k=k,
        shards=shards,
        sample=sample,
        alpha=settings.alpha,
        leaf=leaf,
        pool=pool,
        fan_in=fan_in,
        leaf_sample=leaf_sample,
        refinement=refinement,
        stochastic=stochastic,
    )


def _suits_one_step(objective: Objective, census: Census, k: int, sample: int) -> bool:
    """Where the leaves would discard next to nothing, or the rows are few and their gains need no other rows."""
    discards_little = census.rows <= 2 * k
    if objective.decomposable:
        return discards_little and sample == census.rows
    return discards_little or census.bytes <= sizes().shard_bytes


def _bounds(
    objective: Objective, rows: int, row_bytes: float, k: int, shards: int, alpha: float
) -> tuple[int | None, int, int]:
    """The rows of a leaf, the candidates of a merge, and the shards that meet in one. Refuses a k that is too large."""

    def allow(largest: int) -> None:
        if k > largest:  # the user's own k is without alpha
            refuse_above(int(largest / alpha), max(int(k / alpha), int(largest / alpha) + 1), objective.name)

    leaf = objective.leaf_rows(k)
    if rows > min(2 * (leaf or 0), _WHOLE_ROWS):
        largest = int(sizes().picks_bytes / row_bytes)
        allow(min(largest, objective.largest_k or largest))
    if leaf is None:
        pool = min(1 << 18, int(sizes().shard_bytes / row_bytes))
    else:
        pool = min(4096 if objective.decomposable else leaf, int(sizes().sample_bytes / row_bytes))
        leaf = rows if rows <= 2 * k else leaf  # leaves would discard next to nothing
    pool = max(2 * k, pool)
    fan_in = max(2, pool // k, math.ceil(shards ** (1 / (MERGE_LEVELS + 1))))
    if min(fan_in * k, rows) * row_bytes > WORKER_BYTES and shards > 2:
        allow(int(WORKER_BYTES / row_bytes / fan_in))
    return leaf, pool, fan_in


def _shortlists_in_a_merge(k: int, row_bytes: float, shards: int) -> int | None:
    """How many shortlists meet in one merge, or None if they would be too large."""
    each = candidates_for(k) * row_bytes
    fan_in = max(2, int(sizes().shard_bytes / each), math.ceil(shards ** (1 / (MERGE_LEVELS + 1))))
    return fan_in if k <= _SHORTLIST_K and fan_in * each <= WORKER_BYTES else None


def refinement_rounds(objective: Objective) -> int:
    """Once exemplars are central in space, a second pass finds little."""
    return 1 if _in_space(objective) else 2


def _in_space(objective: Objective) -> bool:
    return isinstance(objective, ExemplarClustering) and objective.metric != "precomputed"
