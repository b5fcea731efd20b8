"""Keys, plans and certificates, without Beam."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from beam_greedi import (
    Cardinality,
    Coverage,
    Distribution,
    ExemplarClustering,
    InformationGain,
    InputError,
    MinDistance,
)
from beam_greedi.data import keys
from beam_greedi.data.flow import ListFlow
from beam_greedi.data.rows import ID, KEY, as_rows
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.plan import WORKER_BYTES
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes import certify
from beam_greedi.passes.state import Scored, SearchState
from beam_greedi.plans.merging import MERGE_LEVELS
from beam_greedi.plans.planner import plan_job
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto
from tests.problems import CONSTRAINTS, OBJECTIVES, feasible_sets, make_rows


def keyed(data):
    rows = as_rows(data)
    numbers = pa.array(range(len(rows)))
    return rows.append_column(ID, numbers).append_column(KEY, [keys.keys_of(numbers, 0)])


def test_keys_are_splitmix64_and_never_change():
    """The first outputs of the reference generator from the state 0."""
    states = np.array([0, 0x9E3779B97F4A7C15], np.uint64)
    assert keys.mixed(states).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_a_number_and_its_spelling_share_a_key_and_other_text_does_not():
    numbers = [0, 7, -7, 2**53 + 1]
    assert (
        keys.keys_of(pa.array(numbers), 3).tolist() == keys.keys_of(pa.array(map(str, numbers)), 3).tolist()
    )
    assert len(set(keys.keys_of(pa.array(["7", "007", "7.0", " 7", "0", "-0", "0E0"]), 0))) == 7


@pytest.mark.parametrize(
    "ids", [np.arange(20_000) * 1024, [f"user-{n}" for n in range(20_000)]], ids=["numbers", "text"]
)
def test_regular_ids_spread_evenly_over_shards(ids):
    assert stats.chisquare(np.bincount((keys.keys_of(pa.array(ids), 0) % 64).astype(int))).pvalue > 0.001


def test_sorting_by_key_sees_the_low_bits_and_parts_ids_that_share_a_key():
    values = np.random.default_rng(0).integers(0, 3000, 1000).astype(np.uint64) + np.uint64(2**63)
    rows = keys.in_key_order([pa.table({KEY: values, ID: np.arange(1000)[::-1]})])
    assert [tuple(row.values()) for row in rows.to_pylist()] == sorted(
        zip(values.tolist(), range(999, -1, -1), strict=True)
    )


def planned(objective, k, count, width, **settings):
    head = keyed(np.random.default_rng(0).normal(size=(8, width)))
    census = Census.of(head, objective.resolve(head), Cardinality(k))
    census = census.scaled(count)
    return plan_job(Problem(objective, Cardinality(k), Auto()), Settings(**settings), census)


@pytest.mark.parametrize("objective", [ExemplarClustering(), InformationGain()], ids=lambda each: each.name)
@pytest.mark.parametrize(
    ("count", "width", "k"),
    [(80_000_000, 3072, 64), (10**9, 768, 100), (10**9, 768, 1000), (45_811_883, 6, 256), (30_000, 784, 100)],
)
def test_every_step_stays_within_its_memory_at_the_largest_sizes(objective, count, width, k):
    job = planned(objective, k, count, width)
    plan = job.plan
    assert count / plan.shards * plan.row_bytes <= sizes().shard_bytes
    if plan.name == "tree":
        assert plan.fan_in ** (MERGE_LEVELS + 1) >= plan.shards
        assert max(plan.fan_in * k, plan.sample, plan.pool) * plan.row_bytes <= WORKER_BYTES
    assert job.footprint.step + job.footprint.matrix <= 3 << 30


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [
        (ExemplarClustering(), Cardinality(1000)),
        (ExemplarClustering(), Cardinality("30%")),
        (ExemplarClustering(), MinDistance(0.1)),
        (Distribution(), Cardinality("30%")),
    ],
)
def test_the_planned_memory_of_a_step_stops_growing_with_the_rows(objective, constraint):
    head = keyed(np.random.default_rng(0).normal(size=(8, 64)))
    census, problem = (
        Census.of(head, objective.resolve(head), constraint),
        Problem(objective, constraint, Auto()),
    )
    steps = [plan_job(problem, Settings(), census.scaled(count)).footprint.step for count in (10**7, 10**8)]
    assert steps[1] <= max(1.2 * steps[0], 1e9)


def test_large_k_gets_its_own_plan_or_a_refusal():
    assert planned(ExemplarClustering(), 100_000, 10**6, 64).plan.name == "nearby"
    with pytest.raises(InputError, match=r"largest k that works for information-gain .* is 8,192"):
        planned(InformationGain(), 100_000, 10**6, 64)
    assert planned(ExemplarClustering(), 3 * 10**8, 10**9, 768).plan.name == "nearby"
    with pytest.raises(InputError, match="over 1 GB"):
        planned(ExemplarClustering(), 10, 10**9, 768, shards=10)


@pytest.mark.parametrize(
    ("objective", "settings", "leaves", "ratio"),
    [
        (ExemplarClustering(), {}, 1, 0.632),
        (ExemplarClustering(), {"shards": 5}, 5, None),
        (ExemplarClustering(), {"shards": 5, "evaluation": "global"}, 5, 0.316),
        (InformationGain(), {"shards": 5, "plan": "paper"}, 5, 0.316),
        (InformationGain(), {"shards": 5, "alpha": 0.5}, 5, None),
        (InformationGain(), {"shards": 5}, 50, 0.063),
    ],
)
def test_a_guarantee_is_claimed_only_where_it_holds(objective, settings, leaves, ratio):
    job = planned(objective, 10, 1000, 4, **settings)
    guarantee = job.plan.guarantee(job.problem, leaves, 1000)
    assert (None if isinstance(guarantee, str) else round(guarantee.ratio, 3)) == ratio


def certified(rows, objective, constraint, kept, pool=None):
    """The value of a poor solution, and the bound that the passes over three shards then reach."""
    block = keyed(rows)
    census = Census.of(block, objective.resolve(block), constraint)
    job = plan_job(
        Problem(objective, constraint, Auto()),
        Settings(certify=True),
        census,
        kept=block[:kept] if kept else None,
    )
    if pool:  # with shards of a byte, a pass takes only k rows into its pool
        job = replace(job, plan=replace(job.plan, k=pool))
    evaluation = block if objective.decomposable else None
    picks = job.problem.solve(block[:5], evaluation)
    start = ListFlow([SearchState([], picks.rows, 1, Scored(picks))])
    shards = ListFlow((first, block[first : first + 3]) for first in range(0, len(rows), 3))
    (state,) = certify.certify(start, ListFlow([job]), shards, evaluation and ListFlow([evaluation])).values
    return job.problem.objective, state.bound


@pytest.mark.slow
@pytest.mark.parametrize("limit", CONSTRAINTS)
@pytest.mark.parametrize("goal", [name for name, (objective, _) in OBJECTIVES.items() if objective.monotone])
def test_the_bound_is_never_below_the_optimum(goal, limit, resize):
    resize(shard_bytes=1)
    (objective, formula), (constraint, feasible) = OBJECTIVES[goal], CONSTRAINTS[limit]
    for seed, kept in enumerate((0, 0, 2)):
        rows = make_rows(9, [len(goal), len(limit), seed])
        fitted, bound = certified(rows, objective, constraint, kept, pool=2)
        optimum = max(
            formula(rows[:kept] + picks, rows, fitted) for picks in feasible_sets(rows[kept:], feasible)
        )
        assert optimum - formula(rows[:kept], rows, fitted) - 1e-9 <= bound < np.inf


@pytest.mark.parametrize(
    "objective", [Coverage("items"), ExemplarClustering("x", phantom="origin")], ids=lambda each: each.name
)
def test_the_bound_is_close_to_the_optimum(objective):
    rows = make_rows(18, 0)
    formula = OBJECTIVES[objective.name][1]
    optimum = max(formula(picks, rows, None) for picks in feasible_sets(rows, lambda picks: len(picks) <= 3))
    assert certified(rows, objective, Cardinality(3), 0)[1] <= 1.1 * optimum
