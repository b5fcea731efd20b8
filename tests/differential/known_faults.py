"""The promises that the package is known to break. A case that breaks only these is an expected failure.

When a fault is mended, remove its entry.
"""

from collections.abc import Callable
from typing import NamedTuple


class Fault(NamedTuple):
    reason: str
    checks: set[str]  # the names in checks.py, or "refusal" or "crash"
    applies: Callable


def _is_nearby(case):
    return case.get("plan") == "nearby"


KNOWN_FAULTS = [
    Fault(
        "The plan nearby chooses its candidates and offers without asking the user's own constraint.",
        {"lift", "stop_reason"},
        lambda case: _is_nearby(case) and case.has("constraint"),
    ),
    Fault(
        "The plan nearby spends a budget before every class has its share.",
        {"lift", "stop_reason"},
        lambda case: _is_nearby(case) and case.has("per") and case.has("budget"),
    ),
    Fault(
        "The plan nearby picks poorly where a quota bars a whole class.",
        {"lift"},
        lambda case: _is_nearby(case) and 0 in case.get("quota", {}).get("label", {}).values(),
    ),
    Fault(
        "Under a budget, the rows that meet the minimums are chosen apart from the others, and poorly.",
        {"lift"},
        lambda case: case.has("at_least") and case.has("budget"),
    ),
    Fault(
        "Where alpha below 1 cuts a selection short, the stop reason blames the user's own constraint.",
        {"stop_reason"},
        lambda case: case.get("alpha", 1) < 1 and case.has("constraint"),
    ),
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
]
