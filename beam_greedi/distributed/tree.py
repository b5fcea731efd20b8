"""Solving a shard in leaves, and merging solutions."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.distributed.job import Job
from beam_greedi.distributed.keys import places, thinned, union
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Oracle
from beam_greedi.problem import Picks, Problem, picks_of
from beam_greedi.progress import advance
from beam_greedi.refinement import polish
from beam_greedi.rows import Rows, take
from beam_greedi.solvers import Instance
from beam_greedi.solvers.base import best_of
from beam_greedi.solvers.greedy import greedy
from beam_greedi.threads import pmap, tiles


@dataclass(frozen=True)
class Branch:
    """The solutions that a shard, or a merge of shards, sends on, and the count of the work behind them."""

    number: int
    solutions: list[Picks]
    rows: int
    leaves: int
    evaluations: int  # in the step that made it


@dataclass(frozen=True)
class Merged:
    """The solutions to be scored on all the rows, the most promising last, and the rows they came from."""

    contenders: list[Rows]
    candidates: Rows
    leaves: int
    evaluations: int


def solve_shard(job: Job, number: int, rows: Rows, sample: Rows | None) -> Branch:
    """Rows in key order are in random order, so consecutive runs of them are random leaves."""
    advance("Solving shards")
    plan, problem = job.plan, job.at_leaves
    solved = thinned(rows, plan.share)
    if plan.stride > 1:
        solved = rows[: 0 if number % plan.stride else plan.leaf]
    evaluation = sample[: plan.leaf_sample] if sample is not None and plan.leaf_sample else None
    leaves = tiles(len(solved), math.ceil(len(solved) / max(1, plan.leaves_in(len(solved)))))

    def solve(leaf: slice) -> Picks:
        picks = problem.solve(solved[leaf], evaluation, (0, number, leaf.start))
        advance("Solving shards", len(rows) * plan.stride / len(leaves) / plan.rows)
        return picks

    solutions = pmap(solve, leaves) or [Picks(rows[:0], np.zeros(0))]
    branch = Branch(number, solutions, len(rows), len(leaves), sum(picks.evaluations for picks in solutions))
    return _reduced(job, branch, 0, plan.shards, sample)


def merge_branches(job: Job, level: int, number: int, branches: list[Branch], sample: Rows | None) -> Branch:
    """One keyed merge of the tree. The plan leaves a level that it does not need idle."""
    joined = _joined(number, branches)
    if level > job.plan.levels:
        return joined
    return _reduced(job, joined, level, math.ceil(job.plan.shards / (job.plan.fan_in or 1) ** level), sample)


def merge_finally(job: Job, branches: list[Branch], sample: Rows | None) -> Merged:
    """Solves the union of the solutions, and keeps the better of that and the best of them."""
    advance("Merging")
    branch = _reduced(job, _joined(0, branches), job.plan.levels + 1, 1, sample)
    if branch.rows != job.census.rows:
        raise RuntimeError(f"{job.census.rows} usable rows were read, but {branch.rows} were solved")
    candidates = union([picks.rows for picks in branch.solutions])
    if not len(candidates):
        return Merged([candidates], candidates, branch.leaves, 0)
    problem = job.problem
    instance = problem.instance(candidates, sample, (1,))
    state = _merge(problem, instance, candidates, branch.solutions, job)
    contenders = [take(candidates, state.picks)]
    if job.plan.swaps:
        polished = polish(problem, instance, state, candidates, sample, job.plan.rows)
        if polished.tolist() != state.picks:
            # A thinned plan promises nothing that a second contender, and so a further pass, would protect.
            alone = sample is None or len(sample) == job.evaluation_rows or job.plan.share < 1
            contenders = [*([] if alone else contenders), take(candidates, polished)]
    advance("Merging", 1)
    return Merged(contenders, candidates, branch.leaves, branch.evaluations + state.evaluations)


def _merge(
    problem: Problem, instance: Instance, candidates: Rows, solutions: list[Picks], job: Job
) -> Oracle:
    rivals = [picks.first(problem.constraint.most) for picks in solutions]
    if job.plan.name != "paper":  # scoring each again would cost as much as the merge
        rivals = [max(rivals, key=lambda picks: picks.value)]
    states = (instance.oracle.holding(places(picks.rows, candidates)) for picks in rivals)
    if problem.objective.fills and not problem.objective.monotone:  # a rival must not win by being short
        states = (greedy(instance, oracle=state) for state in states)
    return best_of(itertools.chain([problem.solver.solve(instance)], states))


def _joined(number: int, branches: list[Branch]) -> Branch:
    ordered = sorted(branches, key=lambda branch: branch.number)
    solutions = [picks for branch in ordered for picks in branch.solutions]
    return Branch(
        number, solutions, sum(each.rows for each in ordered), sum(each.leaves for each in ordered), 0
    )


def _reduced(job: Job, branch: Branch, level: int, peers: int, sample: Rows | None) -> Branch:
    """Merges a branch's solutions until it and its peers can meet in the next merge."""
    plan, problem = job.plan, job.inner
    if plan.pool is None or plan.fan_in is None:
        return branch
    allowance = plan.pool // min(peers, plan.fan_in)
    if level and plan.leaves * plan.k <= plan.pool:  # all the solutions fit the final merge
        allowance = plan.pool
    for depth in itertools.count():
        solutions = [picks for picks in branch.solutions if len(picks.rows)]
        size = sum(len(picks.rows) for picks in solutions)
        if len(solutions) <= 1 or size <= allowance:
            break
        largest = max(len(picks.rows) for picks in solutions)
        if largest > max(plan.k, problem.objective.largest_k or math.inf):
            raise InputError(
                f"the constraints allow over {problem.objective.largest_k:,} picks, which is the largest k "
                f"that works for {problem.objective.name}: give a k as well"
            )
        # As many groups as the next merge has room for, unless they would be too large to solve.
        groups = max(allowance // largest, math.ceil(len(solutions) / max(2, plan.pool // largest)))

        def merge(group: slice, depth: int = depth, solutions: list[Picks] = solutions) -> Picks:
            candidates = union([picks.rows for picks in solutions[group]])
            if len(solutions[group]) == 1 or not len(candidates):
                return replace(solutions[group][0], evaluations=0)
            step = (2, level, branch.number, depth, group.start)  # noqa: B023
            instance = problem.instance(candidates, _window(job, sample, step), step)
            return picks_of(candidates, _merge(problem, instance, candidates, solutions[group], job))

        merged = pmap(merge, tiles(len(solutions), max(2, math.ceil(len(solutions) / groups))))
        evaluations = branch.evaluations + sum(picks.evaluations for picks in merged)
        branch = replace(branch, solutions=merged, evaluations=evaluations)
    return branch


def _window(job: Job, sample: Rows | None, step: tuple[int, ...]) -> Rows | None:
    """An inner merge's evaluation rows. Each takes its own part of the sample, lest all fit the same noise."""
    if sample is None:
        return None
    size = min(len(sample), max(job.plan.leaf_sample, 2 * (job.plan.leaf or 0)))
    return sample.slice(np.random.default_rng(step).integers(len(sample) - size + 1), size)
