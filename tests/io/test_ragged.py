"""Work in runs gives what the same work gives at once."""

import numpy as np
import pyarrow as pa
import pytest

from beam_greedi import Coverage, Cut
from beam_greedi.data import ragged

pytestmark = pytest.mark.usefixtures("tiny_pieces")
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("kind", [pa.int64(), pa.string(), pa.large_string(), pa.float64()])
@pytest.mark.parametrize("distinct", [2, 300])
def test_values_are_numbered_as_they_first_appear(kind, distinct):
    values = pa.array(RNG.integers(-distinct, distinct, 1000)).cast(kind)[7:]
    numbers = {}
    expected = [numbers.setdefault(value, len(numbers)) for value in values.to_pylist()]
    codes, items = ragged.encode(values)
    assert (codes.tolist(), items.to_pylist()) == (expected, list(numbers))


def test_a_hash_depends_on_the_whole_string_and_nothing_else():
    names = ["", "é" * 40, *(f"https://example.org/{number}/index.html" for number in range(800))]
    hashes = ragged.hashes(pa.array(names))
    assert hashes.tolist() == [ragged.hashes(pa.array([name]))[0] for name in names]
    assert np.bincount(hashes % 8).min() > 70


def test_cut_and_coverage_follow_their_formulas():
    lists = [RNG.integers(0, 60, size).tolist() for size in RNG.integers(0, 25, 40)]
    rows = pa.table(
        {"node": range(40), "neighbors": lists, "w": [[end + 1.0 for end in ends] for ends in lists]}
    )
    formulas = {
        Cut(weights="w"): lambda picks: sum(end + 1 for at in picks for end in lists[at] if end not in picks),
        Coverage("neighbors"): lambda picks: len({item for at in picks for item in lists[at]}),
    }
    for objective, value in formulas.items():
        oracle, picks = objective.bind(rows), []
        for pick in 3, 30, 11, 20:
            others = [at for at in range(40) if at not in picks]
            assert oracle.gains(np.array(others)).tolist() == [
                value([*picks, at]) - value(picks) for at in others
            ]
            oracle.add(pick)
            picks.append(pick)
