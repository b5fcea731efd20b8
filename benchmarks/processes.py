"""Whole processes, timed from outside."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.data import ROOT


@functools.cache
def _environment() -> dict[str, str]:
    """With the OpenBLAS kernel that the processor really supports, for us and for the peers alike.

    NumPy's copy finds it. The older one in faiss does not know recent processors, and runs far slower.
    """
    plain = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    ask = "import numpy, threadpoolctl as t; print(*[each.get('architecture', '') for each in t.threadpool_info()])"
    kernel = subprocess.check_output([sys.executable, "-c", ask], env=plain, text=True).split()
    return plain | ({"OPENBLAS_CORETYPE": kernel[0]} if kernel else {})


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float  # of resident memory, at the peak
    result: Any

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def _run(words: list[str], repeats: int) -> Run:
    """The run of the median time. Its result is the last line that it printed."""
    runs, environment = [], _environment()
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as log, tempfile.NamedTemporaryFile("r") as peak:
            # A child's own count of its peak starts from its parent's, so a small parent stands between.
            command = [sys.executable, "-S", "-c", _MEASURE, peak.name, *words]
            start = time.perf_counter()
            done = subprocess.run(
                command, stdout=subprocess.PIPE, stderr=log, text=True, cwd=ROOT, env=environment
            )
            seconds = time.perf_counter() - start
            if done.returncode:
                log.seek(0)
                raise RuntimeError(f"{' '.join(words)} failed:\n{log.read()}")
            runs.append(Run(seconds, int(peak.read()) * 1024 / 1e9, done.stdout.splitlines()[-1]))
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


_MEASURE = """import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(str(usage.ru_maxrss))
sys.exit(status != 0)"""


def greedi(path: Path, options: str, repeats: int = 1) -> Run:
    """Its result is the summary."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            str(Path(sys.executable).with_name("greedi")),
            "select",
            "--input",
            str(path),
            "--output",
            folder,
        ]
        run = _run([*command, *options.split()], repeats)
        return Run(run.seconds, run.gigabytes, json.loads(Path(folder, "summary.json").read_text()))


def peer(name: str, path: Path, k: int, repeats: int = 1, inside: bool = False) -> Run:
    """`inside` times the library call alone, without imports and loading."""
    words = [sys.executable, "-m", "benchmarks.peers", name, str(path), str(k)]
    runs = [(run, json.loads(run.result)) for run in (_run(words, 1) for _ in range(repeats))]
    timed = [
        Run(said["inside"] if inside else run.seconds, run.gigabytes, said["result"]) for run, said in runs
    ]
    return sorted(timed, key=lambda run: run.seconds)[len(timed) // 2]
