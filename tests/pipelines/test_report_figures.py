"""Every figure that the reports print or draw, against NumPy."""

import html
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from beam_greedi.pipelines.report.cards import Card, card_html
from beam_greedi.pipelines.report.label_columns import label_columns
from beam_greedi.pipelines.report.scale import Scale
from tests.label_rule import contradicted
from tests.pipelines.test_later_runs import unit, write
from tests.pipelines.test_report import MARKUP, decoded


def section(page, title):
    return re.search(rf"<section><h2>{re.escape(title)}</h2>(.*?)</section>", page, re.DOTALL)[1]


def plain(markup):
    return html.unescape(re.sub("<.*?>", "", markup))


def figures(text):
    return [float(each.replace(",", "")) for each in re.findall(r"\d[\d,]*\.?\d*(?:e-?\d+)?", plain(text))]


def table(markup):
    return [list(map(plain, re.findall("<td.*?>(.*?)</td>", row))) for row in markup.split("<tr>")[2:]]


def lines(markup):
    """Each line's badge, and the ids of its cards. Every card must show its own row's text."""
    found = []
    for line in re.findall("<li>(.*?)</li>", markup, re.DOTALL):
        cards = re.findall(r'<p>(.*?)</p><p class="facts"><span><b>(\d+)</b>', line)
        assert [plain(text) for text, _ in cards] == [f"this is row {name}" for _, name in cards]
        found.append((figures(re.search('"badge">(.*?)<', line)[1])[0], *(int(name) for _, name in cards)))
    return found


def drawn(chart, name):
    """A line's points in the units of the axes, as a reader takes them from the numbers along those."""
    texts = re.findall(r'<text x="([\d.]+)" y="([\d.]+)" text-anchor="(\w+)">([\d.,]+)<', chart)
    across = np.array([(x, *figures(text)) for x, _, anchor, text in texts if anchor == "middle"], float)
    up = np.array([(float(y) - 4, *figures(text)) for _, y, anchor, text in texts if anchor == "end"])
    points = " ".join(re.findall(rf'class="{name}[^"]*" points="(.*?)"', chart)).split()
    x, y = np.array([point.split(",") for point in dict.fromkeys(points)], float).T
    return np.polyval(np.polyfit(*across.T, 1), x), np.polyval(np.polyfit(*up.T, 1), y)


def first_come(costs, order, distance):
    """The rows that stay, and for each other row the nearest of those that stayed before it."""
    stay, matches = [], {}
    for row in order:
        if stay and costs[row, stay].min() < max(distance, 1e-12):
            matches[row] = stay[costs[row, stay].argmin()]
        else:
            stay.append(row)
    return stay, matches


def write_texts(path, rows, first=0, **columns):
    ids = range(first, first + len(rows))
    write(path, rows, "float64", id=ids, text=[f"this is row {name}" for name in ids], **columns)


