"""NumPy's .npy files. Only headers and raw numbers are read, so nothing is ever unpickled."""

import math
import tokenize
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.errors import Fault, InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import Options, Piece, Reader, Survey, changed, decoding
from beam_greedi.io.formats.streaming import LongPiece, spacious
from beam_greedi.io.storage import File
from beam_greedi.rows import VECTOR, Ints, Rows, dense_column
from beam_greedi.threads import tiles


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def row_bytes(self) -> int:
        return self.width * self.dtype.itemsize

    @property
    def schema(self) -> pa.Schema:
        dtype = np.uint8 if self.dtype.kind == "b" else self.dtype.newbyteorder("=")
        return pa.schema({VECTOR: pa.list_(pa.from_numpy_dtype(dtype), self.width)})


def read_header(path: str, stream: Any) -> Header:
    """Read up to the first number."""
    with decoding(path, "a NumPy file", SyntaxError, TypeError, tokenize.TokenError):
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return Header(*read(stream))


def check_matrix(path: str, header: Header) -> Header:
    if header.dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded; save a numeric array")
    numeric = header.dtype.kind in "biuf" and header.dtype.itemsize <= 8
    if not numeric or not header.shape or min(header.shape) < 0 or not header.width:
        raise InputError(f"{path} holds {header.dtype} of shape {header.shape}, not rows of real numbers")
    limits.check_width(path, header.width)
    return header


def widest(headers: Sequence[Header]) -> pa.Schema:
    """The first file's width, in a number type that holds the numbers of all."""
    return headers[0]._replace(dtype=np.result_type(*(header.dtype for header in headers))).schema


def _dtype(schema: pa.Schema) -> np.dtype[Any]:
    """Arrow's own conversion needs pandas."""
    kind = schema.field(VECTOR).type.value_type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    return np.dtype(f"{letter}{kind.bit_width // 8}")


def check_agrees(path: str, header: Header, schema: pa.Schema) -> None:
    kind = schema.field(VECTOR).type
    if not isinstance(kind, pa.FixedSizeListType):
        raise InputError(f"{path} holds a dense matrix, but other files of the input hold sparse ones")
    dtype = _dtype(schema)
    if header.width != kind.list_size or not np.can_cast(header.dtype, dtype):
        raise InputError(
            f"{path} has rows of {header.width} × {header.dtype.name}, "
            f"but other files of the input have {kind.list_size} × {dtype.name}"
        )


def vectors(matrix: npt.NDArray[Any], schema: pa.Schema) -> Rows:
    return pa.table({VECTOR: dense_column(matrix.astype(_dtype(schema), copy=False))})


def _numbers(
    path: str, file: pa.NativeFile, offset: int, count: int, dtype: np.dtype[Any]
) -> npt.NDArray[Any]:
    """One request, or a view of a local file."""
    file.seek(offset)
    buffer = file.read_buffer(count * dtype.itemsize)
    if buffer.size < count * dtype.itemsize:
        raise changed(path)
    return np.frombuffer(buffer, dtype)


@dataclass(kw_only=True)
class MatrixRows(Piece):
    """Rows of a matrix that is stored row after row."""

    header: Header
    offset: int  # of the file's first number

    def numbers(self, stride: int, mapped: bool) -> npt.NDArray[Any]:
        """Its rows, each of which takes `stride` numbers in the file.

        `mapped` ones must not be kept: if the file is written over, reading them kills the process.
        """
        dtype = self.header.dtype
        begin = self.offset + self.start * stride * dtype.itemsize
        with decoding(self.path, "a matrix"), storage.open_file(self.path, mapped=mapped) as file:
            return _numbers(self.path, file, begin, self.size * stride, dtype).reshape(self.size, stride)

    def matrix(self, mapped: bool = False) -> npt.NDArray[Any]:
        return self.numbers(self.header.width, mapped)

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return vectors(self.matrix(), self.schema).select(columns), []

    def pick(self, indices: Sequence[int] | Ints) -> Rows:
        return vectors(self.matrix(mapped=True)[np.asarray(indices, np.int64)], self.schema)


