"""Which columns are the features where nobody names them, and which others look as if they could be."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from beam_greedi.data import nested
from beam_greedi.data.rows import Rows, column, is_list, is_number, own_names
from beam_greedi.data.vector_forms import holds_vectors, plain
from beam_greedi.data.vectors import lengths_of
from beam_greedi.errors import InputError

_LOOKED_AT = 100  # rows


def default_features(rows: Rows, taken: Collection[str]) -> tuple[str, ...]:
    """The only column of vectors, else every numeric column that is not `taken`.

    Vectors in another form count where they have more numbers than those columns, or the columns are all whole.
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
    """The columns and nested fields whose first rows hold vectors in another form than a list, with their widths."""
    others = [field.name for field in rows.schema if not (is_number(field.type) or holds_vectors(field.type))]
    names = [name for name in own_names(rows.schema) if name in others and name not in taken]
    head = rows.select(names)[:_LOOKED_AT]

    def widths(names: list[str]) -> dict[str, int]:
        return {name: width for name in names if name not in taken and (width := _width(column(head, name)))}

    found = widths(names)
    return found | widths(nested.paths(head.drop_columns(list(found))))


def _width(array: pa.Array) -> int:
    """0 unless most rows hold vectors of one width. Text needs a fraction too: dates and codes have none."""
    vectors = plain(array)
    if not holds_vectors(vectors.type) or not len(array):
        return 0
    if "string" in str(array.type):
        texts = array.flatten() if is_list(array.type) else array
        if not any("." in str(text) for text in texts[:_LOOKED_AT].to_pylist()):
            return 0
    lengths, counts = np.unique(lengths_of(vectors), return_counts=True)
    width = int(lengths[counts.argmax()])
    return width if width > 1 and 2 * counts.max() > len(array) else 0
