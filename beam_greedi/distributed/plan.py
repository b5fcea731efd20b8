"""Sizing a run so that no step holds more than a bounded amount, and time is linear in the rows.

A plan depends on the data and the options, never on the runner or the number of cores.
"""

import math
from dataclasses import dataclass, replace

from beam_greedi.distributed.census import Census
from beam_greedi.distributed.settings import Settings
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.cost_matrix import STORED_BYTES
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Problem
from beam_greedi.solvers import Auto, Solver

SHARD_BYTES = 64 << 20
WORKER_BYTES = 1 << 30  # the most rows that one step may hold: an element of Beam cannot pass 2 GB
MERGE_LEVELS = 2  # keyed stages between the shards and the final merge; idle where few shards need none
NEARBY_K = 2048  # above so many exemplars, a merge tree costs more than it gains
NEARBY_LEAF = 8192

_SAMPLE_BYTES = 256 << 20
_ASSUMED_K = 256  # sizes the leaves where only budgets and quotas limit the selection
_DEAR_PAIRS = 2e9  # of rows in all leaves together: beyond this, the leaves solve a sample
_DEAR_GAINS = 2e10  # operations: beyond this, leaves look at each row about once instead of at every step


@dataclass(frozen=True)
class Plan:
    """`paper` is Algorithm 2 or 3. `tree` adds leaves and merge levels. `nearby` is for large k."""

    name: str
    rows: int
    row_bytes: float
    k: int
    shards: int
    sample: int = 0  # evaluation rows of the final merge
    leaf_sample: int = 0  # evaluation rows of a leaf; 0 for its own
    leaf: int | None = None  # rows solved at once
    pool: int | None = None  # candidates merged at once
    fan_in: int | None = None  # shards that meet in one keyed merge
    share: float = 1.0  # of the rows, which the leaves solve; the rest take part in refinement alone
    stochastic: bool = False  # whether the leaves use stochastic greedy
    medoids: bool = False  # whether refinement can move exemplars to their clusters' centres
    swaps: bool = False  # whether the final merge ends with a swap search
    passes: int = 0  # rounds of refinement after it

    @property
    def leaves(self) -> int:
        if self.stride > 1:
            return math.ceil(self.shards / self.stride)
        return self.shards * self.leaves_in(math.ceil(self.rows * self.share / self.shards))

    @property
    def stride(self) -> int:
        """Where each shard's share would not fill a leaf, one shard in so many solves a whole leaf."""
        if self.name != "tree" or self.share == 1 or not self.leaf:
            return 1
        return max(1, round(min(self.leaf * self.shards / self.rows, 1) / self.share))

    def leaves_in(self, rows: int) -> int:
        return math.ceil(rows / self.leaf) if self.leaf else 1

    @property
    def regions(self) -> int:
        """How many shards of nearby rows the `nearby` plan makes."""
        return math.ceil(self.rows * self.share * self.row_bytes / SHARD_BYTES)

    @property
    def levels(self) -> int:
        """How many of the keyed merge levels have work."""
        return sum(
            bool(self.fan_in and self.shards > self.fan_in**level) for level in range(1, MERGE_LEVELS + 1)
        )

    @property
    def rounds(self) -> int:
        return 2 + self.levels + self.passes

    @property
    def memory(self) -> int:
        """Bytes at the peak of the largest step, for one thread: the rows, their working copies and a matrix."""
        shard = self.rows / self.shards
        leaf = min(self.leaf or shard, shard)
        merged = min(self.shards, self.fan_in or self.shards) * self.k
        pool = min(self.pool or merged, self.leaves * self.k, self.rows)
        solve = (2 * shard + 3 * leaf + 3 * self.leaf_sample + self.sample) * self.row_bytes
        merge = (2 * min(max(merged, pool), self.rows) + 3 * pool + 3 * self.sample) * self.row_bytes
        if self.sample:
            solve += min(4 * leaf * (self.leaf_sample or 2 * leaf), STORED_BYTES)
            merge += min(4 * pool * self.sample, STORED_BYTES) * (self.name != "nearby")
        elif self.leaf:
            solve += 8 * leaf * (8 if self.stochastic else 2 * min(self.k, 8192))
            merge += 16 * pool * min(self.k, 8192)
        return int(max(solve, merge))


