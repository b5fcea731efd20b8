"""Each solver against brute force, for every objective and constraint that it takes."""

import numpy as np
import pytest
from scipy import optimize, sparse

from beam_greedi import DPP, Cardinality, Coverage, InputError, Knapsack, Quota, Solver, maximize
from beam_greedi.solvers import SOLVERS, StochasticGreedy
from beam_greedi.solvers.batch_greedy import BatchGreedy
from tests.problems import CONSTRAINTS, OBJECTIVES, covered, feasible_sets, fitted, make_rows, plain_greedy
from tests.thorough import thorough_except


def offered(solver, objective, constraint):
    try:
        return bool(solver.choose(objective, constraint))
    except InputError:
        return False


@pytest.mark.parametrize("instance", thorough_except(range(2), 0))
@pytest.mark.parametrize("limit", CONSTRAINTS)
@pytest.mark.parametrize("goal", OBJECTIVES)
@pytest.mark.filterwarnings("ignore:the item weights name", "ignore:the quota on .* names values")
def test_every_solver_is_feasible_and_keeps_its_promise(goal, limit, instance):
    (objective, formula), (constraint, feasible) = OBJECTIVES[goal], CONSTRAINTS[limit]
    rows = make_rows(8, [instance, len(goal), len(limit)])
    context = (rows, fitted(objective, rows))
    optimum = max(formula(picks, *context) for picks in feasible_sets(rows, feasible))
    for solver in (solver for solver in SOLVERS.values() if offered(solver, objective, constraint)):
        first = maximize(rows, objective, constraint, solver=solver)
        random = first.guarantee is not None and first.guarantee.in_expectation
        more = [
            maximize(rows, objective, constraint, solver=solver, seed=seed) for seed in range(1, 5 * random)
        ]
        refined = maximize(rows, objective, constraint, solver=solver, refine=True)
        for solution in (first, refined, *more):
            picks = [rows[number] for number in solution.ranking]
            assert feasible(picks)
            assert len(set(solution.ranking)) == len(picks)
            assert solution.value == pytest.approx(formula(picks, *context), abs=1e-5)
        assert refined.value >= first.value - 1e-6 or len(refined.ranking) > len(first.ranking)
        if first.guarantee:
            mean = np.mean([solution.value for solution in (first, *more)])
            assert mean >= first.guarantee.ratio * optimum - 1e-5, solver.name


@pytest.mark.parametrize("front", [2, 8192])
@pytest.mark.parametrize("limit", ["cardinality", "two-matroids", "knapsack", "everything"])
@pytest.mark.parametrize(
    "goal", ["exemplar", "information-gain", "coverage", "cut", "feature-based", "function"]
)
def test_lazy_greedy_picks_what_plain_greedy_picks(goal, limit, front, resize):
    resize(greedy_front=front)
    (objective, formula), (constraint, feasible) = OBJECTIVES[goal], CONSTRAINTS[limit]
    rows = make_rows(25, 7)
    stops = goal == "cut" or constraint.d > 0
    expected = plain_greedy(rows, lambda picks: formula(picks, rows, None), feasible, stop_at_zero=stops)
    assert maximize(rows, objective, constraint, solver="lazy-greedy").ranking.tolist() == expected


def test_the_claimed_ratios_are_those_of_the_literature():
    def ratio(solver, goal, limit):
        found = (
            SOLVERS[solver]
            .choose(*(problem := (OBJECTIVES[goal][0], CONSTRAINTS[limit][0])))
            .guarantee(*problem)
        )
        return found and round(found.ratio, 3)

    assert ratio("auto", "coverage", "cardinality") == 0.632
    assert ratio("auto", "coverage", "quota") == 0.5
    assert ratio("auto", "coverage", "two-matroids") == 0.333
    assert ratio("auto", "coverage", "knapsack") == 0.393
    assert ratio("auto", "coverage", "mixed") == round(1 / 4 / 1.1, 3)
    assert ratio("auto", "cut", "cardinality") == 0.368
    assert ratio("auto", "cut", "quota") == round(1 / 6, 3)
    assert ratio("auto", "cut", "mixed") == round(1 / 10 / 1.1, 3)
    assert ratio("auto", "coverage", "black-box") is ratio("auto", "dpp", "cardinality") is None
    assert ratio("lazy-greedy", "coverage", "knapsack") is ratio("lazy-greedy", "cut", "cardinality") is None


@pytest.mark.parametrize(
    "solver", ["auto", "cost-benefit", "partial-enumeration", "density-threshold", "fantom"]
)
def test_one_dear_row_beats_cheap_ones_of_a_better_ratio(solver):
    rows = [{"items": [n, n + 10], "price": 0.1} for n in range(3)] + [
        {"items": [*range(100, 150)], "price": 10}
    ]
    rows.append({"items": [*range(200, 900)], "price": 10.5})
    assert maximize(rows, Coverage(), Knapsack("price", 10), solver=solver).ranking.tolist() == [3]


