"""What a run says before it starts, and what it advises, each tested by following it."""

import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

from beam_greedi.plans import planner
from tests.pipelines.test_terminal import hollow_matrix, posix

RANDOM = np.random.default_rng(0)
X, HOMES = RANDOM.random((200, 3)), 1.4 * RANDOM.random((90, 3))
SLOW = "grows as the square"


@pytest.fixture(autouse=True)
def rows(tmp_path):
    np.save(tmp_path / "a.npy", X)
    np.save(tmp_path / "homes.npy", HOMES)


def changed(line, name, value=None):
    """The command line without this option, or with another value of it."""
    line = re.sub(rf" {name} \S+", "", line)
    return f"{line} {name} {value}" if value else line


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        slow("--k 5 --shards 3", ["--certify"]),
        slow("--k 5 --shards 3 --exact false", []),
        slow("--k 40 --plan nearby --exact false", ["--exact"]),
        slow("--radius 0.1 --exact false", ["--exact"]),
        slow("--radius 0.1 --target homes.npy", []),
        slow("--min-distance 0.01", []),
        slow("--min-distance 0.01 --exact false", ["--exact"]),
        slow("--k 5 --objective k-center", []),
        slow("--k 5 --objective distribution", []),
        ("--radius 0.1", []),
    ],
)
def test_advice_can_be_followed(select, options, expected):
    line = f"a.npy {options}"
    advised = re.findall(r"--[a-z-]+", select(line).out)
    assert advised == expected
    for name in advised:
        assert name not in select(changed(line, name, "true")).out


@pytest.mark.slow
def test_no_advice_that_the_size_rules_out(select, refused, resize, monkeypatch):
    monkeypatch.setattr(planner, "WORKER_BYTES", 4000)
    assert "at most 1 GB" in refused("a.npy --k 5 --shards 3 --certify true")
    assert "--certify" not in select("a.npy --k 5 --shards 3").out
    resize(picks_bytes=500)
    line = "a.npy --k 40 --shards 3 --plan nearby"
    assert "an exact loss" in refused(f"{line} --exact true")
    run = select(line)
    assert "the true loss is a little lower" in run.out and "--exact" not in run.out


@posix
def test_the_largest_k_that_a_refusal_names_works(greedi, refused):
    hollow_matrix("big.npy", 100_000, 8)
    line = "big.npy --objective dpp --bandwidth 1 --alpha 3"
    largest = re.search(r"is ([\d,]+)$", refused(f"{line} --k 9000", "plan --input"))[1]
    assert greedi(f"plan --input {line} --k {largest.replace(',', '')}").status == 0


@posix
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--k 10% --exact true", "exact scoring"),
        ("--k 10% --assign true", "assigning"),
        ("--k 10% --metric scipy.spatial.distance:cdist", "exact scoring"),
        ("--until 90% --assign true", "assigning"),
        ("--k 10 --certify true", "certifying"),
        ("--k 10 --evaluation global", "global evaluation"),
        ("--k 10 --plan paper --shards 2", "each shard"),
        ("--k 20% --min-distance 1", "pairs of picks"),
        ("--k 10% --objective k-center", "k-center"),
        ("--k 10 --objective graph-cut --exact true", "all pairs"),
        ("--min-distance 1 --exact true", "all pairs"),
        ("--k 10 --min-distance 1 --avoid big.npy --exact true", "to avoid"),
        ("--min-distance 1 --avoid big.npy", None),
        ("--radius 1 --exact true", "all pairs"),
        ("--radius 1 --k 10%", "beyond the radius"),
        ("--radius 1 --target big.npy", "the target"),
        *((each, None) for each in ("--k 10", "--k 10%", "--min-distance 1", "--radius 1", "--until 90%")),
    ],
)
def test_long_quadratic_work_is_announced_with_a_way_round(greedi, options, cause):
    line = f"plan --input big.npy {options}"
    hollow_matrix("big.npy", 1_000_000, 32)
    run = greedi(line)
    warnings = [each for each in run.out.splitlines() if SLOW in each]
    assert run.status == 0 and [cause in each for each in warnings] == [True] * bool(cause), run.err
    if remedy := re.search(r"(?:Leave out|Give) (--[a-z]+)(?: (false))?", "".join(warnings)):
        other = greedi(changed(line, *remedy.groups()))
        assert other.status == 0 and SLOW not in other.out
    hollow_matrix("big.npy", 20_000, 32)
    assert SLOW not in greedi(line).out


def test_sites_and_customers_with_the_count_of_those_out_of_reach(select, resize):
    resize(shard_bytes=2000)
    within = cdist(X, HOMES) <= 0.2
    out_of_reach = np.count_nonzero(~within.any(axis=0))
    run = select("a.npy --target homes.npy --metric euclidean --radius 0.2 --k 9 --assign true")
    left = np.count_nonzero(~within[run.picks["id"]].any(axis=0))
    assert (run.summary["rows_unreachable"], run.summary["rows_uncovered"]) == (out_of_reach, left)
    assert f"of {out_of_reach} of the 90 customers" in run.out and f"{left - out_of_reach} further" in run.out
    assert sum(run.picks["weight"]) == 90


@pytest.mark.slow
def test_a_table_gives_the_picks_of_its_vectors_and_weighs_its_columns(select):
    np.save("times.npy", cdist(X, HOMES))
    run = select("times.npy --metric precomputed --radius 0.2 --shards 3 --assign true")
    within = cdist(X, HOMES) <= 0.2
    assert (within[run.picks["id"]].any(axis=0) == within.any(axis=0)).all() and "The limits" not in run.out
    assert pq.read_table(run.folder / "assignments").num_rows == 90

    people = RANDOM.zipf(1.5, 200).clip(1, 1000)
    pq.write_table(pa.table({"costs": cdist(X, X).tolist(), "people": people}), "square.parquet")
    run = select("square.parquet --metric precomputed --radius 0.3 --k 1 --row-weights people --shards 3")
    reached = (cdist(X, X) <= 0.3) @ people
    assert reached[run.picks["id"][0]] == reached.max()


@pytest.mark.slow
def test_a_stopping_rule_picks_the_same_from_any_number_of_shards(select):
    line = "a.npy --objective feature-based --until 50%"
    picks = select(f"{line} --shards 4").picks["id"]
    assert picks == select(line).picks["id"]
    whole = np.sqrt(X.sum(axis=0)).sum()
    assert np.sqrt(X[picks[:-1]].sum(axis=0)).sum() < whole / 2 <= np.sqrt(X[picks].sum(axis=0)).sum()


@pytest.mark.thorough
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs /proc")
def test_a_wide_radius_stays_within_the_memory_and_picks_the_same(select, greedi):
    np.save("ball.npy", RANDOM.normal(size=(30_000, 8)).astype(np.float32))
    roomy = select("ball.npy --radius 6", "roomy")  # which also compiles the loops
    line = "--input ball.npy --radius 6 --memory 500MB"
    forecast = int(re.search(r"Memory: about (\d+) MB", greedi(f"plan {line}").out)[1])
    command = [sys.executable, "-m", "beam_greedi.pipelines", *shlex.split(f"select --output tight {line}")]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = max(peak, int(found[1]) * 1024 / 1e6 if found else 0)
            time.sleep(0.01)
    assert process.returncode == 0 and peak <= forecast <= 500
    assert pq.read_table("tight/selection.parquet")["id"].to_pylist() == roomy.picks["id"]
