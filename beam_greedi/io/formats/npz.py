"""NumPy's .npz archives: one dense matrix, or a sparse one saved by SciPy."""

import contextlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data import rows
from beam_greedi.data.ragged import runs
from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats.matrices import (
    Header,
    check_agrees,
    check_matrix,
    choose_array,
    read_npy_header,
    vectors,
)
from beam_greedi.io.formats.reader import Piece, blocks, open_as
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles

_SPARSE = {"format.npy", "shape.npy", "data.npy"}


@contextlib.contextmanager
def _archive(file: File) -> Iterator[zipfile.ZipFile]:
    with (
        open_as(file.path, "an .npz file", zipfile.BadZipFile, KeyError, RuntimeError, TypeError) as opened,
        zipfile.ZipFile(opened) as archive,
    ):
        yield archive


def is_sparse(file: File) -> bool:
    with _archive(file) as archive:
        return _SPARSE.issubset(archive.namelist())


def measure_sparse(files: Sequence[File]) -> tuple[pa.Schema, int, int]:
    """The schema, the rows and the decoded bytes of sparse matrices."""
    count = entries = 0
    single = True
    for file in files:
        with _archive(file) as archive:
            data = check_matrix(file.path, read_npy_header(file.path, archive.open("data.npy")))
            count += int(_whole_array(archive, "shape")[0])
        entries += math.prod(data.shape)
        single &= data.dtype == np.float32
    values = pa.large_list(pa.float32() if single else pa.float64())
    kind = pa.struct({"size": pa.int64(), "indices": pa.large_list(pa.int32()), "values": values})
    return pa.schema({rows.VECTOR: kind}), count, 24 * count + (8 if single else 12) * entries


def _matrix(path: str, archive: zipfile.ZipFile, wanted: str | None) -> tuple[str, Header, tuple[str, ...]]:
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    headers = {name: read_npy_header(path, archive.open(f"{name}.npy")) for name in names}
    name, notices = choose_array(path, {name: header.shape for name, header in headers.items()}, wanted)
    return f"{name}.npy", check_matrix(path, headers[name]), notices


def measure_dense(file: File, array: str | None) -> tuple[Header, tuple[str, ...]]:
    """The matrix's header, and a notice if other arrays are passed over."""
    with _archive(file) as archive:
        return _matrix(file.path, archive, array)[1:]


def split(file: File, schema: pa.Schema, array: str | None) -> Iterator[Piece]:
    tables = _sparse_rows(file, schema) if is_sparse(file) else _dense_rows(file, schema, array)
    return blocks(file.path, tables)


def _dense_rows(file: File, schema: pa.Schema, array: str | None) -> Iterator[rows.Rows]:
    with _archive(file) as archive:
        name, header, _ = _matrix(file.path, archive, array)
        if header.shape[0]:
            check_agrees(file.path, header, schema)
        stream = archive.open(name)
        read_npy_header(file.path, stream)
        count = header.shape[0]
        # A column-major matrix has to be read whole before any row is complete.
        for tile in tiles(count, count if header.fortran else sizes().block_bytes // header.row_bytes):
            size = tile.stop - tile.start
            numbers = np.frombuffer(stream.read(size * header.row_bytes), header.dtype)
            shape = (size, *header.shape[1:])
            yield vectors(numbers.reshape(shape, order="F" if header.fortran else "C"), schema)


def _sparse_rows(file: File, schema: pa.Schema) -> Iterator[rows.Rows]:
    if not rows.is_sparse(schema.field(rows.VECTOR).type):
        raise InputError(f"{file.path} holds a sparse matrix, but other files of the input hold dense ones")
    with _archive(file) as archive:
        shape = tuple(_whole_array(archive, "shape").tolist())
        if len(shape) != 2 or shape[1] >= 2**31:
            raise InputError(f"{file.path}: expected a matrix of under 2³¹ columns, not shape {shape}")
        by_rows = _whole_array(archive, "format").item() in ("csr", b"csr")
        for matrix in _streamed(file.path, archive, *shape) if by_rows else _loaded(file.path):
            yield pa.table({rows.VECTOR: rows.sparse_column(matrix)}).cast(schema)


def _whole_array(archive: zipfile.ZipFile, name: str) -> npt.NDArray[Any]:
    return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)


class _ArrayStream:
    """Reads a one-dimensional array of the archive from its beginning, a part at a time."""

    def __init__(self, path: str, archive: zipfile.ZipFile, name: str) -> None:
        self._stream = archive.open(f"{name}.npy")
        self._dtype = check_matrix(path, read_npy_header(path, self._stream)).dtype

    def read(self, count: int) -> npt.NDArray[Any]:
        return np.frombuffer(self._stream.read(count * self._dtype.itemsize), self._dtype, count)


def _streamed(path: str, archive: zipfile.ZipFile, count: int, width: int) -> Iterator[Any]:
    """Reads a CSR matrix in batches of rows."""
    import scipy.sparse

    indptr, indices, data = (_ArrayStream(path, archive, name) for name in ("indptr", "indices", "data"))
    ends = indptr.read(1)
    if ends[0]:
        raise ValueError("the first row must begin at 0")
    for tile in tiles(count, sizes().block_bytes // 24):
        ends = np.concatenate([ends[-1:], indptr.read(tile.stop - tile.start)]).astype(np.int64)
        if (np.diff(ends) < 0).any():
            raise ValueError("a row ends before it begins")
        for run in runs(ends, sizes().block_bytes // 16):
            offsets = ends[run.start : run.stop + 1] - ends[run.start]
            arrays = data.read(int(offsets[-1])), indices.read(int(offsets[-1])), offsets
            matrix = scipy.sparse.csr_array(arrays, shape=(len(offsets) - 1, width))
            matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
            yield matrix


def _loaded(path: str) -> Iterator[Any]:
    """Loads a sparse matrix that is not CSR, which cannot be streamed by rows, and returns batches of its rows."""
    import scipy.sparse

    with storage.open_file(path, mapped=False) as opened:
        matrix = scipy.sparse.load_npz(opened)  # it refuses pickles
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    matrix = matrix.tocsr()
    return (matrix[run] for run in runs(matrix.indptr, sizes().block_bytes // 16))
