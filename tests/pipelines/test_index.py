"""`--index` in whole jobs."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_greedi import ExemplarClustering, InputError, NeighbourIndex
from beam_greedi.pipelines import SubsetSelector
from beam_greedi.transforms import GreeDi
from tests import running, shapes
from tests.core.test_index import STORED, STORED_NAMES, STORED_PLACES

NEARBY = "products.parquet --id-column sku --features embedding --plan nearby"

KILLER = """\
import os, signal


def rule(rows):
    if os.path.exists("kill") and len(rows) > 10:
        os.kill(os.getpid(), signal.SIGKILL)
    return True
"""


def status(run):
    (use,) = run.summary["index"]
    return use["status"]


@pytest.mark.slow
def test_select_and_dedup_start_from_one_index_however_the_files_are_cut(select, greedi, products):
    first = select(f"{NEARBY} --k 10% --index out/index")
    assert first.summary["index"] == [{"graph": "shared", "status": "built", "reason": None}]
    assert "Built the neighbour graph and saved it in the index." in first.out

    Path("parts").mkdir()
    table = pq.read_table("products.parquet")
    pq.write_table(table[50:], "parts/a.parquet")
    pq.write_table(table[:50], "parts/b.parquet")
    options = "--input parts --id-column sku --features embedding --metric sqeuclidean --min-distance 0.2"
    second = greedi(f"dedup {options} --output out --index out/index")
    assert status(second) == "used" and "Loaded the neighbour graph from the index." in second.out
    plain = greedi(f"dedup {options} --output plain", "plain")
    assert second.picks == plain.picks and 10 < len(plain.picks["id"]) < 120
    assert second.summary["copy_curve"] == plain.summary["copy_curve"]


@pytest.mark.slow
def test_a_run_that_is_killed_while_it_picks_starts_from_its_graph(select, products):
    Path("killer.py").write_text(KILLER)
    Path("kill").touch()
    line = f"{NEARBY} --k 30 --constraint killer:rule --index index"
    command = [
        sys.executable,
        "-m",
        "beam_greedi.pipelines",
        "select",
        "--output=out",
        "--input",
        *line.split(),
    ]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    Path("kill").unlink()
    again = select(line)
    assert status(again) == "used" and len(again.picks["id"]) == 30


@pytest.mark.slow
def test_values_that_travel_as_bytes_give_the_same_picks_from_a_saved_graph(tmp_path, small_workers):
    rows = running.batches(shapes.blobs(np.random.default_rng(0), 2500, 6), 700)
    built, loaded = (
        running.select(
            rows, ExemplarClustering("x"), 300, plan="nearby", exact=False, index=tmp_path, shards=3
        )
        for _ in range(2)
    )
    assert [each.summary["index"][0]["status"] for each in (built, loaded)] == ["built", "used"]
    assert built.summary["leaves"] > 1 and built.table == loaded.table


@pytest.mark.slow
def test_an_index_may_lie_in_any_storage(root):
    points = shapes.blobs(np.random.default_rng(0), 200, 4)
    selector = SubsetSelector(None, min_distance=1.0, index=f"{root}/index")
    built, loaded = ((selector.fit(points).ranking_.tolist(), selector.index_[0].status) for _ in range(2))
    assert (built[1], loaded[1]) == ("built", "used") and built[0] == loaded[0]
    assert len(NeighbourIndex(f"{root}/index").neighbours()) == 200 * 31


@pytest.mark.slow
def test_a_run_starts_from_the_stored_format(select, monkeypatch):
    """Its graph is of the first revision. A later revision would have built another, and so builds anew."""
    shutil.copytree(STORED, "index")
    pq.write_table(pa.table({"name": STORED_NAMES, "x": STORED_PLACES[:, 0]}), "line.parquet")
    line = "line.parquet --id-column name --k 2 --plan nearby --index index"
    run = select(line)
    assert status(run) == "built" and "revision: 1" in run.summary["index"][0]["reason"]
    monkeypatch.setattr("beam_greedi.plans.indexing.REVISION", 1)
    run = select(line)
    assert status(run) == "used" and sorted(run.picks["id"]) == ["=café", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("data --index data/index", "lies inside --input"),
        ("data --index data", "lies inside --input"),
        ("'**/*.parquet' --index index", "lies inside --input"),
        ("data --index runs/index --keep 'runs/*'", "would match the folder --index"),
        ("data --index out/assignments/index", "which every run replaces"),
        ("data --index data/../file", "is a file, not a folder"),
        ("data --index ftp://host/index", "only local paths"),
    ],
)
def test_an_index_in_a_harmful_place_is_refused(refused, products, options, message):
    Path("data").mkdir()
    Path("products.parquet").rename("data/products.parquet")
    Path("file").touch()
    assert message in refused(f"{options} --k 5")


@pytest.mark.parametrize(
    ("options", "line"),
    [
        (
            "--input '*.parquet' --index . --k 20 --plan nearby",
            "Index: the graph is loaded if a saved one fits",
        ),
        (
            "--input . --index _index --k 20",
            "Index: of no use for the picks: this run's plan, tree, builds no",
        ),
    ],
)
def test_a_forecast_says_what_the_index_can_do_and_writes_nothing(greedi, products, options, line):
    assert line in greedi(f"plan {options}").out
    assert [path.name for path in Path().iterdir()] == ["products.parquet"]


def test_a_pipeline_refuses_an_index_in_memory():
    with pytest.raises(InputError, match="give it a path"):
        GreeDi(ExemplarClustering(), 5, index=NeighbourIndex())
