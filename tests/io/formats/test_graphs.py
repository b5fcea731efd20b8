"""Set files, edge lists and Matrix Market files."""

import io
import math
import random
from collections import defaultdict

import pytest
import scipy.io
import scipy.sparse

from beam_greedi.errors import InputError


def adjacency(read):
    nodes = [row for row in read.rows if row["node"] is not None]
    assert len({row["node"] for row in nodes}) == len(nodes)
    assert all(row["neighbors"] == sorted(set(row["neighbors"])) for row in nodes)
    return {row["node"]: dict(zip(row["neighbors"], row["weights"], strict=True)) for row in nodes}


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";", "  ", "\u00a0"])
def test_sets(load, tiny_pieces, separator):
    rng = random.Random(separator)
    sets = [rng.choices(["007", "7", "é", "#tag", "x-y"], k=rng.randint(1, 6)) for _ in range(50)]
    text = "# baskets\n" + "".join(
        separator.join(items) + rng.choice(["\n", separator + "\r\n\n"]) for items in sets
    )
    read = load({"a.txt": text}, "sets")
    assert read.columns == read.originals() == {"items": sets}


def test_items_with_spaces_quotes_and_brackets(load):
    text = 'whole milk,tea\n"salt, coarse",tea,,\n[1, 2]\n'
    assert load({"a.sets": text}).columns["items"] == [
        ["whole milk", "tea"],
        ["salt, coarse", "tea"],
        ["1", "2"],
    ]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_edges_agree_with_a_dict_in_any_order(load, tiny_pieces, directed, weighted, seed):
    rng = random.Random(seed)
    names = [*map(str, range(12)), "007", "é"]
    edges = [(*rng.choices(names, k=2), rng.random()) for _ in range(150)] + [("0", "sink", 1), ("o", "o", 1)]
    weights = {node: defaultdict(list) for a, b, _ in edges for node in (a, b)}
    for a, b, weight in edges + ([] if directed else [(b, a, weight) for a, b, weight in edges]):
        if a != b:
            weights[a][b].append(weight)
    graphs = []
    for cut in 0, 70:
        rng.shuffle(edges)
        lines = [f"{a}\t{b}\t{weight}\n" for a, b, weight in edges]
        files = {"a.edges": "".join(lines[:cut]), "b.edges": "".join(lines[cut:])}
        graphs.append(adjacency(load(files, directed=directed, weight_column="3" if weighted else None)))
    assert graphs[0] == graphs[1]
    assert graphs[0] == {
        a: pytest.approx({b: math.fsum(all) if weighted else 1 for b, all in out.items()})
        for a, out in weights.items()
    }


@pytest.mark.parametrize(
    ("text", "weight"),
    [
        ("Weight,Target,Source\n0.5,2,1\n2,3,2\n", "weight"),
        ("My network\nfirst second cost\n1 2 0.5\n2 3 2\n", " COST"),
        ("# FromNodeId\tToNodeId\tw\n1\t2\t0.5\n2 3 2\n", "w"),
        ('"from";"to";"w"\n"1";"2";0,5\n"2";"3";2\n', "w"),
        ("% konect\n1 2 0,5 99\n2 3 2 99\n", "3"),
    ],
)
def test_edge_list_layouts(load, text, weight):
    read = load({"a.txt": text}, directed=True, weight_column=weight)
    assert (adjacency(read), read.faults) == ({"1": {"2": 0.5}, "2": {"3": 2}, "3": {}}, [])


def test_nodes_named_like_headings_are_nodes(load):
    assert set(adjacency(load({"a.edges": "u v\nfrom to\nv to\n"}))) == {"u", "v", "from", "to"}


def test_further_columns_are_ignored_with_a_notice(load):
    read = load({"a.csv": "source,target,time\nNew York,Rome,5\n"})
    assert adjacency(read) == {"New York": {"Rome": 1}, "Rome": {"New York": 1}}
    assert "ignored ('time')" in read.notices


def test_malformed_edges_are_null_rows_with_a_fault(load):
    read = load({"a.edges": "1 2 1\n3\n1 3 -1\n1 4 inf\n1 5 x\n1 6\n2 1 1\n"}, weight_column="3")
    assert adjacency(read) == {"1": {"2": 2}, "2": {"1": 2}}
    assert [(place, reason) for place, _, reason in read.faults] == [
        ("a.edges, line 2", "an edge needs two nodes, not '3'"),
        ("a.edges, line 3", "the weight '-1' is negative"),
        ("a.edges, line 4", "the weight 'inf' is not a finite number"),
        ("a.edges, line 5", "the weight 'x' is not a finite number"),
        ("a.edges, line 6", "the weight is missing"),
    ]
    assert read.dataset.head()["node"].to_pylist() == ["1", "2"]
    assert adjacency(load({"a.edges": "1\n2\n"})) == {}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("field", ["real", "pattern"])
def test_matrix_market_agrees_with_scipy(load, tiny_pieces, symmetry, field):
    matrix, buffer = scipy.sparse.random(40, 40, 0.03, random_state=0), io.BytesIO()
    scipy.io.mmwrite(
        buffer, matrix + matrix.T if symmetry == "symmetric" else matrix, field=field, symmetry=symmetry
    )
    dense = scipy.io.mmread(io.BytesIO(buffer.getvalue())).toarray()
    assert adjacency(load({"a.mtx": buffer.getvalue()}, directed=True)) == {
        str(a + 1): {str(b + 1): weight for b, weight in enumerate(row) if weight and a != b}
        for a, row in enumerate(dense)
    }


BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_a_matrix_entry_outside_the_matrix(load):
    read = load({"a.mtx": BANNER + "2 2 2\n1 2 1\n1 3 1\n"})
    assert read.faults == [("a.mtx, line 4", "", "'3' is not a node from 1 to 2")]


@pytest.mark.parametrize(
    ("name", "text", "weight", "message"),
    [
        ("a.mtx", BANNER + "3 3 2\n1 2 1\n", None, "truncated or corrupt: it has 1 entries, not 2"),
        ("a.mtx", BANNER + "3 4 1\n1 2 1\n", None, "square"),
        ("a.mtx", BANNER.replace("real", "complex") + "2 2 1\n1 2 1 1\n", None, "real coordinate matrix"),
        ("a.mtx", BANNER, None, "its size is missing"),
        ("a.edges", "1 2 3\n", "w", "as a position"),
        ("a.edges", "1 2\n", "3", "cannot be the weight"),
        ("a.edges", "source target weight\n1 2 3\n", "wieght", "did you mean 'weight'"),
    ],
)
def test_refusals(load, name, text, weight, message):
    with pytest.raises(InputError, match=message):
        load({name: text}, weight_column=weight)


def test_a_node_that_is_spelt_as_an_integer_and_as_a_float_gets_a_notice(load):
    mixed = load({"a.csv": "source,target\n1,2.0\n2,3.0\n"}, "edges")
    assert mixed.columns["node"] == ["1", "2", "2.0", "3.0"]
    assert "2 and 2.0 are read as two nodes" in mixed.notices
    assert not load({"a.csv": "source,target\n1.0,2.0\n2.0,3.0\n"}, "edges").notices
