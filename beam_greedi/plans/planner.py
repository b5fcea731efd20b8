"""Choosing a plan, and sizing it so that no step holds more than a bounded amount."""

import math
from dataclasses import replace
from typing import Any

from beam_greedi.data.extent import add_surveys, with_target
from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import WORKER_BYTES, Plan, Refinement, refuse_above
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import terms_of
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.plans.close.plan import goes_close, plan_close
from beam_greedi.plans.cut.plan import plan_cut
from beam_greedi.plans.expecting import Expected, expected_of
from beam_greedi.plans.merging import MERGE_LEVELS
from beam_greedi.plans.nearby.plan import plan_nearby
from beam_greedi.plans.options import check_options, why_not_nearby
from beam_greedi.plans.paper import PaperPlan
from beam_greedi.plans.tree import TreePlan
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto

# The neighbour graph takes over above any of these pairs of picks and rows. Rows of few numbers wait for the second,
# since heavy tails there suit the tree. A user's own metric waits for the third, since the graph finds neighbours by
# their coordinates.
NEARBY_ABOVE = ((100, 65536), (256, 16384), (2048, 8192))
_NEARBY_ABOVE_UNDER_A_BUDGET = (256, 4096)  # since the tree then runs greedy four times over
_FEW_NUMBERS = 48

_SELECTIVE = 0.98  # where a smaller share of the rows is eligible, the others are left out before any solving
_ASSUMED_K = 256  # sizes the leaves where only budgets and quotas limit the selection
_REFINED_K = 8192  # beyond this, merely going through the picks again costs as much as finding them did
_COMPILED_K = 256  # beyond this a leaf's costs may have to lie on disk
_WHOLE_ROWS = 16384  # so few rows take any k


def plan_job(
    problem: Problem,
    settings: Settings,
    census: Census,
    target: Census | None = None,
    kept: Rows | None = None,
) -> Job:
    for what, part in (("input", census), ("target", target)):
        if part is not None and not part.rows:
            raise InputError(
                f"all {part.skipped} rows of the {what} are bad"
                if part.skipped
                else f"the {what} has no rows"
            )
    assert census.objective is not None
    survey = with_target((census + target).survey, target.survey) if target else census.survey
    problem = replace(problem, objective=census.objective, kept=kept)
    if outside := problem.kept_from(inside=False):
        survey = with_target(add_surveys(survey, census.objective.survey(outside)), survey)
    fitted = problem.fit(survey, census.rows, census.counts)
    check_options(replace(fitted, solver=problem.solver), settings, target is not None)
    if settings.certify and fitted.objective.decomposable and (target or census).bytes > WORKER_BYTES:
        raise InputError("certifying exemplars compares all pairs of rows, and takes at most 1 GB of them")
    expected = expected_of(fitted.constraint, census)
    fitted = replace(fitted, selective=expected.eligible < _SELECTIVE * census.rows)
    plan = _plan(fitted, problem, settings, census, target, expected)
    return Job(fitted, settings, plan, replace(census, sample=None), target)


def _plan(
    problem: Problem,
    asked: Problem,
    settings: Settings,
    census: Census,
    target: Census | None,
    expected: Expected,
) -> Plan:
    """`problem` is fitted to the data, and `asked` is as the user stated it."""
    count, evaluated = census.rows, target or census
    ranks_all = problem.constraint.stops_early and not isinstance(problem.objective, Coverage)
    k = min(
        count,
        math.ceil((problem.constraint.most or (count if ranks_all else _ASSUMED_K)) * max(settings.alpha, 1)),
    )
    fewest = math.ceil(census.bytes / sizes().shard_bytes)
    balanced = max(fewest, round(math.sqrt(count / k))) if settings.plan == "paper" else fewest
    shards = settings.shards or balanced
    if census.bytes / shards > WORKER_BYTES:
        raise InputError(f"{shards} shards would each hold over 1 GB: leave the number open, or use {fewest}")
    given: dict[str, Any] = {"rows": count, "row_bytes": census.bytes / count, "k": k, "shards": shards}

    affordable = max(2048, int(sizes().sample_bytes / given["row_bytes"]))
    wanted = min(max(20_000, 32 * k), affordable, sizes().sample_rows)
    sample = math.ceil(evaluated.rows / shards) if settings.plan == "paper" else min(wanted, evaluated.rows)
    everywhere = settings.evaluation == "global" and problem.objective.decomposable
    if everywhere and evaluated.bytes > WORKER_BYTES:
        raise InputError(
            "global evaluation puts all rows on every worker, and these are over 1 GB: use local"
        )
    given["sample"] = sample = (evaluated.rows if everywhere else sample) * problem.objective.decomposable
    if settings.plan == "paper":
        return PaperPlan(**given, alpha=settings.alpha, leaf_sample=sample * bool(everywhere or target))

    if cut := split_cut(problem.objective)[0]:
        return plan_cut(problem, settings, census, cut, shards)
    if goes_close(problem):
        return plan_close(problem, settings, census, shards, sample)
    if "nearby" in possible_plans(replace(problem, solver=asked.solver), settings):
        picks = expected.picks or count * ranks_all
        stated = max(picks, problem.constraint.most or 0)
        few_numbers = census.sparse or terms_of(problem).exemplar.width < _FEW_NUMBERS
        if settings.plan == "nearby" or _suits_graph(problem, stated, count, few_numbers):
            return plan_nearby(
                problem, settings, census, target, expected, picks or math.ceil(count / 10), shards, sample
            )

    spatial = _in_space(problem.objective) and not census.sparse and target is None
    refines = (
        settings.refines
        and problem.objective.submodular
        and k <= _REFINED_K
        and k * problem.objective.gain_cost(k) <= 2e9
    )
    refinement = Refinement(refinement_rounds(problem.objective) * refines, spatial)

    free = isinstance(asked.solver, Auto) and problem.constraint.only_cardinality
    tree = _tree(problem, free, alpha=settings.alpha, **given)
    leaf_sample = sample if everywhere else min(sample, 2 * (tree.leaf or sample)) * bool(target)
    refinement = replace(
        refinement,
        exact=sample == evaluated.rows,
        searched=tree.leaf if sample else None,
        target_sample=leaf_sample,
    )
    compiled = free and _is_plain(problem) and not (census.sparse or leaf_sample)
    compiled &= count > sizes().compiled_rows and k <= _COMPILED_K
    return replace(tree, leaf_sample=leaf_sample, refinement=refinement, compiled=compiled)


