"""Comparing all rows of one side with all of another, where neither fits one step.

Each side is cut into blocks by key, and one task gets each pair of blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.keys import in_key_order, random_shards
from beam_greedi.data.rows import Rows, by_group, take
from beam_greedi.runtime.sizes import sizes


@dataclass(frozen=True)
class Side:
    are_queries: bool
    rows: Rows


@dataclass(frozen=True)
class Crossing:
    query_blocks: int
    other_blocks: int

    @classmethod
    def of(cls, query_bytes: float, other_bytes: float) -> "Crossing":
        return cls(*(max(1, math.ceil(each / sizes().shard_bytes)) for each in (query_bytes, other_bytes)))

    def send(self, rows: Rows, are_queries: bool) -> Iterator[tuple[int, Side]]:
        tasks = np.arange(self.query_blocks * self.other_blocks).reshape(self.query_blocks, -1)
        tasks = tasks if are_queries else tasks.T
        for block, some in by_group(random_shards(rows, len(tasks))):
            side = Side(are_queries, rows if len(some) == len(rows) else take(rows, some))
            yield from ((task, side) for task in tasks[block].tolist())

    def blocks_of(self, task: int) -> tuple[int, int]:
        """The numbers of its block of queries, and of its block of the others."""
        return divmod(task, self.other_blocks)


def side_of(parts: list[Side], are_queries: bool) -> Rows | None:
    """A task's rows of one side, in key order."""
    blocks = [part.rows for part in parts if part.are_queries == are_queries]
    return in_key_order(blocks) if blocks else None
