"""A text file that many workers cut gives what one pass over it gives."""

import gzip

import numpy as np
import pyarrow as pa
import pytest

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import describe, sources, splitting
from tests.thorough import thorough_except

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_pieces")]
COUNT = 1500


def cut_by_many(dataset):
    """The pieces, and how many parts were cut once and twice."""
    found = [
        (part.number, each) for part in splitting.parts_of(dataset) for each in splitting.cut(dataset, part)
    ]
    places = splitting.places_of(dataset, [each for _, each in found if isinstance(each, splitting.Part)])
    pieces = [piece for number, each in found for piece in splitting.placed(dataset, each, places[number])]
    return (
        sorted(pieces, key=lambda piece: piece.first),
        len(places),
        sum(bool(place.again) for place in places),
    )


def rows_and_places(pieces):
    assert [piece.first for piece in pieces] == np.cumsum(
        [0, *(piece.size for piece in pieces[:-1])]
    ).tolist()
    places = [piece.where(row).rpartition(" ")[2] for piece in pieces for row in range(piece.size)]
    return pa.concat_tables(piece.read()[0] for piece in pieces).to_pydict(), list(map(int, places))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("last", [True, False])
def test_a_table(tmp_path, end, last):
    lines = ["# made up", "n,text", *(f'{n},"a, ""b"" {"é" * (n % 9)}"' for n in range(COUNT))]
    (tmp_path / "a.csv").write_bytes(("\ufeff" + end.join(lines) + end * last).encode())
    pieces, parts, again = cut_by_many(describe(str(tmp_path)))
    columns, places = rows_and_places(pieces)
    assert (parts > 3, again) == (True, 0)
    assert columns == {"n": list(range(COUNT)), "text": [f'a, "b" {"é" * (n % 9)}' for n in range(COUNT)]}
    assert places == list(range(3, COUNT + 3))


@pytest.mark.parametrize("seed", thorough_except(range(4), 0))
@pytest.mark.parametrize("first", [0, 1000])
def test_line_ends_in_quotes(tmp_path, seed, first):
    """From the first row on they rule out spans. Later ones come as a surprise."""
    random = np.random.default_rng(seed)
    texts = ["x" + '\n7,""y' * int(random.integers(12)) * (n >= first) for n in range(COUNT)]
    texts[1200] += "\n1,z" * 4000  # longer than a span
    (tmp_path / "a.csv").write_text("n,text\n" + "".join(f'{n},"{text}"\n' for n, text in enumerate(texts)))
    pieces, _, again = cut_by_many(describe(str(tmp_path)))
    columns, places = rows_and_places(pieces)
    assert bool(again) == bool(first)
    assert columns == {"n": list(range(COUNT)), "text": [text.replace('""', '"') for text in texts]}
    assert places == np.cumsum([2, *(1 + text.count("\n") for text in texts[:-1])]).tolist()


def test_json_lines_beside_a_compressed_file(tmp_path):
    numbers = np.random.default_rng(0).random(2 * COUNT).tolist()
    lines = [f'{{"x": {number}}}\n' for number in numbers]
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress("".join(lines[:COUNT]).encode()))
    (tmp_path / "b.jsonl").write_text("".join(lines[COUNT:]))
    columns, places = rows_and_places(cut_by_many(describe(str(tmp_path)))[0])
    assert columns == {"x": numbers} and places == 2 * list(range(1, COUNT + 1))


def test_a_fault_far_in_names_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("n,text\n" + "1,abcdefghijklmnop\n" * COUNT + '2,"open\n')
    with pytest.raises(InputError, match=f"line {COUNT + 2}: a quote is never closed"):
        cut_by_many(describe(str(tmp_path)))


@pytest.mark.parametrize("declared", [3000, 3001])
def test_a_matrix_counts_its_entries_over_all_spans(tmp_path, declared):
    entries = "".join(f"{100 + n % 800} {1 + n % 7}\n" for n in range(3000))
    (tmp_path / "a.mtx").write_text(
        f"%%MatrixMarket matrix coordinate pattern general\n900 900 {declared}\n{entries}"
    )
    if declared == 3000:
        pieces, parts, _ = cut_by_many(describe(str(tmp_path)))
        assert parts > 1 and sum(piece.size for piece in pieces) == 3900
    else:
        with pytest.raises(InputError, match="has 3,000 entries, not 3,001"):
            cut_by_many(describe(str(tmp_path)))


def test_a_piece_of_a_replaced_file_cannot_be_read(root):
    storage.write_bytes(path := f"{root}/a.csv", b"x\n1\n2\n")
    (piece,) = sources(describe(path))
    storage.write_bytes(path, b"x\n3\n4\n")
    for request in piece.read, piece.check_unchanged, lambda: piece.originals([0]):
        with pytest.raises(InputError, match="changed, replaced or removed during the run"):
            request()
