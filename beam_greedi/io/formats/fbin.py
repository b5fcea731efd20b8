"""big-ann's vector files: the numbers of rows and of columns as two uint32, then the matrix."""

from collections.abc import Sequence

import numpy as np

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats.detect import extension
from beam_greedi.io.formats.matrices import Header, Stored, check_matrix, survey_matrices
from beam_greedi.io.formats.reader import Options, Survey
from beam_greedi.io.storage import File

_TYPES = {"u8bin": "u1", "i8bin": "i1", "f16bin": "<f2", "ibin": "<i4"}


def _locate(file: File) -> Stored:
    with storage.open_file(file.path, mapped=False) as opened:
        rows, width = np.frombuffer(opened.read(8).ljust(8, b"\0"), "<u4").tolist()
    header = Header((rows, width), False, np.dtype(_TYPES.get(extension(file.path), "<f4")))
    if file.size != (expected := 8 + header.nbytes):
        raise InputError(
            f"{file.path} is truncated, corrupt or not big-ann's format: it has {file.size:,} bytes, and its "
            f"header's {rows:,} × {width:,} {header.dtype.name} take {expected:,}"
        )
    return Stored.at(8, check_matrix(file.path, header))


def survey(files: Sequence[File], options: Options) -> Survey:
    return survey_matrices(files, _locate)
