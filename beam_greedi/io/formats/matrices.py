"""What the formats that hold one matrix share: its header, its rows in pieces, and the choice among several."""

import functools
import math
import tokenize
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data.rows import VECTOR, Ints, Rows, dense_column, dtype_of
from beam_greedi.errors import Fault, InputError, unknown
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import Piece, Reader, Survey, changed, decoding, open_as
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles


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
    def nbytes(self) -> int:
        return self.shape[0] * self.row_bytes

    @property
    def schema(self) -> pa.Schema:
        dtype = np.uint8 if self.dtype.kind == "b" else self.dtype.newbyteorder("=")
        return pa.schema({VECTOR: pa.list_(pa.from_numpy_dtype(dtype), self.width)})


def check_matrix(path: str, header: Header) -> Header:
    if header.dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded; save a numeric array")
    numeric = header.dtype.kind in "biuf" and header.dtype.itemsize <= 8
    if not numeric or not header.shape or min(header.shape) < 0 or not header.width:
        raise InputError(f"{path} holds {header.dtype} of shape {header.shape}, not rows of real numbers")
    limits.check_width(path, header.width)
    return header


def check_agrees(path: str, header: Header, schema: pa.Schema) -> None:
    kind = schema.field(VECTOR).type
    if not isinstance(kind, pa.FixedSizeListType):
        raise InputError(f"{path} holds a dense matrix, but other files of the input hold sparse ones")
    dtype = dtype_of(kind.value_type)
    if header.width != kind.list_size or not np.can_cast(header.dtype, dtype):
        raise InputError(
            f"{path} has rows of {header.width} × {header.dtype.name}, "
            f"but other files of the input have {kind.list_size} × {dtype.name}"
        )


def vectors(matrix: npt.NDArray[Any], schema: pa.Schema) -> Rows:
    dtype = dtype_of(schema.field(VECTOR).type.value_type)
    return pa.table({VECTOR: dense_column(matrix.astype(dtype, copy=False))})


def read_numbers(
    path: str, file: pa.NativeFile, offset: int, count: int, dtype: np.dtype[Any]
) -> npt.NDArray[Any]:
    """Reads `count` numbers in one request. From a memory-mapped file, the result is a view."""
    file.seek(offset)
    buffer = file.read_buffer(count * dtype.itemsize)
    if buffer.size < count * dtype.itemsize:
        raise changed(path)
    return np.frombuffer(buffer, dtype)


@dataclass(kw_only=True)
class MatrixRows(Piece):
    """Rows of a matrix that is stored row after row."""

    header: Header
    offset: int  # where the matrix begins in the file

    def numbers(self, stride: int, mapped: bool) -> npt.NDArray[Any]:
        """Reads the piece's rows, each of which takes `stride` numbers in the file.

        With `mapped`, copy them at once: reading a mapped file that has been overwritten kills the process.
        """
        dtype = self.header.dtype
        begin = self.offset + self.start * stride * dtype.itemsize
        with open_as(self.path, "a matrix", mapped=mapped) as file:
            return read_numbers(self.path, file, begin, self.size * stride, dtype).reshape(self.size, stride)

    def matrix(self, mapped: bool = False) -> npt.NDArray[Any]:
        return self.numbers(self.header.width, mapped)

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return vectors(self.matrix(), self.schema).select(columns), []

    def pick(self, indices: Ints) -> Rows:
        return vectors(self.matrix(mapped=True)[indices], self.schema)


class Stored(NamedTuple):
    """A file's matrix, and how to make the pieces that read it."""

    header: Header
    piece: Callable[..., Piece]  # takes the fields of `Piece`
    notices: tuple[str, ...] = ()
    step: int = 1  # rows that are best read together

    @classmethod
    def at(
        cls, offset: int, header: Header, notices: tuple[str, ...] = (), kind: type[Piece] = MatrixRows
    ) -> "Stored":
        """A matrix whose numbers lie uncompressed in the file, from `offset` on."""
        return cls(header, functools.partial(kind, header=header, offset=offset), notices)  # type: ignore[call-arg]

    def pieces(self, path: str, schema: pa.Schema) -> Iterator[Piece]:
        if self.header.shape[0]:
            check_agrees(path, self.header, schema)
        step = max(1, sizes().piece_bytes // self.header.row_bytes // self.step) * self.step
        for tile in tiles(self.header.shape[0], step):
            yield self.piece(path=path, schema=schema, size=tile.stop - tile.start, start=tile.start)


@dataclass(frozen=True)
class MatrixReader(Reader):
    locate: Callable[[File], Stored]

    def split(self, file: File) -> Iterator[Piece]:
        return self.locate(file).pieces(file.path, self.schema)


def measure(headers: Mapping[str, Header]) -> tuple[pa.Schema, int, int]:
    """The schema, the rows and the bytes of these files. The number type is one that holds the numbers of all."""
    headers = {path: header for path, header in headers.items() if header.shape[0]} or headers
    first, *_ = headers.values()
    schema = first._replace(dtype=np.result_type(*(header.dtype for header in headers.values()))).schema
    for path, header in headers.items():
        check_agrees(path, header, schema)
    rows = sum(header.shape[0] for header in headers.values())
    return schema, rows, sum(header.nbytes for header in headers.values())


def survey_matrices(files: Sequence[File], locate: Callable[[File], Stored]) -> Survey:
    found = {file.path: locate(file) for file in files}
    schema, rows, size = measure({path: stored.header for path, stored in found.items()})
    return Survey(MatrixReader(schema, locate), rows, size, found[files[0].path].notices)


def choose_array(
    path: str, shapes: Mapping[str, Sequence[int]], wanted: str | None
) -> tuple[str, tuple[str, ...]]:
    """The `wanted` array, or the file's only one, or its only matrix; and a notice if others are passed over."""
    if wanted is not None:
        if wanted not in shapes:
            raise InputError(f"{path}: {unknown('array', wanted, shapes)}")
        return wanted, ()
    chosen = [name for name, shape in shapes.items() if len(shape) > 1 or len(shapes) == 1]
    listed = ", ".join(f"{name} ({' × '.join(map(str, shapes[name]))})" for name in list(shapes)[:10])
    advice = "name one with --array, or after the path as in file#name"
    if not shapes:
        raise InputError(f"{path} holds no array")
    if len(chosen) != 1:
        raise InputError(f"{path} must hold one matrix, and has the arrays {listed}; {advice}")
    notice = f"{path}: only the array {chosen[0]!r} is read, of {listed}; --array names another"
    return chosen[0], (notice,) if len(shapes) > 1 else ()


def read_npy_header(path: str, stream: Any) -> Header:
    """Reads a .npy file up to its first number."""
    with decoding(path, "a NumPy file", SyntaxError, TypeError, tokenize.TokenError):
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return Header(*read(stream))
