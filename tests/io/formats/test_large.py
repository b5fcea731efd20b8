"""Inputs that do not fit one piece: streams of parts, few requests, and estimates of their size."""

import gzip
import pickle

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.encoding import bytes_in
from beam_greedi.io.formats import describe, sources
from beam_greedi.runtime.sizes import sizes
from tests.io.formats.test_binary import parquet, saved

RNG = np.random.default_rng(0)


def vectors(matrix):
    return pa.FixedSizeListArray.from_arrays(pa.array(matrix.ravel()), matrix.shape[1])


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [1, 30])
@pytest.mark.parametrize("columns", [None, ["city"], ["v", "city", "x0"]])
def test_the_parts_of_a_long_row_group(root, tiny_pieces, numbers, columns):
    own = {f"x{at}": [None, *range(at, at + 119)] for at in range(numbers)}
    own |= {"v": [[n, n / 2] for n in range(120)], "text": [f"row {n}" for n in range(120)]}
    for city in "ab":
        storage.write_bytes(f"{root}/city={city}/0.parquet", parquet(own))
    dataset = describe(root)
    _, source = sources(dataset)
    truth = pa.table(own | {"city": ["b"] * 120})
    assert len(pickle.dumps(source)) < 5000

    done = 0
    for part in source.parts(columns):
        rows, faults = part.read(columns)
        assert (rows, faults) == (truth.select(columns or truth.schema.names).slice(done, part.size), [])
        assert (part.first, part.where(0)) == (120 + done, f"{root}/city=b/0.parquet, row {done}")
        assert rows.nbytes < 3 * sizes().piece_bytes
        assert columns or part.originals([part.size - 1]) == truth.slice(done + part.size - 1, 1)
        done += part.size
    assert done == 120
    for indices in [], [119, 0, 7, 7], range(0, 120, 2):
        assert source.originals(indices) == truth.take(np.array(indices, int))
    assert dataset.head(123)["x0"].to_pylist() == (own["x0"] * 2)[:123]
    with pytest.raises(InputError, match="did you mean 'text'"):
        next(source.parts(["texd"]))


def test_only_the_columns_and_rows_in_use_are_fetched(bucket, proxy, resize):
    resize(piece_bytes=200_000)
    resize(block_bytes=30_000)
    data = parquet(
        {"x": RNG.random(40_000), "v": vectors(RNG.random((40_000, 16)))},
        use_dictionary=False,
        data_page_size=20_000,
    )
    storage.write_bytes(f"{bucket}/a.parquet", data)
    dataset = describe(bucket)
    (source,) = sources(dataset)
    assert sum(part.size for part in source.parts(["x"])) == 40_000
    assert len(dataset.head(10)) == 10
    assert proxy.bytes_sent < len(data) / 3


@pytest.mark.parametrize("dtype", ["f2", "f4", "u1", "i2"])
def test_the_footer_gives_the_decoded_size(load, dtype):
    matrix = RNG.integers(0, 5, (500, 64)).astype(dtype)
    assert load({"a.parquet": parquet({"v": vectors(matrix)})}).dataset.bytes == matrix.nbytes


@pytest.mark.parametrize("shape", [(30, 400), (300, 8, 5), (3000, 4)])
def test_fortran_order_takes_few_requests(bucket, proxy, resize, shape):
    resize(piece_bytes=6000)
    resize(block_bytes=4000)
    matrix = np.asfortranarray(RNG.random(shape, np.float32))
    storage.write_bytes(f"{bucket}/a.npy", saved(np.save, matrix))
    found, truth = list(sources(describe(bucket))), matrix.reshape(len(matrix), -1).tolist()
    requests = []
    proxy.fail, proxy.bytes_sent = lambda method, path: requests.append("alt=media" in path), 0

    parts = [part.read()[0] for source in found for part in source.parts()]
    assert pa.concat_tables(parts)["vector"].to_pylist() == truth
    assert max(part.nbytes for part in parts) <= sizes().piece_bytes
    assert 0 < sum(requests) <= 2 * matrix.nbytes / sizes().block_bytes
    assert proxy.bytes_sent < 1.2 * matrix.nbytes
    assert found[-1].originals([found[-1].size - 1, 2])["vector"].to_pylist() == [
        truth[-1],
        truth[found[-1].start + 2],
    ]
    assert not len(found[0].originals([]))


def test_a_csr_matrix_is_never_loaded_whole(load, tiny_pieces, monkeypatch):
    monkeypatch.delattr(scipy.sparse, "load_npz")
    dense = RNG.random((90, 40)) * (RNG.random((90, 40)) < np.linspace(0, 1, 90)[:, None] ** 4)
    read = load({"a.npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(dense))})
    assert [row["values"] for row in read.columns["vector"]] == [row[row > 0].tolist() for row in dense]
    assert [row["indices"] for row in read.columns["vector"]] == [
        np.flatnonzero(row).tolist() for row in dense
    ]


@pytest.mark.parametrize(
    ("indptr", "indices"),
    [([0, 2, 1], [0, 1]), ([1, 1, 2], [0, 1]), ([0, 1, 3], [0, 1]), ([0, 1], [0, 1]), ([0, 1, 2], [0, 5])],
)
def test_a_csr_matrix_that_contradicts_itself(load, indptr, indices):
    data = saved(np.savez, format=b"csr", shape=[2, 2], data=[1.0, 2.0], indptr=indptr, indices=indices)
    with pytest.raises(InputError, match=r"a\.npz is truncated, corrupt"):
        load({"a.npz": data})


@pytest.mark.parametrize(
    ("name", "line"),
    [("a.csv", "{},{}"), ("a.sets", "{} {}"), ("a.edges", "{} {}"), ("a.jsonl", '{{"x": [{}, {}]}}')],
)
def test_what_compressed_text_carries(tmp_path, name, line):
    text = "".join(line.format(*pair) + "\n" for pair in RNG.integers(0, 10**6, (3000, 2))).encode()
    (tmp_path / name).write_bytes(text)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text))
    dataset = describe(f"{tmp_path}/{name}.gz")
    pieces = list(dataset.split(*storage.match(dataset.pattern)))
    assert dataset.carried == pytest.approx(bytes_in(pieces), rel=0.2)
    assert describe(f"{tmp_path}/{name}").carried == 0


@pytest.mark.parametrize("kind", ["random", "sorted", "path"])
def test_the_size_of_a_graph_from_its_head(tmp_path, resize, kind):
    resize(head_bytes=10_000)
    edges = RNG.integers(0, 4000, (40_000, 2))
    edges = {
        "random": edges,
        "sorted": np.unique(edges, axis=0),
        "path": np.arange(40_000)[:, None] + [0, 1],
    }[kind]
    np.savetxt(tmp_path / "a.edges", edges, "%05d")
    dataset = describe(str(tmp_path))
    assert dataset.rows == pytest.approx(len(np.unique(edges)), rel=0.3)
    assert dataset.edges == pytest.approx(2 * len(edges), rel=0.05)
