"""The quick ways to sort, look up and slice, against plain Python."""

import numpy as np
import pytest

from beam_greedi.data.keys import look_up
from beam_greedi.data.ranking import cheapest_first, places_by_cost
from beam_greedi.data.rows import dense_column, entries_of


@pytest.mark.parametrize("count", [0, 1, 3000])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rows_are_placed_by_cost_and_then_in_their_order(count, dtype):
    random = np.random.default_rng(count)
    groups = random.choice([0, 1, 7, 70_000], count)
    costs = random.choice([-0.0, 0.0, 1e-30, 1, 1 + 1e-15, 1 + 1e-7, 1e30, np.inf], count).astype(dtype)
    order = sorted(range(count), key=costs.__getitem__)
    assert cheapest_first(costs).tolist() == order
    places = places_by_cost(groups, costs)
    for group in set(groups):
        members = [row for row in order if groups[row] == group]
        assert places[members].tolist() == list(range(len(members)))


@pytest.mark.parametrize("count", [0, 10, 5000])
def test_keys_are_looked_up_as_in_a_dict(count):
    random = np.random.default_rng(count)
    known = np.unique(random.integers(2**64, size=count, dtype="u8"))
    values = random.permutation(len(known))
    keys = random.permutation(np.concatenate([known, known[::3], known + np.uint64(1), np.zeros(1, "u8")]))
    table = dict(zip(known.tolist(), values.tolist(), strict=True))
    assert look_up(keys, known, values).tolist() == [table.get(key, -1) for key in keys.tolist()]


def test_a_slice_of_vectors_has_only_its_own_entries():
    vectors = dense_column(np.arange(30).reshape(10, 3))
    assert entries_of(vectors[2:8][1:3]).to_pylist() == list(range(9, 15))
