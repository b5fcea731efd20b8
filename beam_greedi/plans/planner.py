"""Choosing a plan for a problem and its data."""

import math
from dataclasses import replace

from beam_greedi.data.extent import add_surveys, beside_target, with_target
from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import FEW_NUMBERS, WORKER_BYTES, Plan
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import terms_of
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.objectives.kernel import kernel_term
from beam_greedi.plans.close.plan import close_plan_of, goes_to_sites, plan_cover
from beam_greedi.plans.copies.plan import plan_copies
from beam_greedi.plans.cut.plan import plan_cut
from beam_greedi.plans.expecting import Expected, expected_of
from beam_greedi.plans.herding.plan import plan_herding
from beam_greedi.plans.indexing import with_index
from beam_greedi.plans.nearby.plan import plan_nearby
from beam_greedi.plans.options import check_options, why_not_nearby
from beam_greedi.plans.paper import PaperPlan
from beam_greedi.plans.score_weight import with_score_weights
from beam_greedi.plans.sites.plan import plan_sites
from beam_greedi.plans.tree_sizing import plan_tree
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Allowance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto

# The neighbour graph takes over above any of these pairs of picks and rows. Rows of few numbers wait for the second,
# since heavy tails there suit the tree. A user's own metric waits for the third, since the graph finds neighbours by
# their coordinates.
NEARBY_ABOVE = ((100, 65536), (256, 16384), (2048, 8192))
_NEARBY_ABOVE_UNDER_A_BUDGET = (256, 4096)  # since the tree then runs greedy four times over

_SELECTIVE = 0.98  # where a smaller share of the rows is eligible, the others are left out before any solving
_ASSUMED_K = 256  # sizes the leaves where only budgets and quotas limit the selection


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
    survey = census.survey
    if target:
        _ = census + target  # which refuses features that disagree
        survey = tuple(beside_target(survey, target.survey))
    problem = replace(problem, objective=census.objective, kept=kept)
    if problem.kept_whole and (outside := problem.kept_from(inside=False)):
        survey = tuple(with_target(add_surveys(survey, census.objective.survey(outside)), survey))
    fitted = problem.fit(survey, census.rows, census.counts)
    _check(replace(fitted, solver=problem.solver), settings, census, target)
    fitted = with_score_weights(fitted, census, target)
    expected = expected_of(fitted.constraint, census)
    fitted = replace(fitted, selective=expected.eligible < _SELECTIVE * census.rows)

    def planned(chosen: Settings) -> Job:
        plan = _plan(fitted, problem, chosen, census, target, expected)
        if not plan.needs_random_shards and _may_stay_in_order(chosen, census):
            plan = replace(plan, consecutive_shards=True)
        return Job(fitted, chosen, plan, replace(census, sample=None), target)

    def could_add(name: str) -> bool:
        """Goes through all that might refuse the same run with this setting true."""
        try:
            chosen = replace(settings, **{name: True})  # type: ignore[arg-type]
            _check(replace(fitted, solver=problem.solver), chosen, census, target)
            Allowance.of(chosen.memory_bytes, planned(chosen).footprint, cores=1)
        except InputError:
            return False
        return not getattr(settings, name)

    job = with_index(planned(settings))
    return replace(job, plan=replace(job.plan, could_add=tuple(filter(could_add, ("certify", "exact")))))


def _may_stay_in_order(settings: Settings, census: Census) -> bool:
    """Rows with ids are always shuffled: that finds repeated ids, and keeps the picks the same in any order."""
    return census.keyed_by_position and not census.skipped and settings.shards is None


def _check(problem: Problem, settings: Settings, census: Census, target: Census | None) -> None:
    check_options(problem, settings, target is not None)
    if settings.certify and problem.objective.decomposable and (target or census).bytes > WORKER_BYTES:
        raise InputError("certifying exemplars compares all pairs of rows, and takes at most 1 GB of them")


