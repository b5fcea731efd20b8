"""The input formats. Each has a module with a `survey` function and a reader; none imports Beam."""

import importlib
from collections.abc import Iterable
from typing import Literal

import pyarrow as pa

from beam_greedi.errors import InputError, unknown
from beam_greedi.io import storage
from beam_greedi.io.formats.dataset import Dataset, partition_keys, sources
from beam_greedi.io.formats.detect import check_one_kind, detect
from beam_greedi.io.formats.exact import restore
from beam_greedi.io.formats.reader import Options, Survey, find

__all__ = ["FORMATS", "TEXT_TABLES", "Dataset", "describe", "restore", "sources"]

FORMATS = ("parquet", "csv", "jsonl", "npy", "fvecs", "sets", "edges", "mtx")
TEXT_TABLES = ("csv", "jsonl")  # the formats whose original rows need `restore`
_KINDS: dict[str, Literal["sets", "graph"]] = {"sets": "sets", "edges": "graph", "mtx": "graph"}


def describe(
    pattern: str,
    format: str = "auto",
    *,
    text_columns: Iterable[str] = (),
    directed: bool = False,
    weight_column: str | None = None,
) -> Dataset:
    """Learn an input's format, columns and size from the heads or footers of at most four files.

    Text formats keep `text_columns` as exact strings, even where they look like numbers.
    """
    if format not in ("auto", *FORMATS):
        raise unknown("format", format, ("auto", *FORMATS))
    pattern = storage.absolute(pattern)
    files = [file for file in storage.match(pattern) if file.size]
    if not files:
        raise InputError(f"{pattern} is empty")
    largest = max(files, key=lambda file: file.size)
    sample = sorted({files[0], files[len(files) // 2], files[-1], largest})
    notices: tuple[str, ...] = ()
    if format == "auto":
        check_one_kind(files)
        format, notices = detect(largest, graph=directed or weight_column is not None)

    # Imported by name, so that a run pays for its own format only.
    module = importlib.import_module(f"{__name__}.{format}")
    options = Options(tuple(text_columns), directed, None if weight_column is None else str(weight_column))
    survey: Survey = module.survey(sample, options)
    # Splitting explains a head without rows, such as one with a quote that is never closed.
    if not survey.rows and not (
        any(any(survey.reader.split(file)) for file in files) and survey.reader.schema
    ):
        raise InputError(f"{pattern} is empty: it holds no rows")

    kind: Literal["table", "sets", "graph"] = _KINDS.get(format, "table")
    schema = survey.reader.schema
    keys = [key for key in partition_keys(pattern, files[0].path) if find([key], schema.names) == [None]]
    if kind == "graph":
        from beam_greedi.io.formats.adjacency import NODES

        schema, keys = NODES, []
    scale = sum(file.size for file in files) / sum(file.size for file in sample)
    return Dataset(
        pattern,
        format,
        kind,
        pa.schema([*schema, *(pa.field(key, pa.string()) for key in keys)]),
        max(1, round(survey.rows * scale)),
        round(survey.bytes * scale),
        notices + survey.notices,
        survey.index_columns,
        survey.reader,
        tuple(keys),
        round(survey.carried * scale),
        round(survey.edges * scale),
        tuple(files),
    )
