"""Shares, minimums and weights through the whole pipeline, and what the report shows of the rows."""

import html
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist, pdist

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
X, COUNTS = RANDOM.normal(size=(900, 3)), RANDOM.integers(0, 30, 900)
LABELS = RANDOM.permutation(["common"] * 880 + ["rare"] * 15 + ["tiny"] * 5)


@pytest.fixture(autouse=True)
def rows(tmp_path):
    texts = [f"this is row <{row}>" for row in range(900)]
    pq.write_table(
        pa.table({"x": X.tolist(), "label": LABELS, "n": COUNTS, "text": texts}), tmp_path / "a.parquet"
    )


@pytest.mark.parametrize("plan", ["tree", "nearby --exact false"])
def test_the_weights_of_picks_and_kept_rows_add_up_by_class(select, plan, small_workers):
    Path("keep.txt").write_text("3\n4\n")
    run = select(
        f"a.parquet --k 30 --per label:equal --row-weights n --keep keep.txt --assign true --shards 3 --plan {plan}"
    )
    assert Counter(run.picks["label"]) == {"common": 13, "rare": 12, "tiny": 5}
    assigned = pq.read_table(run.folder / "assignments").sort_by("id")
    exemplars, kept = assigned["exemplar"].to_numpy(), pq.read_table(run.folder / "kept.parquet").to_pydict()
    assert (LABELS[exemplars] == LABELS).all()
    weights = dict(zip(run.picks["id"] + kept["id"], run.picks["weight"] + kept["weight"], strict=True))
    assert weights == {pick: COUNTS[exemplars == pick].sum() for pick in weights}
    assert sum(weights.values()) == COUNTS.sum()
    assert run.summary["loss"] == pytest.approx(
        np.average(((X - X[exemplars]) ** 2).sum(axis=1), weights=COUNTS)
    )
    assert run.summary["classes"][1] == {"column": "label", "value": "rare", "rows": 15, "picks": 12}
    assert "97.8% → 43.3%" in run.report


def test_minimums_over_many_shards(select, refused):
    run = select("a.parquet --k 20 --at-least label=4,label:rare=9 --shards 6")
    assert Counter(run.picks["label"]) == {"common": 7, "rare": 9, "tiny": 4}
    assert "for 'tiny' in 'label' cannot be met: it has only 5 rows" in refused(
        "a.parquet --k 20 --at-least label=6"
    )
    assert "does not apply" in refused("a.parquet --k 5 --objective dpp --row-weights n")


def test_sets_by_their_jaccard_distance(select):
    Path("a.sets").write_text("a b c\na b c d\na b\nx y\nx y z\nx\n")
    run = select("a.sets --k 2 --metric tanimoto")
    assert sorted(run.picks["id"]) == [0, 3]
    assert run.summary["loss"] == pytest.approx((1 / 4 + 1 / 3 + 1 / 3 + 1 / 2) / 6)


def test_the_report_shows_chance_the_worst_rows_and_what_picks_stand_for(select):
    run = select("a.parquet --k 40 --shards 3")
    page, costs = html.unescape(run.report), cdist(X, X[run.picks["id"]], "sqeuclidean")
    worst = re.findall(r"row <(\d+)>", page[page.index("Served worst") :])
    farthest = np.argsort(-costs.min(axis=1))[:10]
    assert list(map(int, worst[::2])) == farthest.tolist()
    assert list(map(int, worst[1::2])) == [run.picks["id"][rank] for rank in costs[farthest].argmin(axis=1)]
    groups = re.findall(r"<li><b>this is row <(\d+)></b><ul>(.*?)</ul>", page)
    assert [int(pick) for pick, _ in groups] == run.picks["id"][:8]
    for rank, (_, members) in enumerate(groups):
        assert [costs[int(row)].argmin() for row in re.findall(r"row <(\d+)>", members)] == [rank] * 3

    zero = float(re.search(r'class="grid" d="M\d+ ([\d.]+)', page)[1])
    ours, chance = (
        zero - float(re.search(rf'class="{name}" points="[^"]*,([\d.]+)"', page)[1])
        for name in ("curve", "chance")
    )
    random = np.mean(
        [cdist(X, RANDOM.permutation(X)[:40], "sqeuclidean").min(axis=1).mean() for _ in range(20)]
    )
    assert chance / ours == pytest.approx(random / run.summary["loss"], 0.1)


