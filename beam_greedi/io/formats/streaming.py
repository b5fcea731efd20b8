"""Pieces that may be larger than the memory, and are read from their beginning in parts."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data.rows import Ints, Rows, take
from beam_greedi.errors import Fault
from beam_greedi.io.formats.reader import Block, Piece, table_of, unchanged
from beam_greedi.io.scratch import Scratch, scratch_folder
from beam_greedi.io.sources import Source
from beam_greedi.runtime.memory import allocator
from beam_greedi.runtime.sizes import sizes


@dataclass(kw_only=True)
class LongPiece(Piece):
    """`read` gives all its rows at once, whereas `parts`, `originals` and `head` need little memory."""

    @abstractmethod
    def stream(self, columns: list[str]) -> Iterator[Rows]:
        """Its rows in order, in tables of about `piece_bytes`, for some distinct columns of the file itself."""

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return pa.concat_tables(self.stream(columns)) if columns else table_of({}, self.size), []

    def pick(self, indices: Ints) -> Rows:
        wanted, places = np.unique(indices, return_inverse=True)
        if not len(wanted):
            return self.schema.empty_table()
        rows = self.ascending(wanted)
        return rows if np.array_equal(wanted, indices) else take(rows, places)

    def ascending(self, wanted: Ints) -> Rows:
        """`pick`, for some distinct rows in their own order."""
        return rows_at(wanted, self.stream(self.schema.names))

    def head(self, n: int) -> Rows:
        return self.originals(range(min(n, self.size)))

    def parts(self, columns: Sequence[str] | None = None) -> Iterator[Source]:
        own, done = self.stored(columns), 0
        with unchanged(self.path, self.version):
            for rows in self.stream(own) if own else [table_of({}, self.size)]:
                yield Block(
                    path=self.path,
                    schema=rows.schema,
                    size=len(rows),
                    start=self.start + done,
                    first=None if self.first is None else self.first + done,
                    partition=self.partition,
                    rows=rows,
                )
                done += len(rows)


def spacious(shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
    """An array in which columns wait to become rows. Unless a local run has room, a large one lies on disk."""
    allocate = allocator.get()
    if allocate is np.empty and np.prod(shape) * np.dtype(dtype).itemsize > 2 * sizes().piece_bytes:
        return Scratch(scratch_folder(None)).empty(shape, dtype)
    return allocate(shape, dtype)


def joined(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Neighbouring batches that together fill a piece."""
    held: list[Rows] = []
    size = 0
    for batch in batches:
        more = batch.nbytes
        if held and size + more > sizes().piece_bytes:
            rows, held, size = pa.concat_tables(held).combine_chunks(), [], 0
            yield rows
        held.append(batch)
        size += more
    if held:
        rows, held = pa.concat_tables(held).combine_chunks(), []
        yield rows


def rows_at(wanted: Ints, batches: Iterable[Rows]) -> Rows:
    """`wanted` ascends. No batch is asked for after the last of them."""
    found, done = [], 0
    for batch in batches:
        low, high = np.searchsorted(wanted, [done, done + len(batch)])
        if high > low:
            found.append(take(batch, wanted[low:high] - done))
        if high == len(wanted):
            break
        done += len(batch)
    return pa.concat_tables(found)
