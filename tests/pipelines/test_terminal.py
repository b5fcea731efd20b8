"""What a person sees, and what becomes of a run that is cut short."""

import os
import re
import shlex
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_greedi
from beam_greedi.pipelines.arguments import parse, parser
from beam_greedi.pipelines.help_texts import HELP
from beam_greedi.pipelines.terminal import showing_progress
from beam_greedi.runtime.compiling import compiled

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "beam_greedi.pipelines"]
SELECT = [*COMMAND, "select", "--input", "products.parquet", "--output", "out", "--k", "3"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs terminals, signals and resource limits")


def imported_by(*words):
    done = subprocess.run([sys.executable, "-X", "importtime", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))


def hollow_matrix(path, rows, width):
    """A large .npy file that takes no room on the disk."""
    matrix = np.lib.format.open_memmap(path, "w+", np.float32, (rows, width))
    matrix[:1000] = np.random.default_rng(0).random((1000, width))
    matrix.flush()


def test_help_and_version_import_nothing_heavy():
    text, modules = imported_by(*COMMAND[1:], "select", "--help")
    assert text.index("tasks:") < text.index("common options:") < text.index("constraints:")
    assert not modules & {"numpy", "pyarrow", "apache_beam"}
    assert imported_by(*COMMAND[1:], "--version")[0] == f"greedi {beam_greedi.__version__}\n"


@pytest.mark.parametrize("command", HELP)
def test_a_shell_reads_each_task_of_the_help_as_a_command_that_is_accepted(command):
    text = parser(command).format_help().replace("\\\n", "")
    lines = re.findall(r"^    greedi (.*)", text, re.MULTILINE)
    assert len(lines) == len(HELP[command].tasks)
    for line in lines:
        _, options, unknown = parse(shlex.split(line))
        assert options.input and unknown == []


def test_plan_foretells_the_run_without_beam(select):
    np.save("a.npy", np.random.default_rng(0).random((5000, 3)))
    text, modules = imported_by(*COMMAND[1:], "plan", "--input", "a.npy", "--k", "4", "--shards", "2")
    assert "apache_beam" not in modules and os.listdir() == ["a.npy"]
    told, summary = (
        dict(line.split(": ", 1) for line in text.splitlines()),
        select("a.npy --k 4 --shards 2").summary,
    )
    assert told["Objective"] == "exemplar, on vector (3 numbers a row)" and "MB" in told["Memory"]
    assert told["Shards"] == "2, of about 2,500 rows each"
    assert (int(told["Leaves"]), int(told["Rounds"])) == (summary["leaves"], summary["rounds"])


def test_a_run_says_once_that_it_compiles(capsys):
    def twice(number):
        return 2 * number

    twice.__name__ = f"twice_{uuid.uuid4().hex}"  # which no cache can hold yet
    with showing_progress("Starting", verbose=False):
        assert (compiled(twice)(1), compiled(twice)(1.5)) == (2, 3)
    assert capsys.readouterr().err.count("Note: compiling") == 1
    with showing_progress("Starting", verbose=False):
        assert compiled(twice)(4) == 8
    assert "compiling" not in capsys.readouterr().err


def test_plan_of_a_graph(greedi):
    Path("g.edges").write_text("a b\nb c\n")
    assert "3 nodes" in greedi("plan --input g.edges --k 1").out


def test_a_pipe_gets_plain_lines_and_none_of_beams(greedi, products):
    times = pa.array(range(1, 121), pa.timestamp("ns"))
    pq.write_table(pq.read_table("products.parquet").append_column("seen", times), "products.parquet")
    done = subprocess.run(SELECT, capture_output=True, text=True, check=True)
    source, objective, *progress = done.stderr.splitlines()
    assert source == "Input: 120 rows, read as parquet"
    assert objective == "Objective: exemplar, on embedding (6 numbers a row)"
    stages = [re.fullmatch(r"\[\d+:\d\d\] ([A-Za-z, \d]+)(: \d+%)?", line)[1] for line in progress]
    assert stages.index("Reading") < stages.index("Solving shards") < stages.index("Writing")
    assert (
        done.stdout.startswith("Picked 3 of 120 rows.\nThe loss is ") and len(done.stdout.splitlines()) == 5
    )


def test_verbose_shows_beams_log(select, products):
    assert "apache_beam" in select("products.parquet --k 1 --verbose true --runner=FnApiRunner").err


@posix
def test_a_terminal_gets_a_bar_that_is_wiped_at_the_end(greedi, products):
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(SELECT, stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal tells that its other end is closed
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"\rScoring +█+ 100%", shown.decode()) and shown.endswith(b"\r\x1b[K")
    assert shown.count(b"\n") == 2


def test_a_feature_that_swamps_the_rest_is_named(greedi, select):
    random = np.random.default_rng(0)
    np.savetxt("a.csv", random.random((50, 3)) * [1, 1000, 2], delimiter=";", header="a;grams;c", comments="")
    assert re.search("Warning: 'grams' .* --normalize standard", select("a.csv --k 2").err)
    for options in "--normalize standard", "--features a,c":
        assert "Warning" not in greedi(f"plan --input a.csv --k 2 {options}").out


def test_assumptions_about_the_input_are_told(select):
    Path("a.csv").write_text("1,2\n3,4\n5,7\n")
    assert re.search("Note: .*a.csv has no header", select("a.csv --k 1").err)


@posix
def test_too_large_a_k_is_refused_before_reading(greedi):
    hollow_matrix("a.npy", 2_000_000, 4)
    assert greedi("plan --input a.npy --k 50% --objective information-gain").status == 2
    run = greedi("select --input a.npy --output out --k 50% --solver lazy-greedy")
    assert run.status == 2 and re.fullmatch("greedi: .* the largest k that works .*\n", run.err)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_the_earlier_result(select, greedi, products, name):
    earlier = select("products.parquet --k 2 --plan paper")
    before, handler = earlier.files, signal.getsignal(getattr(signal, name))
    if handler == signal.SIG_IGN:
        pytest.skip("this process ignores the signal")
    Path(f"sends_{name}.py").write_text(
        "import os, signal\n"
        "def feasible(rows):\n"
        f"    return len(rows) < 2 or os.kill(os.getpid(), signal.{name}) is None\n"
    )
    run = greedi(f"select --input products.parquet --output out --k 3 --constraint sends_{name}:feasible")
    assert run.status == 1 and run.err.endswith("\ngreedi: interrupted\n") and "Traceback" not in run.err
    assert earlier.files == before and signal.getsignal(getattr(signal, name)) == handler


@posix
def test_a_full_disk_leaves_the_earlier_result(select, products):
    earlier = select("products.parquet --k 2")
    before = earlier.files
    # The selection fits under this limit on a file's size, and the report that follows it does not.
    limit = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); "
    script = limit + "runpy.run_module('beam_greedi.pipelines', run_name='__main__')"
    done = subprocess.run([sys.executable, "-B", "-c", script, *SELECT[3:]], capture_output=True, text=True)
    assert done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    assert earlier.files == before
