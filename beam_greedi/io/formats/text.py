"""Text files in any common encoding and compression, cut into pieces at the ends of records."""

import codecs
import contextlib
import functools
import logging
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import json_array
from beam_greedi.io.formats.reader import Piece, Reader, changed, open_as
from beam_greedi.io.formats.records import Dialect, Records, line_ends
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"} | {
    b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)
}
_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(_WINDOWS[code] for code in error.object[error.start : error.end]), error.end


codecs.register_error("greedi-cp1252", _as_windows)


def _utf8(data: bytes) -> bytes:
    """`data` itself if it is UTF-8. Each other byte is taken as Windows-1252, wherever a piece begins."""
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="greedi-cp1252").encode()
    return data


def _code_page_notice(path: str) -> str:
    return f"{path} is not UTF-8 and is read as Windows-1252; if letters come out wrong, save it as UTF-8"


@functools.cache
def _warn_once(path: str) -> None:
    logging.getLogger(__name__).warning(_code_page_notice(path))


def _wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero halves of its digits and separators.
    for name, low, high in ("utf-16-le", start[::2], start[1::2]), ("utf-16-be", start[1::2], start[::2]):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.02 * len(low):
            return name
    return None


class _Stream(NamedTuple):
    read: Callable[[int], bytes]  # UTF-8 or a code page, without a byte-order mark
    offset: int | None  # where in the file the text begins, if its bytes lie there as they are
    file: pa.NativeFile
    unit: str = "line"  # what a line of the text is in the file


@contextlib.contextmanager
def _open(path: str, begin: int = 0) -> Iterator[_Stream]:
    """Only a plain file can `begin` elsewhere than at 0."""
    with open_as(path, "text") as file:
        start = file.read(512)
        codec = next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)
        stream = file
        if codec:
            file.seek(0)
            buffer = 1 << (18 if storage.is_remote(path) else 14)
            stream = pa.CompressedInputStream(pa.BufferedInputStream(file, buffer), codec)
            start = stream.read(512)
        wide = _wide_encoding(start)
        decoder = codecs.getincrementaldecoder(wide)() if wide else None
        pending = [b"" if begin else start.removeprefix(codecs.BOM_UTF8)]
        if begin:
            file.seek(begin)

        def read(size: int) -> bytes:
            data: bytes = (pending.pop() if pending else b"") + stream.read(max(size, 4))
            data = decoder.decode(data, final=not data).encode() if decoder else data
            if b"\0" in data:
                raise InputError(f"{path} is corrupt, or is not text: it holds zero bytes")
            return data

        if not begin and json_array.START.match(
            start.decode(wide, "ignore").encode() if wide else pending[0]
        ):
            yield _Stream(json_array.Lines(path, read).read, None, file, "record")
            return
        yield _Stream(read, None if codec or wide else begin or len(start) - len(pending[0]), file)


def _too_long(path: str, line: int) -> InputError:
    return InputError(
        f"{path}, line {line} is longer than the limit of {sizes().max_line_bytes >> 20} MB; "
        "look for a quote that is never closed, or save the data as Parquet"
    )


def _terminated(data: bytes) -> bytes:
    return data if data.endswith((b"\n", b"\r")) else data + b"\n"


class Head(NamedTuple):
    """The beginning of a file."""

    path: str
    data: bytes  # UTF-8
    scale: float  # how many times as long the whole text is
    notices: tuple[str, ...]
    carried: float  # an estimate of the bytes that the file's chunks hold

    def sample(self, dialect: Dialect, count: int = 200) -> list[tuple[int, list[str]]]:
        """The line number and the trimmed fields of each of the first records."""
        records = dialect.records(self.data)
        lines, texts = records.lines[:count].tolist(), records.text[:count].to_pylist()
        rows = ([cell.strip() for cell in dialect.cells(text)] for text in texts)
        return list(zip(lines, rows, strict=True))


def read_head(file: File) -> Head:
    with _open(file.path) as stream:
        data = stream.read(sizes().head_bytes)
        # Long rows need a longer head: a header alone says nothing about types.
        while more := stream.read(1 << 12):
            data += more
            lines = max(data.count(b"\n"), data.count(b"\r"))
            if lines >= 20 or (lines >= 3 and len(data) > 16 * sizes().head_bytes):
                break
            if len(data) > (lines + 1) * sizes().max_line_bytes:
                raise _too_long(file.path, lines + 1)
            data += stream.read(len(data))
        scale = 1.0
        if more:
            whole = data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1]
            scale, data = file.size / stream.file.tell() * len(data) / len(whole), whole
    text = _utf8(data)
    notices = () if text is data else (_code_page_notice(file.path),)
    carried = len(pa.compress(data, "zstd")) * scale if stream.offset is None else 0
    return Head(file.path, _terminated(text), scale, notices, carried)


