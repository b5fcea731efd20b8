"""Detection of formats, and the public files."""

import pyarrow as pa
import pytest

from beam_greedi.errors import InputError
from beam_greedi.io.formats import describe, restore, sources


@pytest.mark.parametrize(
    ("name", "text", "format"),
    [
        ("a.txt", "1 2\n2 3\n", "edges"),
        ("a.txt", "ann bob\nbob cy\n", "edges"),
        ("a.txt", "1 2 {'weight': 3, 'a': 1}\n2 3 {'weight': 1, 'a': 1}\n", "edges"),
        ("a.csv", "Source,Target\n1,2\n", "edges"),
        ("a.csv", "1,2\n2,3\n", "csv"),
        ("a.csv", "source,x,target\n1,0.5,1.5\n", "csv"),
        ("a.txt", "1 2 3 4\n2\n3 5\n", "sets"),
        ("a.dat", "1 3 5 7\n2 3 6 8\n", "sets"),
        ("a.txt", "0.5 1.5\n2.5 3\n", "csv"),
        ("a.txt", "x\ty\n1\t2\n3\t4\n", "csv"),
        ("a.data", "5.1,3.5,1.4,setosa\n4.9,3,1.4,setosa\n", "csv"),
        ("part-0", '{"x": 1}\n', "jsonl"),
        ("a.txt", "%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 2\n", "mtx"),
    ],
)
def test_detection(load, name, text, format):
    assert load({name: text}).dataset.format == format


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.dat": "1 2\n2 3\n"}, "--format edges or --format sets"),
        ({"a.txt": "1 2\n2 3\n4\n5 6\n"}, "--format edges or --format sets"),
        ({"a.txt": "9 2 4 4\n2 3 0 1\n"}, "--format csv or"),
        ({"a.csv": "tea,milk\njam\ntea,jam,egg\na,b,c,d\n"}, "--format sets or --format csv"),
        ({"a.csv": "x\n1\n", "about.txt": "About"}, "mixes kinds of file"),
        ({"a.xlsx": b"PK\x03\x04"}, "save the table as CSV"),
    ],
)
def test_what_cannot_be_told_is_not_guessed(load, files, message):
    with pytest.raises(InputError, match=message):
        load(files)


def test_a_misspelt_format():
    with pytest.raises(InputError, match="did you mean 'parquet'"):
        describe("anything", "parqet")


@pytest.mark.parametrize(
    ("cells", "restored"),
    [
        (["5", "", "-9223372036854775808"], [5, None, -(2**63)]),
        (["5", "0.1", "3.38e-005", "1.000000000000000056e-01"], [5.0, 0.1, 3.38e-5, 0.1]),
        *(([cell, "1"], None) for cell in ["007", "0E0", "1e5", "+1", "NA", "1,5", "1.0e999", str(2**63)]),
        (["0.5", str(2**53 + 1)], None),
        (["0.12345678901234567890123"], None),
    ],
)
def test_restore_loses_nothing(cells, restored):
    assert repr(restore(pa.table({"x": cells}))["x"].to_pylist()) == repr(restored or cells)


def test_restore_keeps_the_spelling_of_ids():
    table = pa.table({"version": ["1.1", "1.10"]})
    assert restore(table, ["version"]) == table


@pytest.mark.parametrize(
    ("name", "format", "rows", "bad"),
    [
        ("graphs/CA-GrQc.txt", "edges", 5242, 0),
        ("graphs/USAir97.mtx", "mtx", 332, 0),
        ("graphs/chesapeake.mtx", "mtx", 39, 0),
        ("paper/CollegeMsg.txt", "edges", 1899, 0),
        ("paper/accidents_prefix.dat", "sets", 10_000, 0),
        ("paper/cifar10_test.npy", "npy", 10_000, 0),
        ("paper/kosarak_prefix.dat", "sets", 36_683, 0),
        ("paper/parkinsons_updrs.data", "csv", 5875, 0),
        ("tables/airports.csv", "csv", 3376, 0),
        ("tables/city_embeddings.parquet", "parquet", 811, 0),
        ("tables/penguins.csv", "csv", 344, 2),
        ("tables/retail.dat", "sets", 88_162, 0),
        ("tables/siftsmall_query.fvecs", "fvecs", 100, 0),
        ("tables/winequality-red.csv", "csv", 1599, 0),
    ],
)
def test_public_files_need_no_options(public_data, name, format, rows, bad):
    dataset = describe(str(public_data / name))
    found = list(sources(dataset))
    assert (dataset.format, sum(source.size for source in found)) == (format, rows)
    assert sum(len({fault.row for fault in source.read()[1]}) for source in found) == bad
    assert dataset.rows == pytest.approx(rows, rel=0.1)


def test_the_papers_network_has_its_published_ties(public_data):
    dataset = describe(str(public_data / "paper/CollegeMsg.txt"), directed=True)
    assert sum(len(row) for s in sources(dataset) for row in s.read()[0]["neighbors"].to_pylist()) == 20_296
