"""TEXMEX vector files: each row is its length as an int32, then its numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.npy import Header, MatrixRows, check_agrees, matrix_pieces
from beam_greedi.io.formats.reader import Options, Piece, Reader, Survey
from beam_greedi.io.storage import File


def _header(file: File) -> Header:
    dtype = np.dtype({".bvecs": "u1", ".ivecs": "<i4"}.get(file.path[-6:].lower(), "<f4"))
    with storage.open_file(file.path, mapped=False) as opened:
        width = int.from_bytes(opened.read(4), "little", signed=True)
    rows, rest = divmod(file.size, 4 + max(width, 0) * dtype.itemsize)
    if width <= 0 or rest:
        raise InputError(f"{file.path} is truncated, corrupt or not fvecs: it does not hold whole rows")
    limits.check_width(file.path, width)
    return Header((rows, width), False, dtype)


@dataclass(kw_only=True)
class PrefixedRows(MatrixRows):
    def matrix(self, mapped: bool = False) -> npt.NDArray[Any]:
        prefix = 4 // self.header.dtype.itemsize
        rows = self.numbers(prefix + self.header.width, mapped)
        lengths = rows[:, :prefix].copy().view("<i4")
        if (wrong := np.flatnonzero(lengths != self.header.width)).size:
            # Not a mere fault: no later row can be found once a length is off.
            raise InputError(f"{self.where(int(wrong[0]))} is corrupt: its length is not {self.header.width}")
        return rows[:, prefix:]


@dataclass(frozen=True)
class FvecsReader(Reader):
    def split(self, file: File) -> Iterator[Piece]:
        header = _header(file)
        check_agrees(file.path, header, self.schema)
        return matrix_pieces(PrefixedRows, file.path, self.schema, header, 0)


def survey(files: Sequence[File], options: Options) -> Survey:
    headers = [_header(file) for file in files]
    rows = sum(header.shape[0] for header in headers)
    return Survey(FvecsReader(headers[0].schema), rows, rows * headers[0].row_bytes)
