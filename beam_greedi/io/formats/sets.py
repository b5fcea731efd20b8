"""Set files: one set a line, its items separated by white space, commas, semicolons or tabs."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data.rows import Ints, Rows, flags
from beam_greedi.errors import Fault
from beam_greedi.io.formats.layout import DELIMITERS
from beam_greedi.io.formats.reader import Options, Piece, Survey
from beam_greedi.io.formats.records import Dialect, Records
from beam_greedi.io.formats.text import Head, Span, TextPiece, TextReader, chunks, read_head
from beam_greedi.io.storage import File

SCHEMA = pa.schema({"items": pa.list_(pa.string())})
COMMENT = r"[#%](?:[\s#%]|$)"  # but #tag is an item


def list_dialect(head: Head, comment: str) -> Dialect:
    """Chooses the separator that most lines have. White space wins only if it is over twice as common."""
    records = Dialect(comment=comment).records(head.data)
    lines = [line[:1000].strip() for line in records.text[:1000].to_pylist()]
    counts = {mark: sum(mark in line for line in lines) for mark in DELIMITERS + " "}
    delimiter = max(DELIMITERS, key=counts.__getitem__)
    # Numbers may mix tabs with spaces, and a comma may belong to the weight after two nodes.
    spaced = r"[-.\d\s]+$" if delimiter == "\t" else rf"(?:[^\s{delimiter}]+\s+){{2}}[-\d{{]"
    mixed = sum(bool(re.match(spaced, line)) for line in lines) > 0.9 * len(lines)
    if mixed or not counts[delimiter] or counts[" "] > 2 * counts[delimiter]:
        delimiter = " "
    return Dialect(delimiter, padded=True, comment=comment)


def _sets(records: Records, dialect: Dialect) -> Rows:
    text = records.text
    if flags(pc.or_(pc.starts_with(text, "["), pc.starts_with(text, "{"))).any():  # a printed list or set
        text = pc.replace_substring_regex(text, r"^[\[{]([^\[\]{}]*)[\]}]\s*$", r"\1")
    lists = dialect.fields(text)
    kept = flags(pc.greater(pc.binary_length(lists.values), 0))
    if not kept.all():
        offsets = np.concatenate([[0], np.cumsum(kept)])[lists.offsets.to_numpy()]
        lists = pa.ListArray.from_arrays(offsets.astype(np.int32), lists.values.filter(kept))
    return pa.table([lists], schema=SCHEMA)


@dataclass(kw_only=True)
class SetsPiece(TextPiece):
    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return _sets(self.chunk.records(), self.chunk.dialect).select(columns), []

    def pick(self, indices: Ints) -> Rows:
        return _sets(self.chunk.records().take(indices), self.chunk.dialect)


@dataclass(frozen=True)
class SetsReader(TextReader):
    dialect: Dialect

    def pieces(self, file: File, span: Span) -> Iterator[Piece]:
        for chunk, size in chunks(file, self.dialect, span=span):
            yield SetsPiece(path=file.path, schema=SCHEMA, size=size, chunk=chunk)


def survey(files: Sequence[File], options: Options) -> Survey:
    heads = [read_head(file) for file in files]
    dialect = list_dialect(heads[0]._replace(data=b"".join(head.data for head in heads)), COMMENT)
    samples = [(_sets(dialect.records(head.data), dialect), head.scale) for head in heads]
    rows = sum(sample.num_rows * scale for sample, scale in samples)
    size = sum(sample.nbytes * scale for sample, scale in samples)
    return Survey(
        SetsReader(SCHEMA, dialect), rows, size, heads[0].notices, carried=sum(head.carried for head in heads)
    )
