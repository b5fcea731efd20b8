"""A few exemplars among many rows, where most rows never become candidates. The truth is naive greedy on all pairs."""

import numpy as np
import pytest

from beam_greedi import Cardinality, ExemplarClustering, maximize
from beam_greedi.data.rows import as_rows
from beam_greedi.io.arrays import Slices
from beam_greedi.io.sources import InMemory
from beam_greedi.jobs.checking import keyed
from beam_greedi.jobs.settings import Settings
from beam_greedi.plans.planner import plan_job
from beam_greedi.problem import Problem
from beam_greedi.runtime.threads import tiles
from beam_greedi.solvers import Auto
from tests import shapes
from tests.running import batches, ids, select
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


def sorted_groups(count, size):
    """Groups of rows one after another. In each, the rows nearest to its centre come first."""
    random = np.random.default_rng(0)
    spreads = np.tile(np.linspace(0.1, 0.6, size), count)[:, None]
    centres = np.repeat(random.normal(size=(count, 48)), size, axis=0)
    return (centres + spreads * random.normal(size=centres.shape)).astype("f4")


def select_in_order(rows, objective, k, **settings):
    """Without ids, in twenty blocks that do not line up with the shards."""
    blocks = [InMemory(as_rows(rows[tile]), first=tile.start) for tile in tiles(len(rows), len(rows) // 20)]
    return select(blocks, objective, k, id_column=None, **settings)


@pytest.mark.parametrize(
    "objective", [ExemplarClustering(), pytest.param(2 * ExemplarClustering(), marks=pytest.mark.slow)]
)
def test_rows_that_stay_in_order_give_the_picks_of_shuffled_ones(objective, few_rows_are_many, resize):
    resize(shard_bytes=100_000)
    rows = sorted_groups(12, 300)
    found = select_in_order(rows, objective, 12, assign=True)
    shuffled = select(batches(rows), ExemplarClustering(), 12)
    assert found.summary["shards"] == shuffled.summary["shards"] == 8
    assert ids(found) == ids(shuffled)
    assert sorted(np.array(ids(found)) // 300) == list(range(12))
    assert found.summary["loss"] == pytest.approx(shapes.loss(rows, ids(found)), rel=1e-5)

    assert found.table["weight"].to_pylist() == [300] * 12

    # A subset from the first shard alone would leave most groups without a pick.
    random = np.random.default_rng(1)
    at_random = [shapes.loss(rows, random.choice(len(rows), 12, replace=False)) for _ in range(200)]
    assert found.summary["random_loss_estimate"] == pytest.approx(np.mean(at_random), rel=0.12)


@pytest.mark.slow
def test_a_graph_of_central_rows_takes_rows_that_stay_in_order(resize):
    resize(shard_bytes=300_000)
    rows = sorted_groups(20, 500)
    found = select_in_order(rows, 2 * ExemplarClustering(), 20, plan="nearby")
    assert ids(found) == maximize(rows, ExemplarClustering(), 20, plan="nearby", refine=True).ranking.tolist()
    assert sorted(np.array(ids(found)) // 500) == list(range(20))
    assert shapes.loss(rows, ids(found)) <= 1.02 * shapes.loss(rows, np.arange(0, len(rows), 500))


@pytest.mark.parametrize(
    ("objective", "settings", "id_column", "expected"),
    [
        (ExemplarClustering(), {}, None, True),
        (2 * ExemplarClustering(), {"plan": "nearby"}, None, True),
        (ExemplarClustering(), {}, "id", False),
        (ExemplarClustering(), {"shards": 20}, None, False),
        (ExemplarClustering(), {"refine": True}, None, False),
        (ExemplarClustering(), {"plan": "paper"}, None, False),
        (ExemplarClustering(metric="manhattan"), {}, None, False),
    ],
)
def test_which_runs_leave_their_rows_in_order(objective, settings, id_column, expected):
    rows = as_rows({"id": np.arange(8), "x": sorted_groups(2, 4)})
    problem = Problem(objective.resolve(rows, ["id"]), Cardinality(50), Auto())
    census = keyed(rows, np.arange(8), problem, id_column)[1].scaled(10**6)
    assert plan_job(problem, Settings(**settings), census).plan.consecutive_shards is expected
