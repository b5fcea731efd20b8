"""The small inputs beside the main one. Workers read them, so the pipeline holds only their paths."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from beam_greedi.data.rows import Rows, concat, missing
from beam_greedi.data.vectors import number_faults, numbers
from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import Dataset, describe, sources
from beam_greedi.io.formats.reader import find, open_as
from beam_greedi.io.formats.records import Dialect
from beam_greedi.io.formats.text import chunks
from beam_greedi.io.sources import Renamed
from beam_greedi.jobs.outside import StoredIds
from beam_greedi.passes.summary import FORMAT_VERSION
from beam_greedi.runtime.sizes import sizes

_HEADER = re.compile(r'[,;\t|][ "]*id[ "]*([,;\t|]|$)|^[ "]*id[ "]*[,;\t|]', re.IGNORECASE)
_TEXT_MARK = re.compile(
    r"^'(?=\s*[=+\-@]|[\t\r])"
)  # selection.csv puts ' before text that looks like a formula


def ids_to_keep(path: str) -> list[Any]:
    """The ids in an output folder, in its selection.parquet or selection.csv, or in a file of one id a line."""
    if storage.exists(summary := storage.join(path, "summary.json")):
        if _format_version(summary) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release of beam-greedi: upgrade to read it")
        path = storage.join(path, "selection.parquet")
    files = storage.match(path)
    ids = [name for file in files for name in _ids_in(file)]
    return StoredIds(ids, functools.partial(_stored_rows, path)) if all(map(_is_selection, files)) else ids


def _is_selection(file: storage.File) -> bool:
    import pyarrow.parquet as pq

    with storage.open_file(file.path, mapped=False) as opened:
        return bool(opened.read(4) == b"PAR1" and pq.read_schema(opened).names[:3] == ["rank", "id", "gain"])


def _stored_rows(path: str) -> Rows:
    """The rows of an earlier selection, with the input's own column names restored, except for `id`."""
    dataset = describe(path, "parquet")
    columns = {name: name for name in dataset.schema.names}
    for name in dataset.schema.names:
        if re.fullmatch("input_(rank|gain|weight)", name, re.IGNORECASE):
            columns[name.removeprefix("input_")] = name
    return read_whole(dataset, columns)


def _format_version(path: str) -> int:
    try:
        return int(json.loads(storage.read_bytes(path))["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the summary of a selection") from None


def _ids_in(file: storage.File) -> list[Any]:
    with storage.open_file(file.path, mapped=False) as opened:
        if opened.read(4) == b"PAR1":
            return _id_column(file.path, "parquet")
    texts = (chunk.records().text.to_pylist() for chunk, _ in chunks(file, Dialect("\t")))
    lines = [line.strip() for text in texts for line in text if line.strip()]
    if not any(map(_HEADER.search, lines[:20])):
        return lines[1:] if lines and lines[0].strip('"').lower() == "id" else lines
    names = _id_column(file.path, "csv") if len(lines) > 1 else []
    return [name and _TEXT_MARK.sub("", name) for name in names]


def _id_column(path: str, format: str) -> list[Any]:
    if format == "parquet":
        import pyarrow.parquet as pq

        with open_as(path, "Parquet", mapped=True) as opened:
            if not pq.read_metadata(opened).num_rows:
                return []  # an empty selection is no fault
    dataset = describe(path, format, text_columns=["id"])
    if find(["id"], dataset.schema.names) == [None]:
        raise InputError(f"{path} has no column 'id', so it is not a selection")
    name, ids = dataset.resolve("id"), []
    for source in (part for piece in sources(dataset) for part in piece.parts([name])):
        rows, faults = source.read([name])
        source.raise_first(faults or missing(rows, name))
        ids += rows[name].to_pylist()
    return ids


def read_whole(dataset: Dataset, columns: dict[str, str]) -> Rows:
    """Reads all the rows into memory. `columns` maps the names in the result to those in the dataset."""
    parts, size = [], 0
    for source in (part for piece in sources(dataset) for part in Renamed(piece, columns).parts()):
        rows, faults = source.read()
        source.raise_first(faults)
        parts.append(rows)
        if (size := size + rows.nbytes) > sizes().picks_bytes:
            raise InputError(
                f"every worker holds the rows of {dataset.pattern}, so they may take at most 512 MB"
            )
    return concat(parts)


class ItemWeights(Mapping[str, float]):
    """A table of the columns `item` and `weight`, or of any two in that order, read when first needed."""

    def __init__(self, path: str) -> None:
        format = "csv"  # two numbers a line could also pass for edges or sets
        with suppress(InputError):
            format = found.format if (found := describe(path)).kind == "table" else format
        names = describe(path, format).schema.names
        named = [names[position] for position in find(["item", "weight"], names) if position is not None]
        self._columns = named if len(named) == 2 else names
        if len(self._columns) != 2:
            raise InputError(f"{path} must have two columns, item and weight, not {len(names)}")
        self.dataset = describe(path, format, text_columns=self._columns[:1])

    def __getstate__(self) -> dict[str, Any]:
        return {"dataset": self.dataset, "_columns": self._columns}

    @functools.cached_property
    def _weights(self) -> dict[str, float]:
        item, weight = self._columns
        weights: dict[str, float] = {}
        for source in (part for piece in sources(self.dataset) for part in piece.parts(self._columns)):
            rows, faults = source.read(self._columns)
            source.raise_first(faults or missing(rows, item) or number_faults(rows, weight, signed=False))
            pairs = zip(rows[item].to_pylist(), numbers(rows, weight).tolist(), strict=True)
            for row, (name, amount) in enumerate(pairs):
                if weights.setdefault(str(name), amount) != amount:
                    raise InputError(f"{source.where(row)}: item {name!r} has two different weights")
        return weights

    def __getitem__(self, item: str) -> float:
        return self._weights[item]

    def __iter__(self) -> Iterator[str]:
        return iter(self._weights)

    def __len__(self) -> int:
        return len(self._weights)
