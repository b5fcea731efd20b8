"""A problem together with the plan for solving it: what every worker is told."""

import math
from dataclasses import dataclass, replace

from beam_greedi.distributed.census import Census
from beam_greedi.distributed.plan import WORKER_BYTES, Plan, make_plan
from beam_greedi.distributed.settings import Settings
from beam_greedi.errors import InputError
from beam_greedi.problem import Problem
from beam_greedi.rows import Rows
from beam_greedi.solvers import Greedy, Guarantee, StochasticGreedy


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    plan: Plan
    census: Census
    target: Census | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        settings: Settings,
        census: Census,
        target: Census | None = None,
        kept: Rows | None = None,
    ) -> "Job":
        for what, part in (("input", census), ("target", target)):
            if part is not None and not part.rows:
                raise InputError(
                    f"all {part.skipped} rows of the {what} are bad"
                    if part.skipped
                    else f"the {what} has no rows"
                )
        assert census.objective is not None
        survey = (census + target if target else census).survey
        fitted = replace(problem, objective=census.objective, kept=kept).fit(survey, census.rows)
        settings.check(fitted, target is not None)
        if settings.certify and fitted.objective.decomposable and (target or census).bytes > WORKER_BYTES:
            raise InputError(
                "certifying exemplars compares all pairs of rows, and takes at most 1 GB of them"
            )
        return cls(
            fitted, settings, make_plan(fitted, problem.solver, settings, census, target), census, target
        )

    @property
    def inner(self) -> Problem:
        """The problem below the final merge, which picks κ = αk rows."""
        return replace(self.problem, constraint=self.problem.constraint.scaled(self.settings.alpha))

    @property
    def at_leaves(self) -> Problem:
        return replace(self.inner, solver=StochasticGreedy(0.25)) if self.plan.stochastic else self.inner

    @property
    def evaluation_rows(self) -> int:
        return (self.target or self.census).rows

    def guarantee(self, leaves: int) -> Guarantee | str:
        """What holds for solver, plan and evaluation together, or why nothing does."""
        problem, plan, alpha = self.problem, self.plan, self.settings.alpha
        local = self.at_leaves.guarantee
        greedy = isinstance(problem.solver, Greedy) and not plan.stochastic
        alone = leaves == 1 and not plan.leaf_sample and plan.share == 1
        if plan.name == "nearby":
            return "the large-k plan solves nearby rows apart from the rest"
        if local is None:
            return f"none is known for {problem.solver.name} with this objective and constraint"
        if problem.objective.decomposable and not alone and plan.leaf_sample < self.evaluation_rows:
            return "the shards are scored on a sample of the rows"
        if alpha < 1 or (alpha > 1 and not greedy):
            return "the shards' first k picks are not a solution of the solver's"
        if leaves == 1:
            return local
        # Some leaf holds 1/m of the optimum, some leaf its best row, and every merge keeps its best child.
        share = 1 / min(leaves, problem.constraint.most or leaves)
        two_rounds = leaves <= plan.shards and not plan.levels and leaves * plan.k <= (plan.pool or math.inf)
        if greedy and problem.constraint.only_cardinality and two_rounds and alpha == 1 and share < 0.5:
            return Guarantee(local.ratio / 2, in_expectation=True)  # random shards: the paper's §4.6
        return replace(local, ratio=local.ratio * share)