@pytest.mark.slow
def test_the_report_of_dedup(greedi):
    random = np.random.default_rng(0)
    topics = np.repeat(np.arange(60), np.r_[[14, 12, 10, 8, 6, 5], np.full(54, 3)])
    rows = unit(60, 1)[topics] + random.uniform(0.02, 0.3, (len(topics), 1)) * unit(len(topics), 2)
    labels = np.where(random.random(len(rows)) < 0.1, "odd", np.char.add("kind ", (topics % 4).astype(str)))
    test = unit(60, 1)[-8:]
    write_texts("train.parquet", rows, kind_of_row=labels)
    write_texts("test.parquet", test, 1000)
    run = greedi(
        "dedup --input train.parquet --output out --id-column id --similarity 0.97 --avoid test.parquet"
        " --image-shape 4x8"
    )
    page, count = run.report, len(rows)

    costs, to_test = cdist(rows, rows, "cosine"), cdist(rows, test, "cosine")
    leaks = [row for row in np.argsort(to_test.min(1)).tolist() if to_test[row].min() < 0.03]
    free = [row for row in range(count) if row not in leaks]
    stay, matches = first_come(costs, free, 0.03)
    assert f"<h1>Kept {len(stay)} of {count} rows</h1>" in page
    sizes = [len(stay), len(matches), len(leaks)]
    shares = [figure for size in sizes for figure in (size, round(100 * size / count, 1))]
    assert figures(re.search('legend">(.*?)</p>', page)[1]) == shares
    assert list(map(int, re.findall(r'style="flex:(\d+)', page))) == sizes

    curve = {
        point["distance"]: len(first_come(costs, free, point["distance"])[1])
        for point in run.summary["copy_curve"]
    }
    assert [point["copies"] for point in run.summary["copy_curve"]] == list(curve.values())
    similarities, copies = drawn(section(page, "Other thresholds"), "curve")
    assert len(similarities) > 5
    assert 1 - similarities == pytest.approx(list(curve)[: len(copies)], abs=1e-3)
    assert copies == pytest.approx(list(curve.values())[: len(copies)], abs=0.2)
    listed = table(section(page, "The same in numbers"))
    assert ["0.97", str(len(matches)), f"{len(matches) / count:.1%}", "this run"] in listed
    for similarity, number, share, _ in listed:
        expected = len(first_come(costs, free, 1 - float(similarity))[1])
        assert (figures(number), share) == ([expected], f"{expected / count:.1%}")

    def check(title, pairs):
        expected = [(1 - costs[pair], *pair) for pair in pairs[:6]]
        assert np.array(lines(section(page, title))) == pytest.approx(np.array(expected), abs=5e-4)

    by_distance = sorted(((match, row) for row, match in matches.items()), key=costs.__getitem__)
    check("The least alike copies", by_distance[::-1])
    check(
        "The most alike rows that stay",
        sorted(((a, b) for a in stay for b in stay if a < b), key=costs.__getitem__),
    )
    disagreeing = [(match, row) for match, row in by_distance if labels[match] != labels[row]]
    check("Copies that disagree on kind_of_row", disagreeing)
    about = section(page, "Copies that disagree on kind_of_row").partition("</p>")[0]
    assert figures(about) == [len(matches), len(disagreeing), round(100 * len(disagreeing) / len(matches), 1)]

    groups, shown = Counter(matches.values()), section(page, "The largest groups")
    assert [size for size, *_ in lines(shown)] == [size for _, size in groups.most_common(6)]
    for size, leader, *members in lines(shown):
        assert groups[leader] == size and {matches[row] for row in members} == {leader}
    assert list(map(int, re.findall(r"and (\d+) more", shown))) == [
        n - 3 for _, n in groups.most_common(6) if n > 3
    ]
    for row, similarity in re.findall(r"<b>(\d+)</b> is dropped at ([\d.]+)", shown):
        assert float(similarity) == pytest.approx(1 - costs[int(row), matches[int(row)]], abs=5e-4)

    shown = section(page, "Too close to --avoid")
    expected = [
        (1 - to_test[row].min(), 1000 + to_test[row].argmin(), row) for row in leaks[:5] + leaks[:-6:-1]
    ]
    assert np.array(lines(shown)) == pytest.approx(np.array(expected), abs=5e-4)
    assert f"lists all {len(leaks)}." in shown

    pictures = re.findall(r'<img alt="Row (\d+)" src="(.*?)"', page)
    assert len(pictures) == page.count('class="card"')
    for name, url in pictures:
        row = rows[int(name)] if int(name) < 1000 else test[int(name) - 1000]
        assert np.corrcoef(decoded(url).ravel(), row)[0, 1] > 0.999


@pytest.mark.slow
def test_a_least_distance_alone_gets_the_sections_on_copies_and_no_curve_of_the_loss(select):
    rows = unit(1, 0) + 0.4 * unit(1100, 1)
    rows = np.r_[rows, rows + 0.02 * unit(1100, 2)]
    labels = np.r_[np.zeros(1100, int), np.arange(1100) % 4 == 0]
    write_texts("twins.parquet", rows, label=labels)
    run = select("twins.parquet --id-column id --metric cosine --min-distance 0.01 --assign true")
    assert not re.search("against k|half as many|Served worst|outliers|stand for", run.report)
    loss = cdist(rows, rows[run.picks["id"]], "cosine").min(1).mean()
    assert figures(re.search("The loss is (.*?):", run.report)[1]) == [pytest.approx(loss, 1e-4)]
    for distance, match, row in lines(section(run.report, "The least alike copies")):
        assert abs(match - row) == 1100 and match in run.picks["id"]
        assert distance == pytest.approx(cdist(rows[[match]], rows[[row]], "cosine")[0, 0], 5e-3)
    about = section(run.report, "Copies that disagree on label").partition("</p>")[0]
    sampled, total, differing, percent = figures(about)
    assert "random sample" in about and (sampled, total) == (1000, 1100)
    assert 275 - 100 <= differing <= 275 and percent == differing / 10


