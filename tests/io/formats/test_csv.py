import bz2
import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from beam_greedi.errors import InputError

CLEAN = "name,x,y\nZoë,1.5,-2\nAl,1200.25,3\nBo,0.5,4\n"
COLUMNS = {"name": ["Zoë", "Al", "Bo"], "x": [1.5, 1200.25, 0.5], "y": [-2, 3, 4]}
SAVED_AS = {
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bzip2 of utf-16": bz2.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": "  " + CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "european thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "title": "Sales, 2024\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "comments": "# made, by, me\n#\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\nAl", '\n\n,,\n  \n"","",""\nAl') + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "one trailing separator": CLEAN.replace(",3", ",3,"),
    "spaces around fields": CLEAN.replace(",", " , ").replace("Al", ' "Al"'),
    "unicode minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, how):
    read = load({"a.csv": SAVED_AS[how]})
    assert (read.columns, read.faults) == (COLUMNS, [])
    assert ("Windows-1252" in read.notices) == (how == "cp1252")


@pytest.mark.parametrize("seed", range(25))
def test_any_table_survives_being_split_anywhere(load, tiny_pieces, seed):
    rng = random.Random(seed)
    delimiter, end = rng.choice(",;\t"), rng.choice(["\n", "\r\n"])
    buffer = io.StringIO(newline="")
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerow(["x", "text", "y"])
    rows, places = [], []
    for _ in range(60):
        buffer.write(end * (rng.random() < 0.1))
        places.append(f"line {buffer.getvalue().count(chr(10)) + 1}")
        text = "".join(rng.choices(["a", "é", '"', '""', delimiter, end, " ", "#"], k=rng.randrange(8)))
        if rng.random() < 0.1:  # a quote that opens nothing
            rows.append({"x": 1.0, "text": '5" pipe', "y": 2.0})
            buffer.write(delimiter.join(["1", '5" pipe', "2"]) + end)
        else:
            rows.append({"x": rng.gauss(0, 1), "text": text, "y": rng.randrange(9)})
            writer.writerow(rows[-1].values())
    data = buffer.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    read = load({"a.csv": gzip.compress(data) if seed % 3 == 0 else data})
    assert len(read.sources) > 3
    assert (read.rows, read.faults) == (rows, [])
    assert [s.where(row).split(", ")[-1] for s in read.sources for row in range(s.size)] == places


@pytest.mark.parametrize("seed", range(40))
def test_noise_gives_rows_or_a_message_and_never_a_crash(load, tiny_pieces, seed):
    rng = random.Random(seed)
    noise = "".join(
        rng.choices(['"', ",", ",", "\n", "\r", " ", "1", "2.5", "a", "#", "[", "]", ";", "\t"], k=300)
    )
    for format in "auto", "csv", "sets", "edges", "jsonl", "mtx":
        try:
            load({"a.txt": CLEAN * (seed % 2) + noise}, format)
        except InputError as error:
            assert "corrupt" not in str(error)


def test_bad_cells_and_broken_rows_are_faults_of_their_own(load):
    text = "a,b\n1,2\nNA,3\n4,oops\n5\n6,7,8\n,9\n10,11\n12,13\nTotal,50\n"
    assert load({"a.csv": text}).faults == [
        ("a.csv, line 3", "a", "'NA' is not a number"),
        ("a.csv, line 4", "b", "'oops' is not a number"),
        ("a.csv, line 5", "", "the row has 1 field, not 2"),
        ("a.csv, line 6", "", "the row has 3 fields, not 2"),
        ("a.csv, line 7", "a", "the value is missing"),
        ("a.csv, line 10", "", "the last row looks like a total; remove or rename it"),
        ("a.csv, line 10", "a", "'Total' is not a number"),
    ]
    read = load({"a.csv": text}, columns=["b"])
    assert read.columns == {"b": [2, 3, None, None, None, 9, 11, 13, 50]}
    assert {column for _, column, _ in read.faults} == {"", "b"}


def test_a_late_decimal_and_a_late_word(load, tiny_pieces):
    read = load({"a.csv": "n\n" + "123456789\n" * 700 + "2.5\nword\n"})
    assert read.columns["n"][-3:] == [123456789, 2.5, None]
    assert read.faults == [("a.csv, line 703", "n", "'word' is not a number")]


def test_an_unclear_comma_is_not_guessed(load):
    (fault,) = load({"a.tsv": "a\tb\n1\t1,234\n2\t5\n"}).faults
    assert "could be 1234 or 1.234" in fault[2]


def test_numbers_with_units_are_text_with_a_notice(load):
    assert "'price' is read as text" in load({"a.csv": "x,price\n1,$5.00\n2,$7\n"}).notices


