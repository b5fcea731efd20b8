"""Selection on one machine, on the inputs that trip such libraries up."""

import doctest
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from beam_greedi import (
    DPP,
    Cardinality,
    Coverage,
    Cut,
    ExemplarClustering,
    FeatureBased,
    InformationGain,
    InputError,
    Knapsack,
    Quota,
    maximize,
    solution,
)
from beam_greedi.solvers import SOLVERS
from tests.problems import OBJECTIVES, fitted, make_rows

POINTS = np.random.default_rng(0).normal(size=(200, 8))
MONOTONE = [ExemplarClustering(), ExemplarClustering(phantom="origin"), InformationGain(), FeatureBased()]


def test_the_example_in_the_docstring():
    assert doctest.testmod(solution) == (0, 2)


def test_every_kind_of_table_gives_the_same_picks():
    columns = {f"c{n}": POINTS[:, n] for n in range(8)}
    tables = [
        POINTS.tolist(),
        columns,
        pd.DataFrame(columns),
        pa.table(columns),
        [{"v": row} for row in POINTS],
    ]
    expected = maximize(POINTS, ExemplarClustering(), 6).ranking.tolist()
    assert [maximize(table, ExemplarClustering(), 6).ranking.tolist() for table in tables] == [expected] * 5


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("solver", ["lazy-greedy", "stochastic-greedy", "random-greedy", "repeated-greedy"])
@pytest.mark.parametrize("objective", MONOTONE, ids=repr)
def test_identical_rows_fill_k(objective, solver, refine):
    assert len(set(maximize(np.ones((50, 3)), objective, 40, solver=solver, refine=refine).ranking)) == 40


@pytest.mark.parametrize(("k", "reason"), [(5, "k reached"), (9, "all rows picked")])
@pytest.mark.parametrize("objective", MONOTONE, ids=repr)
def test_k_of_n_or_more_picks_every_row(objective, k, reason):
    result = maximize(np.abs(POINTS[:5]), objective, k)
    assert (sorted(result.ranking), result.stop_reason) == ([0, 1, 2, 3, 4], reason)


@pytest.mark.parametrize("k", [0, -1, 2.5, "1%", "0%", "101%", "ten", True])
def test_a_bad_k_is_never_rounded_silently(k):
    with pytest.raises(InputError, match="k "):
        maximize(POINTS[:10], ExemplarClustering(), Cardinality(k))


def test_a_share_is_exact():
    assert len(maximize(POINTS[:100], ExemplarClustering(), Cardinality("29%")).ranking) == 29


@pytest.mark.parametrize("objective", [ExemplarClustering(), InformationGain(), DPP()], ids=repr)
def test_an_offset_costs_nothing(objective):
    shifted = (POINTS + 100_000).astype(np.float32)
    moved, home = (maximize(data, objective, 10) for data in (shifted, shifted - np.float32(100_000)))
    assert moved.ranking.tolist() == home.ranking.tolist()
    assert moved.gains[1:] == pytest.approx(home.gains[1:], rel=1e-4)


def test_fine_detail_in_clusters_far_apart_is_seen():
    detail = np.repeat(np.arange(4), 25)[:, None] * 1e-3 + POINTS[:100, :3] * 1e-5
    points = np.vstack([detail + 50, detail - 50])
    result = maximize(points, ExemplarClustering(), 8)
    assert sorted(result.ranking // 25) == [*range(8)]
    assert 0 < result.loss < 1e-9


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize("normalize", ["none", "unit"])
def test_extreme_magnitudes_neither_overflow_nor_vanish(scale, normalize):
    objective = ExemplarClustering(normalize=normalize)
    scaled = maximize((POINTS * scale).astype(np.float32), objective, 5)
    assert scaled.ranking.tolist() == maximize(POINTS, objective, 5).ranking.tolist()


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.float16, np.int64])
@pytest.mark.parametrize("normalize", ["none", "unit", "center-unit", "standard"])
def test_small_number_types_give_the_result_of_floats(dtype, normalize):
    small = np.random.default_rng(1).integers(0, 256, (80, 30)).astype(dtype)
    ours, floats = (
        maximize(data, ExemplarClustering(normalize=normalize), 6) for data in (small, small.astype(float))
    )
    assert (ours.ranking.tolist(), ours.loss) == (
        floats.ranking.tolist(),
        pytest.approx(floats.loss, rel=1e-5),
    )


@pytest.mark.parametrize(
    ("normalize", "by_hand"),
    [
        ("unit", lambda x: x / np.linalg.norm(x, axis=1, keepdims=True)),
        (
            "center-unit",
            lambda x: (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True) / 8**0.5,
        ),
        ("standard", lambda x: (x - x.mean(axis=0)) / x.std(axis=0)),
    ],
)
def test_normalizations(normalize, by_hand):
    points = POINTS * np.arange(1, 9) + 3
    ours = maximize(points, ExemplarClustering(normalize=normalize, phantom="origin"), 5)
    assert ours.value == pytest.approx(
        maximize(by_hand(points), ExemplarClustering(phantom="origin"), 5).value
    )


@pytest.mark.parametrize(
    "options", [{"normalize": n} for n in ("unit", "center-unit", "standard")] + [{"metric": "cosine"}]
)
def test_zero_rows_and_constant_columns_make_no_nan(options):
    points = POINTS.copy()
    points[:, 0], points[3] = 0, 0
    assert np.isfinite(maximize(points, ExemplarClustering(**options), 5).gains).all()


