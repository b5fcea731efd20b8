"""Blocks of rows. A block is an Arrow table: the user's columns, and ours beside them."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data import nested
from beam_greedi.data.frames import arrow_table, is_from
from beam_greedi.data.layouts import without_views
from beam_greedi.errors import Fault, InputError, unknown

Rows: TypeAlias = pa.Table
Shard: TypeAlias = tuple[int, Rows]  # its number, and its rows
Floats: TypeAlias = npt.NDArray[np.floating[Any]]
Ints: TypeAlias = npt.NDArray[np.integer[Any]]
Mask: TypeAlias = npt.NDArray[np.bool_]

PRIVATE = "__greedi_"  # begins the name of every column of ours
ID = f"{PRIVATE}id"  # what the user calls the row
KEY = f"{PRIVATE}key"  # a hash of the seed and the id: it decides the row's shard and breaks ties
POSITION = f"{PRIVATE}position"  # the row's 0-based number in the whole input
WEIGHT = f"{PRIVATE}weight"  # in a sample, how many rows of the input this one represents
VECTOR = "vector"  # the column that a bare matrix becomes

_MANY_PARTS = 64
_BEYOND_PYTHON = ValueError, OverflowError, KeyError  # nanoseconds, far years, unknown time zones


def as_rows(data: Any) -> Rows:
    """A block from a matrix (dense or sparse), any kind of table, a list of dicts or a dict of columns."""
    if isinstance(data, pa.Table):
        return without_views(data)
    if isinstance(data, pa.RecordBatch):
        return without_views(pa.Table.from_batches([data]))
    try:
        if is_from(data, "polars") or is_from(data, "datasets"):
            return without_views(arrow_table(data, VECTOR))
        if hasattr(data, "tocsr"):
            return pa.table({VECTOR: sparse_column(data)})
        if hasattr(data, "iloc"):
            table = data.to_frame(VECTOR if data.name is None else data.name) if data.ndim == 1 else data
            return pa.Table.from_pandas(table.rename(columns=str), preserve_index=False)
        if isinstance(data, dict) or hasattr(data, "__arrow_c_stream__"):
            return without_views(_from_columns(data) if isinstance(data, dict) else pa.table(data))
        if isinstance(data, np.ndarray) and not (data.dtype.kind in "OUT" and data.ndim == 1):
            return pa.table({VECTOR: dense_column(data)})
        records = list(data)
        if records and isinstance(records[0], dict):
            names = dict.fromkeys(name for record in records for name in record)
            return _from_columns({name: [record.get(name) for record in records] for name in names})
        return _from_columns({VECTOR: records})
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise InputError(f"the rows do not form a table: {error}") from error


def is_table(data: Any) -> bool:
    """Whether an argument holds whole rows, as opposed to row numbers or ids."""
    return isinstance(data, dict | pa.Table) or len(getattr(data, "shape", ())) == 2


def _from_columns(columns: dict[str, Any]) -> Rows:
    def convert(values: Any) -> pa.Array:
        if hasattr(values, "tocsr"):
            return sparse_column(values)
        if isinstance(values, list) and any(
            isinstance(each, int) and each >= 2**63 for each in values[:1000]
        ):
            return [None if each is None else str(each) for each in values]  # hashes, which int64 cannot hold
        return dense_column(values) if getattr(values, "ndim", 1) > 1 else values

    return pa.table({str(name): convert(values) for name, values in columns.items()})


def as_array(numbers: npt.NDArray[Any]) -> pa.Array:
    """Like `pa.array`, but without importing pandas, which takes a third of a second."""
    flat = np.ascontiguousarray(numbers).reshape(-1)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])


def as_numpy(array: pa.Array) -> npt.NDArray[Any]:
    """Like `to_numpy`, with NaN for nulls. It avoids importing pandas where it can."""
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = array.cast(pa.float64())
    if array.null_count or not len(array):
        return np.asarray(array.to_numpy(zero_copy_only=False))
    dtype = dtype_of(array.type)
    memory = memoryview(array.buffers()[1]).toreadonly()
    return np.frombuffer(memory, dtype, len(array), array.offset * dtype.itemsize)


def dtype_of(kind: pa.DataType) -> np.dtype[Any]:
    """NumPy's type for an integer or floating type of Arrow's, whose own conversion needs pandas."""
    return np.dtype({"halffloat": "f2", "float": "f4"}.get(str(kind), str(kind)))


def flags(booleans: pa.Array) -> Mask:
    """Arrow's booleans as NumPy's, with null as false."""
    return np.asarray(booleans.fill_null(False).to_numpy(zero_copy_only=False), bool)


def dense_column(matrix: npt.NDArray[Any]) -> pa.Array:
    """One vector for each entry of the first axis, in the matrix's own number type. Masked numbers are null."""
    if matrix.dtype.kind not in "biuf" or matrix.ndim == 0 or 0 in matrix.shape[1:]:
        raise InputError(f"expected a matrix of real numbers, not {matrix.dtype} of shape {matrix.shape}")
    dtype = np.uint8 if matrix.dtype.kind == "b" else matrix.dtype.newbyteorder("=")
    values = matrix.astype(np.float64 if matrix.itemsize > 8 else dtype, order="C", copy=False)
    numbers = as_array(values)
    if np.any(mask := getattr(matrix, "mask", False)):
        numbers = pa.array(as_numpy(numbers), mask=np.ravel(mask))
    return pa.FixedSizeListArray.from_arrays(numbers, int(np.prod(matrix.shape[1:])))


