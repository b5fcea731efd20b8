"""The information that observing a set of rows gives about a Gaussian process.

f(S) = ½ log det(I + σ⁻² K_SS)
"""

from dataclasses import dataclass
from typing import Any

from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError
from beam_greedi.objectives.log_det import KernelObjective, LogDetOracle


@dataclass(frozen=True, kw_only=True)
class InformationGain(KernelObjective):
    """Picks the active set of a Gaussian process whose observations have the deviation `noise`."""

    noise: float = 1.0

    name = "information-gain"
    monotone = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1e-5 <= self.noise <= 1e100:
            raise InputError(f"the noise must be a number of at least 0.00001, not {self.noise}")

    def parameters(self) -> dict[str, Any]:
        return {**super().parameters(), "noise": self.noise}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> LogDetOracle:
        assert self.bandwidth is not None, "fit comes before bind"
        return LogDetOracle(self.matrix(candidates), self.bandwidth, self.noise**2)
