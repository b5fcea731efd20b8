"""Stopping at a share of the whole value, and kept rows that are not in the data."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_greedi import (
    Cardinality,
    Coverage,
    ExemplarClustering,
    FeatureBased,
    MinDistance,
    Per,
    Radius,
    Until,
    maximize,
)
from beam_greedi.pipelines.estimator import SubsetSelector

RANDOM = np.random.default_rng(0)
X, OLD = RANDOM.normal(size=(1500, 3)), RANDOM.normal(size=(40, 3)) + 1
MEMBERS = RANDOM.random((200, 90)) < 0.04


@pytest.mark.parametrize("share", [0.6, 1])
@pytest.mark.parametrize("keep", [[], [1, 2]])
def test_the_last_pick_reaches_the_share(share, keep):
    values = {
        Coverage(): lambda rows: MEMBERS[rows].any(axis=0).sum(),
        FeatureBased(): lambda rows: np.sqrt(MEMBERS[rows].sum(axis=0)).sum(),
    }
    for objective, value in values.items():
        found = maximize(MEMBERS, objective, Until(share), keep=keep)
        goal = value(keep) + share * (value(slice(None)) - value(keep)) - 1e-6
        assert value([*keep, *found.ranking[:-1]]) < goal <= value([*keep, *found.ranking])
        assert found.stop_reason == f"{share:.0%} of the whole value is reached"
    assert maximize(MEMBERS, Coverage(), Until(share) & Cardinality(3)).stop_reason == "k reached"


@pytest.mark.parametrize("how", [{}, {"plan": "nearby"}, {"plan": "nearby", "exact": False}], ids=str)
def test_exemplars_stop_at_a_share_of_the_first_picks_loss(how, small_workers):
    found = maximize(X[:700], ExemplarClustering(), Until("95%"), **how)
    losses = np.minimum.accumulate(cdist(X[found.ranking], X[:700], "sqeuclidean")).mean(axis=1)
    assert losses[-1] <= 0.05 * losses[0] < losses[-2 if found.exact else -len(losses) // 10]
    assert found.loss == pytest.approx(losses[-1], 0.02) and "95%" in found.stop_reason


@pytest.mark.parametrize("how", [{}, {"plan": "nearby", "refine": True, "exact": False}], ids=str)
def test_kept_rows_from_outside_serve_but_are_not_served(how, small_workers):
    found = maximize(X, ExemplarClustering(), 60, keep=OLD, **how)
    loss = cdist(np.concatenate([OLD, X[found.ranking]]), X, "sqeuclidean").min(axis=0).mean()
    best = maximize(np.concatenate([OLD, X]), ExemplarClustering(), 60, keep=range(40), target=X).loss
    assert loss == pytest.approx(found.loss, 0.01) and loss <= 1.03 * best

    data, old = {"x": X, "y": np.arange(1500) % 2}, {"x": OLD, "y": np.arange(40) % 3}
    picks = maximize(data, ExemplarClustering("x"), Cardinality(30) & Per("y"), keep=old, **how).ranking
    assert np.bincount(picks % 2).tolist() == [15, 15]


def test_distances_to_kept_rows_from_outside():
    for limit in MinDistance(0.3), Radius(0.3):
        picks = X[maximize(X, ExemplarClustering(), limit, keep=OLD).ranking]
        assert cdist(np.concatenate([OLD, picks]), X, "sqeuclidean").min(axis=0).max() <= 0.3
        assert isinstance(limit, Radius) or cdist(OLD, picks, "sqeuclidean").min() >= 0.3


def test_the_selector_on_beam():
    selector = SubsetSelector(None, until="50%", engine="beam").fit(X[:300], keep=OLD)
    costs = cdist(X[:300], np.concatenate([X[selector.ranking_], OLD]), "sqeuclidean")
    assert selector.labels_.tolist() == costs.argmin(axis=1).tolist()
    assert costs.min(axis=1).mean() <= 0.5 * costs[:, -40:].min(axis=1).mean()