def sparse_column(matrix: Any) -> pa.Array:
    """One struct of `size`, `indices` and `values` for each row of a SciPy sparse matrix."""
    csr = matrix.tocsr(copy=True)
    csr.sum_duplicates()
    offsets = pa.array(csr.indptr, pa.int64())
    values = csr.data if csr.dtype == np.float32 else csr.data.astype(np.float64)
    return pa.StructArray.from_arrays(
        [
            pa.array(np.full(csr.shape[0], csr.shape[1])),
            pa.LargeListArray.from_arrays(offsets, pa.array(csr.indices, pa.int32())),
            pa.LargeListArray.from_arrays(offsets, pa.array(values)),
        ],
        ["size", "indices", "values"],
    )


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string())


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_sparse(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.StructType) and {"size", "indices", "values"} <= {f.name for f in kind}


def own_names(schema: pa.Schema) -> list[str]:
    """The user's columns."""
    return [name for name in schema.names if not name.startswith(PRIVATE)]


def require(schema: pa.Schema, names: Iterable[str]) -> None:
    for name in names:
        if schema.get_field_index(name) < 0:
            if name in schema.names:
                raise InputError(f"several columns are named {name!r}")
            raise unknown("column", name, own_names(schema))


def column(rows: Rows, name: str) -> pa.Array:
    """A column in one piece, with dictionary codes replaced by their values. A nested field has a dotted path."""
    if "." in name and rows.schema.get_field_index(name) < 0:
        rows = nested.with_fields(rows, [name])
    require(rows.schema, [name])
    chunks = rows.column(name)
    array = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def missing(rows: Rows, name: str) -> list[Fault]:
    array = column(rows, name)
    absent = array.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if is_text(array.type):
        import pyarrow.compute as pc

        absent = pc.equal(array, "").fill_null(True).to_numpy(zero_copy_only=False)
    return [Fault(row, name, "the value is missing") for row in np.flatnonzero(absent).tolist()]


