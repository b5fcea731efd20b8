"""The command keeps its result through errors in the report, a rival run and SIGKILL."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from beam_greedi.pipelines.report import page

pytestmark = pytest.mark.slow

FILES = ["assignments", "report.html", "selection.csv", "selection.parquet", "summary.json"]


@pytest.fixture(autouse=True)
def points(greedi):
    rows = np.random.default_rng(0).normal(size=(60, 2))
    np.save("points.npy", np.concatenate([rows, rows[:20] + 0.01]))


def size_of(folder):
    """The number of picks, on which all files must agree."""
    picks = pq.read_table(f"{folder}/selection.parquet")["id"].to_pylist()
    assert pyarrow.csv.read_csv(f"{folder}/selection.csv")["id"].to_pylist() == picks
    assert set(pq.read_table(f"{folder}/assignments")["exemplar"].to_pylist()) == set(picks)
    assert f"Picked {len(picks)} of" in Path(folder, "report.html").read_text()
    assert f'"size": {len(picks)},' in Path(folder, "summary.json").read_text()
    return len(picks)


@pytest.mark.parametrize("width", [1, 2])
def test_the_scatter_chart_draws_few_numbers_under_the_cosine(select, width):
    np.save("few.npy", np.load("points.npy")[:, :width])
    run = select("few.npy --k 2 --metric cosine")
    assert run.report.count("<title>Pick ") == 2


def broken(*_):
    raise ZeroDivisionError("<no> chart")


@pytest.mark.parametrize("line", ["select --k 3", "dedup --min-distance 0.01 --metric sqeuclidean"])
def test_an_error_in_any_part_of_the_report_costs_only_that_part(greedi, monkeypatch, line):
    """Makes each function fail that the page calls, one at a time."""
    drawn, render = [], page.render
    monkeypatch.setattr("beam_greedi.pipelines.select.render", Recorded(drawn))
    sound = greedi(f"{line} --input points.npy --output sound", "sound")
    ((selection, sample),) = drawn
    monkeypatch.setattr("beam_greedi.pipelines.report.attempts.SURVIVED", (Exception,))
    warnings, missed = list(sound.summary["warnings"]), set()
    for owner in (
        page,
        page.charts,
        page.copies,
        page.copies.CopySections,
        page.leaks,
        page.served,
        page.sentences,
    ):
        for name, function in list(vars(owner).items()):
            if callable(function) and name not in ("render", "Attempts"):
                with monkeypatch.context() as patch:
                    patch.setattr(owner, name, broken)
                    selection.summary["warnings"] = list(warnings)
                    html = render(selection, sample)
                added = selection.summary["warnings"][len(warnings) :]
                assert html.startswith("<!doctype") and "<no>" not in html
                assert ("Not drawn" in html) == bool(added), name
                missed.update(re.match(r"the report could not draw (.*?) \(", each)[1] for each in added)
    assert len(missed) >= 8

    monkeypatch.setattr("beam_greedi.pipelines.select.render", render)
    monkeypatch.setattr(page.charts, "_svg", broken)
    run = greedi(f"{line} --input points.npy --output out")
    assert run.status == 0 and run.picks == sound.picks and "The run</h2>" in run.report
    assert "could not draw the curve" in run.summary["warnings"][len(warnings)]
    assert "Warning: the report could not draw the curve" in run.out
    assert "Warning: the report could not draw the curve" in run.report


class Recorded:
    """Stands for `render`. Beam pickles it, so its list is the class's."""

    def __init__(self, calls):
        Recorded.calls = calls

    def __call__(self, selection, sample):
        Recorded.calls.append((selection, sample))
        return page.render(selection, sample)


