"""Flink that starts and stops with the command."""

from pathlib import Path

import numpy as np
import pytest

from tests.runners.cases import upload
from tests.runners.cluster import JAVA, JOB_SERVER, ROOT
from tests.runners.installed import locally, run, select

pytestmark = pytest.mark.flink

EMBEDDED = [
    "--runner=FlinkRunner",
    "--flink_master=[local]",
    "--parallelism=2",
    f"--flink_job_server_jar={JOB_SERVER}",
    *(f"--job_server_jvm_properties={word}" for word in JAVA),
]


def test_embedded_flink_from_and_to_cloud_storage(inputs, bucket):
    upload(inputs, bucket)
    case = f"--input={bucket}/points/*.parquet --id_column=name --k=12 --shards=4"
    flink = [*EMBEDDED, f"--flink_conf_dir={ROOT}/templates/flink"]
    assert select(case, *flink, output=f"{bucket}/picks") == locally(case)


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
