"""The whole transform: the paper's algorithm, and the same answer however the rows arrive."""

import itertools
import math
import subprocess
import sys

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_greedi import (
    Cardinality,
    Coverage,
    ExemplarClustering,
    InformationGain,
    InputError,
    Knapsack,
    Quota,
    SetFunction,
    maximize,
)
from beam_greedi.data.keys import keys_of
from beam_greedi.plans import merging, tree
from beam_greedi.transforms import GreeDi
from tests.problems import CONSTRAINTS, OBJECTIVES, covered, make_rows, plain_greedy, spread_out
from tests.running import batches, collect, ids, select

ROWS = make_rows(60, 0)
POINTS = np.random.default_rng(0).normal(size=(5000, 6)).astype(np.float32)


def by_key(rows, seed=0):
    keys = keys_of(pa.array([row["id"] for row in rows]), seed).tolist()
    return sorted(zip(keys, rows, strict=True), key=lambda pair: pair[0])


@pytest.mark.parametrize(
    ("goal", "m", "alpha", "evaluation"),
    [
        ("exemplar", 1, 1, "local"),
        ("exemplar", 4, 1, "local"),
        ("exemplar", 4, 0.5, "global"),
        ("information-gain", 3, 2, "local"),
        ("coverage", 5, 1, "local"),
    ],
)
def test_the_papers_plan_is_algorithm_2_to_the_letter(goal, m, alpha, evaluation):
    (objective, formula), k, keyed = OBJECTIVES[goal], 4, by_key(ROWS)
    everything = [row for _, row in keyed]
    sample = everything if evaluation == "global" else everything[: math.ceil(len(ROWS) / m)]

    def greedy(rows, judges, count):
        numbers = plain_greedy(
            rows, lambda picks: formula(picks, judges, None), lambda picks: len(picks) <= count
        )
        return [rows[number] for number in numbers]

    shards = [[row for key, row in keyed if key % m == number] for number in range(m)]
    local = [greedy(rows, everything if evaluation == "global" else rows, alpha * k) for rows in shards]
    merged = greedy([row for row in everything if any(row in picks for picks in local)], sample, k)
    best = max(
        [merged, *(picks[:k] for picks in local)], key=lambda picks: round(formula(picks, sample, None), 6)
    )

    found = select(ROWS, objective, k, plan="paper", shards=m, alpha=alpha, evaluation=evaluation)
    assert ids(found) == [row["id"] for row in best]
    assert found.summary["value"] == pytest.approx(formula(best, ROWS, None), rel=1e-6)
    assert (found.summary["rounds"], found.summary["shards"]) == (2, m)


def test_the_worst_case_of_theorem_3():
    """Shard i holds k independent bits and their joint variable. An exact solver may send on the bits alone."""
    m = k = 3
    pool = by_key([{"id": number} for number in range(100)])
    rows = []
    for shard in range(m):
        *bits, joint = [row["id"] for key, row in pool if key % m == shard][: k + 1]
        rows += [{"id": bit, "items": [bit]} for bit in bits] + [{"id": joint, "items": bits}]
    found = select(rows, Coverage(), k, plan="paper", shards=m, solver="exhaustive")
    optimum = max(covered(picks) for picks in itertools.combinations(rows, k))
    assert found.summary["value"] / optimum == found.summary["guarantee_ratio"] == 1 / min(m, k)
    assert found.summary["upper_bound"] >= optimum
    assert select(rows, Coverage(), k, shards=m, solver="exhaustive").summary["value"] == optimum  # refined


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "limit", "alpha"),
    [
        (goal, limit, [1, 0.4, 2][n % 3])
        for n, (goal, limit) in enumerate(zip(OBJECTIVES, reversed(CONSTRAINTS), strict=True))
    ],
)
def test_any_objective_goes_with_any_constraint(goal, limit, alpha):
    (objective, formula), (constraint, feasible) = OBJECTIVES[goal], CONSTRAINTS[limit]
    constraint = Cardinality(5) & constraint
    found = select(ROWS, objective, constraint, shards=4, alpha=alpha)
    picks, fitted = [ROWS[number] for number in ids(found)], found.job.problem.objective
    values = [formula(picks[:size], ROWS, fitted) for size in range(len(picks) + 1)]
    assert feasible(picks) and 0 < len(set(ids(found))) == len(picks) <= 5
    assert found.table["gain"].to_numpy() == pytest.approx(np.diff(values), abs=1e-5)
    assert found.summary["value"] == pytest.approx(values[-1], abs=1e-5)
    assert found.table.drop_columns(["rank", "gain"]).to_pylist() == picks