def test_density_thresholds_escape_a_trap_for_every_plain_rule():
    """By gain, one row eats the budget. By any power of the cost, free crumbs use up k."""
    rows = [{"items": [*range(11)], "price": 20}] + [{"items": [100 + n], "price": 0} for n in range(20)]
    rows += [{"items": [*range(1000 + 10 * n, 1010 + 10 * n)], "price": 1} for n in range(20)]
    assert maximize(rows, Coverage(), Knapsack("price", 20) & Cardinality(20)).value == 200


@pytest.mark.parametrize("goal", ["information-gain", "feature-based"])
def test_each_batch_gives_its_best_row(goal):
    (objective, formula), rows, picks = OBJECTIVES[goal], make_rows(24, 3), []
    for first in range(0, 24, 6):
        values = [formula([rows[at] for at in (*picks, first + step)], rows, None) for step in range(6)]
        picks.append(first + int(np.argmax(values)))
    found = maximize(rows, objective, 4, solver=BatchGreedy())
    assert found.ranking.tolist() == picks


def test_batches_go_round_again_where_some_hold_only_copies():
    rows = np.vstack([np.eye(6), np.zeros((54, 6))])
    found = maximize(rows, DPP(bandwidth=1.0), 10, solver=BatchGreedy())
    assert len(found.ranking) == len(np.unique(rows[found.ranking], axis=0)) == 7


def test_stochastic_greedy_ends_when_k_is_nearly_n():
    assert (
        len(set(maximize(make_rows(31, 0), Coverage("items"), 30, solver=StochasticGreedy()).ranking)) == 30
    )


def test_a_black_box_is_asked_only_about_rows_that_would_be_picked():
    asked = []

    def odd_only(picks):
        asked.append([pick["id"] for pick in picks])
        return all(pick["id"] % 2 for pick in picks)

    rows = make_rows(300, 0)
    chosen = maximize(rows, Coverage("items"), Cardinality(10) & odd_only).ranking.tolist()
    newcomers = [ids[-1] for ids in asked[1:-1]]  # between the empty set and the final check
    assert len(newcomers) == len(set(newcomers)) < 40
    assert [number for number in newcomers if number % 2] == chosen


def test_a_users_solver_plugs_in_and_is_checked():
    class FirstRows(Solver):
        def solve(self, instance):
            return instance.oracle.holding(range(4))

    rows = make_rows(9, 0)
    solution = maximize(rows, Coverage("items"), 4, solver=FirstRows())
    assert (solution.value, solution.solver, solution.guarantee) == (covered(rows[:4]), "FirstRows", None)
    with pytest.raises(InputError, match="not feasible"):
        maximize(rows, Coverage("items"), 3, solver=FirstRows())


@pytest.mark.parametrize(
    ("solver", "constraint", "message"),
    [
        ("random-greedy", Quota("color", 1), "needs k as the only constraint"),
        ("cost-benefit", 3, "needs a budget"),
        ("exhaustive", 100, "would try over"),
        ("partial-enumeration", Knapsack("price", 9), "at most 100 rows"),
        ("lazy-gready", 3, "did you mean 'lazy-greedy'"),
    ],
)
def test_a_solver_says_why_it_cannot(solver, constraint, message):
    with pytest.raises(InputError, match=message):
        maximize(make_rows(200, 0), Coverage("items"), constraint, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_mixed_constraints_come_close_to_the_integer_optimum(seed):
    random, count, items = np.random.default_rng(seed), 300, 600
    sets = [np.unique(random.integers(0, items, random.integers(2, 16))) for _ in range(count)]
    prices, groups = random.uniform(1, 10, count), random.integers(0, 5, count)
    rows = [{"id": n, "items": sets[n], "price": prices[n], "group": groups[n]} for n in range(count)]

    def no_twins(picks):
        return len({pick["id"] // 2 for pick in picks}) == len(picks)

    members = np.array([np.isin(np.arange(items), each) for each in sets], float).T
    limits = np.vstack(
        [prices, groups == np.arange(5)[:, None], np.arange(count) // 2 == np.arange(150)[:, None]]
    )
    matrix = sparse.block_array(
        [[sparse.csr_array(-members), sparse.eye_array(items)], [sparse.csr_array(limits), None]]
    )
    exact = optimize.milp(
        np.r_[np.zeros(count), -np.ones(items)],
        constraints=optimize.LinearConstraint(matrix, ub=np.r_[np.zeros(items), 20, [2] * 5, [1] * 150]),
        integrality=np.r_[np.ones(count), np.zeros(items)],
        bounds=optimize.Bounds(0, 1),
    )
    assert (
        maximize(rows, Coverage(), Knapsack("price", 20) & Quota("group", 2) & no_twins).value
        >= -0.9 * exact.fun
    )
