"""The values of a column, numbered as classes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_greedi.data.matching import texts_of
from beam_greedi.data.rows import Ints, Rows, column


@dataclass(frozen=True, eq=False)
class Classes:
    """All the values of a column, as text, with their numbers of rows."""

    column: str
    texts: Sequence[str]
    sizes: Ints

    @functools.cached_property
    def _numbers(self) -> dict[str, int]:
        return {text: number for number, text in enumerate(self.texts)}

    def of(self, rows: Rows) -> Ints:
        """The number of each row's class, or -1."""
        coded = without_extension(column(rows, self.column)).dictionary_encode()
        numbers = np.array([self._numbers.get(text, -1) for text in texts_of(coded.dictionary)], np.int64)
        return np.asarray(numbers[coded.indices.to_numpy(zero_copy_only=False)])


def without_extension(values: pa.Array) -> pa.Array:
    return values.storage if isinstance(values, pa.ExtensionArray) else values