@pytest.mark.parametrize(
    "objective",
    [ExemplarClustering("x", normalize="standard"), InformationGain("x")],
    ids=lambda each: each.name,
)
@pytest.mark.slow
def test_the_answer_does_not_depend_on_how_the_rows_arrive(objective, monkeypatch, resize):
    def run(elements, **runner):
        found = select(elements, objective, 12, runner=runner, shards=2, certify=False)
        return found.table.select(["id", "gain"]).to_pylist(), found.summary

    expected = run(batches(POINTS))
    shuffled = pa.Table.from_batches(batches(POINTS)).take(np.random.default_rng(1).permutation(5000))
    assert run(shuffled.to_batches(777), bundle_repeat=1) == expected
    resize(record_bytes=10_000)
    monkeypatch.setenv("GREEDI_THREADS", "3")
    assert run(shuffled.to_batches(300), use_state_iterables=True) == expected


def test_equal_gains_break_by_key_and_the_seed_changes_the_keys():
    rows = [{"id": f"row {number}", "items": [number]} for number in range(40)]
    found = [ids(select(rows, Coverage(), 3, shards=3, plan="paper", seed=seed)) for seed in (0, 1)]
    assert found == [[row["id"] for _, row in by_key(rows, seed)[:3]] for seed in (0, 1)]
    assert found[0] != found[1]


def test_schema_rows_go_in_and_dicts_come_out():
    rows = [beam.Row(name=name, rank=7, x=x) for name, x in (("007", 0.0), ("0E0", 1.0), ("far", 2.0))]
    with beam.Pipeline("FnApiRunner") as pipeline:
        picks = pipeline | beam.Create(rows) | GreeDi(ExemplarClustering("x"), 1, id_column="name")
        expected = {
            "rank": 1,
            "id": "0E0",
            "gain": pytest.approx(4 - 2 / 3),
            "name": "0E0",
            "input_rank": 7,
            "x": 1,
        }
        assert_that(picks, equal_to([expected]))


@pytest.mark.parametrize("name", ["auto", "paper"])
def test_more_shards_than_rows_and_more_k_than_rows(name):
    found = select(ROWS[:3], ExemplarClustering("x"), 5, shards=50, plan=name)
    assert (sorted(ids(found)), found.summary["stop_reason"], found.summary["loss"]) == (
        [0, 1, 2],
        "all rows picked",
        0,
    )


@pytest.mark.parametrize("objective", [ExemplarClustering(), InformationGain()], ids=lambda each: each.name)
def test_identical_rows_fill_k(objective):
    assert len(set(ids(select(batches(np.ones((50, 2))), objective, 40, shards=4)))) == 40


@pytest.mark.parametrize("goal", ["exemplar-far", "coverage", "cut"])
def test_an_empty_selection_says_that_no_row_is_feasible(goal):
    found = select(ROWS, OBJECTIVES[goal][0], Quota("color", 0), shards=2, certify=goal != "cut")
    assert (ids(found), found.summary["value"]) == ([], 0)
    assert found.summary["stop_reason"].startswith("no row is feasible")
    assert "price" in found.table.schema.names


def test_many_shards_merge_through_keyed_levels_in_bounded_steps(monkeypatch, resize):
    sizes, merge = [], merging.best_merge
    monkeypatch.setattr(merging, "best_merge", lambda *given: sizes.append(len(given[2])) or merge(*given))
    resize(sample_bytes=60 * 40)  # room for 60 candidates
    found = select(batches(POINTS), InformationGain(), 10, shards=100, refine=False, certify=False)
    assert found.summary["rounds"] == 4
    assert max(sizes) <= 60
    assert found.summary["value"] >= 0.99 * maximize(POINTS, InformationGain(), 10).value


def test_dear_gains_make_the_leaves_stochastic_and_the_summary_says_so(resize):
    resize(stochastic_work=1)
    summary = select(batches(POINTS), InformationGain(), 20, shards=2).summary
    assert "stochastic" in summary["solver"]
    assert summary["guarantee_ratio"] == pytest.approx((1 - 1 / math.e) / 2 / 2)
    assert summary["value"] >= 0.995 * maximize(POINTS, InformationGain(), 20).value


