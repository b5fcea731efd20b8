"""A caller's own table or array as an input. An array is converted slice by slice, so it may be a mapped file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_greedi.errors import Fault
from beam_greedi.io.formats import limits
from beam_greedi.io.sources import InMemory, Source
from beam_greedi.rows import Rows, as_rows
from beam_greedi.threads import tiles


class Slices:
    def __init__(self, data: Any) -> None:
        self._data = data if isinstance(data, np.ndarray) and data.ndim else as_rows(data)

    def __len__(self) -> int:
        return len(self._data)

    def rows(self, part: slice = slice(None)) -> Rows:
        return as_rows(self._data[part])

    def head(self) -> Rows:
        """Enough rows to settle the columns and their widths."""
        return self.rows(slice(1000 if isinstance(self._data, np.ndarray) else None))

    def sources(self) -> Iterator[Source]:
        for part in tiles(len(self), len(self) * limits.PIECE_BYTES // max(self._data.nbytes, 1)):
            yield _Slice(self, part)


class _Slice(Source):
    def __init__(self, whole: Slices, part: slice) -> None:
        self._whole, self._part, self.first, self.size = whole, part, part.start, part.stop - part.start

    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        return InMemory(self._whole.rows(self._part)).read(columns)

    def where(self, row: int) -> str:
        return f"row {self._part.start + row}"
