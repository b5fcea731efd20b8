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
from beam_greedi.io.storage import File
from beam_greedi.rows import VECTOR, Ints, Rows, dense_column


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


@dataclass(kw_only=True)
class MatrixRows(Piece):
    header: Header
    offset: int  # of the file's first number

    def numbers(self, spans: Sequence[tuple[int, int]]) -> list[npt.NDArray[Any]]:
        """Runs of numbers, each given by its first index and its length. Local ones are views of the file."""
        item = self.header.dtype.itemsize
        runs = []
        with decoding(self.path, "a matrix"), storage.open_file(self.path) as file:
            for index, count in spans:
                file.seek(self.offset + index * item)
                buffer = file.read_buffer(count * item)
                if buffer.size < count * item:
                    raise changed(self.path)
                runs.append(np.frombuffer(buffer, self.header.dtype))
        return runs

    def matrix(self) -> npt.NDArray[Any]:
        (rows, *shape), width = self.header.shape, self.header.width
        if not self.header.fortran:
            return self.numbers([(self.start * width, self.size * width)])[0].reshape(self.size, width)
        columns = self.numbers([(column * rows + self.start, self.size) for column in range(width)])
        return np.stack(columns).reshape(*shape[::-1], self.size).T

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return vectors(self.matrix(), self.schema).select(columns), []

    def pick(self, indices: Sequence[int] | Ints) -> Rows:
        return vectors(self.matrix()[np.asarray(indices, np.int64)], self.schema)


def matrix_pieces(
    kind: type[MatrixRows], path: str, schema: pa.Schema, header: Header, offset: int
) -> Iterator[Piece]:
    step = max(1, limits.PIECE_BYTES // header.row_bytes)
    for start in range(0, header.shape[0], step):
        size = min(step, header.shape[0] - start)
        yield kind(path=path, schema=schema, size=size, start=start, header=header, offset=offset)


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
            return matrix_pieces(MatrixRows, file.path, self.schema, *located)
        from beam_greedi.io.formats import npz

        return npz.split(file, self.schema)


def survey(files: Sequence[File], options: Options) -> Survey:
    headers, notices = [], []
    for file in files:
        if located := _locate(file):
            headers.append(located[0])
            continue
        from beam_greedi.io.formats import npz

        if npz.is_sparse(file):
            schema, rows, size = npz.measure_sparse(files)
            return Survey(NumpyReader(schema), rows, size)
        header, passed_over = npz.measure_dense(file)
        headers.append(header)
        notices += passed_over
    schema = widest(headers)
    for file, header in zip(files, headers, strict=True):
        check_agrees(file.path, header, schema)
    rows = sum(header.shape[0] for header in headers)
    return Survey(NumpyReader(schema), rows, rows * headers[0].row_bytes, tuple(notices[:1]))
