"""A stopping rule: submodular cover."""

import re
from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint, Limits
from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError


@dataclass(frozen=True)
class Until(Constraint):
    """Stops at a `share` of the value of picking everything: `"95%"`, or 0.95."""

    share: str | float

    columns = ()
    stops_early = True

    def __post_init__(self) -> None:
        found = re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) ?(%?)", str(self.share).strip())
        if not found or not 0 < (share := float(found[1]) / (100 if found[2] else 1)) <= 1:
            raise InputError(f"until takes a share such as 95%, not {self.share!r}")
        object.__setattr__(self, "share", share)

    @property
    def reason(self) -> str:
        return f"{100 * float(self.share):g}% of the whole value is reached"

    def bind(self, candidates: Rows) -> Limits:
        return Limits()

    def feasible(self, picks: Rows) -> bool:
        return True


def until_in(constraint: Constraint) -> Until | None:
    return next((part for part in constraint.parts if isinstance(part, Until)), None)
