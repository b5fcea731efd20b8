"""Bad input and bad options end with status 2 and one message that names the cause."""

from pathlib import Path

import numpy as np
import pytest

FILES = {
    "ten.csv": "name,x,y\n" + "".join(f"n{row},{row},{row * row % 7}\n" for row in range(10)),
    "empty.csv": "",
    "header.csv": "x,y\n",
    "nan.csv": "x,y\n1,2\n3,nan\n5,6\n",
    "word.csv": "x,y\n1,2\n3,4\n5,six\n",
    "ragged.jsonl": '{"v": [1.5, 2]}\n{"v": [3, 4]}\n{"v": [5]}\n',
    "twice.csv": "name,x\na,1\nb,2\na,3\n",
    "costs.csv": "x,cost,group\n1,2,a\n2,-3,b\n3,1,\n",
    "torn.edges": "a b\nb c\nc\nc d\n",
    "cut.parquet": "PAR1 and no more",
    "stranger.txt": "n1\nn77\n",
    "faulty_boxes.py": "def raises(rows):\n    return 1 / 0\n\ndef never(rows):\n    return False\n",
}
CASES = [
    ("absent.csv --k 2", "absent.csv: no such file"),
    ("'*.npz' --k 2", "no file matches"),
    ("empty.csv --k 2", "empty.csv is empty"),
    ("header.csv --k 2", "header.csv is empty"),
    ("cut.parquet --k 2", "cut.parquet"),
    ("nan.csv --k 2", "nan.csv, line 3, column 'y'"),
    ("word.csv --k 2", "word.csv, line 4, column 'y'"),
    ("ragged.jsonl --k 2", "ragged.jsonl, line 3, column 'v'"),
    ("twice.csv --k 2 --id-column name", "the id 'a' appears more than once"),
    ("costs.csv --budget cost=5", "costs.csv, line 3, column 'cost': -3 is negative"),
    ("costs.csv --quota group=1", "costs.csv, line 4, column 'group': the value is missing"),
    ("torn.edges --k 1", "torn.edges, line 3"),
    ("ten.csv", "--k"),
    ("ten.csv --k 0", "positive whole number"),
    ("ten.csv --k -3", "positive whole number"),
    ("ten.csv --k 2.5", "positive whole number"),
    ("ten.csv --k 1%", "1% of 10 rows, which is less than one row"),
    ("ten.csv --k", "--k needs a value"),
    ("ten.csv --k 2 --k 3", "--k is given twice"),
    ("ten.csv --k 2 --shards 0", "shards must be a positive"),
    ("ten.csv --k 2 --alpha 0", "alpha must be a positive"),
    ("ten.csv --k 2 --seed x", "--seed takes a whole number"),
    ("ten.csv --k 2 --assign", "true or false"),
    ("ten.csv --k 2 --metric cosin", "did you mean 'cosine'"),
    ("ten.csv --k 2 --objective exemplars", "did you mean 'exemplar'"),
    ("ten.csv --k 2 --id-column nmae", "did you mean 'name'"),
    ("ten.csv --k 2 --features x,z", "unknown column 'z'"),
    ("ten.csv --k 2 --features name", "column 'name' holds string"),
    ("ten.csv --k 2 --normalise unit", "did you mean '--normalize'"),
    ("ten.csv --k 2 --norm unit", "unknown option '--norm'"),
    ("ten.csv nan.csv --k 2", "quote a glob"),
    ("ten.csv --k 2 --noise 2", "--noise does not apply to the objective exemplar"),
    ("ten.csv --k 2 --format csv --directed true", "apply to graphs"),
    ("ten.csv --budget x", "pairs of a column and a number"),
    ("ten.csv --budget x=5 --solver random-greedy", "random-greedy"),
    ("ten.csv --constraint faulty_boxes:raises", "raised ZeroDivisionError"),
    ("ten.csv --constraint faulty_boxes:never", "empty"),
    ("ten.csv --constraint faulty_boxes:absent", "no attribute 'absent'"),
    ("ten.csv --k 2 --keep absent.txt", "absent.txt: no such file"),
    ("ten.csv --k 2 --id-column name --keep stranger.txt", "'n77'"),
    ("ten.csv --k 2 --target twice.csv", "the target lacks a feature"),
    ("ten.csv --k 2 --image-shape 8x8", "needs 64 numbers, and a row has 2"),
    ("ten.csv --k 2 --image-shape 2x5x7", "HxW, HxWxC or CxHxW"),
    ("ten.csv --k 2 --image-shape big", "HxW, HxWxC or CxHxW"),
    ("torn.edges --k 1 --image-shape 1x1", "does not apply to the objective cut"),
]


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize(("line", "cause"), CASES)
def test_the_message_names_the_cause(refused, line, cause):
    assert cause in refused(line)
    assert not Path("out").exists() or not any(Path("out").iterdir())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("selct", "did you mean 'select'"),
        ("select --output out --k 2", "--input is required"),
        ("select --inptu ten.csv --output out --k 2", "did you mean '--input'"),
        ("select --input ten.csv --k 2", "--output is required"),
        ("select --input ten.csv --output nan.csv --k 2", "is a file, not a folder"),
        ("plan --input ten.csv --k 2 --shrads 2", "did you mean '--shards'"),
    ],
)
def test_a_command_is_complete(refused, line, cause):
    assert cause in refused(line, command="")


def test_a_fault_that_a_worker_finds_leaves_the_earlier_result(select, refused):
    earlier = select("ten.csv --k 2")
    before, matrix = earlier.files, np.ones((3000, 2))
    matrix[2500, 1] = np.inf
    np.save("late.npy", matrix)
    assert "late.npy, row 2500, column 'vector': a value is infinite" in refused("late.npy --k 2")
    assert earlier.files == before