@dataclass(kw_only=True)
class FortranRows(LongPiece):
    """Rows of a matrix that is stored column after column."""

    header: Header
    offset: int

    def _bands(self, low: int, high: int) -> Iterator[tuple[slice, npt.NDArray[Any]]]:
        """Some columns at a time, with their numbers in these rows. A local file gives them all at once."""
        length, width, dtype = self.header.shape[0], self.header.width, self.header.dtype
        step = limits.BLOCK_BYTES // (length * dtype.itemsize) if storage.is_remote(self.path) else width
        with decoding(self.path, "a matrix"), storage.open_file(self.path) as file:
            for band in tiles(width, step):
                begin = self.offset + (band.start * length + self.start + low) * dtype.itemsize
                count = (band.stop - band.start - 1) * length + high - low
                run = _numbers(self.path, file, begin, count, dtype)
                yield band, np.lib.stride_tricks.sliding_window_view(run, high - low)[::length]

    def _rows(self, columns: npt.NDArray[Any]) -> Rows:
        return vectors(columns.reshape(*self.header.shape[:0:-1], columns.shape[1]).T, self.schema)

    def stream(self, columns: list[str]) -> Iterator[Rows]:
        if storage.is_remote(self.path):
            whole = spacious((self.header.width, self.size), self.header.dtype)
            for band, numbers in self._bands(0, self.size):
                whole[band] = numbers
        else:
            ((_, whole),) = self._bands(0, self.size)
        for tile in tiles(self.size, limits.PIECE_BYTES // self.header.row_bytes):
            yield self._rows(whole[:, tile])

    def pick(self, indices: Sequence[int] | Ints) -> Rows:
        chosen = np.asarray(indices, np.int64)
        found = np.empty((self.header.width, len(chosen)), self.header.dtype)
        for band, numbers in self._bands(int(chosen.min()), int(chosen.max()) + 1) if len(chosen) else ():
            found[band] = numbers[:, chosen - chosen.min()]
        return self._rows(found)


def matrix_pieces(
    kind: type[MatrixRows | FortranRows], path: str, schema: pa.Schema, header: Header, offset: int
) -> Iterator[Piece]:
    length, step = header.shape[0], limits.PIECE_BYTES // header.row_bytes
    if header.fortran and storage.is_remote(path):  # so long that its share of a column is worth a request
        count = max(1, 2 * length * header.dtype.itemsize // limits.BLOCK_BYTES)
        step = max(step, math.ceil(length / count))
    for tile in tiles(length, step):
        size = tile.stop - tile.start
        yield kind(path=path, schema=schema, size=size, start=tile.start, header=header, offset=offset)


def _locate(file: File) -> tuple[Header, int] | None:
    """A .npy file's header and where its numbers begin; None for an .npz archive."""
    with storage.open_file(file.path, mapped=False) as opened:
        stream = pa.BufferReader(opened.read(1 << 14))
    if stream.read_at(2, 0) == b"PK":
        return None
    header = check_matrix(file.path, read_header(file.path, stream))
    expected = stream.tell() + header.shape[0] * header.row_bytes
    if file.size != expected:
        cause = "is truncated" if file.size < expected else "is corrupt or holds several arrays"
        raise InputError(f"{file.path} {cause}: it has {file.size:,} bytes, not {expected:,}")
    return header, stream.tell()


@dataclass(frozen=True)
class NumpyReader(Reader):
    def split(self, file: File) -> Iterator[Piece]:
        if located := _locate(file):
            check_agrees(file.path, located[0], self.schema)
            kind = FortranRows if located[0].fortran else MatrixRows
            return matrix_pieces(kind, file.path, self.schema, *located)
        from beam_greedi.io.formats import npz

        return npz.split(file, self.schema)


def survey(files: Sequence[File], options: Options) -> Survey:
    headers, notices, carried = [], [], 0
    for file in files:
        if located := _locate(file):
            headers.append(located[0])
            continue
        from beam_greedi.io.formats import npz

        if npz.is_sparse(file):
            schema, rows, size = npz.measure_sparse(files)
            return Survey(NumpyReader(schema), rows, size, carried=size)
        header, passed_over = npz.measure_dense(file)
        headers.append(header)
        notices += passed_over
        carried += header.shape[0] * header.row_bytes
    schema = widest(headers)
    for file, header in zip(files, headers, strict=True):
        check_agrees(file.path, header, schema)
    rows = sum(header.shape[0] for header in headers)
    return Survey(NumpyReader(schema), rows, rows * headers[0].row_bytes, tuple(notices[:1]), carried=carried)
