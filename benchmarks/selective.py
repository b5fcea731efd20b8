"""Constraints of a user's own that admit few rows, or whose refusals depend on the picks so far.

Each is a rule that gives every row a `group` and a `cap`: no group may have more picks than its cap. The product
sees it only as a black box, which is either a function or a subclass of `Constraint`.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_greedi import Constraint, Limits


class Rule(NamedTuple):
    name: str
    group: np.ndarray
    cap: np.ndarray


def as_function(rows: list[dict[str, Any]]) -> bool:
    counts = Counter(row["group"] for row in rows)
    return all(counts[row["group"]] <= row["cap"] for row in rows)


class _Caps(Limits):
    def __init__(self, group: np.ndarray, cap: np.ndarray) -> None:
        self.group = group
        self.cap = cap

    def allowed(self, picks: Sequence[int], indices: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.group[list(picks)], minlength=self.group.max() + 1)
        return counts[self.group[indices]] < self.cap[indices]


class _Capped(Constraint):
    columns = ("group", "cap")

    def bind(self, candidates: Any) -> Limits:
        return _Caps(candidates["group"].to_numpy(), candidates["cap"].to_numpy())


as_subclass = _Capped()


def rules(points: np.ndarray, k: int, seed: int = 0) -> Iterator[Rule]:
    """Those that leave greedy a choice of at least two rows a pick."""
    random = np.random.default_rng(seed)
    count = len(points)
    # Each row's rank along the direction of greatest variance, and in a random order, as a share of the rows.
    position = (points @ np.linalg.eigh(np.cov(points.T))[1][:, -1]).argsort().argsort() / count
    luck = random.permutation(count) / count
    for share in (0.01, 0.1, 0.5):
        if share * count >= 2 * k:
            for where, ranks in (("at random", luck), ("at one end", position)):
                eligible = ranks < share
                yield Rule(f"{share:.0%} of the rows, {where}", eligible.astype(int), k * eligible)
    yield Rule("one pick from each of 1.2 k groups", (luck * 1.2 * k).astype(int), np.ones(count, int))
    yield Rule("an equal number from 10 slices", (position * 10).astype(int), np.full(count, k // 10))
    share = max(0.1, 2 * k / count)
    for where, ranks in (("at random", luck), ("at one end", position)):
        favoured = ranks < share
        name = f"4 in 5 picks from {share:.0%} of the rows, {where}"
        yield Rule(name, favoured.astype(int), np.where(favoured, k, k // 5))


def naive_greedy(costs: np.ndarray, rule: Rule, k: int) -> list[int]:
    """On the costs of all pairs, without the product's code. A stale gain is an upper bound, so it is put off."""
    eligible = np.flatnonzero(rule.cap)
    picks = [int(eligible[costs.sum(axis=1)[eligible].argmin()])]
    paid = costs[picks[0]]
    counts = Counter(rule.group[picks].tolist())
    heap = [(-np.inf, row) for row in eligible.tolist() if row != picks[0]]
    while heap and len(picks) < k:
        _, row = heapq.heappop(heap)
        if counts[rule.group[row]] >= rule.cap[row]:
            continue
        entry = -float(np.maximum(paid - costs[row], 0).sum()), row
        if heap and entry > heap[0]:
            heapq.heappush(heap, entry)
            continue
        picks.append(row)
        counts[rule.group[row]] += 1
        paid = np.minimum(paid, costs[row])
    return picks


def random_feasible(rule: Rule, k: int, seed: int) -> list[int]:
    """The first rows that fit, in a random order."""
    counts: Counter[int] = Counter()
    picks = []
    for row in np.random.default_rng([1, seed]).permutation(len(rule.cap)).tolist():
        if len(picks) < k and counts[rule.group[row]] < rule.cap[row]:
            counts[rule.group[row]] += 1
            picks.append(row)
    return picks


def squared_distances(points: np.ndarray) -> np.ndarray:
    costs = -2 * points @ points.T
    norms = (points**2).sum(axis=1)
    costs += norms
    costs += norms[:, None]
    return costs


def lift(costs: np.ndarray, rule: Rule, k: int, picks: Sequence[int], greedy: Sequence[int]) -> float:
    def loss(some: Sequence[int]) -> float:
        return float(costs[list(some)].min(axis=0).mean(dtype=np.float64))

    random = np.mean([loss(random_feasible(rule, k, seed)) for seed in range(5)])
    return float((random - loss(picks)) / (random - loss(greedy)))
