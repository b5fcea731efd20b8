"""The plan that bounds every step: a shard is solved in leaves, and solutions meet in a tree of merges."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.data.keys import union
from beam_greedi.data.rows import Rows, take
from beam_greedi.errors import InputError
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.passes.polish import polish
from beam_greedi.passes.state import SearchState
from beam_greedi.passes.strata import part_of
from beam_greedi.plans.merging import Branch, LevelledPlan
from beam_greedi.problem import Picks, Problem, picks_of
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.threads import pmap, tiles
from beam_greedi.solvers import Instance
from beam_greedi.solvers.batch_greedy import BatchGreedy


@dataclass(frozen=True, kw_only=True)
class TreePlan(LevelledPlan):
    name = "tree"

    leaf: int | None  # rows solved at once; None for a whole shard
    stochastic: bool = False  # whether the leaves use `BatchGreedy`

    @property
    def leaves(self) -> int:
        return self.shards * self._leaves_in(math.ceil(self.rows / self.shards))

    def _leaves_in(self, rows: int) -> int:
        return math.ceil(rows / self.leaf) if self.leaf else 1

    @property
    def rounds(self) -> int:
        levels = self.levels if self.leaves * self.k > self.pool else 0
        return 2 + levels + self.refinement.passes

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        shard = self.rows / self.shards
        pool = min(self.pool, self.leaves * self.k, self.rows)
        gathered = min(max(min(self.shards, self.fan_in) * self.k, pool), self.rows)
        return self._footprint(problem, stored, min(self.leaf or shard, shard), gathered, pool)

    def solver_name(self, problem: Problem) -> str:
        name = problem.solver.name
        return f"{name}, with stochastic-greedy in the leaves" if self.stochastic else name

    def at_leaves(self, problem: Problem) -> Problem:
        inner = self.inner(problem)
        return replace(inner, solver=BatchGreedy()) if self.stochastic else inner

    def _two_rounds(self, leaves: int) -> bool:
        return leaves <= self.shards and not self.levels and leaves * self.k <= self.pool

    def solve_shard(self, problem: Problem, number: int, rows: Rows, sample: Rows | None) -> Branch:
        """Rows in key order are in random order, so consecutive runs of them are random leaves."""
        advance("Solving shards")
        local = self.at_leaves(problem)
        evaluation = self._leaf_evaluation(sample)
        leaves = tiles(len(rows), math.ceil(len(rows) / self._leaves_in(len(rows))))

        def solve(leaf: slice) -> Picks:
            picks = local.solve(rows[leaf], evaluation, (0, number, leaf.start))
            advance("Solving shards", len(rows) / len(leaves) / self.rows)
            return picks

        solutions = pmap(solve, leaves)
        branch = Branch(
            number, solutions, len(rows), len(leaves), sum(each.evaluations for each in solutions)
        )
        return self._reduced(problem, branch, 0, self.shards, sample)

    def merge_all(self, problem: Problem, branch: Branch, sample: Rows | None) -> tuple[SearchState, int]:
        advance("Merging")
        return super().merge_all(problem, self._reduced(problem, branch, self.levels + 1, 1, sample), sample)

    def _rivals(self, problem: Problem, solutions: list[Picks]) -> list[Picks]:
        """Scoring each again would cost as much as the merge."""
        return [max(super()._rivals(problem, solutions), key=lambda picks: picks.value)]

    def _contenders(
        self, problem: Problem, instance: Instance, merged: Oracle, candidates: Rows, sample: Rows | None
    ) -> list[Rows]:
        plain = take(candidates, merged.picks)
        if not self.refinement.passes:
            return [plain]
        polished = polish(problem, instance, merged, candidates, sample, self.rows)
        if polished.tolist() == merged.picks:
            return [plain]
        certain = sample is None or self.refinement.exact  # that the swaps were for the better
        return [*([] if certain else [plain]), take(candidates, polished)]

    def _reduced(
        self, problem: Problem, branch: Branch, level: int, peers: int, sample: Rows | None
    ) -> Branch:
        """Merges a branch's solutions until it and its peers can meet in the next merge."""
        problem = self.inner(problem)
        allowance = self.pool // min(peers, self.fan_in)
        if level and self.leaves * self.k <= self.pool:  # all the solutions fit the final merge
            allowance = self.pool
        for depth in itertools.count():
            solutions = [picks for picks in branch.solutions if len(picks.rows)]
            if len(solutions) <= 1 or sum(len(picks.rows) for picks in solutions) <= allowance:
                break
            largest = max(len(picks.rows) for picks in solutions)
            if largest > max(self.k, problem.objective.largest_k or math.inf):
                raise InputError(
                    f"the constraints allow over {problem.objective.largest_k:,} picks, which is the largest k "
                    f"that works for {problem.objective.name}: give a k as well"
                )
            # As many groups as the next merge has room for, unless they would be too large to solve.
            count = max(allowance // largest, math.ceil(len(solutions) / max(2, self.pool // largest)))
            groups = tiles(len(solutions), max(2, math.ceil(len(solutions) / count)))
            tasks = [(solutions[group], (2, level, branch.number, depth, group.start)) for group in groups]
            merged = pmap(lambda task: self._merged(problem, *task, sample), tasks)
            evaluations = branch.evaluations + sum(picks.evaluations for picks in merged)
            branch = replace(branch, solutions=merged, evaluations=evaluations)
        return branch

    def _merged(
        self, problem: Problem, solutions: list[Picks], step: tuple[int, ...], sample: Rows | None
    ) -> Picks:
        if len(solutions) == 1:
            return replace(solutions[0], evaluations=0)
        # Each merge takes its own part of the sample, so that none fits the same noise.
        if sample is not None:
            sample = part_of(sample, max(self.leaf_sample, 2 * (self.leaf or 0)), np.random.default_rng(step))
        candidates = union([picks.rows for picks in solutions])
        return picks_of(candidates, self._merge(problem, solutions, candidates, sample, step)[1])
