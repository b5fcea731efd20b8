"""What `greedi select` writes."""

import csv
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

import beam_greedi


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_folder_holds_the_picks_and_their_exact_value(select, products):
    run = select("products.parquet --k 5 --id-column sku --shards 3 --phantom origin")
    picks, summary, vectors = run.picks, run.summary, products["embedding"]
    rows = [int(name[1:]) for name in picks["id"]]
    costs = np.column_stack([(vectors**2).sum(1), cdist(vectors, vectors[rows], "sqeuclidean")])
    losses = np.minimum.accumulate(costs, axis=1).mean(0)

    assert set(run.files) == {"selection.parquet", "selection.csv", "summary.json", "report.html"}
    assert list(picks) == ["rank", "id", "gain", *products]
    assert picks["rank"] == [1, 2, 3, 4, 5]
    assert all(picks[name] == values[rows].tolist() for name, values in products.items())
    assert picks["gain"] == pytest.approx(-np.diff(losses), abs=1e-4)
    assert summary["value"] == pytest.approx(losses[0] - losses[-1])
    assert summary["loss"] == pytest.approx(losses[-1], rel=1e-5)
    expected = {"format_version": 1, "objective": "exemplar", "size": 5, "stop_reason": "k reached"}
    expected |= {"rows_read": 120, "rows_skipped": 0, "shards": 3, "upper_bound": None}
    assert summary.items() >= (expected | {"version": beam_greedi.__version__}).items()
    assert summary.keys() >= {"rounds", "solver", "guarantee"}
    assert summary["options"]["phantom"] == "origin"
    flat = {name: list(map(str, values)) for name, values in picks.items() if name != "embedding"}
    lines = read_csv("out/selection.csv")
    assert {name: [line[name] for line in lines] for name in lines[0]} == flat


def test_every_file_and_field_is_documented(select, products):
    run = select("products.parquet --k 3 --target products.parquet --assign true --budget price=50")
    manual = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text()
    names = {*run.summary, *(name.split("/")[0] for name in run.files), *run.summary["usage"][0]}
    assert names <= set(re.findall(r"`([\w.]+)/?`", manual))


def test_text_ids_formulas_and_clashing_names_come_back_unchanged(select):
    ids = ["007", "0E0", "9007199254740993", "=1+1", "-5"]
    notes = ["=SUM(A1)", "@home", "+1 555", "-2.5", 'say "é",\nthen stop']
    with open("a.csv", "w", newline="", encoding="utf-8") as file:
        rows = zip(ids, "abcde", "vwxyz", "klmno", notes, range(5), strict=True)
        csv.writer(file).writerows([["id", "rank", "Gain", "input_rank", "note", "x"], *rows])
    picks = select("a.csv --k 5 --id-column id --plan paper").picks
    order = [ids.index(name) for name in picks["id"]]

    assert list(picks) == ["rank", "id", "gain", "input_input_rank", "input_Gain", "input_rank", "note", "x"]
    assert sorted(order) == [0, 1, 2, 3, 4] and picks["x"] == order
    assert picks["input_input_rank"] == ["abcde"[row] for row in order]
    assert picks["note"] == [notes[row] for row in order]
    shown = {line["id"]: line["note"] for line in read_csv("out/selection.csv")}
    assert shown == {
        "007": "'=SUM(A1)",
        "0E0": "'@home",
        "9007199254740993": "'+1 555",
        "'=1+1": "-2.5",
        "-5": notes[4],
    }
    again = select("a.csv --k 1 --id-column id --keep out/selection.csv --plan paper", "again").summary
    assert (again["rows_kept"], again["size"]) == (5, 0)


def test_large_whole_ids_keep_their_digits(select):
    ids = [2**53 + 1, 2**53 + 3, 2**62 + 1]
    Path("a.csv").write_text("key,x\n" + "".join(f"{name},{name % 7}\n" for name in ids))
    run = select("a.csv --k 9 --id-column key")
    assert sorted(run.picks["id"]) == ids
    assert run.summary["stop_reason"] == "all rows picked" and "all rows picked" in run.out


