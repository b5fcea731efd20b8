"""The output folders that release 07c3220 wrote keep opening. They are never written again.

Their input had twelve points on a line, in four groups of three, and one bad row.
The row `k` was kept, and the middles of the other three groups were picked.
`in_parts` holds that result as a very large one is stored, with `selection.parquet` as a folder.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

STORED = Path(__file__).parent / "format_1_07c3220"
NAMES = ["a", "b", "c", "d", "007", "f", "g", "=café", "i", "j", "k", "l"]
PLACES = [0.0, 1.0, 2.0, 100.0, 101.0, 102.0, 200.0, 201.0, 202.0, 300.0, 301.0, 302.0]
OPTIONS = "line.parquet --id-column name --features x --k 1"


def write_line(names, places):
    pq.write_table(pa.table({"name": names, "x": places}), "line.parquet")


@pytest.mark.parametrize("path", ["whole", "whole/selection.csv", "in_parts", "in_parts/selection.parquet"])
def test_every_stored_pick_is_kept(select, path):
    write_line(NAMES, PLACES)
    run = select(f"{OPTIONS} --keep {STORED / path}")
    assert run.picks["id"] == ["k"]
    assert run.summary["rows_kept"] == 3
    assert run.summary["loss"] == pytest.approx(8 / 12)


@pytest.mark.parametrize("folder", ["whole", "in_parts"])
def test_the_stored_vectors_serve_new_rows(select, folder):
    write_line(["p", "q", "r", "s"], [3.0, 103.0, 203.0, 150.0])
    run = select(f"{OPTIONS} --keep {STORED / folder}")
    assert run.picks["id"] == ["s"]
    assert run.summary["rows_kept_outside"] == 3
    assert run.summary["loss"] == pytest.approx(3 * 2**2 / 4)


def test_the_same_run_still_writes_the_stored_files_and_columns(select):
    write_line([*NAMES, "bad"], [*PLACES, None])
    Path("earlier.txt").write_text("k\n")
    options = "--id-column name --features x --bad-rows skip --k 3 --keep earlier.txt --assign true"
    run = select(f"line.parquet {options}")
    stored = STORED / "whole"
    assert {path.name for path in run.folder.iterdir()} >= {path.name for path in stored.iterdir()}

    # The order of the picks, and so their gains, may change.
    compared = {
        "selection.parquet": ["id", "weight", "name", "x"],
        "kept.parquet": ["id", "weight"],
        "assignments": ["id", "exemplar", "distance"],
    }
    for name, columns in compared.items():
        old = pq.read_table(stored / name).sort_by("id")
        new = pq.read_table(run.folder / name).sort_by("id")
        assert set(new.schema) >= set(old.schema)
        assert new.select(columns).to_pydict() == old.select(columns).to_pydict()
    for name in "selection.csv", "skipped.csv":
        old, new = ((folder / name).read_text().splitlines()[0] for folder in (stored, run.folder))
        assert set(new.split(",")) >= set(old.split(","))
