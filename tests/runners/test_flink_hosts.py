"""Flink on hosts that share nothing but an object store."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests import s3
from tests.runners.cases import upload
from tests.runners.cluster import Cluster, kill, wait_for
from tests.runners.hosts import BRIDGE, separate_hosts
from tests.runners.installed import locally, select

pytestmark = pytest.mark.flink

TRAP = """\
import os, pathlib, time
import threadpoolctl


def holds(rows):
    '''While a shard is solved, signs in on its host's disk with the number of BLAS threads, and waits.

    The planner asks only about single rows.
    '''
    if len(rows) > 1 and "WORKER_ID" in os.environ and not pathlib.Path("released").exists():
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        pathlib.Path(f"solving-with-{threads}").touch()
        while not pathlib.Path("released").exists():
            time.sleep(0.1)
    return True
"""


def test_two_hosts_solve_shards_and_one_is_killed(inputs, tmp_path_factory, monkeypatch):
    (inputs / "trap.py").write_text(TRAP)
    with (
        separate_hosts(2, private=tmp_path_factory.getbasetemp()) as hosts,
        s3.serving(tmp_path_factory.mktemp("s3"), BRIDGE) as endpoint,
        Cluster(tmp_path_factory.mktemp("flink"), address=BRIDGE) as cluster,
        ThreadPoolExecutor() as background,
    ):
        store = s3.use(endpoint, monkeypatch)
        upload(inputs, store)
        cluster.start(hosts)
        case = f"--input={store}/points --k=8 --shards=8 --plan=paper --assign=true --constraint=trap:holds"
        job = background.submit(select, case, *cluster.options, "--parallelism=2", output=f"{store}/picks")
        try:
            wait_for(
                lambda: job.done() or all(any(host.folder.glob("solving-*")) for host in hosts), "two workers"
            )
            assert not job.done(), job.result()
            assert all((host.folder / "solving-with-1").exists() for host in hosts)
            kill(cluster.task_managers[0])
        finally:
            for host in hosts:
                (host.folder / "released").touch()
        assert job.result() == locally(case)
        assert cluster.failures()