def test_skipped_rows_are_counted_and_listed(select):
    Path("a.csv").write_text("x,y\n1,2\n3,oops\n5,6\nnan,8\n9,1\n")
    run = select("a.csv --k 5 --bad-rows skip --plan paper")
    skipped = read_csv("out/skipped.csv")
    assert sorted(run.picks["id"]) == [0, 2, 4]
    assert (run.summary["rows_read"], run.summary["rows_skipped"]) == (5, 2)
    assert [(line["row"], line["column"]) for line in skipped] == [("1", "y"), ("3", "x")]
    assert skipped[0]["where"].endswith("a.csv, line 3") and "oops" in skipped[0]["reason"]
    assert "Skipped 2 bad rows" in run.out


def test_assignments_name_the_nearest_pick_and_leave_with_their_result(select, products):
    picks, vectors = select("products.parquet --k 4 --assign true --shards 2").picks, products["embedding"]
    costs = cdist(vectors, vectors[picks["id"]], "sqeuclidean")
    assigned = pq.read_table("out/assignments").sort_by("id").to_pydict()
    assert assigned["id"] == list(range(120))
    assert assigned["exemplar"] == [picks["id"][index] for index in costs.argmin(1)]
    assert assigned["distance"] == pytest.approx(costs.min(1), abs=1e-5)
    assert picks["weight"] == np.bincount(costs.argmin(1)).tolist()

    Path("out/notes.txt").write_text("mine")
    select("products.parquet --k 2 --plan paper")
    assert not Path("out/assignments").exists() and Path("out/notes.txt").read_text() == "mine"


def test_no_feasible_row_gives_an_empty_selection(select, products):
    run = select("products.parquet --budget price=0")
    assert run.picks == {name: [] for name in ["rank", "id", "gain", *products]}
    assert run.summary["stop_reason"] == "no row is feasible"
    assert "no row is feasible" in run.out and "no row is feasible" in run.report


def test_identical_rows_still_fill_k(select):
    pq.write_table(pa.table({"v": [[1.0, 2.0, 3.0]] * 50}), "same.parquet")
    run = select("same.parquet --k 40 --shards 64")
    assert len(set(run.picks["id"])) == 40 and "nan" not in run.report


def test_cloud_storage_holds_the_same_result(select, greedi, products, bucket):
    from beam_greedi.io import storage

    storage.write_bytes(f"{bucket}/in.parquet", Path("products.parquet").read_bytes())
    assert greedi(f"select --input {bucket}/in.parquet --output {bucket}/out --k 3").status == 0
    local = select("products.parquet --k 3").files
    assert storage.list_folder(f"{bucket}/out") == sorted(local)
    assert storage.read_bytes(f"{bucket}/out/selection.csv") == local["selection.csv"]


@pytest.mark.parametrize(
    ("name", "objective", "rows"),
    [
        ("tables/airports.csv", "exemplar", 3376),
        ("tables/city_embeddings.parquet", "exemplar", None),
        ("tables/retail.dat", "coverage", 88162),
        ("tables/siftsmall_query.fvecs", "exemplar", 100),
        ("tables/winequality-red.csv", "exemplar", 1599),
        ("graphs/CA-GrQc.txt", "cut", 5242),
        ("graphs/USAir97.mtx", "cut", 332),
        ("graphs/chesapeake.mtx", "cut", 39),
    ],
)
def test_public_files_need_only_k(select, public_data, name, objective, rows):
    summary = select(f"{public_data / name} --k 5").summary
    rows = rows or pq.read_metadata(public_data / name).num_rows
    assert (summary["objective"], summary["size"], summary["rows_read"]) == (objective, 5, rows)


def test_penguins_point_to_skipping(refused, select, public_data):
    assert "--bad-rows skip" in refused(f"{public_data}/tables/penguins.csv --k 5")
    assert select(f"{public_data}/tables/penguins.csv --k 5 --bad-rows skip").summary["rows_skipped"] == 2
