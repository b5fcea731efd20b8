"""The loss of a random subset, estimated on a sample of the rows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.data.rows import WEIGHT, Floats, Ints, Rows, take
from beam_greedi.jobs.job import Job
from beam_greedi.passes.assign import clustering
from beam_greedi.passes.strata import part_of

_QUERIES = 4096  # sampled rows whose costs are measured
_PARTS = np.array([0.005, 0.02, 0.05, 0.12, 0.25, 0.5, 1])  # of a subset, for the report's curve
_DRAWS = 16  # small subsets differ much from one another, so several are drawn
_ROWS_PER_DRAWN = 16  # a subset is drawn from at least so many times its rows


@dataclass(frozen=True)
class Chance:
    """The sampled rows' costs under each random subset's rows in some shards. They add up in any order."""

    sizes: Ints  # of the subsets' first parts, up to the whole
    costs: Floats  # by size, subset and row
    weights: Floats
    unserved: float = np.inf  # the cost of a row whose class has no pick. Such rows are left out

    def __add__(self, other: "Chance") -> "Chance":
        return replace(self, costs=np.minimum(self.costs, other.costs))

    @property
    def losses(self) -> Floats:
        served = self.costs < self.unserved
        totals = (np.where(served, self.costs, 0) @ self.weights).sum(axis=1)
        return np.asarray(totals / np.maximum((served @ self.weights).sum(axis=1), 1e-300))

    @property
    def loss(self) -> float:
        return float(self.losses[-1])


def chance_in(job: Job, size: int, number: int, rows: Rows, sample: Rows) -> Chance | None:
    """One shard's part in subsets of `size` rows. They join the kept rows.

    Of the constraint, they heed only which rows are eligible, and the classes' shares.
    """
    problem, plan, term = job.problem, job.plan, clustering(job.problem)
    shards = plan.shards
    if not problem.selective:  # shards are random, so the first few will do
        shards = min(shards, math.ceil(shards * size * _ROWS_PER_DRAWN / plan.rows))
    if number >= shards:
        return None
    rows, kept = problem.candidates(rows), len(problem.kept_from(inside=True) or ())
    sizes = np.unique(np.ceil(size * _PARTS).astype(np.int64))
    shares = sizes // shards + (number < sizes % shards)
    ends = np.where(sizes < plan.rows - kept, np.minimum(len(rows), shares), len(rows))
    if not ends[-1]:
        return None
    queries = part_of(sample, _QUERIES if size <= 8 * _QUERIES else _QUERIES // 2)
    random = np.random.default_rng([problem.seed % 2**64, number])
    odds = per.rates(rows) if (per := problem.constraint.class_shares) else None
    odds = None if odds is None else (odds + 1e-12) / (odds + 1e-12).sum()
    draws = [
        random.choice(len(rows), ends[-1], False, odds) for _ in range(min(_DRAWS, math.ceil(256 / size)))
    ]
    costs = np.stack([term.costs_under_first(take(rows, draw), queries, ends) for draw in draws], axis=1)
    if problem.kept is not None and number == 0:
        costs = np.minimum(costs, problem.nearest_kept(queries)[1])
    weights = queries[WEIGHT].to_numpy() if WEIGHT in queries.schema.names else np.ones(costs.shape[2])
    own = term.weights_of(queries)
    unserved = term.parameters()["phantom_cost"] if per else np.inf
    return Chance(sizes, costs.clip(0), weights if own is None else weights * own, unserved)
