"""Which plan's steps a pipeline holds."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_greedi import Cardinality, ExemplarClustering, GraphCut, Knapsack, MinDistance
from beam_greedi.data.rows import as_rows
from beam_greedi.jobs.checking import keyed
from beam_greedi.jobs.settings import Settings
from beam_greedi.plans.planner import plan_job, possible_plans, with_plan_named
from beam_greedi.problem import Problem
from beam_greedi.solvers import Auto
from beam_greedi.transforms import GreeDi, ReadRows
from beam_greedi.transforms.formats import describe

EXEMPLAR = ExemplarClustering("x")
MARKS = {
    "merges": "Solve the union",
    "rounds": "Send useful edges",
    "pairs": "Choose pivots",
    "graph": "Build the graph",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "greedi", "expected"),
    [
        (20_000, GreeDi(EXEMPLAR, 50), {"merges"}),
        (20_000, GreeDi(EXEMPLAR, Cardinality("10%")), {"graph", "rounds"}),
        (2000, GreeDi(EXEMPLAR, Cardinality("50%")), {"merges"}),
        (2000, GreeDi(EXEMPLAR, Knapsack("price", 9)), {"merges"}),
        (20_000, GreeDi(EXEMPLAR, Cardinality("10%"), plan="paper"), {"merges"}),
        (20_000, GreeDi(EXEMPLAR, MinDistance(1)), {"graph", "pairs"}),
        (20_000, GreeDi(GraphCut("x"), 5), {"graph"}),
        # Here the count of the usable rows, or of the picks, is not known beforehand.
        (20_000, GreeDi(EXEMPLAR, Cardinality("10%"), bad_rows="skip"), {"merges", "graph", "rounds"}),
        (20_000, GreeDi(EXEMPLAR, Knapsack("price", 9)), {"merges", "graph", "rounds"}),
    ],
)
def test_only_the_chosen_plan_is_built_where_the_count_is_known(count, greedi, expected, tmp_path):
    pq.write_table(pa.table({"x": np.zeros(count), "price": np.ones(count)}), tmp_path / "a.parquet")
    pipeline = beam.Pipeline("FlinkRunner")  # which is never run
    pipeline | ReadRows(describe(str(tmp_path / "a.parquet"))) | greedi
    labels = " ".join(pipeline.applied_labels)
    assert {name for name, mark in MARKS.items() if mark in labels} == expected


@pytest.mark.parametrize("resolved", [False, True], ids=["width unknown", "width known"])
@pytest.mark.parametrize("width", [4, 64])
def test_the_plan_that_is_named_beforehand_is_the_one_that_the_data_would_choose(width, resolved):
    row = as_rows({"x": np.ones((1, width))})
    named = 0
    for rows in (8192, 8193, 16_384, 16_385, 65_536, 65_537, 10**6):
        for k in (100, 101, 256, 257, 2048, 2049, "10%"):
            problem = Problem(EXEMPLAR.resolve(row), Cardinality(k), Auto())
            census = keyed(row, np.arange(1), problem)[1].scaled(rows)
            stated = problem if resolved else Problem(EXEMPLAR, Cardinality(k), Auto())
            plans = possible_plans(stated, with_plan_named(stated, Settings(), rows))
            assert plan_job(problem, Settings(), census).plan.name in plans
            named += len(plans) == 1
    assert named == (49 if resolved else 45)
