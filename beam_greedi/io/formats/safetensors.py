"""safetensors files: a JSON header, then raw arrays. The format's own library reads only local files."""

import functools
import json
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from beam_greedi.errors import InputError
from beam_greedi.io.formats.matrices import (
    Header,
    MatrixRows,
    Stored,
    check_matrix,
    choose_array,
    survey_matrices,
)
from beam_greedi.io.formats.reader import Options, Survey, open_as
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes

_TYPES = {"BOOL": "?", "BF16": "<u2"} | {
    f"{letter}{8 * size}": f"<{letter.lower()}{size}" for letter in "FIU" for size in (1, 2, 4, 8)
}
del _TYPES["F8"]


@dataclass(kw_only=True)
class BrainFloatRows(MatrixRows):
    """A bfloat16 is the upper half of a float32."""

    def matrix(self, mapped: bool = False) -> npt.NDArray[Any]:
        return np.asarray(np.left_shift(super().matrix(mapped), 16, dtype=np.uint32)).view(np.float32)


def _locate(wanted: str | None, file: File) -> Stored:
    errors = KeyError, TypeError, AttributeError, RecursionError
    with open_as(file.path, "safetensors", *errors) as opened:
        length = int.from_bytes(opened.read(8), "little")
        if length > min(file.size - 8, sizes().max_line_bytes):
            raise ValueError("its header does not fit")
        arrays = json.loads(opened.read(length))
        arrays = {name: about for name, about in arrays.items() if name != "__metadata__"}
        shapes = {name: tuple(map(operator.index, about["shape"])) for name, about in arrays.items()}
        name, notices = choose_array(file.path, shapes, wanted)
        kind, (begin, end) = arrays[name]["dtype"], map(operator.index, arrays[name]["data_offsets"])
        if kind not in _TYPES:
            raise InputError(f"{file.path}: numbers of the type {kind} are not read; save them as float16")
        header = check_matrix(file.path, Header(shapes[name], False, np.dtype(_TYPES[kind])))
        if not 0 <= begin == end - header.nbytes or 8 + length + end > file.size:
            raise ValueError(f"the array {name!r} does not fit")
    if kind != "BF16":
        return Stored.at(8 + length + begin, header, notices)
    stored = Stored.at(8 + length + begin, header, notices, BrainFloatRows)
    return stored._replace(header=header._replace(dtype=np.dtype(np.float32)))


def survey(files: Sequence[File], options: Options) -> Survey:
    return survey_matrices(files, functools.partial(_locate, options.array))
