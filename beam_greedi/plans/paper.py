"""The paper's Algorithm 2 or 3 as written: one solve a shard, and one merge on ⌈n/m⌉ rows."""

from dataclasses import dataclass

from beam_greedi.data.rows import Rows, take
from beam_greedi.errors import InputError
from beam_greedi.jobs.plan import WORKER_BYTES
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.plans.merging import Branch, MergingPlan
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.progress import advance
from beam_greedi.solvers import Instance
from beam_greedi.solvers.greedy import greedy


@dataclass(frozen=True, kw_only=True)
class PaperPlan(MergingPlan):
    name = "paper"

    def __post_init__(self) -> None:
        if self._union * self.row_bytes > WORKER_BYTES:
            raise InputError(
                "the paper's plan would merge over 1 GB of rows on one worker: use the plan auto"
            )

    @property
    def _union(self) -> int:
        return min(self.rows, self.shards * self.k)

    @property
    def leaves(self) -> int:
        return self.shards

    @property
    def rounds(self) -> int:
        return 2

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        return self._footprint(problem, stored, self.rows / self.shards, self._union, self._union)

    def solve_shard(self, problem: Problem, number: int, rows: Rows, sample: Rows | None) -> Branch:
        advance("Solving shards")
        picks = self.inner(problem).solve(rows, self._leaf_evaluation(sample), (0, number, 0))
        advance("Solving shards", len(rows) / self.rows)
        return Branch(number, [picks], len(rows), 1, picks.evaluations)

    def _contenders(
        self, problem: Problem, instance: Instance, merged: Oracle, candidates: Rows, sample: Rows | None
    ) -> list[Rows]:
        """Once no gain is left on the sample, all the candidates tie. The tie goes to those that serve the others."""
        picks, most = merged.picks, problem.constraint.most
        if sample is not None and problem.objective.monotone and self._sampled_term(problem, sample):
            useful = [pick for pick, gain in zip(picks, merged.gains_in_order(), strict=True) if gain > 0]
            if len(useful) < len(picks) or (len(picks) != most and not instance.fills):
                among = problem.instance(candidates)
                picks = greedy(among, oracle=among.oracle.holding(useful)).picks
        return [take(candidates, picks)]
