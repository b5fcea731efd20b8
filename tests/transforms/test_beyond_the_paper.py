"""Refinement, kept rows, targets and assignments."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from beam_greedi import Cardinality, Coverage, ExemplarClustering, InputError, Quota, maximize
from beam_greedi.transforms import GreeDi
from tests.problems import OBJECTIVES, make_rows
from tests.running import batches, collect, ids, select

pytestmark = pytest.mark.slow


def clusters(count, width=5, seed=0):
    random = np.random.default_rng(seed)
    return 3 * random.normal(size=(40, width))[random.integers(40, size=count)] + random.normal(
        size=(count, width)
    )


def loss(points, picks):
    return cdist(points, points[picks], "sqeuclidean").min(axis=1).mean()


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan"])
def test_refinement_beats_centralized_greedy(metric):
    points, objective = clusters(1500), ExemplarClustering(metric=metric)
    refined, plain = (
        select(batches(points), objective, 15, shards=10, refine=on).summary for on in (True, False)
    )
    assert refined["loss"] < min(plain["loss"], maximize(points, objective, 15).loss)


def test_beyond_the_sample_picks_move_to_their_clusters_centres_within_the_quota():
    points = clusters(22_000)
    data = batches(points, group=np.arange(len(points)) % 10)
    refined, plain = (
        select(data, ExemplarClustering(), Quota("group", 2), shards=3, refine=on) for on in (True, False)
    )
    assert refined.job.plan.sample < len(points)
    assert refined.summary["loss"] == pytest.approx(loss(points, ids(refined)))
    assert refined.summary["loss"] < plain.summary["loss"]
    assert np.bincount(np.array(ids(refined)) % 10).tolist() == [2] * 10
    assert sum(refined.table["gain"].to_pylist()) == pytest.approx(refined.summary["value"])


def test_a_k_that_cannot_work_is_refused_with_the_largest_that_does():
    data = batches(np.zeros((20_000, 1)), group=np.zeros(20_000))
    with pytest.raises(InputError, match=r"largest k that works for exemplar .* is 4,096"):
        select(data, ExemplarClustering(), Cardinality(5000) & Quota("group", 9000), plan="tree")


@pytest.mark.parametrize("goal", ["exemplar", "information-gain", "coverage", "cut"])
def test_kept_rows_count_towards_gains_and_are_not_picked_again(goal):
    (objective, formula), rows = OBJECTIVES[goal], make_rows(50, 2)
    kept = maximize(rows, objective, 3).ranking.tolist()
    found = select(rows, objective, 4, shards=3, keep=[str(kept[0]), *kept[1:]])
    before, after = (
        formula([rows[number] for number in kept + more], rows, None) for more in ([], ids(found))
    )
    assert len(set(ids(found)) - set(kept)) == 4
    assert found.summary["value"] == pytest.approx(after - before, abs=1e-6)
    assert found.summary["value"] >= 0.99 * maximize(rows, objective, 4, keep=kept).value


def test_keeping_every_row_leaves_nothing_to_pick():
    found = select(make_rows(4, 0), Coverage("items"), 2, keep=range(4))
    assert (ids(found), found.summary["stop_reason"]) == ([], "all rows picked")


def test_a_target_is_represented_in_place_of_the_input():
    points, random = clusters(600), np.random.default_rng(1)
    target = points[[3, 77, 500]].repeat(20, axis=0) + 1e-3 * random.normal(size=(60, 5))
    found = select(
        batches(points),
        ExemplarClustering(),
        3,
        shards=4,
        target=[{"x": row} for row in target],
        certify=True,
    )
    assert sorted(ids(found)) == [3, 77, 500]
    assert found.summary["loss"] == pytest.approx(
        cdist(target, points[ids(found)], "sqeuclidean").min(axis=1).mean()
    )
    assert found.summary["loss_lower_bound"] <= found.summary["loss"]


def test_assignments_name_each_rows_nearest_exemplar_and_weights_count_them():
    points = clusters(400)
    options = {"id_column": "id", "shards": 3, "assign": True, "keep": [9]}
    objective = ExemplarClustering(metric="euclidean")
    found = select(batches(points), objective, 6, **options)
    parts = collect(
        lambda p: (p | beam.Create(batches(points)) | GreeDi(objective, 6, **options).with_details())[
            "assignments"
        ]
    )
    table = pa.concat_tables(part.open()[1] for part in parts).sort_by("id")
    exemplars = np.array([9, *ids(found)])
    distances = cdist(points, points[exemplars])
    assert table["exemplar"].to_pylist() == exemplars[distances.argmin(axis=1)].tolist()
    assert table["distance"].to_numpy() == pytest.approx(distances.min(axis=1))
    assert found.table["weight"].to_pylist() == np.bincount(distances.argmin(axis=1))[1:].tolist()


def test_refinement_brings_rows_that_greedy_passed_over_for_a_target():
    """Greedy takes the middle first, and so never sends on both ends."""
    points = np.array([[-1.0], [0.0], [1.0]])
    assert sorted(ids(select(batches(points), ExemplarClustering(), 2, target=batches(points[[0, 2]])))) == [
        0,
        2,
    ]
