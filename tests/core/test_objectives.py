"""Each objective against its formula."""

import cloudpickle
import numpy as np
import pytest
from scipy import sparse

from beam_greedi import DPP, ExemplarClustering, FeatureBased, InformationGain, InputError, Score, maximize
from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.data.rows import as_rows, take
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.passes.refine import _large_enough
from beam_greedi.problem import Problem
from beam_greedi.solvers import Greedy
from tests.problems import OBJECTIVES, VARIANTS, fitted, make_rows

CASES = {**OBJECTIVES, **VARIANTS}


def close(expected, scale):
    return pytest.approx(expected, abs=1e-4 * max(abs(scale), 1))


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_gains_follow_the_formula_through_additions_and_removals(name, stored, resize):
    resize(cost_matrix_bytes=stored << 30)
    rows, random = make_rows(12, 1), np.random.default_rng(2)
    objective = cloudpickle.loads(cloudpickle.dumps(fitted(CASES[name][0], rows)))
    oracle = objective.bind(as_rows(rows))

    def value(numbers):
        return CASES[name][1]([rows[number] for number in numbers], rows, objective)

    for step in range(14):
        others = np.setdiff1d(np.arange(12), oracle.picks)
        now = value(oracle.picks)
        expected = [value([*oracle.picks, other]) - now for other in others]
        assert oracle.gains(others) == close(expected, value([0]))
        if step % 3 == 2:
            oracle.remove(random.choice(oracle.picks))
        else:
            oracle.add(random.choice(others))
        assert oracle.value == close(value(oracle.picks), value([0]))


@pytest.mark.parametrize("name", CASES)
def test_a_review_gives_the_gains_in_order_on_other_rows(name):
    rows = make_rows(30, 3)
    objective, block = fitted(CASES[name][0], rows), as_rows(rows)
    order = [7, 2, 9, 0, 4]
    values = [CASES[name][1]([rows[n] for n in order[:size]], rows[5:], objective) for size in range(6)]
    assert objective.review(take(block, order), block[5:]).gains == close(np.diff(values), values[-1])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_returns_diminish(name, seed):
    rows = make_rows(40, seed)
    objective = fitted(CASES[name][0], rows)
    oracle, order = objective.bind(as_rows(rows)), np.random.default_rng(seed).permutation(40)
    before = oracle.gains(order[10:])
    slack = 1e-5 * max(np.abs(before).max(), 1)
    for pick in order[:10]:
        oracle.add(pick)
        after = oracle.gains(order[10:])
        assert (after <= before + slack).all()
        assert not objective.monotone or (after >= -slack).all()
        before = after


def test_a_review_of_many_picks_crosses_tiles():
    points = np.random.default_rng(0).normal(size=(3000, 5))
    block = as_rows(points)
    review = fitted(ExemplarClustering(phantom="origin"), points).review(block[:700], block)
    costs = np.vstack([(points**2).sum(axis=1), ((points[:700, None] - points) ** 2).sum(axis=2)])
    assert review.gains == pytest.approx(-np.diff(np.minimum.accumulate(costs).mean(axis=1)), abs=1e-6)
    assert (review.nearest == costs[1:].argmin(axis=0)).all()
    assert review.loss == pytest.approx(costs[1:].min(axis=0).mean())


def test_wide_vectors_take_the_mirrored_path_to_the_same_costs():
    points = np.random.default_rng(0).normal(size=(1300, 60)).astype(np.float32)
    matrix = fitted(ExemplarClustering(), points).bind(as_rows(points)).matrix
    norms = (points.astype(float) ** 2).sum(axis=1)
    everything = np.arange(1300)
    assert (
        np.abs(matrix.part(everything, everything) - (norms[:, None] + norms - 2.0 * points @ points.T)).max()
        < 1e-3
    )


def test_precomputed_costs_need_not_be_symmetric():
    costs = np.random.default_rng(0).random((9, 9))
    solution = maximize(costs, ExemplarClustering(metric="precomputed"), 1)
    assert solution.ranking.tolist() == [costs.mean(axis=1).argmin()]
    assert solution.loss == pytest.approx(costs.mean(axis=1).min())


