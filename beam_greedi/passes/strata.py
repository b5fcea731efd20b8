"""An evaluation sample that does not miss the rare rows which hold much of the loss.

A rough solution sorts the rows by cost. The ordinary ones are sampled uniformly. The outliers fall into strata,
one for each factor of 4, and each stratum is sampled on its own, so that a small one is there in full.
Every row of the result is weighted by how many it stands for.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.rows import KEY, PRIVATE, WEIGHT, Floats, Ints, Rows, as_array, concat, take
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Problem
from beam_greedi.solvers import Greedy

_OUTLIER = f"{PRIVATE}outlier"
_MOST_CENTRES = 256
_MOST_OUTLIERS = 2048


def weighable(objective: Objective) -> ExemplarClustering | None:
    """The term whose costs tell the outliers, provided that every term which reads a sample heeds weights."""
    terms = [term for term in objective.parts if term.decomposable]
    heeding = [term for term in terms if isinstance(term, ExemplarClustering) and not term.serves_columns]
    return heeding[0] if objective.submodular and heeding and len(heeding) == len(terms) else None


@dataclass(frozen=True)
class Outliers:
    """How many rows of some shards each stratum has, and those of the lowest keys. They add up in any order."""

    rows: Rows
    strata: Ints
    counts: Counter[int]
    limit: int

    def __add__(self, other: "Outliers") -> "Outliers":
        strata = np.concatenate([self.strata, other.strata])
        return _trimmed(concat([self.rows, other.rows]), strata, self.counts + other.counts, self.limit)


def _trimmed(rows: Rows, strata: Ints, counts: Counter[int], limit: int) -> Outliers:
    """Every stratum keeps the same number of rows, or all that it has. More rows never raise that number."""
    sizes = np.array(list(counts.values()), np.int64)
    fits = np.minimum.outer(sizes, np.arange(1, limit + 1)).sum(axis=0) <= limit
    each = max(1, int(fits.sum()))
    order = np.lexsort((rows[KEY].to_numpy(), strata))
    order = order[np.arange(len(order)) - np.searchsorted(strata[order], strata[order]) < each]
    return Outliers(take(rows, order), strata[order], counts, limit)


@dataclass(frozen=True)
class RoughSolution:
    """A row that these `centres` serve at a cost above the `bar` is an outlier."""

    objective: ExemplarClustering
    centres: Rows
    bar: float
    limit: int  # of outliers in the sample

    @classmethod
    def of(cls, objective: ExemplarClustering, sample: Rows, k: int) -> "RoughSolution":
        k = min(k, _MOST_CENTRES)
        size = min(max(1024, 8 * k), len(sample) // 2)
        centres = Problem(objective, Cardinality(k), Greedy()).solve(sample[:size]).rows
        review = objective.review(centres, sample[size : 2 * size])
        assert review.costs is not None and review.nearest is not None
        bar = 4 * float(np.quantile(review.costs, 0.9))
        if objective.across_classes is not objective:  # so is a row whose class has no centre
            bar = min(bar, 0.99 * objective.parameters()["phantom_cost"])
        # A centre that is near none of the other rows is an outlier itself.
        useful = np.unique(review.nearest[review.costs <= bar].clip(0))
        return cls(objective, take(centres, useful), bar, min(_MOST_OUTLIERS, len(sample) // 8))

    def _burdens(self, rows: Rows) -> Floats:
        """Each row's cost. One of over four times the mean weight is an outlier however well it is served."""
        costs = self.objective.least_costs(self.centres, rows, self.bar)
        weights = self.objective.weights_of(rows)
        return costs if weights is None else np.where(costs > self.bar, costs, self.bar / 4) * weights

    def outliers(self, rows: Rows) -> Outliers:
        costs = self._burdens(rows)
        found = np.flatnonzero(costs > self.bar)
        strata = np.frexp(costs[found])[1] // 2
        return _trimmed(take(rows, found), strata, Counter(strata.tolist()), self.limit)

    def weighted(self, sample: Rows, outliers: Outliers, count: int) -> Rows:
        """The uniform `sample` of `count` rows, with the outliers of them all in place of its own. It is no larger."""
        if not len(outliers.rows):
            return sample
        ordinary = self._burdens(sample) <= self.bar
        rest = take(sample, np.flatnonzero(ordinary)[: len(sample) - len(outliers.rows)])
        kept = Counter(outliers.strata.tolist())
        weights = np.array([outliers.counts[stratum] / kept[stratum] for stratum in outliers.strata.tolist()])
        each = (count - outliers.counts.total()) / max(len(rest), 1)
        return concat([_marked(rest, np.full(len(rest), each), False), _marked(outliers.rows, weights, True)])


def _marked(rows: Rows, weights: Floats, outliers: bool) -> Rows:
    marks = as_array(np.full(len(rows), outliers, np.int8))
    return rows.append_column(WEIGHT, as_array(weights)).append_column(_OUTLIER, marks)


def part_of(sample: Rows, size: int, random: np.random.Generator | None = None) -> Rows:
    """A smaller sample that keeps the outliers: a run of the ordinary rows, at random or from the first."""
    size, rare = min(size, len(sample)), 0
    if _OUTLIER in sample.schema.names:
        rare = int(sample[_OUTLIER].to_numpy().sum())
    ordinary, length = len(sample) - rare, max(size - rare, size // 2)
    run = sample.slice(random.integers(ordinary - length + 1) if random else 0, length)
    if not rare:
        return run
    return concat([_reweighted(run, run[WEIGHT].to_numpy() * (ordinary / length)), sample[ordinary:]])


def with_rows(sample: Rows, rows: Rows, count: int) -> Rows:
    """A sample of `count` rows, and those of these rows that it lacks, each standing for itself."""
    if WEIGHT not in sample.schema.names:
        sample = _marked(sample, np.full(len(sample), count / len(sample)), False)
    new = take(rows, np.flatnonzero(~np.isin(rows[KEY].to_numpy(), sample[KEY].to_numpy())))
    return concat([sample, _marked(new, np.ones(len(new)), True)])


def overlooks(objective: ExemplarClustering, picks: Rows, sample: Rows, rows: Rows, count: int) -> bool:
    """Whether one of these rows, which a sample of `count` rows lacks, costs enough to deserve a pick of its own."""
    usual = np.sort(objective.least_costs(picks, sample[:1024]))
    # What a pick typically saves is a fraction of its cluster's loss.
    bar = usual[: len(usual) - len(usual) // 100].mean() * max(8, count / len(picks) / 16)
    unseen = ~np.isin(rows[KEY].to_numpy(), sample[KEY].to_numpy())
    return bool((unseen & (objective.least_costs(picks, rows, bar) > bar)).any())


def _reweighted(rows: Rows, weights: Floats) -> Rows:
    return rows.set_column(rows.schema.get_field_index(WEIGHT), WEIGHT, as_array(weights))
