"""The random rows again, through `greedi dedup` with random options, against all pairs in float64."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.differential import drawing, running, truth
from tests.differential.test_seeds import chosen_seeds

SHARED = ("metric", "normalize", "keep", "shards")
QUICK = (0, 1)
BORDER = 2e-3  # the share of the threshold within which rounding decides


def draw(seed):
    """A case of exemplars gives the rows and the space."""
    cases = (drawing.draw(1000 * seed + attempt) for attempt in range(1000))
    case = next(each for each in cases if each.objective == "exemplar" and each.shape != "travel times")
    options = {"objective": "exemplar", "metric": "sqeuclidean"}
    options |= {name: case.get(name) for name in SHARED if case.has(name)}
    case = dataclasses.replace(case, interface="command", options=options)
    random = np.random.default_rng(seed)
    options["min_distance"] = drawing.min_distance(case, random) * (random.random() < 0.9)
    if random.random() < 0.4:
        options["avoid"] = drawing.avoid(case, random)
    if case.has("avoid", "keep") and random.random() < 0.2:
        options["copies"] = "keep"
    elif not case.bare:
        if random.random() < 0.5:
            options["prefer"] = str(random.choice(["quality", "repeats", "mass:lowest", "price:lowest"]))
        if random.random() < 0.35:
            options["within"] = str(random.choice(["label", "brand"]))
    if random.random() < 0.25 and not case.has("copies"):
        options["index"] = "index"
    return case


def run(case):
    running.write_inputs(case, np.arange(case.count))
    words = [word for word in running.command_line(case)[1:] if word != "--objective=exemplar"]
    running.call(["dedup", *words])
    tables = (pq.read_table(f"out/{name}.parquet").to_pydict() for name in ("selection", "dropped"))
    return *tables, json.loads(Path("out/summary.json").read_text())


def preference(case):
    """Each row's place in the order in which copies are preferred."""
    order = np.argsort(running.ids_in(case)[: case.count])
    if case.has("prefer"):
        name, _, lowest = case.get("prefer").partition(":")
        order = order[np.argsort(case.columns[name][order] * (1 if lowest else -1), kind="stable")]
    return np.argsort(order)


@pytest.mark.parametrize("seed", chosen_seeds(8, QUICK))
def test_every_row_stays_or_has_a_true_reason_to_go(seed, tmp_path, monkeypatch, request, resize):
    monkeypatch.chdir(tmp_path)
    case = draw(seed)
    if seed % 2:  # as at a large size
        request.getfixturevalue("small_workers")
        resize(all_pairs_work=1e6, near_copy_pivots=16, near_copy_neighbours=4)
    if seed % 4 == 1:  # and in many parts
        resize(region_rows=100, partition_edges=3200, part_picks=64)
    selection, dropped, summary = run(case)
    if case.has("index"):
        assert run(case)[:2] == (selection, dropped)

    number_of = {name: number for number, name in enumerate(running.ids_in(case))}
    stay, gone = (np.array([number_of[name] for name in table["id"]], int) for table in (selection, dropped))
    kept, avoided = truth.kept(case), case.get("avoid", [])
    assert sorted([*stay, *gone, *(row for row in kept if row < case.count)]) == list(range(case.count)), case
    assert summary["dropped_by_reason"]["avoided"] == dropped["reason"].count("avoided")
    assert summary["dropped_by_reason"]["copy"] == dropped["reason"].count("copy")

    everyone = np.arange(len(case.matrix))
    costs = truth.costs(case, everyone, everyone)
    groups = case.columns[case.get("within")] if case.has("within") else 0 * everyone
    rounding = 1e-6 * np.median(costs)
    distance = case.get("min_distance")
    kinds = np.unique(case.matrix, axis=0, return_inverse=True)[1].ravel()
    is_close = (costs < distance * (1 - BORDER)) | (kinds[:, None] == kinds)
    are_copies = is_close & (groups[:, None] == groups) & (everyone[:, None] != everyone)
    assert not is_close[np.ix_(stay, avoided)].any() and not are_copies[np.ix_(stay, kept)].any(), case
    if not case.has("copies"):
        missed = are_copies[np.ix_(stay, stay)].sum()
        allowed = 0 if summary["all_pairs_compared"] else 0.01 * are_copies.sum() + 2
        assert missed <= allowed, case

    places = preference(case)
    assert (np.diff(places[stay]) > 0).all(), case
    for row, reason, match, cost in zip(
        gone, *map(dropped.get, ("reason", "match", "distance")), strict=True
    ):
        if reason == "avoided":
            other = avoided[match] if case.bare else number_of[match]
            assert other in avoided, case
        else:
            other = number_of[match]
            outranks = other in stay and (places[other] < places[row] or not summary["order_exact"])
            assert groups[other] == groups[row] and (other in kept or outranks), case
        assert cost == pytest.approx(costs[other, row], 1e-2, rounding), case
        assert cost <= distance, case
