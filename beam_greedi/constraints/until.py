"""A stopping rule: submodular cover."""

import re
from dataclasses import dataclass

from beam_greedi.constraints.base import Constraint
from beam_greedi.constraints.counted import Counted
from beam_greedi.constraints.per import Per
from beam_greedi.errors import InputError


@dataclass(frozen=True)
class Until(Counted):
    """Stops at a `share` of the value of picking everything: `"95%"`, or 0.95."""

    share: str | float

    columns = ()

    def __post_init__(self) -> None:
        found = re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+) ?(%?)", str(self.share).strip())
        if not found or not 0 < (share := float(found[1]) / (100 if found[2] else 1)) <= 1:
            raise InputError(f"until takes a share such as 95%, not {self.share!r}")
        object.__setattr__(self, "share", share)

    @property
    def stop_share(self) -> float:
        return float(self.share)

    def check_beside(self, whole: Constraint, has_target: bool) -> None:
        if has_target or whole.has_minimums or any(isinstance(part, Per) for part in whole.parts):
            raise InputError("until cannot go with a target, shares per class or minimums")
