import functools
import math
import operator

import numpy as np
import pytest

from beam_greedi.data.sums import Sum


@pytest.mark.parametrize("spread", [0, 10, 300])
def test_a_sum_is_right_and_the_same_in_any_order(spread):
    random = np.random.default_rng(spread)
    terms = random.normal(size=(60, 40)) * 10.0 ** random.uniform(-spread, spread, (60, 40))
    terms[random.random(terms.shape) < 0.2], terms[:, 0] = 0, 0
    totals = []
    for _ in range(5):
        halves = np.split(random.permutation(terms), [random.integers(1, 60)])
        totals.append(
            operator.add(*(functools.reduce(operator.add, map(Sum.of, half)) for half in halves)).total
        )
    assert all(np.array_equal(total, totals[0]) for total in totals)
    np.testing.assert_allclose(totals[0], list(map(math.fsum, terms.T)), rtol=1e-15)


def test_one_term_stays_as_it_is():
    terms = [0, 5e-324, -1e-300, 0.1, 2.0**40, 2.0**40 - 1, -1 / 3, 1.7e308, np.inf]
    assert Sum.of(terms).total.tolist() == terms
