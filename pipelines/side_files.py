"""The small inputs beside the main one. Workers read them, so the graph holds only their paths."""

import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from beam_greedi.distributed.summary import FORMAT_VERSION
from beam_greedi.errors import InputError
from beam_greedi.transforms import storage
from beam_greedi.transforms.formats import describe, sources
from beam_greedi.vectors import number_faults, numbers


def ids_to_keep(path: str) -> list[Any]:
    """The ids in an output folder, in its selection.parquet or selection.csv, or in a file of one id a line."""
    if storage.exists(summary := storage.join(path, "summary.json")):
        if _format_version(summary) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release of beam-greedi: upgrade to read it")
        path = storage.join(path, "selection.parquet")
    return [name for file in storage.match(path) for name in _ids_in(file.path)]


def _format_version(path: str) -> int:
    try:
        return int(json.loads(storage.read_bytes(path))["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the summary of a selection") from None


def _ids_in(path: str) -> list[Any]:
    data = storage.read_bytes(path)
    if data.startswith(b"PAR1"):
        import pyarrow.parquet as pq

        try:
            return list(pq.ParquetFile(pa.BufferReader(data)).read(["id"])["id"].to_pylist())
        except (pa.ArrowException, OSError, KeyError) as error:
            raise InputError(f"{path} is not a selection with a column 'id': {error}") from error
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise InputError(f"{path} is neither a selection nor UTF-8 text with one id a line") from None
    if text.lower().startswith(("rank,id,", "rank;id;")):
        parts = sources(describe(path, "csv", text_columns=["id"]))
        ids = [name for part in parts for name in part.read(["id"])[0]["id"].to_pylist()]
        return [
            name[1:] if name and name[0] == "'" and name[1:].lstrip()[:1] in "=+-@" else name for name in ids
        ]
    return [line.strip() for line in text.splitlines() if line.strip()]


class ItemWeights(Mapping[str, float]):
    """A table whose first column is an item and whose second is its weight, read when first needed."""

    def __init__(self, path: str) -> None:
        dataset = describe(path)
        if dataset.kind != "table":
            dataset = describe(path, "csv")
        if len(dataset.schema) != 2:
            raise InputError(f"{path} must have two columns, item and weight, not {len(dataset.schema)}")
        self._dataset = describe(path, dataset.format, text_columns=dataset.schema.names[:1])

    def __getstate__(self) -> dict[str, Any]:
        return {"_dataset": self._dataset}

    @functools.cached_property
    def _weights(self) -> dict[str, float]:
        item, weight = self._dataset.schema.names
        weights: dict[str, float] = {}
        for source in sources(self._dataset):
            rows, faults = source.read()
            if faults := faults or number_faults(rows, weight, signed=False):
                raise InputError(faults[0].message(source.where(faults[0].row)))
            for row, (name, amount) in enumerate(
                zip(rows[item].to_pylist(), numbers(rows, weight), strict=True)
            ):
                if weights.setdefault(str(name), amount) != amount:
                    raise InputError(f"{source.where(row)}: item {name!r} has two different weights")
        return weights

    def __getitem__(self, item: str) -> float:
        return self._weights[item]

    def __iter__(self) -> Iterator[str]:
        return iter(self._weights)

    def __len__(self) -> int:
        return len(self._weights)
