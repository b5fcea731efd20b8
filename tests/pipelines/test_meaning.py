"""What the user means is done, or what is done instead is said. Advice in a message works when it is followed."""

import datetime
import json
import re
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(30, 4))
COSTS = np.abs(X[:, None] - X).sum(axis=2)
PETS = ["cat"] * 27 + ["dog"] * 3


@pytest.fixture
def plan(greedi):
    def run(line):
        result = greedi(f"plan --k 3 --input {line}")
        assert result.status == 0, result.err
        return result.out

    return run


def save(name="a.parquet", **columns):
    pq.write_table(pa.table(columns), name)


def test_a_value_that_no_row_has_is_reported_everywhere(select):
    save(label=PETS, vector=X.tolist())
    run = select("a.parquet --k 6 --quota label:Cat=1,label:dog=1")
    (warning,) = run.summary["warnings"]
    assert "'Cat' (did you mean 'cat'?)" in warning and "dog" not in warning
    assert run.out.splitlines()[-1] == f"Warning: {warning}"
    assert "did you mean &#x27;cat&#x27;" in run.report


def test_item_weights_that_name_nothing(select):
    Path("a.sets").write_text("milk eggs\ntea\njam tea ham\n")
    Path("weights.csv").write_text("item,weight\nMilk,9\ntea,2\n")
    run = select("a.sets --k 1 --item-weights weights.csv")
    assert run.summary["value"] == 4 and "'Milk' (did you mean 'milk'?)" in run.summary["warnings"][0]


def test_class_names_and_nested_fields_in_every_option(select):
    features = {"meta": {"label": {"names": ["cat", "dog"], "_type": "ClassLabel"}}}
    meta = [{"label": int(pet == "dog"), "key": f"r{row}", "price": 1.0} for row, pet in enumerate(PETS)]
    table = pa.table({"meta": meta, "body": [json.dumps({"data": [{"x": row}]}) for row in X.tolist()]})
    pq.write_table(
        table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})}),
        "a.parquet",
    )
    options = (
        "--id-column meta.key --quota meta.label:cat=1 --budget meta.price=3 --score-column body.data.0.x.1"
    )
    run = select(f"a.parquet --k 6 --features body.data.x {options}")
    assert sorted(row["label"] for row in run.picks["meta"]) == [0, 1, 1]
    assert run.picks["id"] == [row["key"] for row in run.picks["meta"]]
    assert not run.summary["warnings"] and run.summary["usage"][-1]["name"] == "cat"


def test_nested_json_lines(select, refused, tiny_pieces):
    records = [{"id": row, "response": {"data": [{"embedding": x}]}} for row, x in enumerate(X.tolist())]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, [*records, {"id": 30, "response": None}])))
    save(vector=X.tolist())
    run = select("a.jsonl --k 4 --bad-rows skip")
    assert (
        run.summary["rows_skipped"] == 1 and run.picks["id"] == select("a.parquet --k 4", "plain").picks["id"]
    )
    assert "did you mean 'response.data.embedding'" in refused("a.jsonl --k 4 --features embedding")


def test_what_is_left_out_comes_with_the_option_that_takes_it_in(plan, refused):
    pd.get_dummies(pd.DataFrame({"size": X[:, 0], "pet": PETS})).to_parquet("dummies.parquet")
    save(
        "both.parquet",
        **dict(zip("abcd", X.T, strict=True)),
        place=[json.dumps(row[:2]) for row in X.tolist()],
    )
    save("id.parquet", row_id=range(30), x=X[:, 0], y=X[:, 1])
    save("nested.parquet", x=X[:, 0], more=[{"y": y} for y in X[:, 1]])
    for name, width in {"dummies": 3, "both": 2, "id": 2, "nested": 2}.items():
        advice = re.search(r"Warning: .*; (--\S+ \S+)", plan(f"{name}.parquet"))[1]
        followed = plan(f"{name}.parquet {advice}")
        assert f"({width} numbers a row)" in followed and "Warning" not in followed
    save(id=range(30), embedding=[row.tobytes() for row in X])
    assert "'embedding' holds binary" in refused("a.parquet --k 3")


