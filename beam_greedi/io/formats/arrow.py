"""Arrow's IPC files and streams, which include Feather files and Hugging Face's data sets."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from beam_greedi.data.rows import Rows
from beam_greedi.errors import InputError
from beam_greedi.io.encoding import detached
from beam_greedi.io.formats import typed
from beam_greedi.io.formats.reader import Options, Piece, Survey, align, blocks, open_as
from beam_greedi.io.formats.streaming import StreamedPiece, merge_batches
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles


class _Batch(NamedTuple):
    position: int  # its number in a file with a footer, or its offset in a stream
    rows: int
    bytes: float


class _Ipc:
    """An open Arrow file or stream. Uncompressed local data is memory-mapped."""

    def __init__(self, path: str, opened: pa.NativeFile) -> None:
        self._path, self._opened = path, opened
        start = opened.read_at(6, 0)
        if start.startswith(b"FEA1"):
            raise InputError(f"{path} is Feather of version 1; save it again with today's pyarrow or pandas")
        self.indexed = start == b"ARROW1"
        self._reader = self._open()
        self.schema: pa.Schema = self._reader.schema

    def _open(self, fields: list[int] | None = None) -> Any:
        self._opened.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        return (pa.ipc.open_file if self.indexed else pa.ipc.open_stream)(self._opened, options=options)

    @property
    def seekable(self) -> bool:
        """Whether a batch can be read on its own. In a stream, it may need the dictionaries that precede it."""
        return self.indexed or "dictionary<" not in "".join(map(str, self.schema.types))

    def batches(self) -> Iterator[_Batch]:
        if not self.indexed:
            position = self._opened.tell()
            for batch in self._reader:
                yield _Batch(position, len(batch), batch.get_total_buffer_size())
                position = self._opened.tell()
        elif self._reader.num_record_batches and self.schema.names:
            first = self._reader.get_batch(0)
            sizes = [column.get_total_buffer_size() / max(len(first), 1) for column in first.columns]
            del first
            narrow = self._open([sizes.index(min(sizes))])
            for position in range(narrow.num_record_batches):
                rows = len(narrow.get_batch(position))
                yield _Batch(position, rows, rows * sum(sizes))

    def tables(self, schema: pa.Schema, positions: Sequence[int] | None = None) -> Iterator[Rows]:
        """The batches at these positions, or a whole stream, validated and copied in small slices."""
        fields = align(self._path, schema.names, self.schema.names)
        for batch in self._reader if positions is None else self._read_at(positions, sorted(fields)):
            batch = batch.select([self.schema.names[at] for at in fields])
            batch.validate(full=True)  # Arrow's kernels trust the offsets
            for tile in tiles(len(batch), len(batch) * sizes().block_bytes // max(batch.nbytes, 1)):
                pairs = zip(batch[tile].columns, schema, strict=True)
                yield detached(pa.table([typed.cast(self._path, *pair) for pair in pairs], schema=schema))

    def _read_at(self, positions: Sequence[int], fields: list[int]) -> Iterator[pa.RecordBatch]:
        reader = self._open(fields) if self.indexed else None
        for position in positions:
            if reader:
                yield reader.get_batch(position)
            else:
                self._opened.seek(position)
                yield pa.ipc.read_record_batch(pa.ipc.read_message(self._opened), self.schema)


@contextlib.contextmanager
def _open(path: str) -> Iterator[_Ipc]:
    with open_as(path, "Arrow", mapped=True) as opened:
        yield _Ipc(path, opened)


@dataclass(kw_only=True)
class Batches(StreamedPiece):
    positions: list[int]

    def stream(self, columns: list[str]) -> Iterator[Rows]:
        with _open(self.path) as file:
            yield from merge_batches(file.tables(pa.schema(map(self.schema.field, columns)), self.positions))


@dataclass(frozen=True)
class ArrowReader(typed.TypedReader):
    def split(self, file: File) -> Iterator[Piece]:
        with _open(file.path) as ipc:
            batches, schema = [batch for batch in ipc.batches() if batch.rows], ipc.schema
        if not batches:
            return
        ranges = self.checked_ranges(file.path, schema, sum(batch.rows for batch in batches))
        if not ipc.seekable:
            with _open(file.path) as ipc:
                for block in blocks(file.path, ipc.tables(self.schema)):
                    block.partition = ranges
                    yield block
            return
        ends = itertools.accumulate(batch.bytes for batch in batches)
        for _, run in itertools.groupby(batches, lambda _: next(ends) // sizes().piece_bytes):
            positions, rows, _ = zip(*run, strict=True)
            yield Batches(
                path=file.path,
                schema=self.schema,
                size=sum(rows),
                positions=list(positions),
                partition=ranges,
            )


def survey(files: Sequence[File], options: Options) -> Survey:
    found, size, carried = {}, 0.0, 0.0
    for file in files:
        with _open(file.path) as ipc:
            # Counting a stream's rows means reading all of it, so estimate them for a large one.
            most = None if ipc.indexed or file.size < sizes().piece_bytes else 9
            batches = list(itertools.islice(ipc.batches(), most))
        scale = 1.0
        if len(batches) == most:
            scale = file.size / batches.pop().position
        if rows := round(scale * sum(batch.rows for batch in batches)):
            found[file.path] = ipc.schema, rows
            size += (own := scale * sum(batch.bytes for batch in batches))
            carried += 0 if ipc.seekable else own
    return typed.survey_tables(ArrowReader, found, size)._replace(carried=carried)