@dataclass(frozen=True)
class Chunk:
    """Whole records of a file: a range of its bytes, or the compressed text where it has no such range."""

    path: str
    dialect: Dialect
    line: int  # on which it begins
    skip: int  # the file's lines up to this one are no data
    offset: int
    length: int
    packed: bytes | None = field(repr=False)
    unit: str = "line"

    def records(self) -> Records:
        if self.packed is not None:
            data = pa.decompress(self.packed, self.length, "zstd", asbytes=True)
        else:
            with storage.open_file(self.path, mapped=False) as file:
                data = file.read_at(self.length, self.offset)
            if len(data) < self.length:
                raise changed(self.path)
        text = _utf8(data)
        if text is not data and _utf8(seen := data[: sizes().head_bytes * (self.line == 1)]) is seen:
            _warn_once(self.path)  # the head gave no cause for a notice
        records = self.dialect.records(_terminated(text), self.line)
        return records.keep(records.lines > self.skip)


@dataclass
class Span:
    """The records that begin in a range of a file's bytes. `chunks` fills in what it finds."""

    start: int = 0
    stop: int | None = None
    line: int = 1  # of its first record
    begin: int = -1  # where that record is taken to begin: after a line end, which a quote may prove wrong
    end: int = -1
    lines: int = 0


class TextReader(Reader):
    def split(self, file: File) -> Iterator[Piece]:
        rows = 0
        for piece in self.pieces(file, Span()):
            rows += piece.size
            yield piece
        self.check_count(file, rows)

    @abstractmethod
    def pieces(self, file: File, span: Span) -> Iterator[Piece]: ...

    def check_count(self, file: File, rows: int) -> None:
        """For a format that says how many rows a file has."""
        return


def _can_enter(file: File, dialect: Dialect) -> bool:
    """Whether the text lies there as it is, and its head shows no line end inside quotes."""
    head = read_head(file)
    ends, lines, unclosed = dialect.ends(head.data)
    return not (head.carried or unclosed or len(head.data) > sizes().span_bytes or lines[-1] > len(ends))


def _next_line(file: File, offset: int) -> int:
    """Where the first line from this offset on begins."""
    with open_as(file.path, "text") as opened:
        for start in range(offset - 1, file.size, 1 << 16):
            ends = line_ends(opened.read_at((1 << 16) + 1, start))  # one more, which may be the LF of a CRLF
            if len(ends) and ends[0] <= 1 << 16:
                return start + int(ends[0])
    return file.size


def chunks(
    file: File, dialect: Dialect, skip: int = 0, span: Span | None = None
) -> Iterator[tuple[Chunk, int]]:
    """The chunks that hold data, each with its number of records. One pass, in bounded memory.

    In a file that cannot be entered, the first span takes them all.
    """
    span = span or Span()
    whole = not (span.start or span.stop) or not _can_enter(file, dialect)
    stop, skip = None if whole else span.stop, 0 if span.start else skip
    span.begin = span.end = span.start and (file.size if whole else _next_line(file, span.start))
    if span.start and span.begin >= (stop or file.size):
        return
    with _open(file.path, span.begin) as stream:
        offset, line, rest = stream.offset or 0, span.line, b""
        while offset < (stop or np.inf) and (
            (more := stream.read(max(sizes().text_bytes, len(rest)))) or rest
        ):
            data = rest + more
            # A CR at the very end may be the first half of a CRLF.
            text = data.removesuffix(b"\r") if more else _terminated(data)
            ends, lines, unclosed = dialect.ends(text)
            if (ends[0] if len(ends) else len(data)) > sizes().max_line_bytes:
                raise _too_long(file.path, line)
            if unclosed and not more:
                raise InputError(f"{file.path}, line {line}: a quote is never closed; is the file truncated?")
            last = min(len(ends) - 1, int(np.searchsorted(ends, (stop or np.inf) - offset)))
            cut = int(ends[last]) if len(ends) else 0
            data, rest = data[:cut], data[cut:]
            if size := int((dialect.records(text[:cut], line).lines > skip).sum()):
                packed = pa.compress(data, "zstd", asbytes=True) if stream.offset is None else None
                yield Chunk(file.path, dialect, line, skip, offset, len(data), packed, stream.unit), size
            offset, line = offset + cut, line + (int(lines[last]) if cut else 0)
    span.end, span.lines = min(offset, file.size) if stop else file.size, line - span.line


@dataclass(kw_only=True)
class TextPiece(Piece):
    chunk: Chunk

    def where(self, row: int) -> str:
        return f"{self.path}, {self.chunk.unit} {self._lines[row]}"

    @functools.cached_property
    def _lines(self) -> list[int]:
        """Kept, because a piece with many bad rows is asked about each."""
        return list(self.chunk.records().lines.tolist())

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lines"}
