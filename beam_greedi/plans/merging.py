"""What the plans share that solve random shards and merge their solutions."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from beam_greedi.data.keys import places, union
from beam_greedi.data.rows import Rows, take
from beam_greedi.jobs.plan import COMPILER_BYTES, STEP_BYTES, Plan
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.log_det import KernelObjective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.passes.covers import is_set_cover
from beam_greedi.passes.state import SearchState
from beam_greedi.passes.strata import overlooks, part_of, weighable, with_rows
from beam_greedi.problem import Picks, Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.progress import advance
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Greedy, Guarantee, Instance
from beam_greedi.solvers.base import best_of
from beam_greedi.solvers.greedy import greedy

MERGE_LEVELS = 2  # keyed stages between the shards and the final merge; idle where few shards need none


@dataclass(frozen=True)
class Branch:
    """The solutions that a shard, or a merge of shards, sends on, and the count of the work behind them."""

    number: int
    solutions: list[Picks]
    rows: int
    leaves: int
    evaluations: int  # in the step that made it

    @classmethod
    def joined(cls, number: int, branches: list["Branch"]) -> "Branch":
        ordered = sorted(branches, key=lambda branch: branch.number)
        solutions = [picks for branch in ordered for picks in branch.solutions]
        return cls(
            number, solutions, sum(each.rows for each in ordered), sum(each.leaves for each in ordered), 0
        )


@dataclass(frozen=True, kw_only=True)
class MergingPlan(Plan):
    alpha: float = 1.0
    leaf_sample: int = 0  # evaluation rows of a leaf; 0 for its own

    def for_shards(self, problem: Problem, sample: Rows) -> Any:
        """What every shard must know of the evaluation rows."""
        return sample

    @abstractmethod
    def solve_shard(self, problem: Problem, number: int, rows: Rows, known: Any, /) -> Branch:
        """`known` is what `for_shards` gave, or None if the objective needs no evaluation rows."""

    def parent(self, branch: Branch, level: int) -> int:
        """The merge of this level that a branch goes to."""
        return 0

    def merge_level(self, problem: Problem, level: int, branch: Branch, sample: Rows | None) -> Branch:
        return branch

    def merge_all(self, problem: Problem, branch: Branch, sample: Rows | None) -> tuple[SearchState, int]:
        """Solves the union of the solutions. Also gives the count of gains that this took."""
        advance("Merging")
        if branch.rows != self.rows:
            raise RuntimeError(f"{self.rows} usable rows were read, but {branch.rows} were solved")
        candidates = union([picks.rows for picks in branch.solutions])
        leaves = max(1, branch.leaves)
        if not len(candidates):
            return SearchState([candidates], candidates, leaves), 0
        instance, state, sample = self._merge(problem, branch.solutions, candidates, sample, (1,))
        contenders = self._contenders(problem, instance, state, candidates, sample)
        advance("Merging", 1)
        return SearchState(contenders, candidates, leaves), branch.evaluations + state.evaluations

    def _merge(
        self,
        problem: Problem,
        solutions: list[Picks],
        candidates: Rows,
        sample: Rows | None,
        step: Sequence[int],
    ) -> tuple[Instance, Oracle, Rows | None]:
        """The best set found among the solutions' rows, between its instance and the rows that it was scored on.

        A row that a shard picked for its own sake may have no like in the sample. The candidates then join it.
        """

        def merged(rows: Rows | None) -> tuple[Instance, Oracle, Rows | None]:
            instance = self._instance(problem, candidates, rows, step)
            return instance, best_merge(problem, instance, candidates, self._rivals(problem, solutions)), rows

        instance, state, _ = merged(sample)
        if sample is None or not state.picks or not (term := self._sampled_term(problem, sample)):
            return instance, state, sample
        picks = problem.after_kept(take(candidates, state.picks))
        if not overlooks(term, picks, sample, candidates, self.rows):
            return instance, state, sample
        del instance, state  # so that two matrices are never held at once
        return merged(with_rows(sample, candidates, self.rows))

    def _instance(
        self, problem: Problem, candidates: Rows, sample: Rows | None, step: Sequence[int]
    ) -> Instance:
        return problem.instance(candidates, sample, step)

    def _sampled_term(self, problem: Problem, sample: Rows) -> ExemplarClustering | None:
        """The exemplar term, where the candidates are evaluation rows too and this sample may lack them."""
        return None if self.leaf_sample or len(sample) == self.rows else weighable(problem.objective)

    def _rivals(self, problem: Problem, solutions: list[Picks]) -> list[Picks]:
        """The solutions that the merged one must beat."""
        return [picks.first(problem.constraint.most) for picks in solutions]

    @abstractmethod
    def _contenders(
        self, problem: Problem, instance: Instance, merged: Oracle, candidates: Rows, sample: Rows | None
    ) -> list[Rows]:
        """The solutions to be scored on all the rows, the most promising last."""

    def inner(self, problem: Problem) -> Problem:
        """The problem below the final merge, which picks κ = αk rows."""
        return replace(problem, constraint=problem.constraint.scaled(self.alpha))

    def at_leaves(self, problem: Problem) -> Problem:
        return self.inner(problem)

    def _leaf_evaluation(self, sample: Rows | None) -> Rows | None:
        return part_of(sample, self.leaf_sample) if sample is not None and self.leaf_sample else None

    def _two_rounds(self, leaves: int) -> bool:
        """Whether the leaves are the random shards, and all their picks meet in one merge."""
        return True

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> Guarantee | str:
        at_leaves = self.at_leaves(problem)
        local = at_leaves.guarantee
        plain = isinstance(at_leaves.solver, Greedy)
        if local is None:
            return f"none is known for {problem.solver.name} with this objective and constraint"
        if (
            any(
                term.decomposable and not getattr(term, "serves_columns", False)
                for term in problem.objective.parts
            )
            and (leaves > 1 or self.leaf_sample)
            and self.leaf_sample < evaluation_rows
        ):
            return "the shards are scored on a sample of the rows"
        if self.alpha < 1 or (self.alpha > 1 and not plain):
            return "the shards' first k picks are not a solution of the solver's"
        if leaves == 1:
            return local
        # Some leaf holds 1/m of the optimum, some leaf its best row, and every merge keeps its best child.
        share = 1 / min(leaves, problem.constraint.most or leaves)
        as_proved = (
            plain and problem.constraint.only_cardinality and self._two_rounds(leaves) and self.alpha == 1
        )
        if as_proved and share < 0.5:
            return Guarantee(local.ratio / 2, in_expectation=True)  # random shards: the paper's §4.6
        return replace(local, ratio=local.ratio * share)

    def _footprint(
        self, problem: Problem, stored: float, leaf: float, gathered: float, pool: float
    ) -> Footprint:
        """Of a run whose solver takes `leaf` rows at once, and whose merges get and solve so many."""
        objective = problem.objective
        shard = self.rows / self.shards
        working = objective.working_copies * self.row_bytes
        solve = leaf * (working + 64) + self.leaf_sample * working
        if self.refinement.passes and not objective.largest_k:  # the search for offers copies its rows
            solve += leaf * stored
        merge = 2 * gathered * stored + pool * working + self.sample * (stored + self.row_bytes)
        matrix = 0.0
        if objective.decomposable:
            matrix = min(
                4 * max(leaf * (self.leaf_sample or leaf), pool * self.sample), sizes().cost_matrix_bytes
            )
        elif objective.largest_k:  # a kernel between the picks and the candidates
            merge += 16 * max(pool, min(leaf, 16384)) * min(self.k, objective.largest_k)
        sort = shard * (2 * stored + 24)
        kernel = any(isinstance(term, KernelObjective) for term in objective.parts)
        compiles = (kernel and shard > sizes().compiled_rows) or problem.constraint.reads_features
        compiles = compiles or is_set_cover(problem)
        compiles = compiles or (objective.decomposable and self.rows > sizes().compiled_rows)
        step = STEP_BYTES + (COMPILER_BYTES if compiles else 0) + max(sort, solve, merge)
        return Footprint(step, matrix, self.rows * stored)


@dataclass(frozen=True, kw_only=True)
class LevelledPlan(MergingPlan):
    """Where the shards are too many for one merge, they first meet in smaller ones, level by level."""

    fan_in: int  # branches that meet in one of those
    pool: int  # candidates that a merge solves at once

    @property
    def levels(self) -> int:
        """How many of the keyed merge levels have work."""
        return sum(self.shards > self.fan_in**level for level in range(1, MERGE_LEVELS + 1))

    def parent(self, branch: Branch, level: int) -> int:
        return branch.number // self.fan_in if level <= self.levels else 0

    def merge_level(self, problem: Problem, level: int, branch: Branch, sample: Rows | None) -> Branch:
        if level > self.levels:
            return branch
        return self._reduced(problem, branch, level, math.ceil(self.shards / self.fan_in**level), sample)

    @abstractmethod
    def _reduced(
        self, problem: Problem, branch: Branch, level: int, peers: int, sample: Rows | None
    ) -> Branch:
        """A branch with so few rows that it and its `peers` can meet in the next merge."""


def best_merge(problem: Problem, instance: Instance, candidates: Rows, rivals: list[Picks]) -> Oracle:
    """The better of the solver's solution among all the candidates, and the best rival."""
    states = (instance.oracle.holding(places(picks.rows, candidates)) for picks in rivals)
    if problem.objective.fills and not problem.objective.monotone:  # a rival must not win by being short
        states = (greedy(instance, oracle=state) for state in states)
    return best_of(itertools.chain([problem.solver.solve(instance)], states), instance.limits)