def test_ids_and_originals_keep_their_spelling(load):
    big = 2**53 + 1
    read = load({"a.csv": f" ID ,zip,big,n,x\n007,01234,{big},5,1.5\n0E0,99999,1,6,2\n"}, text_columns=["id"])
    assert read.dataset.resolve(" id") == "ID"
    assert read.columns["ID"] == ["007", "0E0"]
    expected = {
        "ID": ["007", "0E0"],
        "zip": ["01234", "99999"],
        "big": [big, 1],
        "n": [5, 6],
        "x": [1.5, 2.0],
    }
    assert repr(read.originals()) == repr(expected)
    assert read.sources[0].originals([1, 0])["n"].to_pylist() == ["6", "5"]
    assert read.sources[0].originals([]).num_rows == 0
    with pytest.raises(InputError, match="did you mean 'zip'"):
        read.dataset.resolve("zipp")


def test_vectors_as_text(load):
    cells = [
        "[0.5, -1e-3]",
        "[ 1.  2.\n 3.]",
        "(4, 5)",
        "[np.float32(0.25)]",
        "[]",
        "[1,,2]",
        "[1 ... 2]",
        "",
    ]
    read = load({"a.csv": "n,v\n" + "".join(f'1,"{cell}"\n' for cell in cells)})
    assert read.columns["v"] == [[0.5, -0.001], [1, 2, 3], [4, 5], [0.25], [], None, None, None]
    assert [place for place, _, _ in read.faults] == [f"a.csv, line {line}" for line in (8, 9, 10)]
    assert load({"a.txt": "[0.5, 1]\n[2, 3]\n[4, 5]\n"}).columns == {"column1": [[0.5, 1], [2, 3], [4, 5]]}


@pytest.mark.parametrize(
    ("text", "names", "count"),
    [
        ("1,2,3\n4,5,6\n", ["column1", "column2", "column3"], 2),
        ("a,1.5\nb,2.5\nc,3\n", ["column1", "column2"], 3),
        ("NA,1\n2,3\n4,5\n", ["column1", "column2"], 3),
        ("0,1,2\n0.5,1.5,2.5\n", ["0", "1", "2"], 1),
        ("land,2019,2020\na,0.5,1\nb,2,3\n", ["land", "2019", "2020"], 2),
        ("a,b\nx,y\n", ["a", "b"], 1),
        ("x,x,X\n1,2,3\n", ["x", "x.1", "X"], 1),
        ("#,x\n1,2\n2,3\n", ["#", "x"], 2),
        ("colour,x\n#fff,1\n#000,2\n", ["colour", "x"], 2),
        ('"x" "y"\n"1" 0.5 2\n"2" 1.5 3\n', ["Unnamed: 0", "x", "y"], 2),
        ("text\none two\nthree four\n", ["text"], 2),
    ],
)
def test_headers(load, text, names, count):
    read = load({"a.csv": text})
    assert (list(read.columns), len(read.rows)) == (names, count)


def test_what_pandas_and_numpy_write(load):
    matrix, buffer = np.random.default_rng(0).normal(size=(5, 3)), io.StringIO()
    read = load({"a.csv": pd.DataFrame(matrix).to_csv()})
    assert read.dataset.index_columns == ("Unnamed: 0",)
    assert [list(row.values())[1:] for row in read.rows] == matrix.tolist()
    np.savetxt(buffer, matrix, header="a b c")
    read = load({"a.txt": buffer.getvalue()})
    assert read.columns == read.originals() == dict(zip("abc", matrix.T.tolist(), strict=True))


def test_files_are_aligned_by_name(load):
    files = {"a.csv": "x,y\n1,2\n", "b.csv": "title\nY; extra; X \n4;z;3,5\n", "c.csv": "x,y\n", "d.csv": ""}
    assert load(files).columns == {"x": [1, 3.5], "y": [2, 4]}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": "x,y\n1,2\n", "b.csv": "x,z\n1,2\n"}, r"b\.csv has no column 'y'"),
        ({"a.csv": "x,y\n1,2\n", "b.csv": "3,4\n5,6\n"}, r"b\.csv has no header"),
        ({"a.csv": 'x,y\n1,a\n2,"cut'}, r"a\.csv, line 3: a quote is never closed"),
        ({"a.csv": '"x,y\n1,2\n'}, r"a\.csv, line 1: a quote is never closed"),
        ({"a.csv.gz": gzip.compress(CLEAN.encode())[:-12]}, r"a\.csv\.gz is truncated"),
        ({"a.csv": "x,y\n1,2\n" + "\0" * 9}, "zero bytes"),
        ({"a.csv": "n,v\n1,[0.5, 2]\n2,[1, 3]\n"}, "must be quoted"),
        ({"a.csv": "x,y\n"}, "is empty"),
        ({"a.csv": ""}, "is empty"),
    ],
)
def test_refusals(load, files, message):
    with pytest.raises(InputError, match=message):
        load(files)


def test_limits(load, tiny_pieces, resize):
    resize(max_line_bytes=5000)
    resize(max_columns=5)
    with pytest.raises(InputError, match="line 32 is longer than the limit"):
        load({"a.csv": "x,y\n" + "1,a\n" * 30 + "2," + "a" * 20_000})
    with pytest.raises(InputError, match="has 6 columns and the limit is 5"):
        load({"a.csv": "1,2,3,4,5,6\n"})
