import gzip
import json
import random

import pytest

from beam_greedi.errors import InputError


def lines(*objects):
    return "".join(json.dumps(entry) + "\n" for entry in objects)


@pytest.mark.parametrize("seed", range(5))
def test_clean_and_damaged_pieces_agree_with_json(load, tiny_pieces, seed):
    rng = random.Random(seed)
    rows = [
        {
            "x": rng.choice([rng.randrange(9), rng.random()]),
            "text": "".join(rng.choices('é"\\\n{[a', k=4)),
            "v": [rng.random(), 1],
            "tags": rng.choices("abc", k=rng.randrange(3)),
            "ok": rng.random() < 0.5,
        }
        for _ in range(40)
    ]
    texts = [json.dumps(dict(rng.sample(list(row.items()), 5)), ensure_ascii=seed % 2) for row in rows]
    broken = sorted(rng.sample(range(40), 4))
    for index in broken:
        texts[index], rows[index] = texts[index][:-3], dict.fromkeys(rows[index])
    read = load({"a.jsonl.gz": gzip.compress("\r\n".join(texts).encode())})
    assert read.rows == rows
    assert [fault[:2] for fault in read.faults] == [(f"a.jsonl.gz, line {index + 1}", "") for index in broken]


def test_values_of_another_type_are_faults(load):
    read = load({"a.jsonl": lines({"x": 1, "v": [1]}, {"x": "n/a", "v": [2]}, {" X": 3, "v": 4}, [5])})
    assert read.columns["x"] == [1, None, 3, None]
    assert [fault[1:] for fault in read.faults] == [
        ("x", "'n/a' is not a number"),
        ("v", "'4' is not a list of numbers"),
        ("", "the line is not a JSON object"),
    ]


def test_a_null_on_the_first_line(load):
    assert load({"a.jsonl": lines(None, {"x": 1})}).columns == {"x": [None, 1]}


def test_originals_keep_types_and_digits(load):
    big = 2**53 + 1
    rows = [{"id": big, "code": "5", "n": big, "meta": {"a": [1, None]}}, {"id": 2, "code": "6", "n": 1}]
    read = load({"a.jsonl": lines(*rows)}, text_columns=["ID"])
    assert read.columns["id"] == [str(big), "2"]
    expected = {"id": [big, 2], "code": ["5", "6"], "n": [big, 1], "meta": ['{"a": [1, null]}', None]}
    assert read.originals() == expected
    assert "'code' is read as text" in read.notices


def test_a_writer_that_quotes_every_number(load):
    read = load({"a.jsonl": lines({"x": "1.5"}, {"x": "2"})})
    assert (read.columns, read.originals()) == ({"x": [1.5, 2]}, {"x": ["1.5", "2"]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps([[1, 2], [3, 4]], indent=1), "one object a line"),
        (lines({"x": 1}) * 900 + '{"x": ' + "[" * 100_000, "line 901: values are nested"),
    ],
    ids=["array", "deep"],
)
def test_refusals(load, tiny_pieces, text, message):
    with pytest.raises(InputError, match=message):
        load({"a.json": text})
