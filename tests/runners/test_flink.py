"""Real Flink gives what the local runner gives. `make test-flink` sets up for these, and none of them skips."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from tests.runners.cases import CASES, result, upload
from tests.runners.cluster import BIN, JAVA, JOB_SERVER, ROOT, Cluster, kill, wait_for

pytestmark = pytest.mark.flink

EMBEDDED = [
    "--runner=FlinkRunner",
    "--flink_master=[local]",
    "--parallelism=2",
    f"--flink_job_server_jar={JOB_SERVER}",
    *(f"--job_server_jvm_properties={word}" for word in JAVA),
]
TRAPPED = "--input=points --k=8 --shards=8 --plan=paper --constraint=traps:{}"
TRAPS = """\
import os, pathlib, time
import threadpoolctl

FOLDER = pathlib.Path({folder!r})


def holds(rows):
    '''Signs in under the TaskManager's process id, and waits.'''
    if rows and "WORKER_ID" in os.environ and not (FOLDER / "released").exists():
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        (FOLDER / f"{{os.getsid(0)}}-{{threads}}.solving").touch()
        while not (FOLDER / "released").exists():
            time.sleep(0.1)
    return True


def dies_once(rows):
    if rows and "WORKER_ID" in os.environ and not (FOLDER / "died").exists():
        (FOLDER / "died").touch()
        os._exit(1)
    return True
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("flink")) as cluster:
        cluster.start()
        yield cluster


@pytest.fixture
def traps(inputs):
    (inputs / "traps.py").write_text(TRAPS.format(folder=str(inputs)))
    return inputs


def run(program, *words, status=0):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([BIN / program, *words], start_new_session=True, **pipes) as process:
        try:
            out, errors = process.communicate(timeout=240)
        finally:
            kill(process)  # an embedded Flink is its child
    assert process.returncode == status, errors
    return out, errors


def select(case, *words, output="flink"):
    run("greedi", "select", *case.split(), f"--output={output}", *words)
    return result(output)


def locally(case):
    return select(case, output="local")


def test_embedded_flink_from_and_to_cloud_storage(inputs, bucket):
    upload(inputs, bucket)
    case = f"--input={bucket}/points/*.parquet --id_column=name --k=12 --shards=4"
    flink = [*EMBEDDED, f"--flink_conf_dir={ROOT}/templates/flink"]
    assert select(case, *flink, output=f"{bucket}/picks") == locally(case)


@pytest.mark.parametrize("name", CASES)
def test_a_cluster_gives_the_local_result(name, inputs, cluster):
    assert select(CASES[name], *cluster.options) == locally(CASES[name])


def test_the_transform_takes_dict_rows_and_counts(inputs, cluster):
    job = Path(__file__).with_name("library_job.py")
    flink, local = (
        json.loads(run("python", job, *w)[0]) for w in (cluster.options, ["--runner=FnApiRunner"])
    )
    assert len(flink["picks"]) == 6
    assert flink["beam_greedi"]["rows_read"] == 300
    assert flink == local


def test_a_bad_row_on_a_worker_is_one_message(inputs):
    """Embedded, since the cluster would try again and again first."""
    points = np.ones((300_000, 2))
    points[-1, 1] = np.nan  # beyond the head, which the command reads before it submits the job
    np.save("bad.npy", points)
    words = ["select", "--input=bad.npy", "--k=3", "--output=picks"]
    local, flink = (run("greedi", *words, *more, status=2)[1] for more in ([], EMBEDDED))
    assert "Running on FlinkRunner" in flink
    assert [line for line in flink.splitlines() if "bad.npy" in line] == local.splitlines()[-1:]
    assert "InputError" not in flink
    assert not Path("picks/summary.json").exists()


def test_every_option_of_the_job_server_passes(cluster):
    import grpc
    from apache_beam.portability.api import beam_job_api_pb2 as api
    from apache_beam.portability.api import beam_job_api_pb2_grpc as services

    from beam_greedi.pipelines.runners import pipeline_options

    with grpc.insecure_channel(cluster.endpoint) as channel:
        described = services.JobServiceStub(channel).DescribePipelineOptions(
            api.DescribePipelineOptionsRequest()
        )
    words = [
        f"--{option.name}" + "=1" * (option.type != api.PipelineOptionType.BOOLEAN)
        for option in described.options
        if "Flink" in option.group
    ]
    assert len(words) > 30
    pipeline_options(["--runner=FlinkRunner", *words])


def test_a_worker_dies_once(traps, cluster):
    case = TRAPPED.format("dies_once")
    assert select(case, *cluster.options) == locally(case)
    assert (traps / "died").exists() and cluster.restarts()


def test_both_task_managers_solve_shards_and_one_is_killed(traps, cluster):
    case, solving = TRAPPED.format("holds"), lambda: {path.stem for path in traps.glob("*.solving")}
    with ThreadPoolExecutor() as background:
        job = background.submit(select, case, *cluster.options)
        try:
            # No shard is finished yet, so these calls come from shards. BLAS has one thread in each.
            wait_for(lambda: job.done() or len(solving()) == 2, "two workers")
            assert solving() == {f"{manager.pid}-1" for manager in cluster.task_managers}
            kill(cluster.task_managers[0])
            cluster.add_task_manager()
        finally:
            (traps / "released").touch()
        assert job.result() == locally(case)
    assert cluster.restarts()
