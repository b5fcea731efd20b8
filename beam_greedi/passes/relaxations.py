"""Linear upper bounds on a monotone objective: f(T) ≤ constant + Σ over e in T of price(e), for every T.

Any such bound is true. It is tuned on a pool of promising rows, and then every row is priced.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from beam_greedi.data.rows import KEY, Floats, Rows, concat
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Picks, Problem
from beam_greedi.runtime.threads import tiles

Pack: TypeAlias = Callable[[Floats], Floats]

_PRICING = 3e10  # operations that pricing every row may take, where gains are expensive
_ROUNDING = 1e-6  # added to whatever was computed in float32


@dataclass(frozen=True)
class Relaxation(ABC):
    constant: float
    estimate: float  # the bound if no row outside the pool mattered

    @abstractmethod
    def prices(self, problem: Problem, rows: Rows, evaluation: Rows | None) -> Floats: ...


def relax(
    problem: Problem, picks: Picks, pool: Rows, evaluation: Rows | None, count: int, last: Relaxation | None
) -> Relaxation:
    """The tightest bound found on the `pool`, which holds the picks and no kept row. `count` rows await pricing."""
    if not len(pool):
        return _Online(0, 0, pool)
    pack = problem.constraint.bind(pool).pack
    if isinstance(problem.objective, Coverage):
        return _relax_coverage(problem, problem.objective, picks, pool, pack)
    if (
        isinstance(problem.objective, ExemplarClustering)
        and evaluation is not None
        and not problem.objective.row_weights
    ):
        start = last.thresholds if isinstance(last, _Thresholds) else None
        return _relax_exemplar(problem, problem.objective, picks, pool, evaluation, pack, start)
    lengths = {len(picks.rows) * eighths // 8 for eighths in range(9)} | {2**power for power in range(7)}
    cheap = [
        n for n in lengths if n <= len(picks.rows) and count * problem.objective.gain_cost(n) <= _PRICING
    ]
    bounds = []
    for length in sorted(cheap) or [0]:
        prefix = picks.first(length)
        prices = _Online(0, 0, prefix.rows).prices(problem, pool, evaluation)
        bounds.append(_Online(prefix.value, prefix.value + float(pack(prices) @ prices), prefix.rows))
    return min(bounds, key=lambda bound: bound.estimate)


@dataclass(frozen=True)
class _Online(Relaxation):
    """By diminishing returns, f(T) ≤ f(S) + the sum of the gains of T's rows beside S."""

    prefix: Rows

    def prices(self, problem: Problem, rows: Rows, evaluation: Rows | None) -> Floats:
        given, prices = problem.given(self.prefix), np.zeros(len(rows))
        for tile in tiles(len(rows), 2048 if evaluation is not None else 1 << 17):
            new = np.arange(tile.stop - tile.start)
            if given.kept is not None:
                new = new[~np.isin(rows[tile][KEY].to_numpy(), given.kept[KEY].to_numpy())]
            prices[tile][new] = given.oracle(rows[tile], evaluation).gains(new)
        return prices * (1 + 100 * _ROUNDING)


@dataclass(frozen=True)
class _ItemPrices(Relaxation):
    """For any λ between 0 and the weights w: f(T) ≤ Σ (w − λ) + Σ over sets in T of their items' λ."""

    items: pa.Array
    values: Floats  # λ of these items; for all others it is w

    def prices(self, problem: Problem, rows: Rows, evaluation: Rows | None) -> Floats:
        import pyarrow.compute as pc

        assert isinstance(problem.objective, Coverage)
        oracle = problem.objective.bind(rows)
        known = pc.index_in(oracle.items, self.items).fill_null(-1).to_numpy()
        return np.asarray(
            oracle.members @ np.where(known >= 0, np.append(self.values, 0)[known], oracle.weights)
        )


