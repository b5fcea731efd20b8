"""From a block's columns to a matrix of vectors, dense or sparse."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from beam_greedi.data import nested
from beam_greedi.data.rows import (
    Floats,
    Rows,
    as_numpy,
    column,
    entries_of,
    is_list,
    is_number,
    is_sparse,
    is_text,
)
from beam_greedi.data.vector_forms import dense_rows, holds_vectors, plain
from beam_greedi.errors import Fault, InputError
from beam_greedi.runtime.threads import tiles

Matrix: TypeAlias = Any  # a two-dimensional NumPy array, or a SciPy CSR array
LARGEST = 1e150  # squares of greater numbers overflow
_TILE = 1 << 16  # how many numbers are converted at a time


def usual_widths(rows: Rows, names: Sequence[str]) -> tuple[int, ...]:
    """How many numbers each column most often holds in a row."""
    widths = []
    for name in names:
        array = plain(stored := column(rows, name))
        kind = array.type
        if is_sparse(kind) and len(names) > 1 and not dense_rows(stored).any():
            raise InputError(f"the sparse column {name!r} cannot be joined with other features")
        if isinstance(kind, pa.FixedSizeListType) and holds_vectors(kind):
            widths.append(kind.list_size)
        elif holds_vectors(kind):
            lengths, counts = np.unique(lengths_of(array), return_counts=True)
            if not (lengths > 0).any():
                why = "".join(f": {fault.reason}" for fault in _text_faults(name, stored, array)[:1])
                raise InputError(f"column {name!r} holds only empty vectors{why}")
            widths.append(int(lengths[np.argmax(counts * (lengths > 0))]))
        elif is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
            widths.append(1)
        else:
            inner = [path for path in nested.paths(rows) if path.startswith(f"{name}.")]
            hint = f"; its fields are {', '.join(inner[:20])}" if inner else ""
            if not inner and is_text(kind):
                hint = f"; for sentences give --text {name}, and for hashes --metric hamming"
            elif "binary" in str(kind):
                hint = "; packed bits of one length need --metric hamming or jaccard"
            raise InputError(
                f"column {name!r} holds {kind}, but features must be numbers or lists of numbers{hint}"
            )
    return tuple(widths)


def stays_sparse(rows: Rows, name: str) -> bool:
    """Whether the column becomes a sparse matrix. If Spark mixed in dense rows, it becomes a dense one."""
    array = column(rows, name)
    return is_sparse(plain(array).type) and not (is_sparse(array.type) and dense_rows(array).any())


def lengths_of(array: pa.Array) -> Any:
    lengths = array.field("size") if is_sparse(array.type) else array.value_lengths()
    return np.nan_to_num(as_numpy(lengths)).astype(np.int64)


def _text_faults(name: str, stored: pa.Array, vectors: pa.Array) -> list[Fault]:
    if not is_text(stored.type) or not vectors.null_count:
        return []
    from beam_greedi.data.number_text import faults_of

    return faults_of(name, stored, vectors)


def number_faults(
    rows: Rows, name: str, width: int | None = None, *, signed: bool = True, infinite: bool = False
) -> list[Fault]:
    """Rows whose number or vector in this column is missing, not finite, of another width or wrongly negative.

    With `infinite`, +∞ is allowed.
    """
    stored = column(rows, name)
    array = stored if width is None else plain(stored)
    reasons: dict[int, str] = {}
    listed = holds_vectors(array.type)
    if not (listed or is_number(array.type) or array.type in (pa.bool_(), pa.null())):
        if (width or 0) > 1:  # other rows have shown that it holds vectors
            return [Fault(row, name, "the value is not a vector") for row in range(len(rows))]
        raise InputError(f"column {name!r} holds {array.type}, not numbers")
    lists = array.flatten()[array.type.get_field_index("values")] if is_sparse(array.type) else array
    values = as_numpy(lists.flatten() if listed else array)
    floor = -LARGEST if signed else 0
    low, high = _range(values) if len(values) else (0, 0)
    if not floor <= low <= high <= LARGEST:
        wide = values.astype(np.float64)
        wrong = np.flatnonzero(~((wide >= floor) & ((wide <= LARGEST) | (infinite & (wide == np.inf)))))
        owners = np.searchsorted(np.cumsum(lengths_of(lists)), wrong, "right") if listed else wrong
        for row, first in zip(*np.unique(owners, return_index=True), strict=True):
            reasons[int(row)] = _complaint(wide[wrong[first]])
    if is_sparse(array.type):
        for row in np.flatnonzero(lengths_of(lists) != lengths_of(array.field("indices"))):
            reasons[int(row)] = "the sparse vector has not one index for each value"
    if listed and width is not None:
        lengths = lengths_of(array)
        for row in np.flatnonzero(lengths != width):
            reasons[int(row)] = f"the vector has {lengths[row]} numbers where the others have {width}"
    if array.null_count:
        missing = np.flatnonzero(array.is_null().to_numpy(zero_copy_only=False))
        reasons.update(dict.fromkeys(missing.tolist(), "the value is missing"))
        reasons.update((fault.row, fault.reason) for fault in _text_faults(name, stored, array))
    return [Fault(row, name, reason) for row, reason in sorted(reasons.items())]


def _complaint(value: float) -> str:
    if np.isnan(value):
        return "a value is NaN or missing"
    if np.isinf(value):
        return "a value is infinite"
    return f"{value:g} is too large to compute with" if abs(value) > LARGEST else f"{value:g} is negative"


def numbers(rows: Rows, name: str) -> Floats:
    array = column(rows, name)
    if holds_vectors(array.type):
        raise InputError(f"column {name!r} holds vectors where one number a row is needed")
    return np.asarray(as_numpy(array), np.float64)


def raw_matrix(rows: Rows, names: Sequence[str], widths: Sequence[int], sparse: bool = False) -> Matrix:
    """The columns side by side, in their own number type. One dense column of vectors is not copied."""
    parts = []
    for name, width in zip(names, widths, strict=True):
        array = plain(column(rows, name))
        if is_sparse(array.type):
            parts.append(_sparse_matrix(array, width) if sparse else _sparse_matrix(array, width).toarray())
        else:
            values = entries_of(array) if is_list(array.type) else array
            parts.append(as_numpy(values).reshape(len(rows), width))
    matrix = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    if sparse and isinstance(matrix, np.ndarray):
        from scipy.sparse import csr_array

        return csr_array(matrix.astype(np.float64))
    return matrix


def _sparse_matrix(array: pa.Array, width: int) -> Matrix:
    from scipy import sparse

    indices = as_numpy(array.field("indices").flatten())
    if len(indices) and not 0 <= indices.min() <= indices.max() < width:
        raise InputError(f"a sparse vector has an index outside its size, {width}")
    offsets = np.concatenate([[0], np.cumsum(lengths_of(array.field("indices")))])
    values = as_numpy(array.field("values").flatten()).astype(np.float64)
    matrix = sparse.csr_array((values, indices.copy(), offsets), shape=(len(array), width))
    matrix.sum_duplicates()
    return matrix


def as_floats(matrix: Matrix) -> Matrix:
    """Converts to float32 if that holds the numbers exactly, and otherwise to float64."""
    if matrix.dtype == np.float16 and matrix.size >= _TILE // 16:
        return _widened(matrix)
    return matrix.astype(np.promote_types(matrix.dtype, np.float32), copy=False)


def _widened(halves: Floats) -> Floats:
    """NumPy converts half floats one by one. Moving their bits into place is several times as fast."""
    bits, wide = halves.reshape(-1).view(np.int16), np.empty(halves.size, np.float32)
    for tile in tiles(len(bits), _TILE):
        part = wide[tile]
        moved = np.left_shift(bits[tile], 13, out=part.view(np.int32), dtype=np.int32)
        moved &= ~0x70000000  # the copies of the sign
        part *= np.float32(2.0**112)  # the difference between the exponents' biases
        if max(part.max(), -part.min()) > 65504:  # infinite or NaN
            part[:] = bits[tile].view(np.float16)
    return wide.reshape(halves.shape)


def _range(values: Any) -> tuple[float, float]:
    """The minimum and the maximum. Both are NaN if any value is."""
    if values.dtype != np.float16:
        return float(values.min()), float(values.max())
    ranges = np.array([_range(as_floats(values[tile])) for tile in tiles(len(values), _TILE)])
    return float(ranges[:, 0].min()), float(ranges[:, 1].max())


def squared_norms(matrix: Matrix) -> Floats:
    if not isinstance(matrix, np.ndarray):
        return np.asarray(matrix.multiply(matrix).sum(axis=1), np.float64).ravel()
    with np.errstate(over="ignore", under="ignore"):
        norms = np.einsum("ij,ij->i", matrix, matrix).astype(np.float64)
    if matrix.dtype == np.float32 and (extreme := (norms < 1e-30) | (norms > 1e30)).any():
        norms[extreme] = squared_norms(matrix[extreme].astype(np.float64))
    return np.asarray(norms)


def unit_rows(matrix: Matrix) -> Matrix:
    """Scales each row to length 1. A row of zeros stays as it is."""
    lengths = np.sqrt(squared_norms(matrix))
    lengths[lengths == 0] = 1
    if isinstance(matrix, np.ndarray):
        return matrix / lengths.astype(matrix.dtype)[:, None]
    return matrix.multiply(1 / lengths[:, None]).tocsr()


def centred_rows(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, np.ndarray):
        raise InputError("center-unit would make sparse vectors dense: use unit")
    # Subtract the first entry before the mean: that removes a large common offset without rounding error.
    centred = np.subtract(matrix, matrix[:, :1], dtype=np.promote_types(matrix.dtype, np.float32))
    centred -= (np.einsum("ij->i", centred) / matrix.shape[1])[:, None]
    return centred
