"""Choosing a plan, and sizing it so that no step holds more than a bounded amount."""

import math
from dataclasses import replace
from typing import Any

from beam_greedi.constraints.distance import Radius
from beam_greedi.constraints.per import per_in
from beam_greedi.data.extent import add_surveys, with_target
from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import WORKER_BYTES, Plan, Refinement, refuse_above
from beam_greedi.jobs.settings import Settings
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.plans.close.plan import ClosePlan, close_limit, goes_close
from beam_greedi.plans.cut import CutPlan
from beam_greedi.plans.expecting import expected_picks, quota_classes
from beam_greedi.plans.merging import MERGE_LEVELS
from beam_greedi.plans.nearby.limits import is_modular, tests_of
from beam_greedi.plans.nearby.plan import SKETCH_WIDTH, NearbyPlan, Terms, choice_columns, terms_of
from beam_greedi.plans.options import check_options
from beam_greedi.plans.paper import PaperPlan
from beam_greedi.plans.tree import TreePlan
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto

# The neighbour graph takes over above any of these pairs of picks and rows. Rows of few numbers wait for the second,
# since heavy tails there suit the tree. A user's own metric or constraint waits for the third, since the graph finds
# neighbours by their coordinates, and keeps only a few candidates.
NEARBY_ABOVE = ((100, 65536), (256, 16384), (2048, 8192))
_FEW_NUMBERS = 48
_MOST_NEARBY_ROWS = 2**32 - 1  # an edge has 32 bits for its candidate
_MOST_NEARBY_PICKS = 50_000_000  # their ids travel as one element

_ASSUMED_K = 256  # sizes the leaves where only budgets and quotas limit the selection
_REFINED_K = 8192  # beyond this, merely going through the picks again costs as much as finding them did
_COMPILED_K = 256  # beyond this a leaf's costs may have to lie on disk
_WHOLE_ROWS = 16384  # so few rows take any k
# In operations. Beyond this, leaves look at each row about once instead of at every step.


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
    if settings.plan == "nearby" and (reason := _why_not_nearby(problem, settings)):
        raise InputError(f"the plan nearby needs {reason}")
    if settings.certify and fitted.objective.decomposable and (target or census).bytes > WORKER_BYTES:
        raise InputError("certifying exemplars compares all pairs of rows, and takes at most 1 GB of them")
    return Job(fitted, settings, _plan(fitted, problem, settings, census, target), census, target)


