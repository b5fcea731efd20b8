"""JSON Lines: one object a line. Arrow parses clean pieces; Python finds what is wrong with the others.

Columns of JSON strings are large strings and numbers kept as text are plain ones, which is how
`restore` tells "5" from 5.
"""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from beam_greedi.data import nested, number_text
from beam_greedi.data.rows import Ints, Rows, flags
from beam_greedi.errors import Fault, InputError
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import Options, Piece, Survey, find, fold, table_of
from beam_greedi.io.formats.records import Dialect, Records, as_buffer
from beam_greedi.io.formats.text import Span, TextPiece, TextReader, chunks, read_head
from beam_greedi.io.storage import File

_DIALECT = Dialect(comment="#|//")
_TEXT, _NUMBER, _NUMERAL = pa.large_string(), pa.float64(), pa.string()
_VECTOR, _ITEMS = pa.list_(_NUMBER), pa.list_(pa.string())
_QUOTED = pa.large_list(_NUMBER)  # a vote for a vector whose numbers are in quotes
_DIGITS = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_WANTED = {_NUMBER: "a number", _VECTOR: "a list of numbers", _ITEMS: "a list", pa.bool_(): "true or false"}


class _Number(str):
    """A JSON number as it is written, which no conversion has rounded."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)


def _check_nesting(path: str, records: Records) -> None:
    """Refuses deeply nested values before a parser sees them, since they would overflow its stack."""
    if not len(records):
        return
    codes = np.frombuffer(as_buffer(records.text), np.uint8)
    starts = np.frombuffer(records.text.buffers()[1], np.int64)[records.text.offset :][: len(records)]
    opening = np.flatnonzero((codes | 0x20) == ord("{"))  # [ and { differ in one bit
    counts = np.diff(np.searchsorted(opening, starts - starts[0]), append=len(opening))
    for row in np.flatnonzero(counts > limits.MAX_NESTING).tolist():
        bare = re.sub(r'"(?:[^"\\]++|\\.)*+"|[^\[\]{}"]+', "", records.text[row].as_py())
        if np.cumsum([0] + [(mark in "[{") - (mark in "]}") for mark in bare]).max() > limits.MAX_NESTING:
            raise limits.too_deep(f"{path}, line {records.lines[row]}")


def _objects(records: Records) -> tuple[list[dict[str, Any]], list[Fault]]:
    objects, faults = [], []
    for row, text in enumerate(records.text.to_pylist()):
        try:
            value, reason = _DECODER.decode(text), "the line is not a JSON object"
        except json.JSONDecodeError as error:
            value, reason = None, f"the line is not valid JSON: {error.msg.removesuffix(' at').lower()}"
        if not isinstance(value, dict):
            faults.append(Fault(row, "", reason))
        objects.append(value if isinstance(value, dict) else {})
    return objects, faults


def _as_text(value: Any) -> str:
    """A string or a number as it is written, and any other value as JSON text."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # JSON can spell half a surrogate pair

    def dump(inner: Any) -> str:
        if isinstance(inner, list):
            return f"[{', '.join(map(dump, inner))}]"
        if isinstance(inner, dict):
            return "{" + ", ".join(f"{dump(key)}: {dump(item)}" for key, item in inner.items()) + "}"
        return inner if isinstance(inner, _Number) else json.dumps(inner, ensure_ascii=False)

    return _as_text(dump(value))


def _convert(value: Any, kind: pa.DataType) -> Any:
    """The value as `kind`; ValueError or TypeError if it is not one."""
    if value is None:
        return None
    if kind in (_TEXT, _NUMERAL):
        return _as_text(value)
    if kind == _NUMBER and isinstance(value, str):
        return float(value)
    if kind == _VECTOR and isinstance(value, list):
        return [math.nan if item is None else float(item) for item in value]
    if kind == _ITEMS and isinstance(value, list):
        return [None if item is None else _as_text(item) for item in value]
    if kind == pa.bool_() and isinstance(value, bool):
        return value
    raise TypeError


def _kind(value: Any) -> pa.DataType:
    """The column type that a value votes for. A number in quotes votes for `_NUMERAL`."""
    if isinstance(value, list) and not any(isinstance(item, list | dict | bool) for item in value):
        # Whole numbers past 2⁵³ are ids of items, and as floats two of them could become equal.
        exact = all(
            item is None or (isinstance(item, _Number) and not (len(item) > 15 and item.isdigit()))
            for item in value
        )
        quoted = all(isinstance(item, str) and _DIGITS.fullmatch(item) for item in value)
        return _VECTOR if exact else _QUOTED if quoted and any("." in item for item in value) else _ITEMS
    if isinstance(value, str):
        return _NUMBER if isinstance(value, _Number) else _NUMERAL if _DIGITS.fullmatch(value) else _TEXT
    return pa.bool_() if isinstance(value, bool) else _TEXT


