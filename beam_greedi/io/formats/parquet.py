"""Parquet files, split by row groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_greedi.errors import Fault, InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import (
    Options,
    Piece,
    Reader,
    Survey,
    align,
    blocks,
    decoding,
    table_of,
)
from beam_greedi.io.storage import File
from beam_greedi.rows import Rows

_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "FIXED_LEN_BYTE_ARRAY": 2}


def survey(files: Sequence[File], options: Options) -> Survey:
    fields: list[pa.Field] = []
    rows = size = 0
    for file in files:
        with decoding(file.path, "Parquet"), storage.open_file(file.path) as opened:
            parquet = pq.ParquetFile(opened)
            schema, footer = parquet.schema_arrow, parquet.metadata
        limits.check_columns(file.path, len(schema))
        if len(set(schema.names)) < len(schema):
            raise InputError(f"{file.path}: two columns have the same name; rename one")
        own = [pa.field(field.name, _plain(file.path, field.type)) for field in schema]
        fields = fields or own
        positions = align(file.path, [field.name for field in fields], schema.names)
        fields = [_widen(file.path, field, own[at]) for field, at in zip(fields, positions, strict=True)]
        if footer.num_rows:
            group = max(map(footer.row_group, range(footer.num_row_groups)), key=lambda g: g.num_rows)
            rows += footer.num_rows
            size += _decoded_bytes(group) * footer.num_rows // group.num_rows
    index = tuple(
        f.name for f in fields if f.name.startswith(("__index_level_", "__null_dask_", "Unnamed: "))
    )
    return Survey(ParquetReader(pa.schema(fields)), rows, size, index_columns=index)


def _plain(path: str, kind: pa.DataType) -> pa.DataType:
    """The type without the encodings that differ from file to file or that Arrow cannot `take` from."""
    level = [kind]
    for _ in range(limits.MAX_NESTING + 1):
        level = [outer.field(index).type for outer in level for index in range(outer.num_fields)]
    if level:
        raise limits.too_deep(path)
    if pa.types.is_dictionary(kind):
        return kind.value_type
    if isinstance(kind, pa.FixedShapeTensorType):
        return kind.storage_type
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def _widen(path: str, field: pa.Field, other: pa.Field) -> pa.Field:
    schemas = [pa.schema([field]), pa.schema([other.with_name(field.name)])]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0)
    except pa.ArrowException as error:
        raise _other_type(path, field, other.type) from error


def _other_type(path: str, field: pa.Field, found: pa.DataType) -> InputError:
    return InputError(f"{path}: column {field.name!r} holds {found}, but {field.type} in other files")


def _decoded_bytes(group: Any) -> int:
    """The footer's own sizes are those of dictionary codes, which can be far smaller than the values."""
    return sum(
        max(chunk.total_uncompressed_size, chunk.num_values * _VALUE_BYTES.get(chunk.physical_type, 8))
        for chunk in map(group.column, range(group.num_columns))
    )


def _conform(path: str, rows: Rows, schema: pa.Schema) -> Rows:
    columns = {}
    for field, position in zip(schema, align(path, schema.names, rows.schema.names), strict=True):
        values = rows.column(position)
        try:
            columns[field.name] = values if values.type == field.type else values.cast(field.type)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise _other_type(path, field, values.type) from error
    return table_of(columns, rows.num_rows)


def _spelling(path: str, parquet: Any, wanted: Sequence[str]) -> list[str]:
    names = parquet.schema_arrow.names
    return [names[position] for position in align(path, wanted, names)]


@dataclass(kw_only=True)
class RowGroups(Piece):
    groups: range

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        if not columns:
            return table_of({}, self.size), []
        with decoding(self.path, "Parquet"), storage.open_file(self.path) as opened:
            parquet = pq.ParquetFile(
                opened, pre_buffer=storage.is_remote(self.path), page_checksum_verification=True
            )
            # Callers read several pieces at once, so more threads in here would only compete.
            rows = parquet.read_row_groups(
                self.groups, _spelling(self.path, parquet, columns), use_threads=False
            )
        return _conform(self.path, rows, pa.schema(map(self.schema.field, columns))), []


@dataclass(frozen=True)
class ParquetReader(Reader):
    def split(self, file: File) -> Iterator[Piece]:
        with decoding(file.path, "Parquet"), storage.open_file(file.path, mapped=False) as opened:
            parquet = pq.ParquetFile(
                opened, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            )
            names = _spelling(file.path, parquet, self.schema.names)
            start = 0
            for groups, rows, size in _runs(parquet.metadata):
                if size > limits.ROW_GROUP_BYTES:
                    step = max(1, int(0.9 * rows * limits.BLOCK_BYTES / size))
                    batches = parquet.iter_batches(step, groups, names, use_threads=False)
                    tables = (_conform(file.path, pa.table(batch), self.schema) for batch in batches)
                    yield from blocks(file.path, tables, start)
                elif rows:
                    yield RowGroups(path=file.path, schema=self.schema, size=rows, start=start, groups=groups)
                start += rows


def _runs(footer: Any) -> Iterator[tuple[range, int, int]]:
    """Neighbouring row groups that together fill a piece, with their rows and decoded bytes."""
    begin = rows = size = 0
    for index in range(footer.num_row_groups):
        group = footer.row_group(index)
        more = _decoded_bytes(group)
        if rows and size + more > limits.PIECE_BYTES:
            yield range(begin, index), rows, size
            begin, rows, size = index, 0, 0
        rows, size = rows + group.num_rows, size + more
    yield range(begin, footer.num_row_groups), rows, size
