"""What only a whole pipeline shows on hard rows: its sample, its assignments and its summary."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from beam_greedi import Coverage, ExemplarClustering, Knapsack
from beam_greedi.transforms import GreeDi
from tests import shapes
from tests.running import batches, collect, ids, select

pytestmark = pytest.mark.slow


def assigned(points, objective, k, **options):
    """The selection, and the columns of the assignments in the order of their ids."""

    def build(pipeline):
        greedi = GreeDi(objective, k, id_column="id", assign=True, shards=3, **options).with_details()
        details = pipeline | beam.Create(batches(points), reshuffle=False) | greedi
        return (details["selection"], details["assignments"]) | beam.Flatten()

    found = [parcel.open() for parcel in collect(build)]
    (selection,) = [each for each in found if not isinstance(each, tuple)]
    tables = [each[1] for each in found if isinstance(each, tuple)]
    return selection, pa.concat_tables(tables).sort_by("id").to_pydict()


def test_all_rare_far_rows_are_picked():
    random = np.random.default_rng(0)
    rows, far = random.normal(size=(30_000, 8)), random.choice(30_000, 10, replace=False)
    rows[far] = 300 * random.normal(size=(10, 8))
    found = select(batches(rows), ExemplarClustering(), 30, shards=3)
    assert set(far) <= set(ids(found)) and found.summary["loss"] < 4.85


def test_a_far_group_is_assigned_to_its_nearest_picks():
    random = np.random.default_rng(0)
    rows = shapes.with_far_group(random, random.random((1000, 4)), -99999).astype(np.float32)
    found, table = assigned(rows, ExemplarClustering(), 40)
    costs = shapes.costs(rows[ids(found)], rows)
    assert table["exemplar"] == np.array(ids(found))[costs.argmin(axis=0)].tolist()
    assert table["distance"] == pytest.approx(costs.min(axis=0), rel=1e-6)


def test_a_pick_wins_the_tie_for_its_own_row():
    rows = np.repeat(np.random.default_rng(0).normal(size=(6, 3)), 10, 0)
    found, table = assigned(rows, ExemplarClustering(), 9)
    assert [table["exemplar"][pick] for pick in ids(found)] == ids(found)
    assert found.table["weight"].to_pylist() == [table["exemplar"].count(pick) for pick in ids(found)]


def test_sites_serve_each_customer_once_and_are_certified_on_all():
    costs = np.random.default_rng(0).uniform(1, 9, (20, 200))
    found, table = assigned(costs, ExemplarClustering(metric="precomputed"), 3, certify=True)
    least = costs[ids(found)].min(axis=0)
    assert table["id"] == list(range(200)) and table["distance"] == pytest.approx(least)
    assert sum(found.table["weight"].to_pylist()) == 200
    optimum = np.minimum(np.minimum(costs[:, None, None], costs[:, None]), costs).mean(axis=-1).min()
    assert 0.8 * optimum < found.summary["loss_lower_bound"] <= optimum <= found.summary["loss"] + 1e-12


def test_the_summary_says_that_the_budget_was_not_what_stopped_it():
    rows = [{"id": row, "items": [row % 6, (row + 1) % 6], "price": 5.0} for row in range(40)]
    summary = select(rows, Coverage("items"), Knapsack("price", 100), shards=3).summary
    assert (summary["value"], summary["stop_reason"]) == (
        6,
        "the solver found no further row that adds value",
    )