def _plan(
    problem: Problem,
    asked: Problem,
    settings: Settings,
    census: Census,
    target: Census | None,
    expected: Expected,
) -> Plan:
    """`problem` is fitted to the data, and `asked` is as the user stated it."""
    rows, most = census.rows, problem.constraint.most
    ranks_all = problem.constraint.stops_early and not isinstance(problem.objective, Coverage)
    k = min(rows, math.ceil((most or (rows if ranks_all else _ASSUMED_K)) * max(settings.alpha, 1)))
    shards = _shards(settings, census, k)
    sample = (
        _sample_rows(settings, census, target or census, k, shards) if problem.objective.decomposable else 0
    )
    plans = possible_plans(replace(problem, solver=asked.solver), settings, target is not None)
    if plans == ("paper",):
        return PaperPlan(
            rows=rows,
            row_bytes=census.bytes / rows,
            k=k,
            shards=shards,
            sample=sample,
            alpha=settings.alpha,
            leaf_sample=sample if settings.evaluation == "global" or target else 0,
        )
    if cut := split_cut(problem.objective)[0]:
        return plan_cut(problem, settings, census, cut, shards)
    if plans == ("herding",):
        return plan_herding(problem, census, target, expected, shards, sample)
    if plans == ("sites",):
        return plan_sites(problem, census, target, shards, sample)
    if plans == ("close",):
        return plan_cover(problem, settings, census, shards, sample)
    if plans in (("copies",), ("apart",)):
        return plan_copies(problem, settings, census, sample)
    if "nearby" in plans:
        picks = expected.picks or (rows if ranks_all else 0)
        few_numbers = census.sparse or terms_of(problem).exemplar.width < FEW_NUMBERS
        if "tree" not in plans or _suits_graph(problem, max(picks, most or 0), rows, few_numbers):
            picks = picks or math.ceil(rows / 10)
            return plan_nearby(problem, settings, census, target, expected, picks, shards, sample)
    return plan_tree(problem, settings, census, target, k, shards, sample, isinstance(asked.solver, Auto))


def _shards(settings: Settings, census: Census, k: int) -> int:
    """As few as keep each to a shard's size. The paper's plan balances the shards' work against the merge's."""
    fewest = math.ceil(census.bytes / sizes().shard_bytes)
    balanced = max(fewest, round(math.sqrt(census.rows / k))) if settings.plan == "paper" else fewest
    shards = settings.shards or balanced
    if census.bytes / shards > WORKER_BYTES:
        raise InputError(f"{shards} shards would each hold over 1 GB: leave the number open, or use {fewest}")
    return shards


def _sample_rows(settings: Settings, census: Census, evaluated: Census, k: int, shards: int) -> int:
    """How many of the `evaluated` rows a merge is scored on."""
    if settings.evaluation == "global":
        if evaluated.bytes > WORKER_BYTES:
            raise InputError(
                "global evaluation puts all rows on every worker, and these are over 1 GB: use local"
            )
        return evaluated.rows
    if settings.plan == "paper":
        return math.ceil(evaluated.rows / shards)
    affordable = max(2048, int(sizes().sample_bytes * census.rows / census.bytes))
    return min(max(20_000, 32 * k), affordable, sizes().sample_rows, evaluated.rows)


def own_plan(problem: Problem, has_target: bool = False) -> str | None:
    """The plan that the problem alone calls for, which no option names."""
    if split_cut(problem.objective)[0]:
        return "cut"
    if goes_to_sites(problem, has_target):
        return "sites"
    if kernel_term(problem.objective):
        return "herding"
    return close_plan_of(problem)


def possible_plans(problem: Problem, settings: Settings, has_target: bool = False) -> tuple[str, ...]:
    """One, or two where the data must decide between the tree and the graph."""
    if plan := own_plan(problem, has_target):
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
    surely_few = bool(exemplar.width) and (exemplar.sparse or exemplar.width < FEW_NUMBERS)
    if not _suits_graph(problem, k or rows, rows, surely_few):
        return replace(settings, plan="tree")
    if k and settings.bad_rows == "fail" and _suits_graph(problem, k, rows, surely_few or not exemplar.width):
        return replace(settings, plan="nearby")
    return settings
