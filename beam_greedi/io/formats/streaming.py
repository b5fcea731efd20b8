"""Pieces that may not fit in memory, and so are read as a stream of smaller tables."""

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
class StreamedPiece(Piece):
    """`read` loads all its rows at once. `parts`, `originals` and `head` stream them, in little memory."""

    @abstractmethod
    def stream(self, columns: list[str]) -> Iterator[Rows]:
        """Yields these stored columns in order, in tables of about `piece_bytes`."""

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        return pa.concat_tables(self.stream(columns)) if columns else table_of({}, self.size), []

    def pick(self, indices: Ints) -> Rows:
        wanted, places = np.unique(indices, return_inverse=True)
        if not len(wanted):
            return self.schema.empty_table()
        rows = self.pick_sorted(wanted)
        return rows if np.array_equal(wanted, indices) else take(rows, places)

    def pick_sorted(self, wanted: Ints) -> Rows:
        """Like `pick`, for indices that are distinct and sorted."""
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


def large_array(shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
    """Like `np.empty`, but a large array is mapped from a scratch file, unless a local run has room for it."""
    allocate = allocator.get()
    if allocate is np.empty and np.prod(shape) * np.dtype(dtype).itemsize > 2 * sizes().piece_bytes:
        return Scratch(scratch_folder(None)).empty(shape, dtype)
    return allocate(shape, dtype)


def merge_batches(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Concatenates consecutive batches into tables of about `piece_bytes`."""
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
    """The rows at the sorted indices `wanted`. It stops reading batches after the last of them."""
    found, done = [], 0
    for batch in batches:
        low, high = np.searchsorted(wanted, [done, done + len(batch)])
        if high > low:
            found.append(take(batch, wanted[low:high] - done))
        if high == len(wanted):
            break
        done += len(batch)
    return pa.concat_tables(found)