@pytest.mark.slow
def test_the_report_of_select(select):
    random = np.random.default_rng(0)
    classes = np.repeat(np.arange(20), np.arange(20) + 2)
    rows, prices = (
        random.normal(size=(len(classes), 5)) * [4, 3, 1, 1, 1],
        random.integers(1, 9, len(classes)),
    )
    write_texts("a.parquet", rows, sort=np.char.add("c", classes.astype(str)), price=prices)
    Path("kept.txt").write_text("\n".join(map(str, kept := list(range(0, 230, 16)))))
    run = select("a.parquet --id-column id --k 24 --quota sort=3 --budget price=150 --keep kept.txt")
    page, picks = run.report, run.picks["id"]
    costs = cdist(rows, rows[kept + picks], "sqeuclidean")
    losses = np.minimum.accumulate(costs, axis=1).mean(0)[len(kept) - 1 :]

    assert f"<h1>Picked 24 of {len(rows)} rows, beside {len(kept)} kept</h1>" in page
    assert figures(re.search("The loss is (.*?):", page)[1]) == [pytest.approx(losses[-1], 1e-5)]
    chart = section(page, "Loss against k")
    assert np.array(drawn(chart, "curve")) == pytest.approx(np.array([range(1, 25), losses[1:]]), abs=0.02)
    assert figures(chart.partition("</p>")[0]) == [pytest.approx(losses[12], 1e-5)]
    all_costs, others = cdist(rows, rows, "sqeuclidean"), np.setdiff1d(range(len(rows)), kept)
    for size, loss in zip(*drawn(chart, "chance"), strict=True):
        draws = [
            all_costs[:, [*kept, *random.choice(others, round(size), False)]].min(1).mean() for _ in range(50)
        ]
        assert loss == pytest.approx(np.mean(draws), 0.1)

    singular = np.linalg.svd(rows - rows.mean(0), compute_uv=False) ** 2
    about = section(page, "Where the picks lie").partition("</p>")[0]
    assert figures(about) == pytest.approx([len(rows), 100 * singular[:2].sum() / singular.sum()], abs=0.06)

    sizes, picked = np.bincount(classes), np.bincount(classes[picks], minlength=20)
    change = np.abs(picked / 24 - sizes / len(rows))
    lists = dict(re.findall("<h3>(.*?)</h3>(.*?)(?=<h3>|$)", section(page, "Shares by sort")))
    for title, merit in {"Changed most": change, "The largest": sizes, "The smallest": -sizes}.items():
        bars = re.findall(r"<div><span>c(\d+)</span>(.*?)</small>", lists[title])
        shown = [int(name) for name, _ in bars]
        assert merit[shown] == pytest.approx(np.sort(merit)[::-1][:6])
        shares = np.array([sizes / len(rows), picked / 24]).T[shown]
        for at, pair, (_, bar) in zip(shown, shares, bars, strict=True):
            assert figures(bar) == pytest.approx([*100 * pair, picked[at], sizes[at]], abs=0.051)
            widths = list(map(float, re.findall(r"width:([\d.]+)", bar)))
            assert widths == pytest.approx(100 * pair / shares.max(), abs=0.051)

    meters = re.findall(
        r"<span>(.*?)</span><span>(\d+) of (\d+)</span>.*?width:([\d.]+)",
        section(page, "Budgets and quotas used"),
    )
    assert len(meters) == 13
    for name, used, limit, width in meters:
        expected = (prices[picks].sum(), 150) if name == "price" else (picked[int(figures(name)[0])], 3)
        assert (int(used), int(limit)) == expected
        assert float(width) == pytest.approx(100 * expected[0] / expected[1], abs=0.051)

    listed = np.array([cells[:3] for cells in table(section(page, "The picks"))], float)
    assert listed == pytest.approx(np.c_[range(1, 25), picks, -np.diff(losses)][:20], abs=1e-3)

    worst = np.argsort(-costs.min(1))[:10]
    nearest = np.array(kept + picks)[costs[worst].argmin(1)]
    assert set(nearest) & set(kept) and set(nearest) & set(picks)
    for cells, row, pick in zip(table(section(page, "Served worst")), worst, nearest, strict=True):
        assert float(cells[0]) == pytest.approx(costs[row].min(), 1e-5)
        assert cells[1:] == [str(row), f"this is row {row}", str(pick), f"this is row {pick}"]


def meters(markup):
    """Each meter's figure, and its bar's length in percent."""
    return np.array(re.findall(r"<span>([\d.e-]+)</span><i><b.*?width:([\d.]+)", markup), float).T


