"""The scikit-learn-style selector."""

import doctest
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from beam_greedi import FeatureBased, InputError, Quota
from beam_greedi.pipelines import SubsetSelector, estimator

X = np.random.default_rng(0).random((80, 5))
FORMS = [np.asarray, sparse.coo_matrix, lambda x: pd.DataFrame(x, index=range(80, 0, -1))]
ENGINES = [{"engine": "memory"}, {"engine": "beam"}, {"beam_args": ["--runner=FnApiRunner"]}]


def greedy(costs, k, picks=()):
    picks = list(picks)
    for _ in range(k):
        picks.append(int(np.argmin([costs[:, [*picks, row]].min(1).mean() for row in range(costs.shape[1])])))
    return picks[-k:]


def test_the_docstring_holds():
    assert doctest.testmod(estimator) == (0, 1)


@pytest.mark.parametrize(
    ("form", "engine"),
    [*((form, ENGINES[0]) for form in FORMS), (FORMS[1], ENGINES[2]), (FORMS[2], ENGINES[1])],
)
def test_it_picks_what_plain_greedy_does(form, engine):
    selector, costs, labels = (
        SubsetSelector(4, refine=False, **engine),
        cdist(X, X, "sqeuclidean"),
        np.arange(80),
    )
    subset, picked_labels = selector.fit_transform(form(X), labels)
    expected = greedy(costs, 4)
    assert selector.ranking_.tolist() == picked_labels.tolist() == expected
    assert np.array_equal(subset.toarray() if sparse.issparse(subset) else subset, X[expected])
    assert isinstance(subset, pd.DataFrame) == isinstance(form(X), pd.DataFrame)
    losses = np.minimum.accumulate(costs[:, expected], axis=1).mean(0)
    assert selector.gains_[1:] == pytest.approx(-np.diff(losses), abs=1e-5)
    assert selector.loss_ == pytest.approx(losses[-1], 1e-5)


@pytest.mark.parametrize("engine", ENGINES[:2])
def test_keep_and_target(engine):
    target = np.random.default_rng(1).random((30, 5))
    selector = SubsetSelector(2, refine=False, **engine).fit(X, keep=np.array([3, 9]), target=target)
    assert selector.ranking_.tolist() == greedy(cdist(target, X, "sqeuclidean"), 2, [3, 9])


def test_a_constraint_reads_a_frames_columns():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "group": np.arange(80) % 3})
    picked = SubsetSelector(None, constraint=Quota("group", 2)).fit_transform(frame)
    assert sorted(picked["group"]) == [0, 0, 1, 1, 2, 2]


def test_it_follows_scikit_learns_conventions():
    selector = SubsetSelector("5%", FeatureBased(), seed=3).fit(X)
    copy = clone(selector)
    assert copy.get_params() == selector.get_params() and len(selector.ranking_) == 4
    with pytest.raises(NotFittedError):
        copy.transform(X)
    assert make_pipeline(StandardScaler(), SubsetSelector().set_params(k=2)).fit_transform(X).shape == (2, 5)


def test_bad_arguments():
    with pytest.raises(InputError, match="80 rows that were fitted, not 5"):
        SubsetSelector(2).fit(X).transform(X[:5])
    with pytest.raises(InputError, match="did you mean 'beam'"):
        SubsetSelector(engine="bean").fit(X)
    with pytest.raises(InputError, match=r"row 80.*NaN"):
        SubsetSelector(engine="beam").fit(np.vstack([X, np.full(5, np.nan)]))


def test_staged_rows_are_read_in_order_and_removed(root, tiny_pieces):
    from beam_greedi.io import storage

    rows = np.random.default_rng(2).random((200, 5))
    selector = SubsetSelector(2, refine=False, beam_args=["--runner=FnApiRunner", f"--temp_location={root}"])
    assert selector.fit(rows).ranking_.tolist() == greedy(cdist(rows, rows, "sqeuclidean"), 2)
    assert not storage.list_folder(root)


def test_only_large_inputs_start_a_pipeline(monkeypatch, resize):
    resize(selector_rows=50)
    monkeypatch.setitem(sys.modules, "beam_greedi.pipelines.tables", None)
    SubsetSelector(2).fit(X[:50])
    with pytest.raises(ImportError, match="tables"):
        SubsetSelector(2).fit(X[:51])
