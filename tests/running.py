"""Running the library's transforms on the local engine, with every element encoded between stages."""

import pickle
import tempfile
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_greedi.io.encoding import to_bytes
from beam_greedi.transforms import GreeDi
from beam_greedi.transforms.engine.store import Store, kept_in


def collect(build, **runner):
    """The elements of the PCollection that `build(pipeline)` returns."""
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(FnApiRunner(**runner)) as pipeline:
            path = Path(folder, "elements")
            found = build(pipeline) | "To list" >> beam.combiners.ToList()
            found | "Save" >> beam.Map(lambda elements: path.write_bytes(to_bytes(elements)))
        return pickle.loads(path.read_bytes())


def select(elements, objective, constraint, runner=None, target=None, **options):
    """The `Selection` that GreeDi makes of these elements. Naming the plan spares the other's idle steps.

    Values travel as bytes, as on a cluster. The command's tests take the other way, through a `LocalStore`.
    """

    def build(pipeline):
        other = None if target is None else pipeline | "Target" >> beam.Create(target)
        greedi = GreeDi(objective, constraint, target=other, **{"id_column": "id", "plan": "tree", **options})
        return (pipeline | beam.Create(elements, reshuffle=False) | greedi.with_details())["selection"]

    with kept_in(Store()):
        return collect(build, **(runner or {}))[-1].open()


def batches(points, size=10**9, **columns):
    """Arrow batches of a matrix, whose ids are its row numbers."""
    vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), points.shape[1])
    return pa.table({"id": range(len(points)), "x": vectors, **columns}).to_batches(size)


def ids(selection):
    return selection.table["id"].to_pylist()