def test_near_copies_are_dropped_and_assigned_to_what_replaced_them(select, refused, small_workers, resize):
    resize(all_pairs_work=0)
    resize(near_copy_pivots=8, near_copy_neighbours=2, radius_pivots=8, radius_neighbours=2)
    np.save("test.npy", X[:5])
    run = select("a.parquet --min-distance 0.5 --metric euclidean --avoid test.npy --assign true --shards 3")
    picks, assigned = run.picks["id"], pq.read_table(run.folder / "assignments").sort_by("id").drop_null()
    assert cdist(X[picks], X[:5]).min() >= 0.5
    assert (pdist(X[picks]) < 0.5).sum() <= 0.01 * len(picks)  # the graph misses a few close pairs
    gaps = np.linalg.norm(X[assigned["id"].to_numpy()] - X[assigned["exemplar"].to_numpy()], axis=1)
    assert gaps == pytest.approx(assigned["distance"].to_numpy(), abs=1e-4)
    assert gaps == pytest.approx(cdist(X, X[picks]).min(axis=1)) and run.summary["loss"] == pytest.approx(
        gaps.mean()
    )
    assert (cdist(X[gaps >= 0.5], X[:5]).min(axis=1) < 0.5).all()
    assert run.summary["close_pairs_found_estimate"] >= 0.99 and "of the close pairs" in run.out
    assert sum(run.picks["weight"]) == len(assigned)
    assert "needs --min-distance" in refused("a.parquet --k 3 --avoid test.npy")


def test_a_radius_beside_a_first_come_pass(select):
    run = select("a.parquet --radius 1 --assign true --shards 2")
    assert cdist(X, X[run.picks["id"]]).min(axis=1).max() <= 1
    assert run.summary["size"] < run.summary["first_come_size"]
    assert f"would take {run.summary['first_come_size']} picks" in run.out


def test_set_cover_over_shards(select):
    sets = [np.random.default_rng(row).integers(150, size=6).tolist() for row in range(200)]
    pq.write_table(pa.table({"items": sets}), "sets.parquet")
    picks = select("sets.parquet --objective coverage --until 100% --shards 3").picks["items"]
    assert set().union(*picks) == set().union(*sets) != set().union(*picks[:-1]) and len(picks) < 50


@pytest.mark.parametrize("options", ["--id-column text --plan nearby --exact false --until 90%", ""])
def test_an_earlier_output_is_kept_beside_new_data(select, options, small_workers):
    table = pq.read_table("a.parquet")
    pq.write_table(table[:400], "old.parquet")
    pq.write_table(table[300:], "new.parquet")
    old = select("old.parquet --k 20 --plan paper" + " --id-column text" * bool(options), "old")
    run = select(f"new.parquet --k 10 --keep old --assign true {options}")
    held = np.array(old.picks["x"] + run.picks["x"])
    assert run.summary["loss"] == pytest.approx(cdist(held, X[300:], "sqeuclidean").min(axis=0).mean(), 0.01)
    assert sum(run.picks["weight"] + pq.read_table(run.folder / "kept.parquet")["weight"].to_pylist()) == 600
    gone = sum(row not in X[300:].tolist() for row in old.picks["x"])
    assert (run.summary["rows_kept_outside"], len(run.summary["warnings"])) == (
        (gone, 0) if options else (20, 1)
    )


def test_the_worst_row_over_shards(select):
    run = select("a.parquet --k 25 --objective k-center --shards 3 --assign true")
    worst = np.minimum.accumulate(cdist(X[run.picks["id"]], X, "sqeuclidean")).max(axis=1)
    assert run.summary["loss"] == pytest.approx(worst[-1]) and re.search(
        "the highest .*distance from a row", run.out
    )
    assert (
        run.picks["gain"][1:] == pytest.approx(-np.diff(worst), abs=1e-4) and sum(run.picks["weight"]) == 900
    )


def test_a_score_less_redundancy(select):
    options = "--objective graph-cut --coverage 0 --redundancy 2 --neighbours 5 --score-column n --shards 2"
    run, cosines = select(f"a.parquet --k 20% {options}"), 1 - cdist(X, X, "cosine") - np.eye(900)
    picks, near = run.picks["id"], cosines >= np.sort(cosines, axis=1)[:, [-5]]
    overlap = (cosines * (near | near.T))[np.ix_(picks, picks)].sum()
    assert len(picks) == 180 and run.summary["value"] == pytest.approx(COUNTS[picks].sum() - 2 * overlap)
