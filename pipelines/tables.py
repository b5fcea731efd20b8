"""The `GreeDi` pipeline on tables that are in this process's memory."""

import json
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.options.pipeline_options import GoogleCloudOptions

from beam_greedi.constraints.base import Constraint
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.pipelines.runners import is_local, pipeline_options, running
from beam_greedi.rows import Rows
from beam_greedi.solution import Solution
from beam_greedi.transforms import storage
from beam_greedi.transforms.batching import Held
from beam_greedi.transforms.fetching import Selection
from beam_greedi.transforms.formats import describe, limits
from beam_greedi.transforms.greedi import GreeDi
from beam_greedi.transforms.parcel import Parcel, by_reference
from beam_greedi.transforms.reading import ReadRows
from beam_greedi.transforms.steps import Step

_FILE_PIECES = 8  # pieces in one staged file


def maximize_on_beam(
    rows: Rows,
    objective: Objective,
    constraint: Constraint,
    keep: Sequence[int],
    target: Rows | None,
    beam_args: Sequence[str],
    **how: Any,
) -> Solution:
    """As `maximize`. Other processes get the rows as files in a scratch folder, never in the graph."""
    options = pipeline_options(beam_args)
    scratch = options.view_as(GoogleCloudOptions).temp_location
    if scratch is None and not is_local(options):
        raise InputError("this runner needs --temp_location, a folder that its workers can read and write")
    if not len(rows):
        raise InputError("the data has no rows")
    objective = objective.resolve(rows, constraint.columns or ())
    folder = storage.join(storage.absolute(scratch or tempfile.gettempdir()), f"greedi-{uuid.uuid4().hex}")
    result = storage.join(folder, "result.json")
    try:
        with running(options) as pipeline:
            sources = _sources(pipeline, "rows", rows, folder)
            greedi = GreeDi(
                objective,
                constraint,
                keep=list(keep) or None,
                target=None if target is None else _sources(pipeline, "target", target, folder),
                certify=False,
                **how,
            )
            (sources | "GreeDi" >> greedi.with_details())["selection"] | "Save" >> Step(_save, result)
        found = json.loads(storage.read_bytes(result))
    finally:
        storage.delete(folder)
    ranking, gains = np.array(found["id"], np.int64), np.array(found["gain"], np.float64)
    return Solution(
        ranking, gains, found["value"], found["loss"], found["stop_reason"], found["solver"], None
    )


def _sources(pipeline: beam.Pipeline, name: str, rows: Rows, folder: str) -> Any:
    step = max(1, len(rows) * limits.PIECE_BYTES // max(rows.nbytes, 1))
    if by_reference():
        held = Parcel([Held(rows.slice(start, step), start) for start in range(0, len(rows), step)])
        return (
            pipeline | f"Start the {name}" >> beam.Impulse() | f"Hold the {name}" >> beam.FlatMap(_open, held)
        )
    for start in range(0, len(rows), step * _FILE_PIECES):
        sink = pa.BufferOutputStream()
        pq.write_table(rows.slice(start, step * _FILE_PIECES), sink, step, use_dictionary=False)
        storage.write_bytes(storage.join(folder, name, f"{start:015}.parquet"), bytes(sink.getvalue()))
    return pipeline | f"Read the {name}" >> ReadRows(describe(storage.join(folder, name)))


def _open(_: bytes, held: Parcel) -> Iterator[Held]:
    yield from held.open()


def _save(selection: Selection, path: str) -> Iterator[str]:
    found = selection.summary | selection.table.select(["id", "gain"]).to_pydict()
    storage.write_bytes(path, json.dumps(found).encode())
    yield path
