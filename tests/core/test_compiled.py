"""The loops that only large inputs reach, against their formulas in float64."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_greedi import InformationGain
from beam_greedi.data.rows import as_rows
from beam_greedi.graph.k_means import nearest_centres
from tests import shapes


@pytest.mark.parametrize(("count", "removed"), [(32, 0), (45, 0), (50, 3)])
def test_compiled_variances_give_the_information_gain(count, removed, resize):
    resize(compiled_rows=0)
    points = np.random.default_rng(count).normal(size=(17_000, 5)).astype("f4")
    points[-1] = 12
    objective = InformationGain(bandwidth=2.0).resolve(rows := as_rows(points))
    oracle, asked = objective.bind(rows).holding(range(count)), np.arange(16_963, 17_000)
    for pick in range(removed):
        oracle.remove(pick)

    def value(some):
        kernel = np.exp(-shapes.costs(points[some], points[some], "sqeuclidean") / 4)
        return np.linalg.slogdet(np.eye(len(some)) + kernel)[1] / 2

    truth = [value([*oracle.picks, row]) - value(oracle.picks) for row in asked]
    assert oracle._compiles and oracle.gains(asked) == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("width", [3, 64])
def test_k_means_finds_each_point_its_centre_at_any_scale(width, scale):
    random = np.random.default_rng(width)
    centres, truth = scale * random.normal(size=(40, width)), random.integers(40, size=1500)
    points = centres[truth] + scale * 1e-3 * random.normal(size=(1500, width))
    nearest, squares = nearest_centres(points, centres)
    assert (nearest == truth).all()
    assert squares == pytest.approx(cdist(points, centres, "sqeuclidean").min(axis=1), rel=0.02, abs=0)
