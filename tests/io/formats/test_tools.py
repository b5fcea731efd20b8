"""Files as their tools write them, each against the rows that went in, in tiny pieces and on every store."""

import json
import os
import struct
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyarrow import feather, orc
from safetensors.numpy import save_file

from beam_greedi import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import describe, sources

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_pieces")]

X = np.random.default_rng(0).integers(-100, 100, (90, 5)).astype(np.float32) / 4
TABLE = pa.table({"id": range(90), "kind": ["a b", "c/d", None] * 30, "vector": X.tolist()})


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "local").mkdir()
    monkeypatch.chdir(tmp_path / "local")


def read(path, **options):
    """All the rows. Reading in parts, one column at a time and row by row must agree."""
    dataset = describe(path, **options)
    found = list(sources(dataset))
    rows = pa.concat_tables(source.read()[0] for source in found)
    assert rows.schema == dataset.schema
    for name in rows.schema.names[-1:] if storage.is_remote(path) else rows.schema.names:
        parts = [part.read([name])[0] for source in found for part in source.parts([name])]
        assert pa.concat_tables(parts).equals(rows.select([name]))
    for source in found[-2:]:
        assert source.originals([source.size - 1, 0]).equals(
            rows.take([source.first + source.size - 1, source.first])
        )
    return rows


def uploaded(root):
    for path in filter(Path.is_file, list(Path().rglob("*"))):
        storage.write_bytes(f"{root}/in/{path}", path.read_bytes())
    return f"{root}/in"


def ipc(name, table, new=pa.ipc.new_stream, size=7):
    with new(name, table.schema) as writer:
        writer.write_table(table, size)


def test_arrow_in_every_form(root):
    coded = TABLE.set_column(1, "kind", TABLE["kind"].dictionary_encode())
    ipc("stream.arrow", TABLE)
    ipc("coded.arrows", coded)
    ipc("nameless", coded, pa.ipc.new_file)
    ipc("one-batch.arrow", TABLE, pa.ipc.new_file, None)
    feather.write_feather(TABLE, "packed.feather", chunksize=11)
    folder = uploaded(root)
    for name in ["stream.arrow", "packed.feather"] if storage.is_remote(root) else os.listdir():
        assert read(f"{folder}/{name}").to_pylist() == TABLE.to_pylist()
    assert len(list(sources(describe(f"{folder}/stream.arrow")))) > 3


def test_matrices_in_every_form(root):
    save_file({"x": X, "labels": np.arange(90)}, "x.safetensors")
    Path("x.fbin").write_bytes(struct.pack("<II", *X.shape) + X.tobytes())
    for name, how in {"plain": {}, "packed": {"chunks": (8, 2), "compression": "gzip"}}.items():
        with h5py.File(f"{name}.h5", "w") as file:
            file.create_dataset("group/x", data=X.astype(">f4"), **how)
    folder = uploaded(root)
    for name in os.listdir():
        assert read(f"{folder}/{name}")["vector"].to_pylist() == X.tolist()
        assert len(list(sources(describe(f"{folder}/{name}")))) > 2


@pytest.mark.parametrize(("name", "kind"), [("x.u8bin", "u1"), ("x.i8bin", "i1"), ("x.f16bin", "f2")])
def test_big_ann_keeps_its_number_type(name, kind):
    matrix = (4 * X).astype(int).astype(kind)
    Path(name).write_bytes(struct.pack("<II", *X.shape) + matrix.tobytes())
    assert read(name)["vector"].combine_chunks().flatten().to_numpy().tobytes() == matrix.tobytes()


def test_bfloat16():
    save_file({"x": (X.view(np.uint32) >> 16).astype(np.uint16)}, "x.safetensors")
    data = Path("x.safetensors").read_bytes()
    length = int.from_bytes(data[:8], "little")
    header = data[8 : 8 + length].replace(b"U16", b"BF16")
    Path("x.safetensors").write_bytes(len(header).to_bytes(8, "little") + header + data[8 + length :])
    assert read("x.safetensors")["vector"].to_pylist() == X.tolist()


@pytest.mark.parametrize("name", ["x.safetensors", "x.hdf5", "x.npz"])
def test_one_of_several_arrays_is_named(name):
    arrays = {"train": X, "test": X[:7] + 1}
    save_file(arrays, "x.safetensors")
    np.savez("x.npz", **arrays)
    with h5py.File("x.hdf5", "w") as file:
        file.update(arrays)
    with pytest.raises(InputError, match=r"train \(90 × 5\).*--array"):
        describe(name)
    with pytest.raises(InputError, match="did you mean 'train'"):
        describe(name, array="trian")
    assert read(name, array="train")["vector"].to_pylist() == X.tolist()
    assert read(f"{name}#test")["vector"].to_pylist() == arrays["test"].tolist()