def _is_plain(problem: Problem) -> bool:
    """Whether it asks for exemplars alone, under a metric of ours, with nothing kept and no weights."""
    objective = problem.objective
    return (
        type(objective) is ExemplarClustering
        and _in_space(objective)
        and not (callable(objective.metric) or objective.row_weights or problem.kept)
    )


def _tree(problem: Problem, free: bool, **given: Any) -> TreePlan:
    """`free` says that nothing asks for one algorithm rather than another."""
    objective, k, count, row_bytes = problem.objective, given["k"], given["rows"], given["row_bytes"]
    leaf, largest = objective.leaf_rows(k), int(sizes().picks_bytes / row_bytes)
    if count > min(2 * (leaf or 0), _WHOLE_ROWS):
        refuse_above(min(largest, objective.largest_k or largest), k, objective.name)
    if leaf is None:
        pool = max(2 * k, min(1 << 18, int(sizes().shard_bytes / row_bytes)))
    else:
        pool = max(
            2 * k, min(4096 if objective.decomposable else leaf, int(sizes().sample_bytes / row_bytes))
        )
        leaf = count if count <= 2 * k else leaf  # leaves would discard next to nothing
    fan_in = max(2, pool // k, math.ceil(given["shards"] ** (1 / (MERGE_LEVELS + 1))))
    if min(fan_in * k, count) * row_bytes > WORKER_BYTES and given["shards"] > 2:
        refuse_above(int(WORKER_BYTES / row_bytes / fan_in), k, objective.name)
    tree = TreePlan(**given, leaf=leaf, pool=pool, fan_in=fan_in)
    expensive = not objective.decomposable and count * objective.gain_cost(k) > sizes().stochastic_work
    if free and objective.fills and leaf and expensive:
        return replace(tree, stochastic=True, leaf=max(leaf, 4096 * k))
    return tree


def refinement_rounds(objective: Objective) -> int:
    """Once exemplars are central in space, a second pass finds little."""
    return 1 if _in_space(objective) else 2


def _in_space(objective: Objective) -> bool:
    return isinstance(objective, ExemplarClustering) and objective.metric != "precomputed"


def own_plan(problem: Problem) -> str | None:
    """The plan that the problem alone calls for, which no option names."""
    if split_cut(problem.objective)[0]:
        return "cut"
    return "close" if goes_close(problem) else None


def possible_plans(problem: Problem, settings: Settings) -> tuple[str, ...]:
    """One, or two where the data must decide between the tree and the graph."""
    if plan := own_plan(problem):
        return (plan,)
    if settings.plan != "auto":
        return (settings.plan,)
    few_picks = (problem.constraint.most or math.inf) <= NEARBY_ABOVE[0][0]
    return ("tree",) if few_picks or why_not_nearby(problem, settings) else ("tree", "nearby")


def _suits_graph(problem: Problem, picks: int, rows: int, few_numbers: bool) -> bool:
    if callable(terms_of(problem).exemplar.metric):
        thresholds = list(NEARBY_ABOVE[2:])
    else:
        thresholds = list(NEARBY_ABOVE[1:] if few_numbers else NEARBY_ABOVE)
        if problem.constraint.d:
            thresholds.append(_NEARBY_ABOVE_UNDER_A_BUDGET)
    return any(picks > many and rows > fewest for many, fewest in thresholds)


def with_plan_named(problem: Problem, settings: Settings, rows: int) -> Settings:
    """Names the plan that `auto` will take for an input of so many rows, where the rest of the data cannot change it.

    It can where only quotas or budgets limit the picks, and where bad rows may be skipped.
    """
    if len(possible_plans(problem, settings)) == 1 or not rows:
        return settings
    k, exemplar = problem.constraint.fit(rows).most, terms_of(problem).exemplar
    surely_few = bool(exemplar.width) and (exemplar.sparse or exemplar.width < _FEW_NUMBERS)
    if not _suits_graph(problem, k or rows, rows, surely_few):
        return replace(settings, plan="tree")
    if k and settings.bad_rows == "fail" and _suits_graph(problem, k, rows, surely_few or not exemplar.width):
        return replace(settings, plan="nearby")
    return settings
