"""Delimited tables. Arrow parses them, and the rows that it refuses are repaired or reported one by one."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_greedi.data import number_text
from beam_greedi.data.rows import Ints, Rows, flags
from beam_greedi.errors import Fault, InputError
from beam_greedi.io.formats.layout import Layout, filled, sniff
from beam_greedi.io.formats.reader import Options, Piece, Survey, align, decoding, find, table_of
from beam_greedi.io.formats.records import Records, as_buffer
from beam_greedi.io.formats.text import Span, TextPiece, TextReader, chunks, read_head
from beam_greedi.io.storage import File

_VECTOR = pa.list_(pa.float64())
_SAMPLE_CELLS = 100_000
_TOTAL = re.compile(r"\s*(grand )?totals?:?\s*", re.I)


def _parse(data: pa.Buffer, layout: Layout, types: dict[int, pa.DataType]) -> list[pa.Array]:
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=data.size + 1, column_names=list(map(str, range(layout.width)))
        ),
        pyarrow.csv.ParseOptions(delimiter=layout.dialect.delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types={str(position): kind for position, kind in types.items()},
            include_columns=list(map(str, types)),
            null_values=[],
            decimal_point=layout.mark or ".",
        ),
    )
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]


def _mend(records: Records, layout: Layout) -> tuple[pa.Array, list[Fault]]:
    """Rewrites each record to have `layout.width` fields. One with too few or too many is emptied and gets a fault."""
    dialect, count = layout.dialect, len(layout.names)
    texts, faults = records.text.to_pylist(), []
    for row, text in enumerate(texts):
        if (
            layout.width == count == text.count(dialect.delimiter) + 1
            and '"' not in text
            and not dialect.padded
        ):
            continue
        cells = dialect.cells(text)
        if len(cells) < count or "".join(cells[count:]).strip():
            found = max(filled(cells), min(len(cells), count))
            faults.append(
                Fault(row, "", f"the row has {found} field{'' if found == 1 else 's'}, not {count}")
            )
            cells = []
        elif len(cells) == layout.width:
            continue
        cells = [cell.strip(" ") if dialect.padded else cell for cell in cells] + [""] * layout.width
        quoted = ('"' + cell.replace('"', '""') + '"' for cell in cells[: layout.width])
        texts[row] = dialect.delimiter.join(quoted) + "\n"
    return pa.array(texts, pa.large_string()), faults


def _columns(
    records: Records, layout: Layout, types: dict[int, pa.DataType]
) -> tuple[dict[int, pa.Array], list[Fault]]:
    """Parses the columns in `types`. If a row does not parse, they all come as text, with null in broken rows."""
    if not len(records):
        return {position: pa.array([], kind) for position, kind in types.items()}, []

    def parse(text: pa.Array, types: dict[int, pa.DataType]) -> dict[int, pa.Array]:
        data = layout.dialect.unpad(as_buffer(text)) if layout.dialect.padded else as_buffer(text)
        return dict(zip(types, _parse(data, layout, types), strict=True))

    spare = range(len(layout.names), layout.width)  # the empty fields that trailing separators make
    texts = dict.fromkeys([*(types or [0]), *spare], pa.string())
    for attempt in [texts] if texts | types == texts else [texts | types, texts]:
        try:
            columns = parse(records.text, attempt)
        except pa.ArrowInvalid:
            continue
        if not any(pc.max(pc.binary_length(columns[position])).as_py() for position in spare):
            return columns, []
    mended, faults = _mend(records, layout)
    broken = np.zeros(len(records), bool)
    broken[[fault.row for fault in faults]] = True
    return {at: pc.if_else(broken, None, cells) for at, cells in parse(mended, texts).items()}, faults


@dataclass(kw_only=True)
class CsvPiece(TextPiece):
    layout: Layout
    last: bool = False  # whether it is the last piece of its file

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        records = self.chunk.records()
        rows, faults = self._convert(records, columns, exact=False)
        dialect = self.layout.dialect
        if not dialect.escaped and len(records) and b'\\"' in as_buffer(records.text).to_pybytes():
            reason = 'a backslash escapes a quote, unlike in the first rows; save it with quotes doubled ("")'
            faults += [
                Fault(row, "", reason) for row in np.flatnonzero(dialect.backslashed(records.text)).tolist()
            ]
        # A spreadsheet's total would be an outlier, and so be picked.
        if self.last and len(records) and _TOTAL.fullmatch(dialect.cells(records.text[-1].as_py())[0]):
            faults.append(Fault(len(records) - 1, "", "the last row looks like a total; remove or rename it"))
        return rows, faults

    def pick(self, indices: Ints) -> Rows:
        records = self.chunk.records().take(indices)
        return self._convert(records, self.schema.names, exact=True)[0]

    def _convert(self, records: Records, names: list[str], exact: bool) -> tuple[Rows, list[Fault]]:
        positions = align(self.path, names, self.layout.names)
        kinds = [self.schema.field(name).type for name in names]
        kinds = [pa.string() if exact and kind != _VECTOR else kind for kind in kinds]
        types = {
            at: pa.string() if kind == _VECTOR else kind for at, kind in zip(positions, kinds, strict=True)
        }
        with decoding(self.path, "CSV"):
            fields, faults = _columns(records, self.layout, types)
        columns = {}
        for name, position, kind in zip(names, positions, kinds, strict=True):
            columns[name] = cells = fields[position]
            if cells.type != kind:
                if kind == _VECTOR:
                    columns[name] = number_text.to_vectors(cells)
                else:
                    columns[name] = number_text.to_numbers(cells, self.layout.mark)
                faults += number_text.faults_of(name, cells, columns[name])
        return table_of(columns, len(records)), faults


@dataclass(frozen=True)
class CsvReader(TextReader):
    named: bool

    def pieces(self, file: File, span: Span) -> Iterator[Piece]:
        layout = sniff(read_head(file), self.schema.names if self.named else ())
        piece = None
        for chunk, size in chunks(file, layout.dialect, layout.skip, span):
            if piece:
                yield piece
            else:
                _positions(file.path, layout, self.schema.names, self.named)
            piece = CsvPiece(path=file.path, schema=self.schema, size=size, chunk=chunk, layout=layout)
        if piece:
            yield replace(piece, last=span.end == file.size)


def _positions(path: str, layout: Layout, names: Sequence[str], named: bool) -> list[int]:
    if named != layout.named:
        raise InputError(f"{path} has {'no' if named else 'a'} header, unlike the input's first file")
    if not named and len(layout.names) != len(names):
        raise InputError(f"{path} has {len(layout.names)} columns, but other files have {len(names)}")
    return align(path, names, layout.names)


def survey(files: Sequence[File], options: Options) -> Survey:
    first: Layout | None = None
    notices: tuple[str, ...] = ()
    votes = np.zeros((), np.int64)
    rows = size = carried = 0.0
    for head in map(read_head, files):
        carried += head.carried
        layout = sniff(head, first.names if first and first.named else ())
        if not layout.names:
            continue
        if first is None:
            first, notices = layout, head.notices + layout.notices
        records = layout.dialect.records(head.data)
        records = records.keep(records.lines > layout.skip)
        rows += len(records) * head.scale
        size += len(head.data) * head.scale
        positions = _positions(head.path, layout, first.names, first.named)
        step = max(1, min(len(records) * len(positions) // _SAMPLE_CELLS, len(records) // 20))
        with decoding(head.path, "CSV"):
            sample = records.take(np.arange(0, len(records), step))
            fields, _ = _columns(sample, layout, dict.fromkeys(positions, pa.string()))
        votes = votes + _vote([fields[position] for position in positions], layout.mark)
    if first is None:
        return Survey(CsvReader(pa.schema([]), True), 0, 0)

    present, numeric, vectors, measures = votes
    textual = set(find(options.text_columns, first.names))
    types = {}
    for at, name in enumerate(first.names):
        mostly = (present[at] + 1) // 2 or 1
        types[name] = pa.string()
        if at in textual:
            continue
        if numeric[at] >= mostly:
            types[name] = pa.float64()
        elif vectors[at] >= mostly:
            types[name] = _VECTOR
        elif numeric[at] + measures[at] >= mostly:
            notices += (f"column {name!r} is read as text, since its numbers have units",)
    index = tuple(
        name for name in first.names if re.fullmatch(r"Unnamed: 0(\.\d+)*|__index_level_\d+__", name)
    )
    size = max(size, 8 * rows * len(types))
    return Survey(CsvReader(pa.schema(types), first.named), rows, size, notices, index, carried)


def _vote(columns: list[pa.Array], mark: str) -> Ints:
    """For each column, how many cells hold anything, a number, a vector, and a number with a unit."""
    cells = pc.utf8_trim_whitespace(pa.concat_arrays(columns)).fill_null("")
    present = ~flags(pc.is_in(pc.ascii_lower(cells), pa.array(sorted(number_text.MISSING))))
    numeric = present & flags(number_text.to_numbers(cells, mark or ",").is_valid())
    vectors = number_text.matching(cells, number_text.VECTOR_TEXT)
    measures = number_text.matching(
        cells, r"^[-+(]?[$€£¥]\s?-?[\d.,]+\)?$|^-?[\d.,]+(?:\s?[%€$]|\s[a-zA-Zµ°/]{1,4})$"
    )
    return np.asarray(np.reshape([present, numeric, vectors, measures], (4, len(columns), -1)).sum(2))
