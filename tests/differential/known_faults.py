"""The promises that the package is known to break. A case that breaks only these is an expected failure.

When a fault is mended, remove its entry.
"""

from collections.abc import Callable
from typing import NamedTuple


class Fault(NamedTuple):
    reason: str
    checks: set[str]  # the names in checks.py, or "refusal" or "crash"
    applies: Callable


KNOWN_FAULTS = [
    Fault(
        "Avoided rows get no exemplar, and count in the loss at the phantom's cost.",
        {"loss_through_an_index", "assignments"},
        lambda case: case.only_drops_copies and case.has("avoid"),
    ),
    Fault(
        "Rows that other limits leave beyond the radius get no exemplar, and count at the phantom's cost.",
        {"loss_through_an_index", "assignments"},
        lambda case: case.has("radius") and len(case.limits) > 1 and case.get("exact") is False,
    ),
    Fault(
        "With a least distance alone, the loss is not exact even where that is asked for.",
        {"loss_through_an_index"},
        lambda case: case.only_drops_copies and case.get("exact"),
    ),
    Fault(
        "A radius that stops short under a quota or a budget says that no further row fits, without checking.",
        {"stop_reason"},
        lambda case: case.has("radius") and case.has("budget", "quota"),
    ),
    Fault(
        "With row weights, a target and standard scaling, the loss is about 0.1% off the manual's formula.",
        {"loss", "gains"},
        lambda case: case.has("row_weights") and case.has("target") and case.get("normalize") == "standard",
    ),
]