def as_dicts(rows: Rows) -> list[dict[str, Any]]:
    """The rows as dicts. A time that Python cannot hold, such as one beyond the year 9999, becomes text."""
    try:
        return list(rows.to_pylist())
    except _BEYOND_PYTHON:
        columns = map(as_values, rows.columns)
        return [dict(zip(rows.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]


def as_values(values: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Like `to_pylist`, with times as in `as_dicts`."""
    try:
        return list(values.to_pylist())
    except _BEYOND_PYTHON:
        if len(values) > 1:
            return as_values(values[: len(values) // 2]) + as_values(values[len(values) // 2 :])
    try:
        return list(values.cast(_retyped(values.type, lambda _: pa.string())).to_pylist())
    except pa.ArrowException:  # a time zone that this machine does not know
        in_utc = _retyped(values.type, lambda kind: pa.timestamp(kind.unit) if hasattr(kind, "tz") else kind)
        if in_utc == values.type:
            raise
        return as_values(values.cast(in_utc))


def _retyped(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type with `change` applied to its times, at any depth."""
    inner = [kind.field(at).with_type(_retyped(kind.field(at).type, change)) for at in range(kind.num_fields)]
    if isinstance(kind, pa.MapType):
        return pa.map_(*inner[0].type)
    if is_list(kind):
        return pa.large_list(inner[0])
    if isinstance(kind, pa.StructType):
        return pa.struct(inner)
    return change(kind) if pa.types.is_temporal(kind) else kind


class Records:
    """The rows as users' own functions see them: dicts, each made when it is first needed."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows.select(own_names(rows.schema))
        self._made: dict[int, dict[str, Any]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def at(self, indices: Sequence[int]) -> list[dict[str, Any]]:
        for index in indices:
            if index not in self._made:
                (self._made[index],) = as_dicts(self._rows.slice(index, 1))
        return [self._made[index] for index in indices]


def take(rows: Rows, indices: Sequence[int] | Ints) -> Rows:
    chosen = np.asarray(indices, np.int64)
    inside = len(chosen) and 0 <= chosen.min() <= chosen.max() < len(rows)  # else Arrow deals with it
    if not (inside and any(isinstance(kind, pa.FixedSizeListType) for kind in rows.schema.types)):
        return rows.take(as_array(chosen))
    return pa.Table.from_arrays([_take(values, chosen) for values in rows.columns], schema=rows.schema)


def where(rows: Rows, mask: Mask) -> Rows:
    """The rows for which the mask is true. They are not copied if that is all of them."""
    return rows if mask.all() else take(rows, np.flatnonzero(mask))


def _take(values: pa.ChunkedArray, chosen: Ints) -> pa.ChunkedArray | pa.Array:
    """Takes vectors through NumPy, which copies each one whole where Arrow copies number by number."""
    if (matrix := matrix_in(values)) is None:
        return values.take(as_array(chosen))
    return pa.FixedSizeListArray.from_arrays(as_array(take_lines(matrix, chosen)), type=values.type)


def take_lines(matrix: npt.NDArray[Any], chosen: Ints) -> npt.NDArray[Any]:
    return matrix.take(chosen, 0, empty_array((len(chosen), matrix.shape[1]), matrix.dtype), "clip")


def matrix_in(values: pa.ChunkedArray) -> npt.NDArray[Any] | None:
    """The column as a matrix, without a copy. None unless it is one chunk of fixed-size vectors without nulls."""
    if not isinstance(values.type, pa.FixedSizeListType) or values.num_chunks != 1 or values.null_count:
        return None
    numbers = entries_of(values.chunk(0))
    if numbers.null_count or not (pa.types.is_integer(numbers.type) or pa.types.is_floating(numbers.type)):
        return None
    return as_numpy(numbers).reshape(len(values), values.type.list_size)


def entries_of(lists: pa.Array) -> pa.Array:
    """The entries of all the lists, as `flatten` gives them. For fixed-size lists without nulls, a slice is faster."""
    if not isinstance(lists.type, pa.FixedSizeListType) or lists.null_count:
        return lists.flatten()
    return lists.values.slice(lists.offset * lists.type.list_size, len(lists) * lists.type.list_size)


def empty_array(shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
    """Like `np.empty`, from Arrow's allocator, which reuses freed memory instead of faulting in new pages."""
    buffer = pa.allocate_buffer(math.prod(shape) * np.dtype(dtype).itemsize)
    return np.frombuffer(buffer, dtype).reshape(shape)


def concat(blocks: Iterable[Rows]) -> Rows:
    try:
        return pa.concat_tables(blocks, promote_options="permissive").combine_chunks()
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"the input's parts disagree on a column's type: {error}") from error


def scatter(rows: Rows, groups: Ints, count: int) -> list[tuple[int, Rows]]:
    """Splits the rows into `count` groups, and returns the number and the rows of each that is not empty."""
    if count == 1:
        return [(0, rows)] if len(rows) else []
    parts = by_group(groups)
    if len(parts) < _MANY_PARTS:
        return [(group, take(rows, part)) for group, part in parts]
    # Each `take` has a high fixed cost, so take once and slice. Copying the slices lets each be freed on its own.
    ordered = take(rows, np.concatenate([part for _, part in parts]))
    blocks, start = [], 0
    for group, part in parts:
        copy = pa.concat_batches(ordered.slice(start, len(part)).to_batches())
        blocks.append((group, pa.Table.from_batches([copy])))
        start += len(part)
    return blocks


def by_group(groups: Ints) -> list[tuple[int, Ints]]:
    """Each group number that occurs, in rising order, with the indices at which it occurs."""
    order = np.argsort(groups.astype(np.min_scalar_type(groups.max(initial=0))), kind="stable")
    ordered = groups[order]
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    bounds = [0, *starts.tolist(), len(order)] if len(order) else []
    return [(int(ordered[start]), order[start:stop]) for start, stop in itertools.pairwise(bounds)]


def places_within(groups: npt.NDArray[Any], *criteria: npt.NDArray[Any]) -> Ints:
    """Each row's place in its group, by the rising criteria and then in the order given."""
    order = np.lexsort((*reversed(criteria), groups))
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places
