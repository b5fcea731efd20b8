"""Rows that lie in several blocks, and are copied only once they are needed."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.data.rows import Ints, Rows, as_array, by_group, concat, empty_array, matrix_in, take
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles

LARGE_COLUMN_BYTES = 128  # of one row. A smaller column is copied as soon as blocks are joined


class RowView:
    """Some rows of a table, named by their indices, so that they need not be copied yet."""

    def __init__(self, rows: "Rows | Joined", indices: Ints) -> None:
        self.rows, self.indices = rows, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the chosen rows are encoded, and they arrive as a table."""
        return pa.table, (taken(self),)


Block: TypeAlias = Rows | RowView


def dealt(rows: Rows, which: Ints, groups: Ints) -> Iterator[tuple[int, RowView]]:
    """Each group with its rows, where the row `which[i]` goes to `groups[i]`."""
    return ((group, RowView(rows, which[part])) for group, part in by_group(groups))


def table_of(block: Block) -> Rows:
    """The table that holds the block's rows, and perhaps others."""
    return block.rows if isinstance(block, RowView) else block


def taken(block: Block) -> Rows:
    if not isinstance(block, RowView):
        return block
    return (
        block.rows.take(block.indices) if isinstance(block.rows, Joined) else take(block.rows, block.indices)
    )


def joined_fields(parts: Sequence[Any], **kinds: Any) -> list[npt.NDArray[Any]]:
    """For each name, the parts' arrays of that name one after another. Without parts, an empty one of that kind."""
    return [
        np.concatenate([np.zeros(0, kind), *(getattr(part, name) for part in parts)])
        for name, kind in kinds.items()
    ]


def first_value(block: Block, name: str) -> Any:
    rows, place = (block.rows, int(block.indices[0])) if isinstance(block, RowView) else (block, 0)
    return rows[name][place].as_py()


class Joined:
    """Blocks one after another. Only the `small` columns are copied at once; vectors and texts wait for `take`."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        tables = [table_of(block) for block in blocks]
        first = tables[0]
        self._large = {
            place: (field, _Column([table[field.name] for table in tables]))
            for place, field in enumerate(first.schema)
            if first[place].nbytes > LARGE_COLUMN_BYTES * len(first)
            and all(field in table.schema for table in tables)
        }
        names = [field.name for field, _ in self._large.values()]
        small = [table.drop_columns(names) for table in tables] if names else tables
        self.small = concat(
            take(table, block.indices) if isinstance(block, RowView) else table
            for table, block in zip(small, blocks, strict=True)
        )
        if names:
            self._owners = np.repeat(np.arange(len(blocks), dtype=np.int32), list(map(len, blocks)))
            self._places = np.concatenate(
                [block.indices if isinstance(block, RowView) else np.arange(len(block)) for block in blocks]
            )

    def __len__(self) -> int:
        return len(self.small)

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.small[name]

    def take(self, chosen: Ints) -> Rows:
        rows = take(self.small, chosen)
        if self._large:
            parts = [(owner, at, self._places[chosen[at]]) for owner, at in by_group(self._owners[chosen])]
            for place, (field, column) in self._large.items():
                rows = rows.add_column(place, field, column.take(parts or [(0, chosen, chosen)], len(chosen)))
        return rows


class _Column:
    def __init__(self, blocks: list[pa.ChunkedArray]) -> None:
        self._blocks, self._matrices = blocks, [matrix_in(block) for block in blocks]

    def take(self, parts: list[tuple[int, Ints, Ints]], count: int) -> pa.Array | pa.ChunkedArray:
        """A part names a block, some places in the result, and the block's rows that go there."""
        matrices: list[Any] = self._matrices
        if any(matrix is None for matrix in matrices):
            pieces = [self._blocks[owner].take(as_array(rows)).combine_chunks() for owner, _, rows in parts]
            order = np.argsort(np.concatenate([places for _, places, _ in parts]))
            return pa.concat_arrays(pieces).take(as_array(order))
        out = empty_array((count, matrices[0].shape[1]), matrices[0].dtype)
        for owner, places, rows in parts:
            for tile in tiles(len(rows), sizes().copy_bytes // out.strides[0]):
                out[places[tile]] = matrices[owner].take(rows[tile], 0)
        return pa.FixedSizeListArray.from_arrays(as_array(out), type=self._blocks[0].type)