def test_a_named_array_gives_the_picks_of_parquet(select):
    np.savez("a.npz", test=X[:5], train=X)
    save(vector=X.tolist())
    assert select("a.npz --k 4 --array train").picks["id"] == select("a.parquet --k 4", "plain").picks["id"]


def test_an_index_is_no_feature(plan):
    pd.DataFrame(X, pd.Index(np.arange(30)[::-1] ** 2, name="doc"), list("abcd")).to_parquet("a.parquet")
    assert "on a, b, c, d " in plan("a.parquet") and "--id-column doc" in plan("a.parquet")


def test_vectors_that_numpy_cut_short(refused):
    frame = pd.DataFrame({"embedding": list(np.ones((5, 1536)))})
    frame.to_csv("a.csv", index=False)
    save(embedding=[str(row) for row in frame["embedding"]])
    for line in "a.csv", "a.parquet --features embedding":
        assert "NumPy cut the vector short" in refused(f"{line} --k 2")


def test_numbers_in_quotes_are_vectors_unless_items_are_asked_for(plan):
    Path("a.jsonl").write_text("".join(json.dumps({"v": list(map(str, row))}) + "\n" for row in X.tolist()))
    assert "exemplar, on v (4 numbers" in plan("a.jsonl") and "coverage, on v" in plan(
        "a.jsonl --objective coverage"
    )


def test_a_labelled_table_of_costs(select, refused):
    names = list(range(101, 131))
    pd.DataFrame(COSTS, pd.Index(names, name="site"), names).sample(frac=1, random_state=0).to_csv("a.csv")
    assert "add --id-column 'site'" in refused("a.csv --k 3 --metric precomputed")
    run = select("a.csv --k 3 --metric precomputed --id-column site --assign true")
    assigned, picks = pq.read_table(run.folder / "assignments").sort_by("id"), np.array(run.picks["id"])
    assert assigned["exemplar"].to_pylist() == picks[COSTS[picks - 101].argmin(axis=0)].tolist()


def test_weights_of_points_are_not_those_of_edges(refused):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "n": 2}).to_csv("a.csv", index=False)
    save(x=X[:, 0], n=[2] * 30)
    for line in "a.csv", "a.csv --features x,y", "a.parquet":
        assert "--row-weights" in refused(f"{line} --k 3 --weight-column n")


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([uuid.UUID(int=7919**9 * row).bytes for row in range(30)], pa.uuid()),
        pa.array([bytes([row, 255]) for row in range(30)]),
        pa.array([datetime.datetime(2020, 1, 1, 0, row) for row in range(30)]),
        pa.array(np.arange(30, dtype=np.float32) / 10),
    ],
    ids=lambda ids: str(ids.type),
)
def test_ids_of_any_type_can_be_kept(select, ids):
    save(id=ids, vector=X.tolist())
    first = select("a.parquet --k 2 --id-column id --plan paper", "first")
    for kept in ["first/selection.csv", "first"][: 1 + (ids.type == pa.uuid())]:
        run = select(f"a.parquet --k 2 --id-column id --keep {kept} --plan paper")
        assert run.summary["rows_kept"] == 2 and not set(run.picks["id"]) & set(first.picks["id"])


def test_a_kept_id_that_is_misspelt(refused):
    save(id=[f"doc-{row}" for row in range(30)], vector=X.tolist())
    Path("keep.txt").write_text("DOC-7\n")
    assert "did you mean 'doc-7'?" in refused("a.parquet --k 2 --id-column id --keep keep.txt")


@pytest.mark.parametrize("kind", ["float32", "int16"])
def test_a_matrix_of_one_column_is_read(kind, select):
    np.save("a.npy", np.array([[0], [1], [2], [50]], kind))
    assert sorted(select("a.npy --k 2").picks["id"]) == [1, 3]
