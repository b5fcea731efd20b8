"""Rows taken from several blocks, against Arrow's own `take`."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from beam_greedi.data.joining import Joined, RowView, taken
from beam_greedi.data.rows import dense_column, sparse_column

RANDOM = np.random.default_rng(0)
WIDE = RANDOM.random((300, 70))
COLUMNS = {
    "halves": dense_column(WIDE.astype("f2")),
    "narrow": dense_column(WIDE[:, :3]),
    "nulls": dense_column(np.ma.masked_less(WIDE, 0.001)),
    "sparse": sparse_column(sparse.csr_array(WIDE * (WIDE < 0.5))),
    "text": pa.array([None if at % 9 == 0 else str(line) for at, line in enumerate(WIDE.tolist())]),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("count", [0, 1, 500])
def test_any_rows_of_whole_and_partial_blocks(name, count, resize):
    resize(copy_bytes=1000)
    rows = pa.table({"before": range(300), name: COLUMNS[name], "after": WIDE[:, 0]})
    some, chosen = np.array([7, 2, 2, 90]), np.random.default_rng(count).integers(204, size=count)
    joined = Joined([rows[:100], RowView(rows[100:], some), rows[:0], rows[200:]])
    expected = pa.concat_tables([rows[:100], rows.take(100 + some), rows[200:]])
    assert len(joined) == 204 and joined["before"].equals(expected["before"])
    assert taken(RowView(joined, chosen)).equals(expected.take(chosen))


def test_blocks_of_different_columns_and_types_are_joined_without_loss():
    blocks = [
        pa.table({"x": dense_column(WIDE.astype("f4")), "own": COLUMNS["text"]}),
        pa.table({"x": dense_column(WIDE)}),
    ]
    order = RANDOM.permutation(600)
    assert (
        Joined(blocks).take(order).equals(pa.concat_tables(blocks, promote_options="permissive").take(order))
    )