@dataclass(kw_only=True)
class JsonPiece(TextPiece):
    numeral_type: pa.DataType  # the text type in which `pick` returns numeric columns

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        records = self.chunk.records()
        _check_nesting(self.path, records)
        rows, faults = self._columns(records, [name for name in columns if name in self.schema.names])
        if paths := [name for name in columns if name not in self.schema.names]:
            for path, values in zip(paths, nested.from_json(records.text, paths), strict=True):
                rows = rows.append_column(path, values)
        return rows, faults

    def stored(self, columns: Sequence[str] | None) -> list[str]:
        """Nested fields are kept as paths, because `decode` extracts them straight from each line."""
        roots = super().stored(columns)  # raises for an unknown column
        if columns is None:
            return roots
        return [name for name in dict.fromkeys(columns) if name not in self.partition]

    def _columns(self, records: Records, columns: list[str]) -> tuple[Rows, list[Fault]]:
        schema = pa.schema(map(self.schema.field, columns))
        if not flags(pc.starts_with(records.text, "{")).all():  # Arrow crashes on a leading `null`
            return _table(records, schema)
        # Arrow cannot read a number as text. An integer has only one spelling in JSON, so read it and cast it.
        arrow_schema = pa.schema((f.name, pa.int64() if f.type == _NUMERAL else f.type) for f in schema)
        data = as_buffer(records.text)
        try:
            rows = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=data.size + 1),
                pyarrow.json.ParseOptions(explicit_schema=arrow_schema, unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return _table(records, schema)
        # A null may be a key in another letter case.
        if rows.num_rows != self.size or any(column.null_count for column in rows.columns):
            return _table(records, schema)
        return (rows.cast(schema) if columns else rows), []

    def pick(self, indices: Ints) -> Rows:
        schema = pa.schema((f.name, self.numeral_type if f.type == _NUMBER else f.type) for f in self.schema)
        return _table(self.chunk.records().take(indices), schema)[0]


def _table(records: Records, schema: pa.Schema) -> tuple[Rows, list[Fault]]:
    objects, faults = _objects(records)
    columns = {}
    for name, kind in zip(schema.names, schema.types, strict=True):
        values, folded = [], fold(name)
        for row, entry in enumerate(objects):
            near = (value for key, value in entry.items() if fold(key) == folded and key not in schema.names)
            value = entry[name] if name in entry else next(near, None)
            try:
                values.append(_convert(value, kind))
            except (TypeError, ValueError):
                values.append(None)
                reason = f"{number_text.quote(_as_text(value))} is not {_WANTED[kind]}"
                faults.append(Fault(row, name, reason))
        columns[name] = pa.array(values, kind)
    return table_of(columns, len(records)), faults


@dataclass(frozen=True)
class JsonReader(TextReader):
    all_quoted: bool  # whether the writer put every number in quotes

    def pieces(self, file: File, span: Span) -> Iterator[Piece]:
        numeral_type = _TEXT if self.all_quoted else _NUMERAL
        for chunk, size in chunks(file, _DIALECT, span=span):
            yield JsonPiece(
                path=file.path, schema=self.schema, size=size, chunk=chunk, numeral_type=numeral_type
            )


def _is_by_columns(entry: dict[str, Any]) -> bool:
    """Whether a file's only object is a whole table, as pandas writes one by default."""
    whole = {"columns", "data"} <= set(entry) or {"schema", "data"} <= set(entry)
    return whole or (
        len(entry) > 0 and all(isinstance(value, dict) and len(value) > 1 for value in entry.values())
    )


def survey(files: Sequence[File], options: Options) -> Survey:
    votes: dict[str, Counter[pa.DataType]] = defaultdict(Counter)
    spellings: dict[str, str] = {}
    lengths: dict[str, set[int]] = defaultdict(set)
    rows = size = carried = 0.0
    notices: tuple[str, ...] = ()
    for head in map(read_head, files):
        carried += head.carried
        records = _DIALECT.records(head.data)
        rows += len(records) * head.scale
        size += len(head.data) * head.scale
        notices = notices or head.notices
        records = records.take(np.arange(0, len(records), 1 + len(records) // 2000))
        _check_nesting(head.path, records)
        objects, faults = _objects(records)
        if 2 * len(faults) > len(objects):
            raise InputError(
                f"{head.path}, line {records.lines[faults[0].row]}: {faults[0].reason}; JSON Lines has one "
                "object a line, and a JSON file one array of objects, as pandas' to_json(orient='records') writes it"
            )
        if len(objects) == 1 and _is_by_columns(objects[0]):
            raise InputError(
                f"{head.path} is one JSON object, not records; save it with to_json(orient='records')"
            )
        for entry in objects:
            for key, value in entry.items():
                name = spellings.setdefault(fold(key), key)
                name = key if name in entry else name  # x and X in the same object are two columns
                votes[_as_text(name)].update([] if value is None or value == [] else [_kind(value)])
                lengths[_as_text(name)].update([len(value)] if isinstance(value, list) else [])
        limits.check_columns(head.path, len(votes))
    textual = set(find(options.text_columns, list(votes)))
    all_quoted = not any(kinds[_NUMBER] for kinds in votes.values())
    types = {}
    for position, (name, kinds) in enumerate(votes.items()):
        choices = [_NUMBER, _NUMERAL, _VECTOR, _ITEMS, _QUOTED, pa.bool_(), _TEXT]
        kind = max(choices, key=kinds.__getitem__) if kinds else _TEXT
        if position in textual and set(kinds) == {_NUMBER}:
            kind = _NUMERAL
        elif position in textual:
            kind = _ITEMS if kind in (_VECTOR, _ITEMS, _QUOTED) else _TEXT
        elif kind == _QUOTED:  # lists of codes such as "250.01" vary in length, and vectors do not
            kind = _VECTOR if len(lengths[name]) == 1 and not kinds[_ITEMS] > kinds[_QUOTED] / 10 else _ITEMS
            notice = f"column {name!r} is read as vectors, though its numbers are quoted"
            notices += (f"{notice}; --objective coverage takes them as items",) if kind == _VECTOR else ()
        elif kind == _NUMERAL:
            kind = _NUMBER if all_quoted or kinds[_NUMBER] else _TEXT
            if kind == _TEXT:
                notices += (f"column {name!r} is read as text, since its numbers are quoted",)
        types[name] = kind
    return Survey(
        JsonReader(pa.schema(types), all_quoted), rows if types else 0, size, notices, carried=carried
    )