def test_hdf5_reads_no_other_file_and_no_pickle():
    Path("raw").write_bytes(X.tobytes())
    with h5py.File("outside.h5", "w") as file:
        file.create_dataset("x", X.shape, X.dtype, external=[("raw", 0, X.nbytes)])
    with h5py.File("store.h5", "w") as file:
        file.create_group("frame").attrs["pandas_type"] = "frame"
        file["frame/block0_values"] = X
    with h5py.File("wide.h5", "w") as file:
        file.create_dataset("x", (2, 1 << 30), "f4", chunks=(1, 1024))
    for name, cause in {
        "outside": "lies in other files",
        "store": "pandas store",
        "wide": "the limit",
    }.items():
        with pytest.raises(InputError, match=cause):
            describe(f"{name}.h5")


def by_id(rows):
    return sorted(rows.to_pylist(), key=lambda row: row["id"])


@pytest.mark.parametrize(
    ("root", "settings"),
    [
        *((store, {}) for store in ("local", "bucket", "s3")),
        ("local", {"delta.enableDeletionVectors": "true"}),
        ("local", {"delta.columnMapping.mode": "name"}),
    ],
    ids=str,
    indirect=["root"],
)
def test_a_delta_table_at_its_current_version(root, settings):
    # The emulator cannot serve a name that has a percent sign.
    table = TABLE.set_column(1, "kind", [["a", "c", None] * 30]) if root.startswith("gs:") else TABLE
    write_deltalake("t", table[80:], partition_by=["kind"], configuration=settings)
    write_deltalake("t", table[:60], mode="overwrite")
    DeltaTable("t").create_checkpoint()
    write_deltalake("t", table[60:80], mode="append")
    DeltaTable("t").delete("id % 7 = 0")
    os.remove("t/_delta_log/00000000000000000000.json")
    live = [row for row in table[:80].to_pylist() if row["id"] % 7]
    folder = uploaded(root)
    assert by_id(read(f"{folder}/t")) == by_id(read(f"{folder}/t", format="parquet")) == live
    if not settings:
        assert by_id(read(f"{folder}/t/kind=a*")) == [row for row in live if row["kind"] in ("a", "a b")]


