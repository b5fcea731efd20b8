"""Runs of input rows that a worker can read whenever it needs them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from beam_greedi.errors import Fault
from beam_greedi.rows import Ints, Rows, take


class Source(ABC):
    """Some consecutive rows of the input: a piece of a file, or a block that is already in memory.

    A piece of a file travels as a recipe, so the columns that no solver needs are never shuffled.
    """

    size: int  # how many data rows it holds, the unusable ones included
    first: int | None = None  # the 0-based number of its first row in the whole input, where rows have one

    @abstractmethod
    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        """Exactly `size` rows of `columns` (all, by default). What cannot be read is null and has a fault."""

    @abstractmethod
    def where(self, row: int) -> str:
        """Where a person finds the row at this index, such as `a.csv, line 12`."""

    def originals(self, indices: Sequence[int] | Ints) -> Rows:
        """The rows at `indices`, in that order, with every column as the input has it."""
        return take(self.read()[0], indices)
