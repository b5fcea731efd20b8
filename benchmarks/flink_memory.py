"""Flink on an input larger than the memory of its TaskManagers and workers: `make bench-flink`.

The input is synthetic. Java's memory is capped, and that of the Python workers is not, so the figure given
is what all of them held at the peak. The system's file cache is not counted. Needs Linux.
"""

import argparse
import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.table import line
from tests.runners.cluster import BIN, Cluster, kill

_WIDTH, _FILE_ROWS, _K = 512, 100_000, 50
_HEAP, _MANAGED = 512, 96  # megabytes, for each TaskManager
# What a subtask puts out waits on the heap, so the input is cut as docs/flink.md says for a small one.
_SUBTASK_BYTES, _SHARD_BYTES = 64e6, 16e6


def _write_input(folder: Path, gigabytes: float) -> int:
    """Rows around a thousand centres. Returns their size in bytes."""
    random = np.random.default_rng(0)
    centres = random.standard_normal((1000, _WIDTH), np.float32)
    folder.mkdir()
    for part in range(max(1, round(gigabytes * 1e9 / (4 * _WIDTH * _FILE_ROWS)))):
        noise = random.standard_normal((_FILE_ROWS, _WIDTH), np.float32)
        np.save(folder / f"{part:04}.npy", centres[random.integers(1000, size=_FILE_ROWS)] + noise)
    return sum(path.stat().st_size for path in folder.iterdir())


def _resident(sessions: set[int]) -> int:
    """The sum of the processes' own highest marks, so that no peak can fall between two looks."""
    total = 0
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):  # it has just ended
            if os.getsid(int(folder.name)) in sessions:
                total += 1024 * int((folder / "status").read_text().split("VmHWM:")[1].split()[0])
    return total


def _select(folder: Path, name: str, options: list[str], sessions: set[int]) -> tuple[list[int], float, int]:
    """The picks, the seconds, and the peak memory of the sessions."""
    words = [f"--input={folder}/input", f"--output={folder}/{name}", f"--k={_K}", *options]
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen([BIN / "greedi", "select", *words], stdout=sys.stderr, start_new_session=True)
    try:
        while process.poll() is None:
            peak = max(peak, _resident(sessions))
            time.sleep(0.25)
    finally:
        kill(process)
    if process.returncode:
        sys.exit(f"the {name} run failed")
    picks = pq.read_table(folder / name / "selection.parquet")["id"].to_pylist()
    return picks, time.perf_counter() - start, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=6, help="the input's size")
    parser.add_argument("--task-managers", type=int, default=1, help="each has one slot and one worker")
    given, job = parser.parse_known_args()  # the rest is for `greedi select`
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        size = _write_input(folder / "input", given.gigabytes)
        job.append(f"--shards={math.ceil(size / _SHARD_BYTES)}")
        flink = [
            f"--parallelism={math.ceil(size / _SUBTASK_BYTES)}",
            "--execution_mode_for_batch=BATCH_FORCED",
        ]
        # A worker's native memory grows with the data that it has sent, so workers are replaced.
        flink.append("--environment_expiration_millis=12000")
        with Cluster(folder, _HEAP, _MANAGED) as cluster:
            cluster.start(given.task_managers)
            sessions = {manager.pid for manager in cluster.task_managers}  # their workers belong to these too
            picks, seconds, peak = _select(folder, "flink", [*job, *cluster.options, *flink], sessions)
            restarts = cluster.restarts()
        expected, local_seconds, _ = _select(folder, "local", job, set())
    results = {
        "input": f"{size / 1e9:.2f} GB",
        "TaskManagers and workers at their peak": f"{peak / 1e9:.2f} GB",
        "ratio (target: 2)": f"{size / peak:.2f}",
        "Flink": f"{seconds:.0f} s, {restarts} restarts",
        "local runner": f"{local_seconds:.0f} s",
        "same picks": "yes" if picks == expected else "NO",
    }
    print(line([*results]), line(["---"] * len(results)), line([*results.values()]), sep="\n")
    sys.exit(picks != expected or size < 2 * peak)


if __name__ == "__main__":
    main()