def make_plan(
    problem: Problem, asked: Solver, settings: Settings, census: Census, target: Census | None
) -> Plan:
    """`problem` is fitted, and `asked` is the solver as the user named it."""
    objective, count = problem.objective, census.rows
    most = problem.constraint.most
    k = min(count, math.ceil((most or _ASSUMED_K) * max(settings.alpha, 1)))
    fewest = math.ceil(census.bytes / SHARD_BYTES)
    balanced = max(fewest, round(math.sqrt(count / k))) if settings.plan == "paper" else fewest
    plan = Plan(settings.plan, count, census.bytes / count, k, settings.shards or balanced)
    if census.bytes / plan.shards > WORKER_BYTES:
        raise InputError(
            f"{plan.shards} shards would each hold over 1 GB: leave the number open, or use {fewest}"
        )
    if settings.plan == "paper":
        plan = replace(plan, sample=math.ceil((target or census).rows / plan.shards))
        if min(count, plan.shards * k) * plan.row_bytes > WORKER_BYTES:
            raise InputError(
                "the paper's plan would merge over 1 GB of rows on one worker: use the plan auto"
            )
    else:
        plan = _tuned(plan, problem, isinstance(asked, Auto), settings, census, target)
    if not objective.decomposable:
        return replace(plan, sample=0)
    if settings.evaluation == "global":
        if (target or census).bytes > WORKER_BYTES:
            raise InputError(
                "global evaluation puts all rows on every worker, and these are over 1 GB: use local"
            )
        return replace(plan, sample=(target or census).rows, leaf_sample=(target or census).rows)
    plan = replace(plan, sample=min(plan.sample, (target or census).rows))
    return replace(plan, leaf_sample=min(plan.sample, 2 * (plan.leaf or plan.sample))) if target else plan


def refinement_rounds(objective: Objective) -> int:
    """Once exemplars are central in space, a second pass finds little."""
    return 1 if _in_space(objective) else 2


def _in_space(objective: Objective) -> bool:
    return isinstance(objective, ExemplarClustering) and objective.metric != "precomputed"


def may_go_nearby(problem: Problem, settings: Settings) -> bool:
    """Whether the options alone leave room for the large-k plan."""
    objective, constraint = problem.objective, problem.constraint
    return (
        _in_space(objective)
        and constraint.only_cardinality
        and (constraint.most or math.inf) > NEARBY_K
        and isinstance(problem.solver, Auto)
        and (settings.plan, settings.evaluation) == ("auto", "local")
    )


def _tuned(
    plan: Plan, problem: Problem, auto: bool, settings: Settings, census: Census, target: Census | None
) -> Plan:
    objective, k, count = problem.objective, plan.k, plan.rows
    free = auto and problem.constraint.only_cardinality  # nothing asks for another algorithm
    spatial = _in_space(objective) and not census.sparse and target is None
    sample = max(2048, min(max(20_000, 32 * min(k, 1024)), int(_SAMPLE_BYTES / plan.row_bytes)))
    plan = replace(plan, name="tree", sample=sample, medoids=spatial)
    # Beyond this, merely going through the picks again costs as much as finding them did.
    swaps = settings.refines and k <= NEARBY_LEAF and k * objective.gain_cost(k) <= 2e9
    plan = replace(plan, swaps=swaps, passes=refinement_rounds(objective) * swaps)

    largest = int(WORKER_BYTES / plan.row_bytes / 2)
    if spatial and count > NEARBY_LEAF and may_go_nearby(replace(problem, solver=Auto()), settings) and auto:
        _refuse_above(largest, k, objective.name)
        return replace(plan, name="nearby", leaf=NEARBY_LEAF, share=min(1, 64 * k / count))

    leaf = objective.leaf_rows(k)
    if count > 2 * min(leaf or 0, NEARBY_LEAF):  # a few rows are solved whole, whatever k is
        _refuse_above(min(largest, objective.largest_k or largest), k, objective.name)
    if leaf is None:
        pool = max(2 * k, min(1 << 18, int(SHARD_BYTES / plan.row_bytes)))
    else:
        pool = max(2 * k, min(4096 if objective.decomposable else leaf, int(_SAMPLE_BYTES / plan.row_bytes)))
        leaf = count if count <= 2 * k else leaf  # leaves would discard next to nothing
    fan_in = max(2, pool // k, math.ceil(plan.shards ** (1 / (MERGE_LEVELS + 1))))
    if min(fan_in * k, count) * plan.row_bytes > WORKER_BYTES and plan.shards > 2:
        _refuse_above(int(WORKER_BYTES / plan.row_bytes / fan_in), k, objective.name)
    plan = replace(plan, leaf=leaf, pool=pool, fan_in=fan_in)

    if (
        free
        and objective.fills
        and not objective.decomposable
        and leaf
        and count * objective.gain_cost(k) > _DEAR_GAINS
    ):
        return replace(plan, stochastic=True, leaf=max(leaf, 1024 * k))
    dear = k > 256 and count * (leaf or 0) > _DEAR_PAIRS and settings.evaluation == "local"
    if free and spatial and plan.passes and dear:
        # Moving picks to their centres makes up for most of what the rows left out would have given.
        return replace(plan, share=min(1, max(32 * k, sample, count / 32) / count))
    return plan


def _refuse_above(largest: int, k: int, objective: str) -> None:
    if k > largest:
        raise InputError(
            f"{k:,} picks are more than one worker can merge: the largest k that works for {objective} "
            f"with these rows and options is {largest:,}"
        )
