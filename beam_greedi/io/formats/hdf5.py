"""One array of an HDF5 file, through h5py."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from beam_greedi.data.rows import Rows
from beam_greedi.errors import Fault, InputError
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.matrices import (
    Header,
    Stored,
    check_matrix,
    choose_array,
    survey_matrices,
    vectors,
)
from beam_greedi.io.formats.reader import Options, Piece, Survey, library, open_as
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes


@contextlib.contextmanager
def _open(path: str) -> Iterator[Any]:
    h5py = library("h5py", path)
    with (
        open_as(path, "HDF5", KeyError, RuntimeError, TypeError, OverflowError) as opened,
        h5py.File(opened, "r") as file,
    ):
        yield file


@dataclass(kw_only=True)
class ChunkedRows(Piece):
    array: str

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        with _open(self.path) as file:
            matrix = file[self.array][self.start : self.start + self.size]
        return vectors(matrix, self.schema).select(columns), []


def _locate(wanted: str | None, file: File) -> Stored:
    with _open(file.path) as opened:
        found: dict[str, Any] = {}
        opened.visititems(found.__setitem__)  # which follows no link to another file
        if any("pandas_type" in each.attrs for each in found.values()):
            raise InputError(f"{file.path} is a pandas store, which holds pickles; save it with to_parquet")
        if any(name.count("/") >= limits.MAX_NESTING for name in found):
            raise limits.too_deep(file.path)
        shapes = {name: each.shape or () for name, each in found.items() if hasattr(each, "shape")}
        name, notices = choose_array(file.path, shapes, wanted and wanted.strip("/"))
        array = found[name]
        if array.is_virtual or array.external:
            raise InputError(f"{file.path}: the array {name!r} lies in other files; give those as the input")
        if array.dtype.hasobject:
            raise InputError(
                f"{file.path}: the array {name!r} holds text or rows of varying length, not a matrix"
            )
        header = check_matrix(file.path, Header(shapes[name], False, array.dtype))
        offset = array.id.get_offset()
        plain = array.id.get_type() == library("h5py", "").h5t.py_create(array.dtype)
        if offset is not None and plain and array.id.get_storage_size():
            return Stored.at(offset, header, notices)
        # A chunk is decompressed whole, however few of its rows are wanted.
        chunk_rows = array.chunks[0] if array.chunks else 1
        step = min(chunk_rows, max(1, 4 * sizes().piece_bytes // header.row_bytes))
    return Stored(header, functools.partial(ChunkedRows, array=name), notices, step)


def survey(files: Sequence[File], options: Options) -> Survey:
    return survey_matrices(files, functools.partial(_locate, options.array))
