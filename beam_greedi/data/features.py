"""Choosing the feature columns when the user names none, and finding other columns that look like vectors."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from beam_greedi.data import nested
from beam_greedi.data.rows import Rows, column, is_list, is_number, own_names
from beam_greedi.data.vector_forms import holds_vectors, plain
from beam_greedi.data.vectors import lengths_of
from beam_greedi.errors import InputError

_SAMPLE_ROWS = 100


def default_features(rows: Rows, taken: Collection[str]) -> tuple[str, ...]:
    """The only column of vectors, or else every numeric column that is not `taken`.

    Vectors stored as text or in nested fields win over the numeric columns if they hold more numbers, or if there
    are at most three numeric columns and all are integers, which are probably ids or labels.
    """
    fields = [rows.schema.field(name) for name in own_names(rows.schema) if name not in taken]
    numeric = [field for field in fields if is_number(field.type)]
    vectors = [field.name for field in fields if holds_vectors(field.type)]
    if not vectors:
        whole = all(pa.types.is_integer(field.type) for field in numeric) and len(numeric) < 4
        vectors = [
            name for name, width in other_vectors(rows, taken).items() if whole or width > len(numeric)
        ]
    if len(vectors) > 1:
        raise InputError(f"several columns hold vectors ({', '.join(vectors)}): name one as the features")
    if names := vectors or [field.name for field in numeric]:
        return tuple(names)
    flags = [field.name for field in fields if pa.types.is_boolean(field.type)]
    raise InputError(
        f"no column can serve as features: none of {', '.join(own_names(rows.schema))} is free and numeric"
        + (f"; --features {','.join(flags)} takes the booleans as 0 and 1" if flags else "")
    )


def other_vectors(rows: Rows, taken: Collection[str]) -> dict[str, int]:
    """The width of each column or nested field whose first rows hold vectors that are not plain lists."""
    others = [field.name for field in rows.schema if not (is_number(field.type) or holds_vectors(field.type))]
    names = [name for name in own_names(rows.schema) if name in others and name not in taken]
    head = rows.select(names)[:_SAMPLE_ROWS]

    def widths(names: list[str]) -> dict[str, int]:
        return {name: width for name in names if name not in taken and (width := _width(column(head, name)))}

    found = widths(names)
    return found | widths(nested.paths(head.drop_columns(list(found))))


def _width(array: pa.Array) -> int:
    """The vectors' width, or 0 unless most rows share one. Text must have a decimal point, to rule out dates."""
    vectors = plain(array)
    if not holds_vectors(vectors.type) or not len(array):
        return 0
    if "string" in str(array.type):
        texts = array.flatten() if is_list(array.type) else array
        if not any("." in str(text) for text in texts[:_SAMPLE_ROWS].to_pylist()):
            return 0
    lengths, counts = np.unique(lengths_of(vectors), return_counts=True)
    width = int(lengths[counts.argmax()])
    return width if width > 1 and 2 * counts.max() > len(array) else 0
