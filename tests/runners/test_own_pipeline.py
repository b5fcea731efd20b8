"""In a user's pipeline on this machine, GreeDi keeps its values in the process, and gives them up when it is done."""

import gc
import os
import pickle
import subprocess
import sys
import uuid
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_greedi import ExemplarClustering, maximize
from beam_greedi.io.encoding import to_bytes
from beam_greedi.transforms import GreeDi

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).normal(size=(600, 8))
# Only the libraries and one step fit, so the values that stay in the process can be seen as scratch files.
NO_ROOM = "410MB"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scratch").mkdir()
    write(POINTS)


@pytest.fixture(params=["FnApiRunner", pytest.param("PrismRunner", marks=pytest.mark.prism)])
def words(request):
    prism = [request.getfixturevalue("prism")] if request.param == "PrismRunner" else []
    return [f"--runner={request.param}", "--temp_location=scratch", *prism]


def write(points):
    pq.write_table(
        pa.table({"id": range(len(points)), "x": list(points)}), "rows.parquet", row_group_size=200
    )


def read(pipeline):
    return pipeline | beam.io.ReadFromParquetBatched("rows.parquet")


def greedi(k, **options):
    """With one shard and no refinement, it picks what greedy on one machine does."""
    return GreeDi(ExemplarClustering(), k, id_column="id", plan="paper", shards=1, **options)


def greedy(points, k):
    return maximize(points, ExemplarClustering(), k).ranking.tolist()


def save(elements, name):
    Path(name).mkdir()
    elements | f"Save {name}" >> beam.Map(
        lambda each: Path(name, uuid.uuid4().hex).write_bytes(to_bytes(each))
    )


def load(name):
    """Takes the saved elements away."""
    elements = [pickle.loads(path.read_bytes()) for path in Path(name).iterdir()]
    for path in list(Path(name).iterdir()):
        path.unlink()
    return elements


def ranking(name):
    return [pick["id"] for pick in sorted(load(name), key=lambda pick: pick["rank"])]


def test_default_keywords_keep_the_rows_in_this_process(words, monkeypatch):
    """The default memory has room for all, so the machine is made small: its control group allows 680 MB."""
    if not Path("/proc/self/cgroup").exists():
        pytest.skip("needs control groups")
    monkeypatch.setattr("beam_greedi.runtime.memory._CGROUPS", Path.cwd())
    Path("memory").mkdir()
    for name in "memory.max", "memory/memory.limit_in_bytes":
        Path(name).write_text("680000000\n")
    with beam.Pipeline(argv=words) as pipeline:
        picks = read(pipeline) | greedi(5)
        save(picks | beam.Map(lambda pick: pick | {"files": os.listdir("scratch")}), "picks")
    picks = sorted(load("picks"), key=lambda pick: pick["rank"])
    assert [pick["id"] for pick in picks] == greedy(POINTS, 5)
    assert picks[0]["files"] and not os.listdir("scratch")


@pytest.mark.prism
@pytest.mark.parametrize("runner", [[], ["--runner=DirectRunner"]], ids=["unnamed", "DirectRunner"])
def test_the_default_runner_is_prism(runner, prism):
    with beam.Pipeline(argv=[*runner, prism, "--temp_location=scratch"]) as pipeline:
        save(read(pipeline) | greedi(5, memory=NO_ROOM), "picks")
    assert type(pipeline.result).__module__.endswith("portable_runner")
    assert ranking("picks") == greedy(POINTS, 5)
    assert not os.listdir("scratch")


def test_one_greedi_ending_takes_nothing_from_another(words):
    with beam.Pipeline(argv=words) as pipeline:
        rows = read(pipeline)
        first = rows | "First" >> greedi(3, memory=NO_ROOM)
        kept = first | beam.Map(lambda pick: pick["id"])
        save(first, "first")
        save(rows | "Second" >> greedi(4, keep=kept, memory=NO_ROOM), "second")
    assert ranking("first") + ranking("second") == greedy(POINTS, 7)
    assert not os.listdir("scratch")


def test_details_outlive_the_run(words):
    with beam.Pipeline(argv=words) as pipeline:
        details = read(pipeline) | greedi(5, assign=True, memory=NO_ROOM).with_details()
        for name, parcels in details.items():
            save(parcels | f"Shuffle {name}" >> beam.Reshuffle(), name)
    assert not os.listdir("scratch")
    del pipeline, details, parcels
    gc.collect()
    [selection] = load("selection")
    assert selection.open().table["id"].to_pylist() == greedy(POINTS, 5)
    for name in "shards", "assignments":
        assert sum(len(parcel.open()[1]) for parcel in load(name)) == len(POINTS)


def test_a_second_run_reads_the_input_again(words):
    pipeline = beam.Pipeline(argv=words)
    save(read(pipeline) | greedi(5, memory=NO_ROOM), "picks")
    for points in POINTS, POINTS[::-1][:500]:
        write(points)
        pipeline.run().wait_until_finish()
        assert ranking("picks") == greedy(points, 5)


def test_the_run_needs_only_its_result_to_be_kept(words):
    def start():
        pipeline = beam.Pipeline(argv=words)
        save(read(pipeline) | greedi(5, memory=NO_ROOM), "picks")
        return pipeline.run()

    result = start()
    gc.collect()
    result.wait_until_finish()
    assert ranking("picks") == greedy(POINTS, 5)


def test_a_failed_run_leaves_no_files_once_its_pipeline_is_gone(caplog):
    caplog.set_level("CRITICAL", "apache_beam")  # a captured traceback would hold the steps

    def run():
        with beam.Pipeline(argv=["--runner=FnApiRunner", "--temp_location=scratch"]) as pipeline:
            read(pipeline) | greedi(5, memory=NO_ROOM) | beam.Map(lambda pick: 1 / 0)

    with pytest.raises(Exception, match="division by zero"):
        run()
    gc.collect()
    assert not os.listdir("scratch")


@pytest.mark.parametrize("words", [[], ["--direct_runner_bundle_repeat=1"]], ids=["argument", "option"])
def test_bundles_that_repeat_get_bytes(words):
    with beam.Pipeline(FnApiRunner(bundle_repeat=0 if words else 1), argv=words) as pipeline:
        save(read(pipeline) | greedi(5), "picks")
    assert list(dict.fromkeys(ranking("picks"))) == greedy(POINTS, 5)


def test_a_graph_that_is_built_here_runs_in_another_process():
    """An expansion service does this, for Beam YAML and for the other SDKs."""
    pipeline = beam.Pipeline("FnApiRunner")
    save(read(pipeline) | greedi(5), "picks")
    environment = beam.transforms.environments.EmbeddedPythonEnvironment.default()
    Path("graph").write_bytes(pipeline.to_runner_api(default_environment=environment).SerializeToString())
    script = """
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2 as api
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
FnApiRunner().run_via_runner_api(api.Pipeline.FromString(open("graph", "rb").read()), PipelineOptions([]))
"""
    root = str(Path(__file__).parents[2])
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": root}, check=True, timeout=240
    )
    assert ranking("picks") == greedy(POINTS, 5)