def test_opposite_vectors_are_farthest_under_cosine():
    assert maximize(
        [[1.0, 0], [2, 0], [-3, 0]], ExemplarClustering(metric="cosine"), 1
    ).loss == pytest.approx(2 / 3)


def test_a_kernel_of_low_rank_says_why_it_is_short():
    result = maximize(np.repeat(POINTS[:4], 5, axis=0), DPP(), 10, refine=True)
    assert sorted(result.ranking // 5) == [0, 1, 2, 3]
    assert "rank" in result.stop_reason
    assert np.isfinite(result.value)


def test_wide_sparse_rows_are_never_made_dense():
    matrix = sparse.random_array((1200, 25_000), density=0.002, rng=0, format="csr")
    tracemalloc.start()
    sizes = [
        len(maximize(matrix, objective, 1000).ranking) for objective in (ExemplarClustering(), FeatureBased())
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sizes == [1000, 1000]
    assert peak < 1200 * 25_000 * 4


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("goal", ["exemplar", "information-gain", "coverage", "cut", "sum"])
def test_kept_rows_count_towards_gains_and_are_not_picked_again(goal, solver):
    (objective, formula), rows = OBJECTIVES[goal], make_rows(10, 4)
    constraint = 3 if solver in ("stochastic-greedy", "random-greedy") else Knapsack("price", 6)
    result = maximize(rows, objective, constraint, solver=solver, keep=[4, 1])
    before, after = (
        formula([rows[n] for n in (1, 4, *more)], rows, fitted(objective, rows))
        for more in ((), result.ranking)
    )
    assert not {1, 4} & set(result.ranking)
    assert result.value == pytest.approx(after - before, abs=1e-6)


def test_a_target_is_represented_in_place_of_the_data():
    target = POINTS[[5, 17]].repeat(10, axis=0) + 1e-3
    assert sorted(maximize(POINTS, ExemplarClustering(), 2, target=target, refine=True).ranking) == [5, 17]


def test_when_nothing_fits_the_selection_is_empty():
    result = maximize([{"x": 1.0, "price": 5}], ExemplarClustering(), Knapsack("price", 4), refine=True)
    assert (len(result.ranking), result.value, result.stop_reason) == (0, 0, "no row is feasible")


def test_decimal_costs_fill_their_budget():
    rows = [{"items": [0], "price": 0.1}, {"items": [1], "price": 0.2}]
    assert maximize(rows, Coverage(), Knapsack("price", 0.3)).value == 2


def broken(rows):
    raise KeyError("colour")


@pytest.mark.parametrize(
    ("data", "objective", "constraint", "message"),
    [
        ([], ExemplarClustering(), 1, "no rows"),
        ([[1, 2], [3, np.nan]], ExemplarClustering(), 1, "row 1, column 'vector': a value is NaN"),
        ([[1, 2], [np.inf, 3]], InformationGain(), 1, "row 1.*infinite"),
        ([[1, 2], [3], [4, 5]], ExemplarClustering(), 1, "row 1.*1 numbers where the others have 2"),
        ([[1, 2], None], ExemplarClustering(), 1, "row 1.*missing"),
        ([[1, -2]], FeatureBased(), 1, "-2 is negative"),
        ([[91, 0]], ExemplarClustering(metric="haversine"), 1, "latitude"),
        ([[0, 1], [-0.1, np.inf]], ExemplarClustering(metric="precomputed"), 1, "row 1.*-0.1 is negative"),
        ([[0, 1], [-np.inf, 0]], ExemplarClustering(metric="precomputed"), 1, "row 1.*infinite"),
        ({"width": [1]}, ExemplarClustering("widht"), 1, "did you mean 'width'"),
        ({"name": ["a"]}, ExemplarClustering(), 1, "no column can serve"),
        ({"a": [[1]], "b": [[2]]}, ExemplarClustering(), 1, "several columns hold vectors"),
        ({"items": [[1, None]]}, Coverage(), 1, "an item is missing"),
        ({"node": [1], "neighbors": [[2]], "w": [[-1]]}, Cut(weights="w"), 1, "negative"),
        (
            {"x": [1, 2], "price": [1, -1]},
            ExemplarClustering(),
            Knapsack("price", 3),
            "row 1, column 'price': -1 is negative",
        ),
        (
            {"x": [1, 2], "group": ["a", None]},
            ExemplarClustering(),
            Quota("group", 1),
            "row 1, column 'group'",
        ),
        ({"x": [1]}, ExemplarClustering(), broken, "the constraint broken.*raised KeyError: 'colour'"),
        ({"x": [1]}, ExemplarClustering(), lambda rows: len(rows) == 1, "refuses the empty set"),
        ({"x": [1]}, broken, 1, "the objective broken.*raised KeyError"),
        ({"x": [1]}, lambda rows: np.nan, 1, "returned nan"),
        ([[1.0], [2.0]], ExemplarClustering(metric=lambda a, b: -1), 1, "negative"),
    ],
)
def test_bad_input_gets_a_message_that_names_the_cause(data, objective, constraint, message):
    with pytest.raises(InputError, match=message):
        maximize(data, objective, constraint)