@pytest.mark.parametrize(
    "objective",
    [
        *(
            ExemplarClustering(metric=metric)
            for metric in ("sqeuclidean", "euclidean", "cosine", "manhattan")
        ),
        ExemplarClustering(normalize="unit", phantom="origin"),
        ExemplarClustering(normalize="standard"),
        InformationGain(),
        DPP(),
        FeatureBased(),
    ],
    ids=repr,
)
def test_sparse_rows_give_the_result_of_dense_ones(objective):
    matrix = sparse.random_array((60, 25), density=0.3, rng=0, format="csr")
    thin, dense = (maximize(data, objective, 5) for data in (matrix, matrix.toarray()))
    assert thin.ranking.tolist() == dense.ranking.tolist()
    assert thin.value == pytest.approx(dense.value, rel=1e-5)


def test_few_gains_and_many_gains_of_the_log_determinant_agree():
    points = np.random.default_rng(0).normal(size=(17000, 3))
    picks, asked = np.arange(30), np.arange(100, 140)
    kernel = np.exp(-((points[picks, None] - points[:140]) ** 2).sum(axis=2) / 4)
    variances = 1 - np.einsum("ij,ij->j", kernel, np.linalg.solve(kernel[:, :30] + np.eye(30), kernel))
    for size in (140, 17000):
        oracle = fitted(InformationGain(bandwidth=2), points).bind(as_rows(points[:size])).holding(picks)
        assert oracle.gains(asked) == pytest.approx(0.5 * np.log1p(variances[asked]), abs=1e-5)


def test_the_default_bandwidth_is_the_root_mean_squared_distance():
    points = np.random.default_rng(0).normal(size=(50, 3)) * [1, 5, 0.1]
    expected = np.sqrt(((points[:, None] - points) ** 2).sum(axis=2).mean())
    assert fitted(InformationGain(), points).bandwidth == pytest.approx(expected)


def test_negative_scores_fill_k_without_a_guarantee():
    solution = maximize({"quality": [-3.0, -1.0, -2.0]}, Score("quality"), 2, refine=True)
    assert (solution.ranking.tolist(), solution.value, solution.guarantee) == ([1, 2], -3, None)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExemplarClustering(metric="cosin"), "did you mean 'cosine'"),
        (lambda: ExemplarClustering(normalize="units"), "did you mean 'unit'"),
        (lambda: ExemplarClustering(metric="haversine", phantom="origin"), "origin phantom"),
        (lambda: InformationGain(bandwidth=0), "bandwidth must be"),
        (lambda: InformationGain(noise=0), "noise must be"),
        (lambda: FeatureBased(normalize="standard"), "negative"),
        (lambda: -1 * Score("a"), "not negative"),
    ],
)
def test_bad_parameters_are_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("seed", range(4))
def test_the_challengers_of_a_kernel_objective_are_the_best_swaps_for_their_places(seed):
    points = np.random.default_rng(seed).normal(size=(200, 3))
    objective = InformationGain(bandwidth=2.0).resolve(rows := as_rows(points))
    kernel = np.eye(200) + np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 4)
    picks, others = np.arange(5), np.arange(5, 200)

    def value(row, place):
        swapped = np.where(picks == place, row, picks)
        return np.linalg.det(kernel[np.ix_(swapped, swapped)])

    values = np.array([[value(row, place) for place in picks] for row in others])
    places, best = values.argmax(axis=1), values.max(axis=1)
    truth = sorted(others[np.where(places == place, best, 0).argmax()] for place in np.unique(places))
    assert objective.bind(rows).holding(picks).challengers(others, len(truth)).tolist() == truth


@pytest.mark.parametrize("weights", [None, {item: 0.5 + item % 4 for item in range(40)}])
@pytest.mark.parametrize("kept", [0, 2])
def test_refinement_passes_over_only_sets_that_cannot_take_a_place(weights, kept):
    random = np.random.default_rng(kept)
    sets = [random.choice(200, size, replace=False).tolist() for size in [30] * 6 + [*range(1, 40)] * 3]
    rows = as_rows({"items": sets, "n": np.arange(len(sets))})
    objective = Coverage("items", weights).resolve(rows)
    problem = Problem(objective, Cardinality(6 - kept), Greedy()).given(rows[:kept])

    def value(numbers):
        return sum((weights or {}).get(item, 1) for item in {item for at in numbers for item in sets[at]})

    able = {
        row
        for row in range(6, len(sets))
        for pick in range(kept, 6)
        if value({*range(6), row} - {pick}) >= value(range(6))
    }
    left = set(_large_enough(problem, rows[kept:6], rows[6:])["n"].to_pylist())
    assert able and able <= left and len(left) < len(sets) - 6
