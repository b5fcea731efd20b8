"""The random cases again, with labels that follow the rows and a check of those.

The dropped rows are held to the manual's rule. The result is held to every other promise, as a run on the rest.
"""

import dataclasses
import re

import numpy as np
import pytest

from tests import label_rule
from tests.differential import checks, drawing, running, truth
from tests.differential.known_faults import KNOWN_FAULTS
from tests.differential.running import NO_ROW
from tests.differential.test_seeds import chosen_seeds

WITHOUT_TIES = ("blobs", "heavy tails", "far rows", "places")
QUICK = (0, 2, 4)


def draw(seed):
    """The labels keep their numbers of rows, and lie in rings around the first row. A tenth are then mixed up."""
    case = drawing.draw(seed)
    case = dataclasses.replace(case, bare=False, options=case.options | {"check_labels": "label"})
    if has_neighbours(case):
        labels, random = case.columns["label"], np.random.default_rng(seed)
        labels[np.argsort(truth.costs(case, [0], np.arange(len(labels)))[0])] = np.sort(labels)
        mixed = np.flatnonzero(random.random(len(labels)) < 0.1)
        labels[mixed] = labels[random.permutation(mixed)]
    return case


def has_neighbours(case):
    return case.objective not in ("coverage", "cut") and case.shape != "travel times"


def check_dropped(case, dropped):
    rows, labels = np.arange(case.count), case.columns["label"]
    costs = truth.costs(case, rows, rows)
    assert not {*dropped["id"]} & {*truth.kept(case)}, "a kept row is dropped"
    assert (labels[dropped["id"]] != dropped["suggested_label"]).all()
    if "match" in dropped:
        assert labels[dropped["id"]].tolist() == dropped["label"]
        assert labels[dropped["match"]].tolist() == dropped["suggested_label"]
    if case.get("normalize") == "standard" and case.has("target"):
        return  # the check scales by the input alone
    if "match" in dropped:
        assert dropped["distance"] == pytest.approx(costs[dropped["match"], dropped["id"]], 1e-2, 1e-4)
    if case.shape in WITHOUT_TIES:
        expected = label_rule.contradicted(costs, labels[rows]).keys() - truth.kept(case)
        # Two neighbours that are nearly as far can change places, which tips a row at the bar.
        quantized = case.matrix.shape[1] >= 48 and not case.get("exact")
        assert len(expected ^ {*dropped["id"]}) <= (
            1 + len(expected) // 10 if quantized else len(expected) // 25
        )


def on_the_rest(case, result):
    """The case and the result with the dropped rows moved out of the input, and shares turned into numbers."""
    passed = np.setdiff1d(np.arange(case.count), result.dropped["id"])
    order = np.r_[passed, np.setdiff1d(np.arange(len(case.matrix)), passed)]
    number = np.append(np.argsort(order), NO_ROW)
    options = {name: value for name, value in case.options.items() if name != "check_labels"}
    options |= {
        name: number[options[name]].tolist() for name in ("keep", "target", "avoid") if case.has(name)
    }
    if case.has("k"):
        options["k"] = truth.largest_size(case)
    if case.has("budget"):
        options["budget"] = {name: amount_of(case, name, given) for name, given in options["budget"].items()}
    columns = {name: values[order] for name, values in case.columns.items()}
    rest = dataclasses.replace(
        case, count=len(passed), matrix=case.matrix[order], columns=columns, options=options
    )

    result = dataclasses.replace(result, picks=number[result.picks].tolist())
    if result.summary:
        assert result.summary["rows_dropped"] == case.count - len(passed)
        result.summary["rows_read"] -= result.summary["rows_dropped"]
    if result.exemplars is not None and case.interface == "selector":
        assert (result.exemplars[result.dropped["id"]] == NO_ROW).all()
        result.exemplars = result.exemplars[passed]
    if result.exemplars is not None:
        result.exemplars = number[result.exemplars]
    if result.weights is not None:
        result.weights = {number[row]: weight for row, weight in result.weights.items()}
    return rest, result


def amount_of(case, column, budget):
    return (
        float(budget[:-1]) / 100 * case.columns[column][: case.count].sum()
        if isinstance(budget, str)
        else budget
    )


@pytest.mark.parametrize("seed", chosen_seeds(12, QUICK))
def test_a_random_case_with_a_label_check_is_a_run_on_the_rows_that_pass(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = draw(seed)
    if conflicts := drawing.conflict_in(case) + ["label check"] * (not has_neighbours(case)):
        with pytest.raises(running.Refusal, match="|".join(map(re.escape, conflicts))):
            running.run(case)
        return
    try:
        result = running.run(case)
    except running.Refusal as refusal:
        # The check, or other limits, may leave a class fewer rows than its minimum.
        assert case.has("at_least") and re.search("minimum|at least", str(refusal)), f"{case}: {refusal}"
        return
    check_dropped(case, result.dropped)
    assert not {*result.picks} & {*result.dropped["id"]}, "a dropped row is picked"

    trial = checks.Trial(*on_the_rest(case, result))
    excused = {name for fault in KNOWN_FAULTS if fault.applies(trial.case) for name in fault.checks}
    for name, check in checks.CHECKS.items():
        if name not in excused and check is not checks.same_picks_after_a_shuffle:
            check(trial)
