"""A few exemplars among many rows, where most rows never become candidates. The truth is naive greedy on all pairs."""

import numpy as np
import pytest

from beam_greedi import ExemplarClustering, maximize
from beam_greedi.io.arrays import Slices
from tests import shapes
from tests.running import ids, select
from tests.thorough import thorough_except

SHORTLISTED = "near the centres of a sample"


def shortlisted(rows, k, metric="sqeuclidean", **settings):
    sources = list(Slices(rows).sources())
    found = select(sources, ExemplarClustering(metric=metric), k, id_column=None, **settings)
    assert SHORTLISTED in found.summary["guarantee"]
    assert len(set(ids(found))) == k
    assert found.summary["loss"] == pytest.approx(shapes.loss(rows, ids(found), metric), rel=1e-5, abs=1e-12)
    return ids(found)


@pytest.fixture
def few_rows_are_many(resize):
    resize(compiled_rows=0, quantized_work=0, sample_rows=1000)


@pytest.mark.parametrize("seed", thorough_except(range(12), 0, 1))
@pytest.mark.slow
def test_shortlists_come_close_to_greedy_on_hard_rows(seed, few_rows_are_many):
    rows, _ = shapes.mixture(seed, 3000)
    metric = ("sqeuclidean", "euclidean")[seed % 2]
    picks = shortlisted(rows, 15, metric, shards=4)
    costs = shapes.costs(rows, rows, metric)
    greedy = shapes.naive_greedy(costs, 15)
    assert costs[picks].min(axis=0).mean() <= 1.1 * costs[greedy].min(axis=0).mean()


@pytest.mark.slow
def test_shortlists_find_central_rows_that_the_sample_lacks(few_rows_are_many, resize):
    resize(shard_bytes=100_000)  # so that the shortlists meet in several levels
    random = np.random.default_rng(0)
    centres = random.normal(size=(40, 64))
    rows = (np.repeat(centres, 100, axis=0) + random.normal(size=(4000, 64)) / 2).astype("f4")
    rows[::100] = centres
    assert sorted(shortlisted(rows, 40, "cosine")) == list(range(0, 4000, 100))


@pytest.mark.parametrize("k", thorough_except([1, 60, 70], 70))
@pytest.mark.slow
def test_shortlists_pick_every_distinct_row_before_a_copy(k, few_rows_are_many):
    rows = shapes.copies(np.random.default_rng(0), 6000, 16, distinct=60)
    assert len(np.unique(rows[shortlisted(rows, k, shards=3)], axis=0)) == min(k, 60)


def test_a_graph_of_central_rows_keeps_the_best_rows_and_the_rare_groups():
    random = np.random.default_rng(0)
    centres = random.normal(size=(60, 48)) * np.r_[np.ones(50), np.full(10, 100)][:, None]
    groups = np.r_[np.arange(60), random.integers(50, size=150_000), np.tile(np.arange(50, 60), 3)]
    rows = (centres[groups] + random.normal(size=(len(groups), 48)) / 2).astype("f4")
    rows[:60] = centres
    found = maximize(rows, ExemplarClustering(), 60, plan="nearby", refine=True)
    assert sorted(groups[found.ranking]) == list(range(60))
    assert found.loss <= 1.02 * shapes.loss(rows, np.arange(60))
