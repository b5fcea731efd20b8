"""What the steps that write a run's files have in common."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from beam_greedi.data.rows import Rows
from beam_greedi.io import formats
from beam_greedi.io.folder import OutputFolder
from beam_greedi.jobs.job import Job
from beam_greedi.transforms.fetching import Selection

_GROUP_BYTES = 16 << 20


@dataclass(frozen=True)
class Output:
    """`format` is the input's. From a text format, ids and cells that spell numbers become numbers again.

    `report` makes report.html from the selection and a small uniform sample of the rows.
    """

    folder: OutputFolder
    options: Mapping[str, Any]
    format: str = "parquet"
    report: Callable[[Selection, Rows], str] | None = None
    notes: Sequence[str] = ()  # what was known before the run
    warnings: Sequence[str] = ()


def with_whole_ids(table: Rows, names: list[str], output: Output, job: Job) -> Rows:
    return as_whole(table, names) if output.format in formats.TEXT and job.census.whole_ids else table


def as_whole(table: Rows, names: list[str]) -> Rows:
    for name in names:
        table = table.set_column(table.schema.get_field_index(name), name, table[name].cast(pa.int64()))
    return table


def parquet_bytes(table: Rows) -> bytes:
    import pyarrow.parquet as pq

    # Arrow's own sink would copy the file each time that it grows, and the writer holds a row group twice.
    sink, group_rows = io.BytesIO(), 1 + len(table) * _GROUP_BYTES // (1 + table.nbytes)
    # Each write waits for Python's lock.
    buffered = pa.BufferedOutputStream(pa.PythonFile(sink, "w"), _GROUP_BYTES)
    # The lowest and highest number in a vector help no reader, and are slow to find.
    described = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
    pq.write_table(
        table,
        buffered,
        group_rows,
        use_dictionary=False,
        write_statistics=described,
        write_batch_size=1 << 14,
    )
    buffered.flush()
    return sink.getvalue()
