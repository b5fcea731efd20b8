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
    if not size:
        return None
    problem, term = job.problem, clustering(job.problem)
    sizes = np.unique(np.ceil(size * _PARTS).astype(np.int64))
    draws = min(_DRAWS, math.ceil(256 / size))
    if job.plan.consecutive_shards:
        ends = [_ends_in_any_shard(job, sizes, number, len(rows), draw) for draw in range(draws)]
    else:
        shards = job.plan.shards
        if not problem.selective:  # shards are random, so the first few will do
            shards = min(shards, math.ceil(shards * size * _ROWS_PER_DRAWN / job.plan.rows))
        if number >= shards:
            return None
        rows = problem.candidates(rows)
        ends = [_ends_in_random_shard(job, sizes, number, len(rows), shards)] * draws
    if not any(own[-1] for own in ends):
        return None

    queries = part_of(sample, _QUERIES if size <= 8 * _QUERIES else _QUERIES // 2)
    random = np.random.default_rng([problem.seed % 2**64, number])
    odds = per.rates(rows) if (per := problem.constraint.class_shares) else None
    odds = None if odds is None else (odds + 1e-12) / (odds + 1e-12).sum()

    def costs_of_draw(own: Ints) -> Floats:
        if not own[-1]:
            return np.full((len(sizes), len(queries)), np.inf)
        return term.costs_under_first(
            take(rows, random.choice(len(rows), own[-1], False, odds)), queries, own
        )

    costs = np.stack([costs_of_draw(own) for own in ends], axis=1)
    if problem.kept is not None and number == 0:
        costs = np.minimum(costs, problem.nearest_kept(queries)[1])
    weights = queries[WEIGHT].to_numpy() if WEIGHT in queries.schema.names else np.ones(costs.shape[2])
    own = term.weights_of(queries)
    unserved = term.parameters()["phantom_cost"] if per else np.inf
    return Chance(sizes, costs.clip(0), weights if own is None else weights * own, unserved)


def _ends_in_random_shard(job: Job, sizes: Ints, number: int, count: int, shards: int) -> Ints:
    """How many of its `count` rows a shard adds to a subset of each size, if so many `shards` take equal parts."""
    kept = len(job.problem.kept_from(inside=True) or ())
    shares = sizes // shards + (number < sizes % shards)
    return np.where(sizes < job.plan.rows - kept, np.minimum(count, shares), count)


def _ends_in_any_shard(job: Job, sizes: Ints, number: int, count: int, draw: int) -> Ints:
    """The same where the shards may differ in their kind of rows. Equal parts would then do better than chance."""
    random, shards = np.random.default_rng([job.problem.seed % 2**64, job.plan.shards, draw]), job.plan.shards
    added = random.multinomial(np.diff(sizes, prepend=0), np.full(shards, 1 / shards))
    return np.minimum(count, np.cumsum(added[:, number]))