def _relax_coverage(
    problem: Problem, objective: Coverage, picks: Picks, pool: Rows, pack: Pack
) -> Relaxation:
    held = problem.after_kept(picks.rows)
    oracle = objective.bind(concat([held, pool]))
    members = oracle.members[len(held) :].astype(np.float64)
    weights = oracle.weights * (oracle.holding(range(len(held) - len(picks.rows))).covers == 0)

    def bound(values: Floats) -> tuple[float, Floats]:
        prices = members @ values
        shares = pack(prices)
        chosen = np.flatnonzero(shares)
        return float((weights - values).sum() + shares @ prices), shares[chosen] @ members[chosen] - 1

    start = weights * (oracle.holding(range(len(held))).covers == 0)
    steps = int(np.clip(3e7 / (members.nnz + len(weights) + 1), 30, 150))
    values, estimate = _descend(bound, start, weights, picks.value, steps)
    lower = values < oracle.weights
    return _ItemPrices(float((weights - values).sum()), estimate, oracle.items.filter(lower), values[lower])


@dataclass(frozen=True)
class _Thresholds(Relaxation):
    """For any cost μ of each row: the loss of T ≥ mean μ − Σ over e in T of mean max(0, μ − l(e, ·))."""

    thresholds: Floats

    def prices(self, problem: Problem, rows: Rows, evaluation: Rows | None) -> Floats:
        assert isinstance(problem.objective, ExemplarClustering) and evaluation is not None
        prices = np.zeros(len(rows))
        for across in tiles(len(rows), 4096):
            for down in [slice(None)] if problem.objective.serves_columns else tiles(len(evaluation), 8192):
                matrix = problem.objective.bind(rows[across], evaluation[down]).matrix
                prices[across] += matrix.savings(self.thresholds[down])
        return np.asarray(prices / len(self.thresholds) + _ROUNDING * self.thresholds.mean())


def _relax_exemplar(
    problem: Problem,
    objective: ExemplarClustering,
    picks: Picks,
    pool: Rows,
    evaluation: Rows,
    pack: Pack,
    start: Floats | None,
) -> Relaxation:
    oracle = objective.bind(pool, evaluation)
    count, cap = len(oracle.phantom), oracle.phantom if objective.phantom == "origin" else np.inf
    ceiling, served = (
        np.minimum(cap, objective.review(problem.after_kept(rows), evaluation).costs)  # type: ignore[arg-type]
        for rows in (picks.rows[:0], picks.rows)
    )

    def bound(thresholds: Floats) -> tuple[float, Floats]:
        prices = oracle.matrix.savings(thresholds) / count
        shares = pack(prices)
        chosen, everyone = np.flatnonzero(shares), np.arange(count)
        claims = [
            (oracle.matrix.part(everyone[tile], chosen) < thresholds[tile, None]) @ shares[chosen]
            for tile in tiles(count, (1 << 20) // max(1, len(chosen)))
        ]
        return float((ceiling - thresholds).mean() + shares @ prices), (np.concatenate(claims) - 1) / count

    thresholds, estimate = _descend(bound, served if start is None else start, ceiling, picks.value, 40)
    constant = (ceiling - thresholds).mean() + 10 * _ROUNDING * thresholds.mean()
    return _Thresholds(float(constant), estimate, thresholds)


def _descend(
    bound: Callable[[Floats], tuple[float, Floats]], point: Floats, ceiling: Floats, value: float, steps: int
) -> tuple[Floats, float]:
    """Polyak's subgradient steps within [0, ceiling], aimed at a `value` that the bound cannot go below."""
    best, least, pace, stalled = point, np.inf, 1.0, 0
    for _ in range(steps):
        height, slope = bound(point)
        best, least, stalled = (point, height, 0) if height < least else (best, least, stalled + 1)
        if stalled == 4:
            pace, stalled = pace / 2, 0
        slope = np.where(((point <= 0) & (slope > 0)) | ((point >= ceiling) & (slope < 0)), 0, slope)
        if height <= value or not slope.any():
            break
        point = np.clip(point - pace * (height - value) / (slope @ slope) * slope, 0, ceiling)
    return best, float(least)
