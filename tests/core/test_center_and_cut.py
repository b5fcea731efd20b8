"""k-center and the graph cut on vectors, against their formulas on all pairs."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_greedi import Cardinality, GraphCut, InputError, KCenter, Quota, Score, maximize

RANDOM = np.random.default_rng(0)
X, SCORES = RANDOM.normal(size=(1500, 5)) + 0.5, RANDOM.random(1500)


@pytest.mark.parametrize("seed", range(5))
def test_the_worst_row_is_within_twice_the_best_possible(seed):
    points = np.random.default_rng(seed).standard_cauchy((14, 2))
    found, costs = maximize(points, KCenter(metric="euclidean"), 3, refine=True), cdist(points, points)
    best = min(costs[list(picks)].min(axis=0).max() for picks in itertools.combinations(range(14), 3))
    worst = np.minimum.accumulate(costs[found.ranking]).max(axis=1)
    assert found.loss == pytest.approx(worst[-1]) and found.loss <= 2 * best * (1 + 1e-9)
    assert found.gains[1:] == pytest.approx(-np.diff(worst), 1e-4) and found.guarantee is None


def test_each_center_is_the_farthest_row_that_fits():
    data = {"x": X, "side": X[:, 0] > 0}
    picks = maximize(data, KCenter("x"), Cardinality(80) & Quota("side", {True: 0}), keep=[0]).ranking
    paid = np.minimum.accumulate(cdist(X[[0, *picks]], X, "sqeuclidean"))[:-1] * ~data["side"]
    assert picks.tolist() == paid.argmax(axis=1).tolist()
    with pytest.raises(InputError, match="cannot be scaled, or added"):
        KCenter() + Score("s")


def similarities(points, neighbours):
    cosines = 1 - cdist(points, points, "cosine") - 9 * np.eye(len(points))
    near = cosines >= np.sort(cosines, axis=1)[:, [-neighbours]]
    return cosines.clip(0) * (near | near.T)


@pytest.mark.parametrize(
    ("coverage", "redundancy", "score", "neighbours"), [(1, 0.5, 0, 10), (0, 0.1, 1, 10), (1, 1, 0, 299)]
)
def test_the_cut_is_plain_greedy(coverage, redundancy, score, neighbours):
    objective = GraphCut(
        "x", coverage=coverage, redundancy=redundancy, neighbours=neighbours
    ) + score * Score("s")
    found, s = (
        maximize({"x": X[:300], "s": SCORES[:300]}, objective, 60, keep=[4]),
        similarities(X[:300], neighbours),
    )
    picks, gains = [4], []
    for _ in range(60):
        each = coverage * s.sum(axis=0) - 2 * redundancy * s[picks].sum(axis=0) + score * SCORES[:300]
        each[picks] = -np.inf
        picks, gains = [*picks, each.argmax()], [*gains, each.max()]
    assert found.ranking.tolist() == picks[1:] and found.gains == pytest.approx(gains, 1e-4)
    assert found.exact and (found.guarantee is not None) == (coverage >= 2 * redundancy)


@pytest.mark.parametrize("exact", [None, True])
def test_the_cut_through_cells(exact, small_workers):
    found, s = maximize(X, GraphCut(), 200, refine=True, exact=exact), similarities(X, 10)
    picks = found.ranking
    assert found.exact == bool(exact)
    assert found.value == pytest.approx(
        s[picks].sum() - s[np.ix_(picks, picks)].sum() / 2, 1e-5 if exact else 0.01
    )