def test_deletion_vectors_as_spark_writes_them(root):
    write_deltalake("t", TABLE, configuration={"delta.enableDeletionVectors": "true"})
    actions = map(json.loads, Path("t/_delta_log/00000000000000000000.json").read_text().splitlines())
    (added,), gone = (action["add"] for action in actions if "add" in action), [0, 3, 40, 41]
    # One roaring bitmap of one container. The name of its file is the zero UUID, in Z85.
    bitmap = struct.pack("<IQIIIHHI4H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
    stored = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    Path("t/deletion_vector_00000000-0000-0000-0000-000000000000.bin").write_bytes(stored)
    vector = {
        "storageType": "u",
        "pathOrInlineDv": "0" * 20,
        "offset": 1,
        "sizeInBytes": len(bitmap),
        "cardinality": 4,
    }
    commit = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    Path("t/_delta_log/00000000000000000001.json").write_text("\n".join(map(json.dumps, commit)))
    assert read(f"{uploaded(root)}/t")["id"].to_pylist() == [row for row in range(90) if row not in gone]


def test_a_delta_table_that_changes():
    write_deltalake("t", TABLE[:10].drop_columns("kind"))
    write_deltalake("t", TABLE[10:20], mode="append", schema_mode="merge")
    assert [row["kind"] for row in by_id(read("t"))] == [None] * 10 + TABLE["kind"][10:20].to_pylist()
    dataset = describe("t")
    write_deltalake("t", TABLE[50:], mode="overwrite")
    assert sum(source.size for source in sources(dataset)) == 20
    os.remove(DeltaTable("t").file_uris()[0])
    with pytest.raises(InputError, match="version 2 of the Delta table, but is missing"):
        describe("t")


@pytest.mark.parametrize(
    ("marker", "name"), [("metadata/00001-a.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_table_formats_are_refused_by_name(root, marker, name):
    os.makedirs("t/data/day=1")
    pq.write_table(TABLE, "t/data/day=1/0.parquet")
    storage.write_bytes(f"{os.getcwd()}/t/{marker}", b"{}")
    folder = uploaded(root)
    for path, format in (
        ("t", "auto"),
        ("t", "parquet"),
        ("t/data", "auto"),
        ("t/**/*.parquet", "auto"),
        ("", "auto"),
    ):
        with pytest.raises(InputError, match=name):
            describe(f"{folder}/{path}", format)


def test_hugging_face_folders(root, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    import datasets

    data = datasets.Dataset(TABLE.append_column("label", [[0, 1] * 45]))
    data = data.cast_column("label", datasets.ClassLabel(names=["cat", "dog"]))
    data.save_to_disk("saved", num_shards=3)
    datasets.load_from_disk("saved").filter(lambda row: row["id"] < 5)  # which leaves a cache there
    datasets.DatasetDict(train=data, test=data.select(range(5))).save_to_disk("both")
    data.to_parquet("repo/data/train-00000-of-00001.parquet")
    Path("repo/README.md").write_text("# Pets")
    folder = uploaded(root)
    for name in "saved", "repo":
        assert read(f"{folder}/{name}").drop_columns("label").to_pylist() == TABLE.to_pylist()
        assert describe(f"{folder}/{name}").class_names == {"label": ("cat", "dog")}
    (warning,) = describe(f"{folder}/both").warnings
    assert len(read(f"{folder}/both")) == 95 and len(read(warning.split("'")[1])) == 90


def test_a_format_chooses_among_mixed_files():
    pq.write_table(TABLE, "a.parquet")
    pd.DataFrame().to_parquet("b.parquet")
    Path("labels.csv").write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="--format csv, or --format parquet"):
        describe(".")
    assert len(read(".", format="parquet")) == 90 and describe(".", "csv").schema.names == ["x", "y"]
    assert "labels.csv" in describe(".", "parquet").notices[0]


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_an_index_that_pandas_keeps_as_a_range(write):
    os.mkdir("parts")
    for part in 0, 1:
        index = pd.RangeIndex(1000 * part, 1000 * part + 270, 3, name="doc")
        write(pd.DataFrame({"vector": X.tolist()}, index), f"parts/{part}")
    assert read("parts")["doc"].to_pylist() == [*range(0, 270, 3), *range(1000, 1270, 3)]
    assert describe("parts").index_columns == ("doc",)


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("name", ["a.json", "a.json.gz", "a"])
def test_a_json_array_of_records(name, indent):
    texts = ['a "],[{ \\', "\\\\", ' },\n{"'] * 30
    frame = pd.DataFrame({"text": texts, "vector": X.tolist()})
    frame.to_json(name, orient="records", indent=indent)
    assert read(name).to_pydict() == {"text": texts, "vector": X.tolist()}
    assert list(sources(describe(name)))[-1].where(0).split()[-2] == "record"


def test_json_that_is_no_array_of_records():
    TABLE.to_pandas().to_json("columns.json")
    Path("cut.json").write_text(json.dumps(TABLE.to_pylist())[:-1])
    for name, cause in {"columns.json": "orient='records'", "cut.json": "never closed"}.items():
        with pytest.raises(InputError, match=cause):
            read(name)


def test_backslash_escapes_as_spark_writes_them(load):
    texts = ['say "hi" now', 'say "hi", then go', '5"', "a,b\\", 'two\n"lines"'] * 9
    quoted = (text.replace("\\", "\\\\").replace('"', '\\"') for text in texts)
    table = "".join(f'{row},"{text}"\n' for row, text in enumerate(quoted))
    assert load({"a.csv": "x,text\n" + table}).columns == {"x": list(range(45)), "text": texts}
    assert load({"a.csv": pd.DataFrame({"x": 1, "text": texts}).to_csv(index=False)}).columns["text"] == texts
    late = load({"a.csv": "x,text\n" + "1,plain\n" * 3000 + '2,"say \\"hi\\" now"\n'})
    assert [(where, "backslash" in reason) for where, _, reason in late.faults] == [
        ("a.csv, line 3002", True)
    ]


def test_a_header_of_several_rows(load):
    columns = pd.MultiIndex.from_product([["size", "mass"], ["low", "high"]])
    frame = pd.DataFrame(X[:, :4], pd.Index(range(90), name="id"), columns)
    names = ["id", "size.low", "size.high", "mass.low", "mass.high"]
    merged = "id,size,,mass,\n,low,high,low,high\n" + frame.to_csv(header=False)
    for text in frame.to_csv(), frame.reset_index().to_csv(index=False), merged:
        found = load({"a.csv": text})
        assert found.dataset.schema.names == names and not found.faults
        assert found.columns["mass.low"] == X[:, 2].tolist()
    units = load({"a.csv": "id,a,b,c,d\nn,cm,cm,kg,kg\n" + frame.to_csv(header=False)})
    with pytest.raises(InputError, match="line 2 looks like a second row of the header"):
        units.dataset.resolve("kg")


@pytest.mark.parametrize("weight", ["", " 1"])
def test_a_first_line_of_counts_is_no_edge(load, weight):
    edges = "".join(f"{node} {node + 1}{weight}\n{node} {node + 2}{weight}\n" for node in range(1, 13))
    assert len(load({"g.txt": "14 24\n" + edges}).rows) == 14
    assert len(load({"g.edges": f"1 24{weight}\n" + edges}).rows) == 15


def test_what_is_not_read_is_named():
    orc.write_table(TABLE, "part-0")
    Path("a.json.snappy").write_bytes(b"\0\0\0\x10\0\0\0\x09")
    Path("a").write_bytes(b"Obj\x01\x04")
    for name, what in {"part-0": "ORC", "a.json.snappy": "Snappy", "a": "Avro"}.items():
        with pytest.raises(InputError, match=what):
            describe(name)


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    write_deltalake("t", TABLE)
    h5py.File("x.h5", "w").close()
    for library, path in {"deltalake": "t", "h5py": "x.h5"}.items():
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
            describe(path)


def test_deep_nesting_is_refused_in_arrow():
    kind = pa.float32()
    for _ in range(40):
        kind = pa.list_(kind)
    ipc("deep.arrow", pa.table({"x": pa.nulls(3, kind)}))
    with pytest.raises(InputError, match="nested more than 32"):
        describe("deep.arrow")
