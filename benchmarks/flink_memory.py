"""Flink on an input larger than the memory of Flink and its workers: `make bench-flink`.

The input is synthetic. Java's memory is capped, and that of the Python workers is not, so the figure given
is what all of them held at the peak. The system's file cache is not counted. Needs Linux.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_greedi.runtime.threads import cores
from benchmarks.table import line
from tests.runners.cluster import BIN, Cluster, kill

_WIDTH, _FILE_ROWS, _LABELS = 512, 100_000, 20
# The TaskManager's megabytes. All the sorters of a job share a slot's managed memory.
_HEAP, _MANAGED = 256, 256 * cores()


def _write_input(folder: Path, gigabytes: float) -> int:
    """Labelled rows around a thousand centres. Returns their number."""
    random = np.random.default_rng(0)
    centres = random.standard_normal((1000, _WIDTH), np.float32)
    folder.mkdir()
    parts = max(1, round(gigabytes * 1e9 / (4 * _WIDTH * _FILE_ROWS)))
    for part in range(parts):
        near = random.integers(1000, size=_FILE_ROWS)
        vectors = centres[near] + random.standard_normal((_FILE_ROWS, _WIDTH), np.float32)
        table = pa.table(
            {"vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), _WIDTH), "label": near % _LABELS}
        )
        pq.write_table(table, folder / f"{part:04}.parquet", 10_000, use_dictionary=False, compression="none")
    return parts * _FILE_ROWS


def _resident(sessions: set[int]) -> int:
    """The sum of the processes' own highest marks, so that no peak can fall between two looks."""
    total = 0
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):  # it has just ended
            if os.getsid(int(folder.name)) in sessions:
                total += 1024 * int((folder / "status").read_text().split("VmHWM:")[1].split()[0])
    return total


def _shared_bytes(output: Path) -> int:
    total = 0
    for scratch in output.glob(".scratch-*"):
        for parent, _, names in os.walk(scratch):
            for name in names:
                with contextlib.suppress(FileNotFoundError):  # a step has just removed it
                    total += Path(parent, name).stat().st_size
    return total


class _Run(NamedTuple):
    picks: list[int]
    seconds: float
    memory: int  # of the sessions, at the peak
    shared: int  # the most bytes that were seen in the shared folder


def _select(folder: Path, name: str, options: list[str], sessions: set[int]) -> _Run:
    words = [f"--input={folder}/input", f"--output={folder}/{name}", *options]
    start, peak, shared = time.perf_counter(), 0, 0
    process = subprocess.Popen([BIN / "greedi", "select", *words], stdout=sys.stderr, start_new_session=True)
    try:
        while process.poll() is None:
            peak = max(peak, _resident(sessions))
            shared = max(shared, _shared_bytes(folder / name))
            time.sleep(1)
    finally:
        kill(process)
    if process.returncode:
        sys.exit(f"the {name} run failed")
    picks = pq.read_table(folder / name / "selection.parquet")["id"].to_pylist()
    return _Run(picks, time.perf_counter() - start, peak, shared)


def _compare(folder: Path, size: int, job: list[str]) -> tuple[dict[str, str], bool]:
    """A line of the table, and whether it meets the targets."""
    with tempfile.TemporaryDirectory() as name, Cluster(Path(name), _HEAP, _MANAGED, cores()) as cluster:
        cluster.start([None])
        sessions = {cluster.job_manager.pid, cluster.task_managers[0].pid}  # the workers belong to the latter
        picks, seconds, peak, shared = _select(folder, "flink", [*job, *cluster.options], sessions)
        failures = cluster.failures()
    print(*failures, sep="\n", file=sys.stderr)
    expected, local_seconds, *_ = _select(folder, "local", job, set())
    results = {
        "job": f"`{' '.join(job)}`",
        "input": f"{size / 1e9:.2f} GB",
        "Flink and its workers at their peak": f"{peak / 1e9:.2f} GB",
        "ratio (target: 2)": f"{size / peak:.2f}",
        "Flink": f"{seconds:.0f} s, {len(failures)} restarts",
        "local runner": f"{local_seconds:.0f} s",
        "ratio (target: 4)": f"{seconds / local_seconds:.2f}",
        "shared folder over the input (target: 5)": f"{shared / size:.1f}",
        "same picks": "yes" if picks == expected else "NO",
    }
    is_small = size >= 2 * peak and shared <= 5 * size
    return results, picks == expected and not failures and is_small and seconds <= 4 * local_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2 + 2 * cores(), help="the input's size")
    given, own = parser.parse_known_args()  # the rest is a job for `greedi select`
    passed = []
    with tempfile.TemporaryDirectory() as name:
        rows = _write_input(Path(name, "input"), given.gigabytes)
        quota = f"--quota=label={round(0.102 * rows / _LABELS)}"
        for job in [own] if own else [["--k=50"], ["--k=10%", quota]]:
            results, met = _compare(Path(name), 4 * _WIDTH * rows, job)
            if not passed:
                print(line([*results]), line(["---"] * len(results)), sep="\n")
            print(line([*results.values()]), flush=True)
            passed.append(met)
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
