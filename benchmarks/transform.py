"""`GreeDi` in a user's own pipeline, beside the command. As a program, this module is that pipeline."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks import data
from benchmarks.processes import GREEDI, Run, greedi, run
from benchmarks.table import Line

PRISM = data.ROOT / "build" / "prism" / "prism"
ROWS = 100_000
K = ROWS // 10

# Prism listens on every interface, so it gets a network of its own.
_LOOPBACK_ONLY = ("unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")


def own_pipeline() -> Iterator[Line]:
    """The time and the memory are those of the whole process, with Prism's own process added."""
    if not PRISM.exists():
        raise data.Absent("Prism is absent: run `make prism`")
    path = data.first_passages(ROWS)
    options = f"--id-column id --k {K}"
    prism = f"--prism_location={PRISM}"

    command = greedi(path, options, repeats=3)
    on_prism = greedi(path, f"{options} --runner=PrismRunner {prism}", 3, (*_LOOPBACK_ONLY, *GREEDI))
    yield _beside("the command on `PrismRunner`", on_prism, on_prism.result["picks"], command)

    for runner in ("FnApiRunner", "PrismRunner", "DirectRunner"):
        for reader in ("ReadFromParquetBatched", "ReadRows"):
            program = [sys.executable, "-m", __name__, reader, str(path), f"--runner={runner}", prism]
            ours = run([*_LOOPBACK_ONLY, *program], repeats=3)
            said = json.loads(ours.result)
            if said["on_prism"] != (runner != "FnApiRunner"):
                raise RuntimeError(f"{runner} fell back to another runner")
            yield _beside(f"`{reader}` and `GreeDi` on `{runner}`", ours, said["picks"], command)


def _beside(work: str, ours: Run, picks: list[int], command: Run) -> Line:
    time = ours.seconds / command.seconds
    memory = ours.gigabytes / command.gigabytes
    return (
        f"{ROWS:,} passages, k = 10%, {work}",
        str(ours),
        f"`greedi select`: {command}",
        f"{time:.2f}× its time, {memory:.2f}× its memory",
        "the same picks" if picks == command.result["picks"] else "OTHER PICKS",
    )


def main(reader: str, path: str, *words: str) -> None:
    """Writes the picks' ranks and ids with Beam's own sink, and prints the ids."""
    import apache_beam as beam
    import pyarrow as pa

    from beam_greedi import ExemplarClustering
    from beam_greedi.transforms import GreeDi, ReadRows
    from beam_greedi.transforms.formats import describe

    read = ReadRows(describe(path)) if reader == "ReadRows" else beam.io.ReadFromParquetBatched(path)
    schema = pa.schema({"rank": pa.int64(), "id": pa.int64()})
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(argv=list(words)) as pipeline:
            picks = pipeline | read | GreeDi(ExemplarClustering("embedding"), K, id_column="id")
            picks | beam.io.WriteToParquet(str(Path(folder, "picks")), schema)
        ids = pq.read_table(folder).sort_by("rank")["id"].to_pylist()
    on_prism = "portable_runner" in type(pipeline.result).__module__
    print(json.dumps({"picks": ids, "on_prism": on_prism}))


if __name__ == "__main__":
    main(*sys.argv[1:])