def _plan(
    problem: Problem, asked: Problem, settings: Settings, census: Census, target: Census | None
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

    wanted = max(2048, min(max(20_000, 32 * min(k, 1024)), int(sizes().sample_bytes / given["row_bytes"])))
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
        return _cut(problem, settings, census, **given | {"k": count, "listed": cut.neighbours})
    if goes_close(problem):
        return _close(problem, settings, census, **given | {"k": count})
    if may_go_nearby(replace(problem, solver=asked.solver), settings):
        picks = expected_picks(problem.constraint, census) or count * ranks_all
        exemplar = terms_of(problem).exemplar
        opaque = callable(exemplar.metric) or problem.constraint.columns is None
        first = 2 if opaque else int(census.sparse or exemplar.width < _FEW_NUMBERS)
        stated = max(picks or 0, problem.constraint.most or 0)
        large = any(stated > many and count > rows for many, rows in NEARBY_ABOVE[first:])
        if large or settings.plan == "nearby":
            return _nearby(
                problem, settings, census, evaluated, **given | {"k": picks or math.ceil(count / 10)}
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


def _nearby(problem: Problem, settings: Settings, census: Census, served: Census, **given: Any) -> NearbyPlan:
    terms, k, row_bytes = terms_of(problem), given["k"], given["row_bytes"]
    if census.rows > _MOST_NEARBY_ROWS:
        raise InputError(f"a neighbour graph takes at most {_MOST_NEARBY_ROWS:,} rows, not {census.rows:,}")
    with_vectors, largest = choice_columns(problem) is None, int(sizes().picks_bytes / row_bytes)
    limits = [_MOST_NEARBY_PICKS, with_vectors * largest, terms.rest.largest_k if terms.rest else None]
    refuse_above(min(filter(None, limits)), k, problem.objective.name)
    if settings.exact or settings.certify:
        refuse_above(largest, k, "an exact loss")
    promised = settings.assign or settings.certify or callable(terms.exemplar.metric)
    per, pairs = per_in(problem.constraint), 1.0
    if per and per.classes and per.places is not None:
        pairs = float(per.classes.sizes @ (per.places + 128.0)) / census.rows / k
    return NearbyPlan(
        **given,
        **_costs(problem, census),
        served=served.rows,
        kept=problem.kept_count,
        choice_bytes=64 + row_bytes * with_vectors,
        classes=quota_classes(problem.constraint, census),
        thin=problem.constraint.columns is not None,  # a black box might refuse all of a few candidates
        pairs=min(pairs, 1),
        swaps=settings.refines and is_modular(terms.rest) and not tests_of(problem.constraint),
        exact=True if promised and settings.exact is None else settings.exact,
    )


def _close(problem: Problem, settings: Settings, census: Census, **given: Any) -> ClosePlan:
    if census.rows > _MOST_NEARBY_PICKS:
        raise InputError(
            f"a search for close pairs takes at most {_MOST_NEARBY_PICKS:,} rows, not {census.rows:,}"
        )
    covers, kept = isinstance(close_limit(problem.constraint), Radius), problem.kept_count
    return ClosePlan(
        **given, **_costs(problem, census), served=census.rows, kept=kept, covers=covers, exact=settings.exact
    )


def _cut(problem: Problem, settings: Settings, census: Census, **given: Any) -> CutPlan:
    if census.rows > _MOST_NEARBY_PICKS or (
        choice_columns(problem) is None and census.bytes > sizes().picks_bytes
    ):
        raise InputError(
            f"graph-cut takes {_MOST_NEARBY_PICKS:,} rows, or 512 MB with a black box or a least distance"
        )
    kept = problem.kept_count
    return CutPlan(**given, **_costs(problem, census), served=census.rows, kept=kept, exact=settings.exact)


def _costs(problem: Problem, census: Census) -> dict[str, Any]:
    exemplar = terms_of(problem).exemplar
    # These have no matrix product.
    slow = callable(exemplar.metric) or exemplar.metric in ("manhattan", "hamming")
    return {
        "width": min(exemplar.width, SKETCH_WIDTH) if census.sparse else exemplar.width,
        "pair_work": 1000 if census.sparse else 64 + exemplar.width * (20 if slow else 1),
    }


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


def may_go_nearby(problem: Problem, settings: Settings) -> bool:
    """Whether the options alone leave room for the neighbour graph."""
    many = (problem.constraint.most or math.inf) > NEARBY_ABOVE[0][0]
    asked = settings.plan == "nearby" or (settings.plan == "auto" and many)
    return asked and not _why_not_nearby(problem, settings)


def narrowed(problem: Problem, settings: Settings, rows: int) -> Settings:
    """With the plan named where at most so many `rows` rule out the neighbour graph, whose idle steps take time."""
    small = (
        settings.plan == "auto"
        and not goes_close(problem)
        and not split_cut(problem.objective)[0]
        and all(
            rows <= fewest or (problem.constraint.fit(rows).most or rows) <= many
            for many, fewest in NEARBY_ABOVE
        )
    )
    return replace(settings, plan="tree") if small else settings


def _why_not_nearby(problem: Problem, settings: Settings) -> str | None:
    if Terms.of(problem.objective) is None:
        return "an objective with one exemplar term, under a metric between vectors"
    if not isinstance(problem.solver, Auto):
        return "the solver auto"
    return None if settings.evaluation == "local" else "local evaluation"