@pytest.mark.slow
def test_the_report_of_a_training_subset_with_wrong_labels(select):
    random = np.random.default_rng(0)
    right = np.arange(300) // 100
    rows = random.normal(size=(300, 4)) + 8 * np.eye(4)[right]
    labels = (right + (np.arange(300) % 43 == 0)) % 3
    write_texts("a.parquet", rows, label=labels)
    run = select("a.parquet --id-column id --objective distribution --k 12 --check-labels label")

    wrong = contradicted(cdist(rows, rows), labels)
    assert wrong and f"Dropped {len(wrong)} of the rows ({len(wrong) / 300:.1%})" in run.report
    expected = [
        [str(row), f"this is row {row}", str(labels[row]), str(votes.most_common(1)[0][0])]
        for row, (_, votes) in wrong.items()
    ]
    assert sorted(table(section(run.report, "Labels that look wrong"))) == sorted(expected)

    passed = np.delete(np.arange(300), list(wrong))
    kernel = np.exp(-cdist(rows, rows, "sqeuclidean") / rows[passed].var(axis=0).sum())

    def squared_discrepancy(picks):
        signed = np.bincount(picks, minlength=300) / len(picks) - np.isin(range(300), passed) / len(passed)
        return signed @ kernel @ signed

    chance = np.mean([squared_discrepancy(random.choice(passed, 12, False)) for _ in range(300)])
    shown, lengths = meters(section(run.report, "Discrepancy"))
    assert shown == pytest.approx(np.sqrt([squared_discrepancy(run.picks["id"]), chance]), rel=0.1)
    assert lengths == pytest.approx(100 * shown / shown.max(), abs=0.5)


@pytest.mark.slow
def test_the_report_of_rows_like_a_target(select):
    rows, target = unit(300, 0), unit(6, 1)
    write_texts("a.parquet", rows)
    write_texts("target.parquet", target, 1000)
    run = select(
        "a.parquet --id-column id --objective similar --target target.parquet --metric cosine --k 20"
    )
    costs = cdist(rows, target, "cosine").min(axis=1)
    expected = np.array([costs[run.picks["id"]].mean(), costs.mean()])
    shown, lengths = meters(section(run.report, "Cost to the target"))
    assert shown == pytest.approx(expected, rel=5e-3)
    assert lengths == pytest.approx(100 * expected / expected.max(), abs=0.1)


def test_the_value_of_fewer_sets(select):
    sets = np.random.default_rng(0).integers(100, size=(40, 6))
    np.savetxt("a.sets", sets, "%d")
    run = select("a.sets --k 8")
    for count, value, share in table(section(run.report, "With fewer picks")):
        covered = len(np.unique(sets[run.picks["id"][: int(count)]]))
        assert (int(value), share) == (covered, f"{covered / len(np.unique(sets[run.picks['id']])):.1%}")


def test_a_card_marks_what_differs_and_escapes_everything():
    def card(text, label):
        return Card(MARKUP, text, facts=(("<i>", label), ("size", label)), compared=["<i>"])

    shared = "many words " * 100
    markup = card_html(card(f"{shared}top up <b> card", "<a>"), MARKUP, card(f"{shared}top up my card", "b"))
    assert re.findall("<mark>(.*?)</mark>", markup) == ["&lt;b&gt;", "&lt;a&gt;"]
    assert set(re.findall(r"<(\w+)", markup)) == {"div", "p", "span", "b", "mark"}
    assert plain(markup).startswith("…") and len(plain(markup)) < 300


def test_a_badge_shows_on_which_side_of_the_threshold_it_lies():
    assert Scale(0.05, True).badges([0.04998, 0.03]) == ["0.95002", "0.97000"]
    assert Scale(0.05, True).badges([0.05, 0.03]) == ["0.950", "0.970"]
    assert Scale(200, False).badges([200.4, 1500]) == ["200.4", "1500"]


def test_labels_are_found_by_their_name_or_by_how_copies_share_them():
    pairs = np.arange(60) // 2
    columns = {"url": list(map(str, range(60))), "breed": pairs % 5, "split": ["a"] * 60}
    places = np.arange(1, 60, 2), np.arange(0, 60, 2)
    columns["coin"] = np.random.default_rng(0).integers(2, size=60)
    assert label_columns(pa.table(columns), *places, ()) == ["breed"]
    assert label_columns(pa.table(columns), *places, ["breed"]) == []
    assert label_columns(pa.table(columns | {"gold_label": np.arange(60) % 2}), *places, ()) == ["gold_label"]
