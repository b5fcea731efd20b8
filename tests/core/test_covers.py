"""Set covers and radii, against an integer program and all pairs in float64."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

from beam_greedi import (
    Cardinality,
    Coverage,
    ExemplarClustering,
    FeatureBased,
    InputError,
    KCenter,
    Knapsack,
    MinDistance,
    Quota,
    Radius,
    Until,
    maximize,
)
from beam_greedi.objectives import oracle

EUCLIDEAN = ExemplarClustering("x", metric="euclidean")
COSTS = ExemplarClustering(metric="precomputed")
RANDOM = np.random.default_rng(0)
SITES, HOMES = RANDOM.random((70, 2)), 1.3 * RANDOM.random((300, 2))


def fewest(members):
    """The optimum: how few of the rows cover every column that any does."""
    needs = LinearConstraint(members[:, members.any(axis=0)].T.astype(float), lb=1)
    return round(milp(np.ones(len(members)), constraints=needs, integrality=1, bounds=Bounds(0, 1)).fun)


def has_needless(members):
    alone = members[:, members.sum(axis=0) == 1]
    return not alone.any(axis=1).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_small_set_cover_is_optimal(seed):
    members = np.random.default_rng(seed).random((90, 70)) < 0.06
    plain, refined = (maximize(members, Coverage(), Until(1), refine=each).ranking for each in (False, True))
    for picks in plain, refined:
        assert (members[picks].any(axis=0) == members.any(axis=0)).all() and not has_needless(members[picks])
    assert len(refined) == fewest(members) < len(plain)


def test_a_set_cover_needs_no_pick_for_kept_or_weightless_items():
    members = np.random.default_rng(0).random((90, 70)) < 0.06
    objective = Coverage(weights=dict.fromkeys(range(20), 0))
    picks = maximize(members, objective, Until(1), keep=[0, 1], refine=True).ranking
    left = members[:, 20:][:, ~members[:2, 20:].any(axis=0)]
    assert (left[picks].any(axis=0) == left.any(axis=0)).all() and len(picks) == fewest(left)


def test_swaps_reach_a_cover_within_a_k_that_greedy_exceeds():
    points = np.random.default_rng(1).random((150, 2))
    within = cdist(points, points) <= 0.17
    limits = Radius(0.17) & Cardinality(fewest(within))
    assert not within[maximize({"x": points}, EUCLIDEAN, limits).ranking].any(axis=0).all()
    found = maximize({"x": points}, EUCLIDEAN, limits, refine=True)
    assert within[found.ranking].any(axis=0).all() and "every row" in found.stop_reason


@pytest.mark.parametrize("form", ["target", "table", "table with gaps"])
@pytest.mark.parametrize("keep", [[], [3, 4]])
def test_as_few_sites_as_reach_every_customer(form, keep, resize):
    resize(shard_bytes=1000)
    costs = cdist(SITES, HOMES)
    within = costs <= 0.2
    if form == "target":
        found = maximize({"x": SITES}, EUCLIDEAN, Radius(0.2), target={"x": HOMES}, keep=keep, refine=True)
    elif form == "table":
        found = maximize(costs, COSTS, Radius(0.2), keep=keep, refine=True)
    else:  # no radius is wide enough for an infinite cost
        found = maximize(np.where(within, costs, np.inf), COSTS, Radius(1e300), keep=keep, refine=True)
    held = [*keep, *found.ranking]
    assert (within[held].any(axis=0) == within.any(axis=0)).all()
    assert len(found.ranking) == fewest(within[:, ~within[keep].any(axis=0)])
    assert form == "table with gaps" or found.loss == pytest.approx(costs[held].min(axis=0).mean())


def test_a_row_serves_its_line_of_a_square_table_or_of_an_own_metric(small_workers):
    """Only the last row reaches all others, though every row reaches the first."""
    heights = np.arange(1200.0)[:, None]

    def climb(exemplars, rows):
        return np.maximum(rows.T - exemplars, 0)

    table = climb(heights[:40], heights[:40])
    table[20, 0] = 0.5  # lest it look like half of a symmetric table
    assert maximize(table, COSTS, Radius(0)).ranking.tolist() == [39]
    picks = maximize(heights, ExemplarClustering(metric=climb), Radius(0), exact=True).ranking
    assert 1199 in picks
    with pytest.raises(InputError, match=r"a least distance needs .* a metric between them"):
        maximize(table, COSTS, MinDistance(1) & Cardinality(3))


def test_the_weights_of_customers_decide_under_a_k():
    people = RANDOM.zipf(1.5, 300).clip(1, 1000)
    objective = ExemplarClustering("x", metric="euclidean", row_weights="n")
    sites, homes = {"x": SITES, "n": np.ones(70)}, {"x": HOMES, "n": people}
    (pick,) = maximize(sites, objective, Radius(0.2) & Cardinality(1), target=homes).ranking
    reached = (cdist(SITES, HOMES) <= 0.2) @ people
    assert reached[pick] == reached.max()


@pytest.mark.parametrize("refine", [False, True])
def test_a_radius_that_stops_short_says_whether_a_row_fits(refine):
    side = (HOMES[:, 0] > 0.6).astype(int)
    data, within = {"x": HOMES, "side": side, "price": 1 + side}, cdist(HOMES, HOMES) <= 0.2
    barred = maximize(data, EUCLIDEAN, Radius(0.2) & Quota("side", {1: 0}), refine=refine)
    assert barred.stop_reason == "the solver found no further row that fits and covers more"
    assert (within[barred.ranking].any(axis=0) == within[side == 0].any(axis=0)).all()
    spent = maximize(data, EUCLIDEAN, Radius(0.2) & Knapsack("price", 6.5), refine=refine)
    assert spent.stop_reason == "no further row fits the constraints"
    assert data["price"][spent.ranking].sum() == 6 and not has_needless(within[spent.ranking])


@pytest.mark.slow
@pytest.mark.parametrize("keep", [pytest.param([], marks=pytest.mark.slow), [0]])
def test_rows_without_a_close_pick_count_at_their_nearest(keep, resize):
    resize(shard_bytes=300)
    for limits, reach in (MinDistance(0.1, {"x": HOMES[:25]}), 0.1), (Radius(0.05) & Cardinality(20), 0.05):
        found = maximize({"x": HOMES}, EUCLIDEAN, limits, keep=keep, exact=False)
        nearest = cdist(HOMES[[*keep, *found.ranking]], HOMES).min(axis=0)
        assert nearest.max() > 1.2 * reach and not found.exact
        assert nearest.mean() - 1e-9 <= found.loss <= 1.15 * nearest.mean()


@pytest.mark.parametrize("picks_bytes", [1 << 20, 100])
def test_an_exact_loss_of_near_copies_at_any_size(picks_bytes, resize):
    resize(picks_bytes=picks_bytes, shard_bytes=1000)
    found = maximize({"x": HOMES}, EUCLIDEAN, MinDistance(0.1, {"x": HOMES[:5]}), exact=True)
    assert found.loss == pytest.approx(cdist(HOMES[found.ranking], HOMES).min(axis=0).mean())
    assert found.exact == (picks_bytes > 100)


@pytest.mark.parametrize("objective", [FeatureBased(), ExemplarClustering()], ids=lambda each: each.name)
def test_greedy_stops_at_the_share(objective, monkeypatch):
    sizes, add = [], oracle.Oracle.add
    monkeypatch.setattr(
        oracle.Oracle, "add", lambda self, row: sizes.append(len(self.picks)) or add(self, row)
    )
    found = maximize(HOMES, objective, Until("60%"))
    assert "60%" in found.stop_reason and max(sizes) <= len(found.ranking) < 150


def test_k_center_has_no_stopping_rule():
    with pytest.raises(InputError, match="not k-center"):
        maximize(HOMES, KCenter(), Until("50%"))


def test_standard_scaling_counts_only_the_targets_weights():
    people = RANDOM.integers(1, 9, 300)
    objective = ExemplarClustering("x", normalize="standard", row_weights="n")
    found = maximize({"x": SITES, "n": np.arange(70) ** 3}, objective, 5, target={"x": HOMES, "n": people})
    scale = np.concatenate([SITES, np.repeat(HOMES, people, axis=0)]).std(axis=0)
    costs = cdist(SITES[found.ranking] / scale, HOMES / scale, "sqeuclidean").min(axis=0)
    assert found.loss == pytest.approx(np.average(costs, weights=people))
