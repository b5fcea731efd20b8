"""The most probable set under a determinantal point process.

    f(S) = log det K_SS

The kernel's diagonal is 1, so no gain is positive and no value is: the solvers' ratios say nothing here.
Selection fills k, and stops short only when every remaining row lies in the span of the picks.
"""

from dataclasses import dataclass

from beam_greedi.data.rows import Rows
from beam_greedi.objectives.log_det import KernelObjective, LogDetOracle


@dataclass(frozen=True, kw_only=True)
class DPP(KernelObjective):
    """Picks rows that differ from one another as much as possible."""

    name = "dpp"
    nonnegative = False
    fills = True

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> LogDetOracle:
        assert self.bandwidth is not None, "fit comes before bind"
        return LogDetOracle(self.matrix(candidates), self.bandwidth, ridge=0)
