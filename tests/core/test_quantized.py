"""The product of bytes, against distances in float64."""

import os
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest

from beam_greedi import ExemplarClustering, maximize
from beam_greedi.space.metrics import SquaredEuclidean
from beam_greedi.space.quantized import QuantizedScan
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
    down, across = random.permutation(count), random.permutation(53)[:37]
    scan = QuantizedScan(SquaredEuclidean(targets), across, np.array([0, 37]))
    prepared = scan.prepare(rows)
    found = np.sqrt(scan.costs(prepared, down, np.array([0, count])).clip(0)).reshape(count, 37)
    errors = prepared.errors[down, None] + scan.prepare(targets).errors[across]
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


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_bytes_are_used_despite_a_few_rows_that_they_cannot_tell_apart(dtype):
    random = np.random.default_rng(0)
    rows = shapes.hard_for_bytes(random, 1000, dtype)
    picks = np.arange(300)
    scan = QuantizedScan(SquaredEuclidean(random.permutation(rows)[:300]), picks, np.array([0, 300]))
    assert scan.is_fine()
    assert scan.minima(rows, picks, np.inf) is not None


@pytest.mark.usefixtures("small_workers")
@pytest.mark.parametrize(("seed", "k"), [(0, 40), (1, 300), (2, 700)])
@pytest.mark.slow
def test_picks_by_bytes_are_as_good_as_greedy_and_the_loss_is_true(seed, k):
    rows = shapes.hard_for_bytes(np.random.default_rng(seed), 1500, "f4" if seed % 2 else "f8")
    found = maximize(rows, ExemplarClustering(), k, plan="nearby", refine=True, exact=False)
    loss = shapes.loss(rows, found.ranking)
    assert loss * (1 - 1e-6) <= found.loss <= 1.02 * loss <= 1.04 * shapes.greedy_loss(rows, k)