def test_rows_lost_on_the_way_fail_the_job(monkeypatch):
    solve = tree.TreePlan.solve_shard
    monkeypatch.setattr(
        tree.TreePlan,
        "solve_shard",
        lambda *given: solve(*given[:3], given[3][1:], given[4]),
    )
    with pytest.raises(RuntimeError, match="60 usable rows were read, but 58 were solved"):
        select(ROWS, Coverage("items"), 3, shards=2)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([], {}, "the input has no rows"),
        ([{"id": 1, "x": 1.0}, {"id": 1, "x": 2.0}], {"shards": 3}, "the id 1 appears more than once"),
        ([{"id": "a", "x": 1.0}, {"id": "b", "x": math.nan}], {}, "id 'b', column 'x': a value is NaN"),
        ([{"id": "a", "x": None}], {"bad_rows": "skip"}, "all 1 rows of the input are bad"),
        ([{"id": 1, "x": 1.0}], {"id_column": None}, "need an id_column"),
        ([{"id": 1, "x": 1.0}], {"keep": [1, 5]}, "the id 5 is to be kept"),
        ([(1, 2)], {}, "not tuple"),
        (
            [pa.table({"id": [1], "x": [[1]]}), pa.table({"id": [2], "x": [[1, 2]]})],
            {},
            "disagree on their features",
        ),
    ],
)
def test_bad_input_fails_with_its_cause(rows, options, message):
    with pytest.raises(InputError, match=message):
        select(rows, ExemplarClustering("x"), 1, **options)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (Coverage(), {"plan": "papre"}, "did you mean 'paper'"),
        (Coverage(), {"shards": 0}, "shards must be"),
        (Coverage(), {"alpha": 0}, "alpha must be"),
        (Coverage(), {"assign": True}, "needs the objective exemplar"),
        (Coverage(), {"solver": "fantom"}, "needs a budget"),
        (SetFunction(covered), {"certify": True}, "only a monotone objective"),
    ],
)
def test_bad_options_fail_before_a_pipeline_exists(objective, options, message):
    with pytest.raises(InputError, match=message):
        GreeDi(objective, 3, **options)


@pytest.mark.slow
def test_skipped_rows_are_counted_and_listed():
    rows = [*ROWS, {**ROWS[0], "id": 100, "price": -1.0}, {**ROWS[0], "id": 101, "x": [1.0]}]
    options = {"id_column": "id", "bad_rows": "skip"}
    problem = ExemplarClustering("x"), Knapsack("price", 5) & spread_out
    (skipped,) = collect(
        lambda p: (p | beam.Create(rows) | GreeDi(*problem, **options).with_details())["skipped"]
    )
    assert sorted(skipped.open()["column"].to_pylist()) == ["price", "x"]
    found = select(rows, *problem, **options)
    assert (found.summary["rows_read"], found.summary["rows_skipped"]) == (62, 2)
    assert ids(found) == ids(select(ROWS, *problem))


def test_times_finer_than_pythons_reach_the_csv_where_pandas_is_absent(tmp_path):
    moment = pa.timestamp("ns")
    types = {"at": moment, "all": pa.list_(moment), "log": pa.struct({"took": pa.duration("ns")})}
    values = {"at": [1], "all": [[2]], "log": [{"took": 3}]}
    pq.write_table(pa.table(values, pa.schema(types)).append_column("x", [[1.0]]), tmp_path / "in.parquet")
    command = [
        sys.executable,
        "-m",
        "beam_greedi.pipelines",
        "select",
        "--input=in.parquet",
        "--output=out",
        "--k=1",
    ]
    (tmp_path / "pandas.py").write_text("raise ImportError")
    subprocess.run(command, cwd=tmp_path, check=True)
    assert "00:00:00.000000001" in (text := (tmp_path / "out" / "selection.csv").read_text())
    assert "00:00:00.000000002" in text


def test_rounds_without_work_are_not_counted():
    """Greedy is at its best on disjoint sets, so the first refinement changes nothing, and no second follows."""
    rows = [{"id": at, "items": list(range(100 * at, 101 * at + 1))} for at in range(60)]
    assert select(rows, Coverage("items"), 5, shards=3).summary["rounds"] == 3
