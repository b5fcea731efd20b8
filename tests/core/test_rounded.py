"""The product of bytes, against distances in float64."""

import os
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest

from beam_greedi import ExemplarClustering, maximize
from beam_greedi.data.rows import as_rows
from beam_greedi.space import closeness
from beam_greedi.space.rounded import RoundedDistances
from tests import shapes

KINDS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "binary": lambda random, shape: (random.random(shape) < 0.3) / 1,
    "one-spike": lambda random, shape: np.eye(shape[1])[random.integers(shape[1], size=shape[0])],
    "all-alike": lambda random, shape: np.ones(shape) * random.normal(size=(shape[0], 1)),
    "heavy-tails": lambda random, shape: random.standard_t(1.5, shape),
    "offset": lambda random, shape: 1e4 + random.normal(size=shape),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "width", "dtype"), [(1, 48, "f4"), (67, 131, "f8"), (41, 3072, "f4")])
def test_no_distance_is_off_by_more_than_the_rounding(kind, count, width, dtype):
    random = np.random.default_rng(count)
    rows, targets = np.split(KINDS[kind](random, (count + 53, width)).astype(dtype), [count])
    rounded, down, across = RoundedDistances(targets), random.permutation(count), random.permutation(53)[:37]
    prepared = rounded.prepare(rows)
    found = np.sqrt(rounded.between(prepared[down], across).clip(0))
    errors = prepared.errors[down, None] + rounded.prepare(targets).errors[across]
    assert (np.abs(found - shapes.costs(rows[down], targets[across], "euclidean")) <= errors).all()
    if kind == "normal":
        assert found == pytest.approx(shapes.costs(rows[down], targets[across], "euclidean"), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx2", "+avx2,+avx512f,+avx512vnni"])
def test_every_kind_of_processor_gives_the_exact_products(features, tmp_path):
    own = llvmlite.binding.get_host_cpu_features()
    if not all(own.get(name[1:]) for name in features.split(",") if name):
        pytest.skip(f"this processor lacks {features}")
    program = """
import numpy as np
from beam_greedi.space.byte_product import packed, squared_distances
numbers, places = np.random.default_rng(0).integers(-20, 21, (50, 64)), np.arange(50)
facts = np.float32([np.ones(50), (numbers**2).sum(axis=1), numbers.sum(axis=1)]).T.copy()
matrix = (numbers + 90).astype(np.uint8).view(np.int32), facts
ends = np.array([0, 50])
squared = squared_distances(matrix, places, ends, packed(matrix, places, ends), ends)
assert (squared == ((numbers - numbers[:, None]) ** 2).sum(axis=2).ravel()).all()
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | generic, check=True)


def hard_rows(seed, count):
    """Wide enough for bytes, with near-copies, far rows and a tight far group, which bytes cannot tell apart."""
    random = np.random.default_rng(seed)
    rows = shapes.with_far_rows(random, shapes.blobs(random, count, 64) / 3 + random.normal(size=(count, 64)))
    rows[:100] = rows[100:200] + 1e-3 * random.normal(size=(100, 64)) * (np.arange(100) % 2)[:, None]
    rows[200:300] = 40 + rows[200:300] / 20
    return rows.astype("f4" if seed % 2 else "f8")


@pytest.mark.parametrize(("seed", "metric"), [(0, "sqeuclidean"), (1, "euclidean"), (2, "cosine")])
def test_scoring_by_bytes_is_exact(seed, metric, resize):
    resize(quantized_work=0)
    rows, picks = hard_rows(seed, 1000), np.random.default_rng(seed).permutation(1000)[:300]
    objective = ExemplarClustering(metric=metric).resolve(table := as_rows(rows))
    objective = objective.fit(objective.survey(table))
    assert objective.serving(rows[picks]).quick().leads(rows) is not None
    review, costs = objective.review(table.take(picks), table), shapes.costs(rows[picks], rows, metric)
    assert review.costs == pytest.approx(costs.min(axis=0), rel=1e-3, abs=1e-9)
    assert costs[review.nearest, np.arange(1000)] == pytest.approx(costs.min(axis=0), rel=1e-3, abs=1e-9)
    assert review.gains[1:] == pytest.approx(-np.diff(np.minimum.accumulate(costs).mean(axis=1)), abs=1e-5)


@pytest.mark.parametrize(("seed", "metric"), [(0, "sqeuclidean"), (1, "euclidean"), (2, "cosine")])
def test_bytes_rule_out_no_close_row(seed, metric, monkeypatch, resize):
    resize(quantized_work=0)
    monkeypatch.setattr(closeness, "_TILE", 32)
    rows = np.random.default_rng(seed).permutation(hard_rows(seed, 1000))
    objective = ExemplarClustering(metric=metric).resolve(table := as_rows(rows))
    objective, costs = objective.fit(objective.survey(table)), shapes.costs(rows, rows, metric)
    for radius in np.quantile(least := costs[:400, 400:].min(axis=0), [0.15, 0.5, 0.9]):
        balls = closeness.Ball(objective, radius).around(table[:400])
        assert balls.hold(rows[400:]).tolist() == (least < radius).tolist()
    others = np.flatnonzero((costs + 1e9 * np.tri(1000)).min(axis=0) > np.quantile(least, 0.3))
    closest = (costs[np.ix_(others, others)] + 1e9 * np.eye(len(others))).min()
    for factor in (0.999, 1.001):
        assert closeness.Ball(objective, factor * closest).around(table.take(others)).are_apart() == (
            factor < 1
        )


@pytest.mark.usefixtures("small_workers")
@pytest.mark.parametrize(("seed", "k"), [(0, 40), (1, 300), (2, 700)])
def test_picks_by_bytes_are_as_good_as_greedy_and_the_loss_is_true(seed, k):
    rows = hard_rows(seed, 1500)
    found = maximize(rows, ExemplarClustering(), k, plan="nearby", refine=True, exact=False)
    loss = shapes.loss(rows, found.ranking)
    assert loss * (1 - 1e-6) <= found.loss <= 1.02 * loss <= 1.04 * shapes.greedy_loss(rows, k)
