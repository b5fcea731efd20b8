"""Nested fields by a dotted path, in structs, maps, lists and JSON text.

In a list, a step that is a number selects one entry. Any other step is applied to every entry.
"""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.errors import InputError, unknown

_LISTS = pa.ListType | pa.LargeListType | pa.FixedSizeListType
_TEXTS = pa.string(), pa.large_string()
_DEEPEST, _MOST_PATHS = 8, 1000  # limits on the search for suggestions and default features


def _longest_name(path: str, is_name: Callable[[str], bool]) -> str | None:
    """The longest beginning of a path that is a name. A name may itself have dots."""
    while not is_name(path):
        path, dot, _ = path.rpartition(".")
        if not dot:
            return None
    return path


def root_of(name: str, columns: Sequence[str]) -> str:
    """The column that holds a field."""
    if (root := _longest_name(name, columns.__contains__)) is None:
        raise unknown("column", name, (each for each in columns if not each.startswith("__greedi_")))
    return root


def roots(names: Iterable[str] | None, columns: Sequence[str]) -> list[str]:
    """The distinct columns that hold these fields. If `names` is None, all the columns."""
    known: Any = dict.fromkeys(columns)
    return list(known if names is None else dict.fromkeys(root_of(name, known) for name in names))


def field(rows: pa.Table, path: str) -> pa.Array:
    root = root_of(path, rows.schema.names)
    try:
        return _arrow_field(rows[root].combine_chunks(), path[len(root) + 1 :].split("."))
    except KeyError:
        known = [name for name in rows.schema.names if not name.startswith("__greedi_")]
        raise unknown("column", path, [*known, *paths(rows)]) from None


def with_fields(rows: pa.Table, names: Iterable[str]) -> pa.Table:
    """Adds a column for each of these names that is a nested field."""
    known = set(rows.schema.names)
    for name in dict.fromkeys(names):
        if name not in known:
            rows = rows.append_column(name, field(rows, name))
    return rows


def select(rows: pa.Table, names: Sequence[str]) -> pa.Table:
    try:
        return with_fields(rows, names).select(list(dict.fromkeys(names)))
    except KeyError:
        twice = next(name for name in names if rows.schema.names.count(name) > 1)
        raise InputError(f"several columns are named {twice!r}") from None


def _arrow_field(array: pa.Array, steps: list[str]) -> pa.Array:
    import pyarrow.compute as pc

    kind = array.type
    if not steps or pa.types.is_null(kind):
        return array
    if isinstance(kind, pa.StructType):
        name = _longest_name(".".join(steps), lambda name: kind.get_field_index(name) >= 0)
        if name is None:
            raise KeyError(steps[0])
        return _arrow_field(pc.struct_field(array, kind.get_field_index(name)), steps[name.count(".") + 1 :])
    if isinstance(kind, pa.MapType) and kind.key_type in _TEXTS:
        return _arrow_field(pc.map_lookup(array, pa.scalar(steps[0], kind.key_type), "first"), steps[1:])
    if isinstance(kind, _LISTS):
        lengths = array.value_lengths().fill_null(0).to_numpy()
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        if steps[0].isdecimal():
            place = min(int(steps[0]), 2**31)
            return _arrow_field(
                array.flatten().take(pa.array(offsets[:-1] + place, mask=lengths <= place)), steps[1:]
            )
        return pa.LargeListArray.from_arrays(
            offsets, _arrow_field(array.flatten(), steps), mask=array.is_null()
        )
    if kind in _TEXTS:
        return from_json(array, [".".join(steps)])[0]
    if isinstance(array, pa.ExtensionArray):
        return _arrow_field(array.storage, steps)
    if isinstance(array, pa.DictionaryArray):
        return _arrow_field(array.dictionary_decode(), steps)
    raise KeyError(steps[0])


def from_json(texts: pa.Array, paths: Sequence[str]) -> list[pa.Array]:
    """An array for each path. It is null where a text lacks the field or has a value of an unusual type."""
    found: list[list[Any]] = [[] for _ in paths]
    for text in texts.to_pylist():
        value = _parsed(text)
        for values, path in zip(found, paths, strict=True):
            values.append(_json_field(value, path))
    return [_array(values) for values in found]


def _parsed(text: str | None) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text) if text and text.lstrip()[:1] in ("{", "[") else None
    return None


def _json_field(value: Any, path: str) -> Any:
    step, _, rest = path.partition(".")
    if not path:
        return value
    if isinstance(value, dict):
        key = _longest_name(path, value.__contains__)
        return _json_field(value[key], path[len(key) + 1 :]) if key else None
    if isinstance(value, list) and step.isdecimal():
        return _json_field(value[int(step)], rest) if int(step) < len(value) else None
    return [_json_field(each, path) for each in value] if isinstance(value, list) else None


def _array(values: list[Any]) -> pa.Array:
    errors = pa.ArrowException, OverflowError, UnicodeError
    with contextlib.suppress(*errors):
        return pa.array(values)
    kinds: list[pa.DataType | None] = []
    for value in values:
        try:
            kinds.append(None if value is None else pa.array([value]).type)
        except errors:
            kinds.append(None)
    type_names = [str(kind).replace("int64", "double") for kind in kinds]
    usual = max(sorted(set(type_names) - {"None"}), key=type_names.count, default="")
    if usual == "string" or all(type(value) is int for value in values if value is not None):
        return pa.array(
            [None if value is None else str(value).encode(errors="replace") for value in values], pa.string()
        )
    return pa.array(
        [value if kind == usual else None for value, kind in zip(values, type_names, strict=True)]
    )


def paths(rows: pa.Table) -> list[str]:
    """The dotted paths of the innermost fields that occur in the first rows."""
    found: dict[str, None] = {}
    for name, values in zip(rows.schema.names, rows.columns, strict=True):
        if pa.types.is_nested(values.type) or values.type in _TEXTS:
            if isinstance(values.type, _LISTS) and not pa.types.is_nested(values.type.value_type):
                continue
            # Times that Python has no type for.
            with contextlib.suppress(ValueError, OverflowError, KeyError):
                for value in values[:20].to_pylist():
                    value = _parsed(value) if isinstance(value, str) else value
                    found |= dict.fromkeys(path for path in _paths(value, name, _DEEPEST) if path != name)
    return list(found)[:_MOST_PATHS]


def _paths(value: Any, above: str, depth: int) -> Iterator[str]:
    if depth and isinstance(value, list) and value and isinstance(value[0], dict | tuple):
        yield from _paths(value[0] if isinstance(value[0], dict) else dict(value), above, depth - 1)
    elif depth and isinstance(value, dict):
        for key, inner in value.items():
            yield from _paths(inner, f"{above}.{key}", depth - 1)
    else:
        yield above
