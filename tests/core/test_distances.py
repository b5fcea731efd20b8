"""Least distances and radii, against all pairs in float64."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from beam_greedi import (
    DPP,
    Cardinality,
    ExemplarClustering,
    InputError,
    MinDistance,
    Quota,
    Radius,
    Score,
    maximize,
)

EUCLIDEAN = ExemplarClustering("x", metric="euclidean")


@pytest.fixture(params=["all pairs", "cells"])
def search(request, resize, small_workers):
    """With short lists and few pivots, as at a large size."""
    resize(near_copy_pivots=16, near_copy_neighbours=2, radius_pivots=16, radius_neighbours=24)
    resize(all_pairs_work=np.inf if request.param == "all pairs" else 0)


def near_copies(seed=0, groups=500):
    random = np.random.default_rng(seed)
    group = random.permutation(np.repeat(np.arange(groups), random.zipf(1.8, groups).clip(1, 150)))
    noise = 0.002 * random.normal(size=(len(group), 6)) * (random.random((len(group), 1)) < 0.7)
    points = (3 * random.normal(size=(groups, 6)))[group] + noise
    return {"x": points.astype(np.float32), "score": random.random(len(group)), "label": group % 3}, group


def least_between(points, picks):
    return (cdist(points[picks], points[picks]) + np.diag([np.inf] * len(picks))).min()


def test_the_best_of_each_group_of_near_copies_is_kept(search):
    data, group = near_copies()
    found = maximize(data, EUCLIDEAN + Score("score"), MinDistance(0.05))
    best = [np.flatnonzero(group == each)[data["score"][group == each].argmax()] for each in range(500)]
    assert sorted(found.ranking) == sorted(best)
    assert found.loss == pytest.approx(cdist(data["x"], data["x"][best]).min(axis=1).mean(), 1e-3)


@pytest.mark.parametrize("distance", [1.5, 4])
def test_picks_go_on_until_no_row_can_join(search, distance):
    points = 3 * np.random.default_rng(0).normal(size=(2000, 3))
    avoid, keep = points[:9] + 0.1, [20, 21, 22]
    found = maximize({"x": points}, EUCLIDEAN, MinDistance(distance, {"x": avoid}), keep=keep)
    others = np.concatenate([avoid, points[keep]])
    assert min(least_between(points, found.ranking), cdist(points[found.ranking], others).min()) >= distance
    assert cdist(points, np.concatenate([points[found.ranking], others])).min(axis=1).max() < distance


def test_a_pair_at_the_very_distance():
    grid = {"x": np.arange(50, dtype=np.float32)[:, None] * [3, 4] + 1000}
    assert len(maximize(grid, EUCLIDEAN, MinDistance(5)).ranking) == 50
    assert 17 <= len(maximize(grid, EUCLIDEAN, Radius(5)).ranking) <= 20
    assert len(maximize(grid, EUCLIDEAN, Radius(4.999)).ranking) == 50


@pytest.mark.parametrize("how", [{"refine": True}, {"plan": "nearby", "refine": True}], ids=str)
def test_a_least_distance_beside_other_limits(how, small_workers):
    data, _ = near_copies()
    points, avoid = data["x"], data["x"][:40]
    limits = Cardinality(90) & Quota("label", {0: 10}) & MinDistance(3.5, {"x": avoid})
    picks = maximize(data, EUCLIDEAN + 0.01 * Score("score"), limits, keep=[50], **how).ranking
    assert len(picks) == 90 and (data["label"][picks] == 0).sum() <= 10
    assert min(least_between(points, [*picks, 50]), cdist(points[picks], avoid).min()) >= 3.5


def test_other_objectives_and_forms():
    data, _ = near_copies(groups=60)
    picks = maximize(data, DPP("x") + 9 * Score("score"), Cardinality(12) & MinDistance(16)).ranking
    assert len(picks) == 12 and least_between(data["x"], picks) >= 4
    assert (
        len(
            maximize(
                sparse.csr_array(data["x"]), ExemplarClustering(metric="cosine"), MinDistance(1e-4)
            ).ranking
        )
        == 60
    )
    sets = [list("abcdefghij"), list("abcdefghik"), list("xyz"), list("zyx")]
    assert len(maximize(sets, ExemplarClustering(metric="jaccard"), MinDistance(0.2)).ranking) == 2


@pytest.mark.parametrize("radius", [0, 0.5, 2, 6])
def test_every_row_is_within_the_radius(search, radius):
    points = np.repeat(3 * np.random.default_rng(0).normal(size=(1000, 3)), 2, axis=0)
    found, close = (
        maximize({"x": points}, EUCLIDEAN, Radius(radius), keep=[7]),
        cdist(points, points) <= radius,
    )
    assert close[[*found.ranking, 7]].any(axis=0).all()
    left, greedy = ~close[7], 0
    while left.any() and radius > 1:
        left, greedy = left & ~close[close[:, left].sum(axis=1).argmax()], greedy + 1
    assert len(found.ranking) <= (1.25 * greedy + 2 if greedy else 999)


def test_a_radius_under_limits():
    data, _ = near_copies(groups=80)
    found = maximize(data, EUCLIDEAN, Radius(0.05) & Cardinality(30) & Quota("label", {0: 2}))
    assert (len(found.ranking), found.stop_reason) == (30, "k reached")
    assert (data["label"][found.ranking] == 0).sum() <= 2 and least_between(data["x"], found.ranking) > 0.05
    with pytest.raises(InputError, match="a radius cannot go with other limits"):
        maximize(data, EUCLIDEAN, Radius(1) & MinDistance(1))
