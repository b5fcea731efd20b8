"""Whole processes, timed from outside."""

import functools
import json
import os
import re
import select
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks.data import ROOT


@functools.cache
def _environment() -> dict[str, str]:
    """With the OpenBLAS kernel that the processor really supports, for us and for the peers alike.

    NumPy's copy finds it. An older one inside a peer may not know a recent processor, and then runs far slower.
    """
    plain = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    ask = "import numpy, threadpoolctl as t; print(*[each.get('architecture', '') for each in t.threadpool_info()])"
    kernel = subprocess.check_output([sys.executable, "-c", ask], env=plain, text=True).split()
    return plain | ({"OPENBLAS_CORETYPE": kernel[0]} if kernel else {})


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float  # of anonymous resident memory, at the peak
    result: Any

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def anonymous_peak(process: subprocess.Popen[Any]) -> int:
    """Waits for the process, and gives the most anonymous resident memory that it and its children held, in bytes.

    Linux keeps a high-water mark only with mapped files included, so this looks every 5 ms.
    """
    peak, ended = 0, os.pidfd_open(process.pid)
    while not select.select([ended], [], [], 0.005)[0]:
        peak = max(peak, _anonymous(process.pid))
    os.close(ended)
    process.wait()
    return peak


def _anonymous(pid: int) -> int:
    """The bytes of a process, and of those that its main thread has started, such as Prism."""
    try:
        status = Path(f"/proc/{pid}/status").read_bytes()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_bytes().split()
        program = Path(f"/proc/{pid}/cmdline").read_bytes() if children else b""
        # A child that has yet to start a program of its own shows its parent's memory.
        others = [
            int(each) for each in children if Path(f"/proc/{int(each)}/cmdline").read_bytes() != program
        ]
    except OSError:  # it has just ended
        return 0
    found = re.search(rb"RssAnon:\s*(\d+)", status)
    own = 1024 * int(found[1]) if found else 0
    return own + sum(map(_anonymous, others))


def run(words: list[str], repeats: int = 1) -> Run:
    """The run of the median time. Its result is the last line that it printed."""
    runs, environment = [], _environment()
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
            start = time.perf_counter()
            with subprocess.Popen(words, stdout=out, stderr=log, cwd=ROOT, env=environment) as process:
                peak = anonymous_peak(process)
            seconds = time.perf_counter() - start
            out.seek(0)
            log.seek(0)
            if process.returncode:
                raise RuntimeError(f"{' '.join(words)} failed:\n{log.read()}")
            runs.append(Run(seconds, peak / 1e9, out.read().splitlines()[-1]))
    return sorted(runs, key=lambda each: each.seconds)[len(runs) // 2]


def in_turns(ours: Callable[[], Run], theirs: Callable[[], Run], count: int = 3) -> list[tuple[Run, Run]]:
    """Pairs of runs, from our worst to our best. The machine's drift can decide a single pair."""
    pairs = [(ours(), theirs()) for _ in range(count)]
    return sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)


GREEDI = (str(Path(sys.executable).with_name("greedi")),)


def greedi(path: Path, options: str, repeats: int = 1, verb: str = "select") -> Run:
    """Its result is the summary, with the picks' ids under `picks`.

    Scratch files go beside the data, since the system's temporary folder may be in memory.
    """
    (ROOT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as folder:
        output = Path(folder, "output")
        scratch = [f"--temp_location={folder}"] * ("--memory" in options)
        done = run(
            [*GREEDI, verb, f"--input={path}", f"--output={output}", *options.split(), *scratch], repeats
        )
        picks = pq.read_table(output / "selection.parquet", columns=["id"])["id"].to_pylist()
        return replace(done, result=json.loads((output / "summary.json").read_text()) | {"picks": picks})


def planned_gigabytes(path: Path, options: str) -> float:
    """The memory that `greedi plan` prints."""
    told = subprocess.check_output([*GREEDI, "plan", f"--input={path}", *options.split()], text=True)
    ((amount, unit),) = re.findall(r"Memory: about ([\d.,]+) ([MG])B", told)
    return float(amount.replace(",", "")) / (1000 if unit == "M" else 1)


def peer(name: str, path: Path, k: int, repeats: int = 1, inside: bool = False) -> Run:
    """`inside` times the library call alone, without imports and loading."""
    words = [sys.executable, "-m", "benchmarks.peers", name, str(path), str(k)]
    timed = []
    for done in (run(words) for _ in range(repeats)):
        said = json.loads(done.result)
        timed.append(Run(said["inside"] if inside else done.seconds, done.gigabytes, said["result"]))
    return sorted(timed, key=lambda each: each.seconds)[len(timed) // 2]
