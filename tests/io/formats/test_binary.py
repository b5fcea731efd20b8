"""Parquet, NumPy and fvecs files."""

import io
import pickle
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from beam_greedi.errors import InputError
from beam_greedi.runtime.sizes import sizes

MATRIX = np.random.default_rng(0).integers(0, 100, (70, 2, 3))


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def parquet(columns, **options):
    return saved(lambda buffer: pq.write_table(pa.table(columns), buffer, **options))


def fvecs(matrix):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in matrix)


@pytest.mark.parametrize("group", [7, 60, 500])
def test_parquet_parts_are_bounded_whatever_the_row_groups(load, tiny_pieces, group):
    columns = {"id": list(range(500)), "a.b": [[n, n / 2] for n in range(500)], "s": [{"t": "x"}] * 500}
    read = load({"a.parquet": parquet(columns, row_group_size=group)})
    assert read.columns == read.originals() == columns
    assert (
        max(part.read()[0].nbytes for source in read.sources for part in source.parts())
        < 2 * sizes().piece_bytes
    )
    assert read.sources[-1].where(read.sources[-1].size - 1).endswith("a.parquet, row 499")
    assert read.dataset.rows == 500
    assert read.dataset.head(100)["id"].to_pylist() == list(range(100))


def test_hive_folders_and_files_that_differ(load):
    files = {
        "city=New%20York/a.parquet": parquet(
            {"x": [1], "tag": pa.array(["a"]).dictionary_encode(), "z": [None]}
        ),
        "city=__HIVE_DEFAULT_PARTITION__/a.parquet": parquet({"Z": ["z"], "Tag ": ["b"], "X": [2.5]}),
        "_SUCCESS": "",
    }
    read = load(files)
    expected = {"x": [1, 2.5], "tag": ["a", "b"], "z": [None, "z"], "city": ["New York", None]}
    assert read.columns == read.originals() == expected
    assert load(files, columns=["city"]).columns == {"city": ["New York", None]}


def test_the_index_of_pandas_is_marked(load):
    data = pd.DataFrame({"x": [1, 2, 3]}, index=[5, 3, 9]).to_parquet()
    assert load({"a.parquet": data}).dataset.index_columns == ("__index_level_0__",)


@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", ">f4", "f8", "?"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_arrays_are_flattened_in_their_own_type(load, tiny_pieces, dtype, order, save):
    matrix = MATRIX.astype(dtype, order=order)
    read = load({"a.npy" if save is np.save else "a.npz": saved(save, matrix)})
    assert read.columns == read.originals() == {"vector": matrix.reshape(70, 6).tolist()}
    assert read.dataset.schema.field(0).type.value_type.bit_width == 8 * matrix.itemsize


def test_one_number_a_row_and_arrays_beside_the_matrix(load):
    assert load({"a.npy": saved(np.save, [1, 2])}).columns == {"vector": [[1], [2]]}
    read = load({"a.npz": saved(np.savez, labels=np.arange(70), images=MATRIX)})
    assert len(read.rows) == 70 and "only the array 'images'" in read.notices


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparse_matrix_stays_sparse(load, tiny_pieces, layout):
    dense = np.where(MATRIX > 70, MATRIX, 0).reshape(70, 6)
    read = load({"a.npz": saved(scipy.sparse.save_npz, scipy.sparse.coo_array(dense).asformat(layout))})
    assert read.columns["vector"] == [
        {"size": 6, "indices": np.flatnonzero(row).tolist(), "values": row[row > 0].tolist()} for row in dense
    ]


@pytest.mark.parametrize(("name", "dtype"), [("a.fvecs", "f4"), ("a.bvecs", "u1")])
def test_fvecs(load, tiny_pieces, name, dtype):
    matrix = MATRIX.reshape(70, 6).astype(dtype)
    read = load({name: fvecs(matrix)})
    assert read.columns == read.originals() == {"vector": matrix.tolist()}


WHOLE = {
    "a.parquet": parquet({"x": list(range(99))}),
    "a.npy": saved(np.save, MATRIX),
    "a.npz": saved(np.savez, MATRIX),
    "sparse.npz": saved(scipy.sparse.save_npz, scipy.sparse.eye(9, format="csr")),
    "a.fvecs": fvecs(np.ones((9, 3), "f4")),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_damaged_file_is_named(load, name):
    data, rng = WHOLE[name], random.Random(0)
    for size in 3, 21, len(data) - 5:
        with pytest.raises(InputError, match=name):
            load({name: data[:size]})
    for _ in range(40):
        at = rng.randrange(len(data))
        try:
            load({name: data[:at] + rng.randbytes(1) + data[at + 1 :]})
        except InputError as error:
            assert "/" in str(error)


REFUSED = {
    "pickled Python objects": {"a.npy": saved(np.save, np.array([{}]))},
    "a pickle, which is never loaded": {"a.npy": pickle.dumps([1])},
    "not rows of real numbers": {"a.npy": saved(np.save, ["text"])},
    "holds several arrays": {"a.npy": WHOLE["a.npy"] * 2},
    "must hold one matrix": {"a.npz": saved(np.savez, a=MATRIX, b=MATRIX)},
    "b.npy has rows of 1 ": {"a.npy": WHOLE["a.npy"], "b.npy": saved(np.save, [1])},
    "a row has 5,000,000 numbers": {"a.npy": saved(np.save, np.empty((0, 5_000_000)))},
    "row 1 is corrupt": {"a.fvecs": fvecs([np.ones(n, "f4") for n in (2, 1, 3)])},
    "b.parquet has no column 'x'": {"a.parquet": parquet({"x": [1]}), "b.parquet": parquet({"y": [1]})},
    "column 'x' holds string": {"a.parquet": parquet({"x": [1]}), "b.parquet": parquet({"x": ["a"]})},
    "holds no rows": {"a.parquet": parquet({"x": pa.array([], pa.int8())})},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(load, message):
    with pytest.raises(InputError, match=message):
        load(REFUSED[message])
