"""The other forms in which tools store vectors: Spark's, BigQuery's, lists of lists, and text."""

import numpy as np
import pyarrow as pa

from beam_greedi.data.ragged import offsets_of
from beam_greedi.data.rows import as_array, is_list, is_number, is_sparse, is_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_UNBRACKETED = rf"^\s*{_NUMBER}(?:(?:\s*[,;]\s*|\s+){_NUMBER})+\s*$"


def holds_vectors(kind: pa.DataType) -> bool:
    return is_sparse(kind) or (is_list(kind) and is_number(kind.value_type))


def plain(array: pa.Array) -> pa.Array:
    """Converts a column of vectors to lists of numbers or sparse vectors. Any other column is returned as it is."""
    kind = array.type
    if is_sparse(kind):
        return _from_spark(array) if dense_rows(array).any() else array
    if isinstance(array, pa.ExtensionArray):
        found = plain(array.storage)
    elif isinstance(kind, pa.StructType) and kind.num_fields == 1:
        found = plain(array.flatten()[0])
    elif is_list(kind) and not holds_vectors(kind):
        found = _flattened(array)
    else:
        found = _from_text(array) if is_text(kind) else array
    return found if holds_vectors(found.type) else array


def dense_rows(array: pa.Array) -> np.ndarray:
    """Which rows of a sparse column Spark has marked as dense."""
    if (at := array.type.get_field_index("type")) < 0 or not is_number(array.type.field(at).type):
        return np.zeros(len(array), bool)
    return np.asarray(array.flatten()[at].fill_null(0).to_numpy() == 1)


def _from_spark(array: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    fields = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
    dense = dense_rows(array)
    if dense.sum() == len(array) - array.null_count:
        return fields["values"]
    offsets = offsets_of(fields["values"]).astype(np.int64)
    lengths = np.diff(offsets)
    counting = np.arange(offsets[-1]) - np.repeat(offsets[:-1], lengths)  # 0, 1, 2, ... within each row
    every = pa.LargeListArray.from_arrays(offsets, as_array(counting))
    indices = pc.if_else(dense, every, fields["indices"].cast(every.type))
    size = pc.if_else(dense, lengths, fields["size"])
    return pa.StructArray.from_arrays(
        [size, indices, fields["values"]], ["size", "indices", "values"], mask=array.is_null()
    )


def _flattened(lists: pa.Array) -> pa.Array:
    values, offsets = lists.flatten(), offsets_of(lists)
    while is_list(values.type) or (isinstance(values.type, pa.StructType) and values.type.num_fields == 1):
        if is_list(values.type):
            values, offsets = values.flatten(), offsets_of(values)[offsets]
        else:
            values = values.flatten()[0]
    if pa.types.is_boolean(values.type):
        values = values.cast(pa.uint8())
    elif is_text(values.type):
        from beam_greedi.data.number_text import to_numbers

        if 2 * (numbers := to_numbers(values.cast(pa.string()))).null_count < len(values):
            values = numbers
    return pa.LargeListArray.from_arrays(offsets, values, mask=lists.is_null())


def _from_text(cells: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    from beam_greedi.data import number_text

    some = pc.utf8_trim_whitespace(cells.drop_null()[:100])
    if not (
        number_text.matching(some, number_text.VECTOR_TEXT) | number_text.matching(some, _UNBRACKETED)
    ).any():
        return cells
    cells = cells.cast(pa.string())
    if (bare := number_text.matching(cells, _UNBRACKETED)).any():
        cells = pc.if_else(
            bare, pc.binary_join_element_wise("[", pc.replace_substring(cells, ";", ","), "]", ""), cells
        )
    return number_text.to_vectors(cells)