def test_a_run_that_is_overtaken_replaces_neither_the_result_nor_the_export(greedi, select):
    select("points.npy --k 3 --assign true --export won.csv", "winner")
    Path("overtaking.py").write_text(
        "import os, shutil\n"
        "def test(rows):\n"
        "    if os.path.isdir('out') and not os.path.exists('out/summary.json'):\n"
        "        shutil.copytree('winner', 'out', dirs_exist_ok=True)\n"
        "    return True\n"
    )
    exported = Path("won.csv").read_bytes()
    run = greedi(
        "select --input points.npy --output out --k 5 --assign true --export won.csv --constraint overtaking:test"
    )
    aside, export = re.search(
        r"^greedi: this run lost .* whole in (\S+), and its export is (\S+)$", run.err, re.M
    ).groups()
    assert (run.status, run.out, size_of("out"), size_of(aside)) == (1, "", 3, 5)
    assert Path("won.csv").read_bytes() == exported and pyarrow.csv.read_csv(export).num_rows == 5
    assert select("points.npy --k 2 --keep out", "later").summary["rows_kept"] == 3
    assert select(f"points.npy --k 2 --keep {aside}", "later").summary["rows_kept"] == 5


@pytest.mark.parametrize("option", ["--keep", "--min-distance 0.01 --avoid"])
def test_a_folder_without_its_summary_is_not_read(refused, option):
    Path("earlier").mkdir()
    for name in ("selection.csv", "report.html"):
        Path("earlier", name).write_text("id\n1\n")
    assert "earlier holds no finished result" in refused(f"points.npy --k 2 {option} earlier")


def start(preamble, options):
    program = (
        f"import os, sys, time\n{preamble}\nfrom beam_greedi.pipelines.cli import main\nsys.exit(main())"
    )
    words = f"select --input points.npy --output out --assign true {options}".split()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program, *words], **pipes)


TOGETHER = """
from beam_greedi.io.publication import Publication
claim = Publication.claim
def together(*arguments):
    open(f"ready/{os.getpid()}", "w").close()
    deadline = time.time() + 200
    while len(os.listdir("ready")) < 2 and time.time() < deadline:
        time.sleep(0.001)
    claim(*arguments)
Publication.claim = together
"""


def test_of_two_commands_that_publish_together_one_loses():
    Path("ready").mkdir()
    runs = {k: start(TOGETHER, f"--k {k}") for k in (5, 9)}
    said = {k: run.communicate(timeout=240) for k, run in runs.items()}
    winner = size_of("out")
    (loser,) = set(runs) - {winner}
    assert (runs[winner].returncode, runs[loser].returncode) == (0, 1)
    assert said[winner][0].startswith(f"Picked {winner} of") and not said[loser][0]
    aside = re.fullmatch(r"greedi: this run lost .* whole in (\S+)", said[loser][1].splitlines()[-1])[1]
    assert size_of(aside) == loser and sorted(os.listdir("out")) == [Path(aside).name, *FILES]


KILLED = """
from beam_greedi.io import storage
writing = storage.writing("exports/picks.csv")
writing.__enter__()
def replace(source, target, replace=os.replace):
    replace(source, target)
    if target.endswith("out/selection.csv"):
        os.kill(os.getpid(), 9)
os.replace = replace
"""


def test_the_next_run_puts_right_what_sigkill_has_left(select, refused):
    select("points.npy --k 3 --assign true")
    scratch = "--memory 410MB --temp_location scratch"
    killed = start(KILLED, f"--k 7 {scratch}")
    killed.communicate(timeout=240)
    assert killed.returncode == -signal.SIGKILL and os.listdir("scratch") and os.listdir("exports")

    message = refused("points.npy --k 2 --keep out", "select --output later --input")
    assert size_of(re.search(r"out holds no finished result.* whole in (\S+),", message)[1]) == 7
    run = select(f"points.npy --k 2 --keep out --assign true --export exports/picks.csv {scratch}")
    assert run.summary["rows_kept"] == 7 and sorted(os.listdir("out")) == sorted([*FILES, "kept.parquet"])
    assert os.listdir("scratch") == [] and os.listdir("exports") == ["picks.csv"]
