"""Parquet files, split by row groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import Options, Piece, Reader, Survey, align, decoding
from beam_greedi.io.formats.row_groups import RowGroups, decoded_bytes, other_type
from beam_greedi.io.storage import File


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
            group = max(range(footer.num_row_groups), key=lambda at: footer.row_group(at).num_rows)
            rows += footer.num_rows
            size += sum(decoded_bytes(footer, group)) * footer.num_rows // footer.row_group(group).num_rows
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
        raise other_type(path, field, other.type) from error


@dataclass(frozen=True)
class ParquetReader(Reader):
    def split(self, file: File) -> Iterator[Piece]:
        with decoding(file.path, "Parquet"), storage.open_file(file.path, mapped=False) as opened:
            parquet = pq.ParquetFile(opened)
            align(file.path, self.schema.names, parquet.schema_arrow.names)
            for groups, rows in _runs(parquet.metadata):
                if rows:
                    yield RowGroups(path=file.path, schema=self.schema, size=rows, groups=groups)


def _runs(footer: Any) -> Iterator[tuple[range, int]]:
    """Neighbouring row groups that together fill a piece, with their rows."""
    begin = rows = size = 0
    for index in range(footer.num_row_groups):
        more = sum(decoded_bytes(footer, index))
        if rows and size + more > limits.PIECE_BYTES:
            yield range(begin, index), rows
            begin, rows, size = index, 0, 0
        rows, size = rows + footer.row_group(index).num_rows, size + more
    yield range(begin, footer.num_row_groups), rows
