"""About how many picks the constraints leave room for, from a small sample of the rows."""

import math

import numpy as np

from beam_greedi.constraints.at_least import Reserves
from beam_greedi.constraints.base import Constraint
from beam_greedi.constraints.knapsack import Budget
from beam_greedi.constraints.per import Per
from beam_greedi.constraints.quota import Caps
from beam_greedi.jobs.census import Census


def expected_picks(constraint: Constraint, census: Census) -> int | None:
    """None where only a black box limits them."""
    counts: list[float] = [] if constraint.most is None else [constraint.most]
    for part in constraint.parts if census.limits is not None else ():
        limits = part.bind(census.limits) if part.columns else None
        if isinstance(limits, Budget):
            counts.append(_affordable(limits, census.rows))
        elif isinstance(limits, Caps) and not isinstance(part, Per):
            counts.append(_places(limits, census.rows))
    return max(1, math.ceil(min(*counts, census.rows))) if counts else None


def quota_classes(constraint: Constraint, census: Census) -> int:
    """How many values the sample has in the columns of quotas."""
    parts = [part for part in constraint.parts if part.columns and census.limits is not None]
    bound = (part.bind(census.limits) for part in parts)
    return sum(len(np.unique(limits.groups)) for limits in bound if isinstance(limits, Caps | Reserves))


def _affordable(budget: Budget, rows: int) -> float:
    """Greedy prefers cheap rows, so take the geometric mean of what usual rows and the cheapest would give."""
    prices, each = np.sort(budget.each), rows / len(budget.each)
    if not prices[-1]:
        return rows
    spent = np.concatenate([[0], np.cumsum(prices) * each])
    cheapest = np.interp(budget.budget, spent, np.arange(len(spent)) * each)
    return math.sqrt(cheapest * min(cheapest, budget.budget / prices.mean()))


def _places(caps: Caps, rows: int) -> float:
    """The values seen once tell how many were not seen (Chao's estimator), and how many rows all those have."""
    seen, each = np.bincount(caps.groups), rows / len(caps.groups)
    once = seen == 1
    unseen = once.sum() * (once.sum() - 1) / 2 / (np.count_nonzero(seen == 2) + 1) * (1 - 1 / each)
    rare = caps.caps[once].sum(dtype=np.float64) * (1 + unseen / max(1, once.sum()))
    return float(np.minimum(seen * each, caps.caps)[~once].sum() + min(rare, once.sum() * each))
