"""TEXMEX vector files: each row is its length as an int32, then its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.matrices import Header, MatrixRows, Stored, survey_matrices
from beam_greedi.io.formats.reader import Options, Survey
from beam_greedi.io.storage import File


def _locate(file: File) -> Stored:
    dtype = np.dtype({".bvecs": "u1", ".ivecs": "<i4"}.get(file.path[-6:].lower(), "<f4"))
    with storage.open_file(file.path, mapped=False) as opened:
        width = int.from_bytes(opened.read(4), "little", signed=True)
    rows, rest = divmod(file.size, 4 + max(width, 0) * dtype.itemsize)
    if width <= 0 or rest:
        raise InputError(f"{file.path} is truncated, corrupt or not fvecs: it does not hold whole rows")
    limits.check_width(file.path, width)
    return Stored.at(0, Header((rows, width), False, dtype), kind=PrefixedRows)


@dataclass(kw_only=True)
class PrefixedRows(MatrixRows):
    def matrix(self, mapped: bool = False) -> npt.NDArray[Any]:
        prefix = 4 // self.header.dtype.itemsize
        rows = self.numbers(prefix + self.header.width, mapped)
        lengths = rows[:, :prefix].copy().view("<i4")
        if (wrong := np.flatnonzero(lengths != self.header.width)).size:
            # This row cannot just be skipped: after a wrong length, no later row can be found.
            raise InputError(f"{self.where(int(wrong[0]))} is corrupt: its length is not {self.header.width}")
        return rows[:, prefix:]


def survey(files: Sequence[File], options: Options) -> Survey:
    return survey_matrices(files, _locate)
