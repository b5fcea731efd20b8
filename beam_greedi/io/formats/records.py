"""Where records and fields of text begin and end. A record is a line, or several that quotes join."""

import re
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data.rows import Ints, Mask, flags

Bytes = npt.NDArray[np.uint8]
SPACE = " \t\r\n"
_LF, _CR, _QUOTE, _BLANK = b'\n\r" '
_ESCAPED_FIELD = re.compile(rb'"(?:[^"\\]++|\\.)*+(?:"|\\?\Z)', re.DOTALL)


@dataclass(frozen=True)
class Records:
    text: pa.Array  # large strings, each with its line end
    lines: Ints  # the 1-based line on which each begins

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, mask: Mask) -> "Records":
        return self if mask.all() else Records(self.text.filter(mask), self.lines[mask])

    def take(self, indices: Ints) -> "Records":
        return Records(self.text.take(indices), self.lines[indices])


def as_buffer(text: pa.Array) -> pa.Buffer:
    """The bytes of all these large strings, end to end, without a copy."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset :]
    return data[int(bounds[0]) : int(bounds[len(text)])]


def line_ends(data: bytes) -> Ints:
    """The offset after each LF, CRLF or lone CR."""
    codes = np.frombuffer(data, np.uint8)
    ends = codes == _LF
    if b"\r" in data:
        lone = codes == _CR
        lone[:-1] &= ~ends[1:]
        ends |= lone
    return np.flatnonzero(ends) + 1


@dataclass(frozen=True)
class Dialect:
    """How a text separates its fields, and which of its lines are comments."""

    delimiter: str = " "  # a space stands for any run of white space
    quoted: bool = False  # whether a quoted field can hold line ends
    padded: bool = False  # whether spaces around a field are padding, to be removed
    comment: str = ""  # a regular expression for the start of a comment line
    escaped: bool = False  # whether a backslash protects a quote or a backslash, as Spark writes them

    def _doubled(self, data: bytes) -> bytes:
        """Replaces each escaped quote by two quotes and each escaped backslash by two zeros. The length stays."""
        if not self.escaped:
            return data
        return _ESCAPED_FIELD.sub(
            lambda found: found[0].replace(b"\\\\", b"\0\0").replace(b'\\"', b'""'), data
        )

    def backslashed(self, text: pa.Array) -> Mask:
        """The records with a quoted field that makes sense only if a backslash protects a quote."""
        mark = re.escape(self.delimiter)
        return flags(pc.match_substring_regex(text, rf'(?:^|{mark})"(?:[^"]|"")*\\"[^"\r\n {mark}]'))

    def quotes(self, codes: Bytes) -> Ints:
        """The offsets at which quoting turns on and off. As in Arrow, a quote within a bare field is text."""
        marks = np.flatnonzero(codes == _QUOTE)
        before = marks - 1
        while self.padded and (blank := (codes[before] == _BLANK) & (before >= 0)).any():
            before = before - blank
        opens = (before < 0) | np.isin(codes[before], (ord(self.delimiter), _LF, _CR))
        if self.delimiter == " ":
            opens |= codes[marks - 1] == _BLANK
        if (opens | (np.diff(marks, prepend=-2) == 1))[::2].all():
            return marks
        kept: list[int] = []
        for mark, may_open in zip(marks.tolist(), opens.tolist(), strict=True):
            if len(kept) % 2 or may_open or (kept and kept[-1] == mark - 1):
                kept.append(mark)
        return np.array(kept, np.int64)

    def ends(self, data: bytes) -> tuple[Ints, Ints, bool]:
        """The offset after each record, the number of lines up to each, and whether a quote is left open."""
        ends = line_ends(data)
        if not (self.quoted and b'"' in data):
            return ends, np.arange(1, len(ends) + 1), False
        quotes = self.quotes(np.frombuffer(self._doubled(data), np.uint8))
        outside = np.flatnonzero(np.searchsorted(quotes, ends) % 2 == 0)
        return ends[outside], outside + 1, len(quotes) % 2 == 1

    def records(self, data: bytes, line: int = 1) -> Records:
        """The complete records in `data`, without empty rows and comments. `line` is its first line's number."""
        ends, counts, _ = self.ends(data)
        offsets = pa.py_buffer(np.concatenate([[0], ends]).astype(np.int64))
        text = pa.LargeStringArray.from_buffers(len(ends), offsets, pa.py_buffer(self._doubled(data)))
        text = pc.replace_substring(text, "\0\0", "\\") if self.escaped and len(text) else text
        # Only a record that begins with one of these can be empty or a comment, and few do.
        first = np.frombuffer(data, np.uint8)[np.concatenate([[0], ends])[:-1]]
        doubtful = np.flatnonzero(np.isin(first, list(f'{SPACE}{self.delimiter}#%/"\x1a'.encode())))
        useless = rf'^(?:[\s\x1a]|{"" if self.delimiter == " " else re.escape(self.delimiter) + "|"}"")*$'
        if self.comment:
            useless += rf"|^\s*(?:{self.comment})"
        mask = np.ones(len(ends), bool)
        if doubtful.size:
            mask[doubtful] = ~flags(pc.match_substring_regex(text.take(doubtful), useless))
        return Records(text, line + np.concatenate([[0], counts])[:-1]).keep(mask)

    def cells(self, record: str) -> list[str]:
        """One record's fields, unquoted."""
        record = record.strip() if self.delimiter == " " else record.rstrip("\r\n")
        if '"' not in record:
            return record.split(None if self.delimiter == " " else self.delimiter)
        mark = r"\s" if self.delimiter == " " else re.escape(self.delimiter)
        lead = " *" if self.padded else ""
        separator = r"\s+" if self.delimiter == " " else mark
        field = rf'{separator}(?:{lead}"((?:[^"]++|"")*+)")?([^{mark}]*)'
        found = re.findall(field, self.delimiter + record)
        return [quoted.replace('""', '"') + bare for quoted, bare in found]

    def fields(self, text: pa.Array) -> pa.Array:
        """Each record's fields as a list of strings, unquoted and trimmed."""
        text = text.cast(pa.string())
        codes = np.frombuffer(text.buffers()[2] or b"", np.uint8)
        if (codes == _QUOTE).any():
            lists = pa.array(map(self.cells, text.to_pylist()), pa.list_(pa.string()))
        elif self.delimiter == " " and codes.max(initial=0) > 127:
            return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(text))
        elif self.delimiter == " ":
            return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(text))
        else:
            lists = pc.split_pattern(text, self.delimiter)
        return pa.ListArray.from_arrays(lists.offsets, pc.utf8_trim_whitespace(lists.values))

    def unpad(self, data: pa.Buffer) -> pa.Buffer:
        """Whole records without the spaces around their fields, which Arrow's parser would keep."""
        codes = np.frombuffer(data, np.uint8)
        begin, end = np.flatnonzero(np.diff(codes == _BLANK, prepend=False, append=False)).reshape(-1, 2).T
        borders = (ord(self.delimiter), _LF, _CR)
        loose = np.isin(codes[begin - 1], borders) | np.isin(codes[end], borders)
        if self.delimiter == " ":
            end, loose = end - ~loose, np.ones_like(loose)  # one space stays, as the separator
        loose &= np.searchsorted(self.quotes(codes), begin) % 2 == 0
        steps = np.zeros(len(codes), np.int8)
        steps[begin[loose]] += 1
        steps[end[loose]] -= 1
        return pa.py_buffer(codes[np.cumsum(steps, dtype=np.int8) == 0])
