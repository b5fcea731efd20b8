"""Each option has the effect that its help promises."""

from collections import Counter
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_greedi.pipelines.arguments import flag, parse
from beam_greedi.pipelines.options import Options


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def kernel(picked, bandwidth):
    return np.exp(-cdist(picked, picked, "sqeuclidean") / bandwidth**2)


def test_every_option_is_tested_and_documented():
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("*.py"))
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    for option in fields(Options):
        assert f"{flag(option.name)} " in tests and f"`{flag(option.name)}" in manual


def test_spellings_and_zeros():
    words = ["select", "--id_column=a", "--seed", "0", "--noise=0", "--refine", "False", "--runner=X"]
    assert parse(words) == ("select", Options(id_column="a", seed=0, noise=0, refine=False), ["--runner=X"])


@pytest.mark.parametrize(
    ("options", "metric", "prepare"),
    [
        ("--metric manhattan --normalize standard", "cityblock", lambda x: (x - x.mean(0)) / x.std(0)),
        ("--metric euclidean --normalize center-unit", "euclidean", lambda x: unit(x - x.mean(1)[:, None])),
        ("--metric cosine", "cosine", lambda x: x),
    ],
)
def test_metrics_and_normalizations(select, products, options, metric, prepare):
    run, vectors = select(f"products.parquet --k 5% --plan paper {options}"), prepare(products["embedding"])
    assert len(run.picks["id"]) == 6
    assert run.summary["loss"] == pytest.approx(
        cdist(vectors, vectors[run.picks["id"]], metric).min(1).mean(), 1e-4
    )


@pytest.mark.parametrize(
    ("options", "value"),
    [
        (
            "--objective information-gain --bandwidth 2 --noise 0.5",
            lambda x: np.linalg.slogdet(np.eye(len(x)) + kernel(x, 2) / 0.25)[1] / 2,
        ),
        ("--objective feature-based --concave log", lambda x: np.log1p(x.sum(0)).sum()),
    ],
)
def test_objectives(select, products, options, value):
    run = select(f"products.parquet --k 4 {options}")
    assert run.summary["value"] == pytest.approx(value(products["embedding"][run.picks["id"]]), 1e-4)
    assert run.summary["upper_bound"] >= run.summary["value"] and "Certified" in run.out


def test_features_and_format(select):
    Path("points.edges").write_text("a,b,c\n0,0,5\n1,90,5\n2,0,5\n")
    run = select("points.edges --format csv --k 1 --features A,c")
    assert (run.picks["id"], run.summary["loss"]) == ([1], pytest.approx(2 / 3))


def test_budget_and_quotas(select, products):
    run = select("products.parquet --budget price=30 --quota category=2,category:toys=0")
    picks = run.picks
    assert 0 < sum(picks["price"]) <= 30
    assert Counter(picks["category"]) <= Counter(books=2, garden=2)
    assert run.summary["usage"][0]["used"] == pytest.approx(sum(picks["price"]))
    assert f"{sum(picks['price']):g} of 30" in run.report


def test_a_heavy_score_picks_the_best_rows(select, products):
    run = select("products.parquet --k 3 --score-column quality:1e6")
    assert set(run.picks["id"]) == set(np.argsort(-products["quality"])[:3])


def test_a_target_draws_the_picks_to_itself(select, products):
    np.save("wanted.npy", products["embedding"][[31, 31]] + 1e-3)
    assert select("products.parquet --k 1 --target wanted.npy").picks["id"] == [31]


def test_directed_and_weighted_edges(select):
    Path("g.edges").write_text("a b 1\na c 1\na d 1\ne b 5\nf b 4\n")
    runs = ["", "--weight-column 3", "--weight-column 3 --directed true"]
    found = [select(f"g.edges --k 1 --plan paper {options}").summary["value"] for options in runs]
    assert found == [3, 10, 5]


@pytest.mark.slow
def test_how_to_run(select, products):
    line = "products.parquet --k 8 --plan paper --shards 10"
    plain = select(line).summary
    assert (plain["plan"], plain["shards"], plain["rounds"]) == ("paper", 10, 2)
    assert select(f"{line} --seed 0").summary["value"] == plain["value"]
    for option in "--seed 1", "--alpha 0.25", "--evaluation global", "--solver stochastic-greedy":
        assert select(f"{line} {option}").summary["value"] != plain["value"], option


def test_refining_and_certifying(select, products):
    rough = select("products.parquet --k 4 --refine false").summary
    run = select("products.parquet --k 4 --certify true")
    assert run.summary["loss_lower_bound"] <= run.summary["loss"] < rough["loss"]
    assert "3 passes over all 14,400 pairs" in run.err and run.summary["certificate"] in run.out


def test_functions_of_a_module(select, products):
    Path("own_parts.py").write_text(
        "from scipy.spatial.distance import cdist\n"
        "def quality(rows): return sum(row['quality'] for row in rows)\n"
        "def no_toys(rows): return all(row['category'] != 'toys' for row in rows)\n"
        "def chebyshev(exemplars, rows): return cdist(exemplars, rows, 'chebyshev')\n"
    )
    line = "products.parquet --k 3 --objective own_parts:quality --constraint own_parts:no_toys"
    allowed = products["quality"] * (products["category"] != "toys")
    assert select(f"{line} --runner=FnApiRunner").picks["id"] == np.argsort(-allowed)[:3].tolist()

    run, vectors = select("products.parquet --k 1 --metric own_parts:chebyshev"), products["embedding"]
    assert run.picks["id"] == [cdist(vectors, vectors, "chebyshev").mean(0).argmin()]
