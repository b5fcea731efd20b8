"""The loss of a random subset, estimated on a sample of the rows."""

import math
from dataclasses import dataclass

import numpy as np

from beam_greedi.passes.assign import clustering
from beam_greedi.plans.job import Job
from beam_greedi.plans.strata import part_of
from beam_greedi.rows import WEIGHT, Floats, Rows, take

_PROBES = 4096
_DRAWS = 16  # small subsets differ much from one another, so several are drawn


@dataclass(frozen=True)
class Chance:
    """The sampled rows' costs under each random subset's rows in some shards. They add up in any order."""

    costs: Floats
    weights: Floats | None

    def __add__(self, other: "Chance") -> "Chance":
        return Chance(np.minimum(self.costs, other.costs), self.weights)

    @property
    def loss(self) -> float:
        return float(np.average(self.costs.mean(axis=0), weights=self.weights))


def chance_in(job: Job, size: int, number: int, rows: Rows, sample: Rows) -> Chance | None:
    """One shard's part in subsets of `size` rows. They heed no constraint, and join the kept rows."""
    problem, plan, term = job.problem, job.plan, clustering(job.problem)
    rows, kept = problem.without_kept(rows), 0 if problem.kept is None else len(problem.kept)
    share = size // plan.shards + (number < size % plan.shards)
    count = min(len(rows), share) if size < plan.rows - kept else len(rows)
    if not count:
        return None
    probes, random = part_of(sample, _PROBES), np.random.default_rng([problem.seed % 2**64, number])
    draws = range(min(_DRAWS, math.ceil(256 / size)))
    costs = np.array(
        [term.least_costs(take(rows, random.choice(len(rows), count, False)), probes) for _ in draws]
    )
    if problem.kept is not None and number == 0:
        costs = np.minimum(costs, term.least_costs(problem.kept, probes))
    weighted = WEIGHT in probes.schema.names
    return Chance(costs.clip(0), probes[WEIGHT].to_numpy() if weighted else None)
