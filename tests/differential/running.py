"""Runs a case through the command, `maximize` or the selector, as a user would, and reads the result."""

import contextlib
import io
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse

import beam_greedi as greedi
from beam_greedi.pipelines import SubsetSelector
from beam_greedi.pipelines.cli import main
from tests.differential import rules

NO_ROW = -1


class Refusal(Exception):
    """An `InputError`, or the exit status 2."""


@dataclass
class Result:
    """Rows are named by their numbers in the case. What an interface does not give is None or empty."""

    picks: list
    gains: np.ndarray
    value: float
    loss: float | None
    exact: bool
    stop_reason: str
    summary: dict = field(default_factory=dict)
    selection: dict | None = None  # the columns of selection.parquet
    exemplars: np.ndarray | None = None  # for each served row, its pick or NO_ROW,
    distances: np.ndarray | None = None  # and its cost
    weights: dict | None = None  # of each pick and kept row
    fitted: greedi.Objective | None = None
    # The label check's columns of dropped.parquet, of which the selector gives two
    dropped: dict | None = None
    barred: dict | None = None  # without a label check, the reason and the distance of each dropped row


def run(case, order=None):
    """Files go to the current folder. With an `order`, the command gets the rows in that order."""
    if case.interface == "command":
        return _run_command(case, np.arange(case.count) if order is None else order)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return _run_maximize(case) if case.interface == "maximize" else _run_selector(case)
    except greedi.InputError as error:
        raise Refusal(str(error)) from error


# The rows, in the forms that users have


def _rows(case, numbers):
    matrix = case.matrix[numbers]
    if case.bare:
        return scipy.sparse.csr_array(matrix) if case.shape == "sparse" else matrix
    columns = {name: values[numbers] for name, values in case.columns.items()}
    if case.shape == "graph":
        columns["node"] = columns["id"]
        columns["neighbors"] = [case.columns["id"][row > 0].tolist() for row in matrix]
        columns["weights"] = [row[row > 0].tolist() for row in matrix]
    elif case.shape == "sets":
        columns["v"] = [[f"item{item}" for item in np.flatnonzero(row)] for row in matrix]
    elif case.shape == "sparse":
        columns["v"] = [_spark_vector(row) for row in matrix]
    else:
        columns["v"] = pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])
    return pa.table(columns)


def _spark_vector(row):
    return {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}


def _item_weights(case):
    return {f"item{item}": float(weight) for item, weight in case.get("item_weights").items()}


def _keeps_other_rows(case):
    return case.has("keep") and case.get("keep")[0] >= case.count


# The command


def command_line(case):
    """An option that is not named here is passed as it was drawn."""
    options = {"input": _file_name(case, "input"), "output": "out"} | _column_options(case)
    if _has_metadata(case):
        options |= {"input": "vectors", "metadata": "names.parquet", "features": "vector"}
    for name, value in case.options.items():
        match name:
            case "target" | "avoid":
                value = _file_name(case, name)
            case "keep":
                value = "earlier" if _keeps_other_rows(case) else "keep.txt"
            case "item_weights":
                value = "item-weights.csv"
            case "budget":
                value = ",".join(f"{column}={most}" for column, most in value.items())
            case "quota":
                value = ",".join(_amounts(column, caps) for column, caps in value.items())
            case "at_least":
                value = _amounts("label", value)
            case "per" if isinstance(value, dict):
                value = _amounts("label", value)
            case "per":
                value = "label:equal" if value == "equal" else "label"
            case "score_column":
                value = f"quality:{value}"
            case "constraint":
                value = f"{rules.__name__}:{value}"
        options[name] = value
    return ["select", *_words(options)]


def _has_metadata(case):
    """Every third table of dense vectors is stored as twelve matrices, with its other columns beside them."""
    is_dense = not case.bare and case.shape not in ("graph", "sets", "sparse")
    return is_dense and case.seed % 3 == 0 and not _keeps_other_rows(case)


def _column_options(case):
    if case.bare:
        return {}
    return {"id_column": "id"} if case.shape == "graph" else {"id_column": "id", "features": "v"}


def _words(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def _amounts(column, by_value):
    names = [column if value is None else f"{column}:{value}" for value in by_value]
    return ",".join(f"{name}={amount}" for name, amount in zip(names, by_value.values(), strict=True))


def _file_name(case, stem):
    if not case.bare:
        return f"{stem}.parquet"
    return f"{stem}.npz" if case.shape == "sparse" else f"{stem}.npy"


def _write(case, stem, numbers):
    path, rows = _file_name(case, stem), _rows(case, numbers)
    if not case.bare:
        pq.write_table(rows, path)
    elif case.shape == "sparse":
        scipy.sparse.save_npz(path, rows)
    else:
        np.save(path, rows)


def ids_in(case):
    return list(range(len(case.matrix))) if case.bare else case.columns["id"].tolist()


def write_inputs(case, order):
    _write(case, "input", order)
    if _has_metadata(case):
        Path("vectors").mkdir(exist_ok=True)
        for number, part in enumerate(np.array_split(case.matrix[order], 12)):
            np.save(f"vectors/{number}.npy", part)
        pq.write_table(_rows(case, order).drop_columns("v"), "names.parquet")
    for name in "target", "avoid":
        if case.has(name):
            _write(case, name, case.get(name))
    if case.has("item_weights"):
        lines = [f"{item},{weight}\n" for item, weight in _item_weights(case).items()]
        Path("item-weights.csv").write_text("".join(["item,weight\n", *lines]))
    if _keeps_other_rows(case):
        # Rows from outside the input come from an earlier output, so a first run picks all of them.
        _write(case, "earlier", case.get("keep"))
        options = {"input": "earlier.parquet", "output": "earlier", "k": "100%"} | _column_options(case)
        call(["select", *_words(options), f"--metric={case.get('metric', 'sqeuclidean')}"])
    elif case.has("keep"):
        ids = ids_in(case)
        Path("keep.txt").write_text("".join(f"{ids[row]}\n" for row in case.get("keep")))


def call(words):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main(words)
    message = printed.getvalue().splitlines()[-1]
    if status == 2:
        raise Refusal(message.removeprefix("greedi: "))
    if status:
        raise RuntimeError(message)


def _run_command(case, order):
    write_inputs(case, order)
    call(command_line(case))
    summary = json.loads(Path("out/summary.json").read_text())
    selection = pq.read_table("out/selection.parquet").to_pydict()
    number_of = {id: number for number, id in enumerate(ids_in(case))} | {None: NO_ROW}
    picks = [number_of[id] for id in selection["id"]]
    figures = {name: summary[name] for name in ("value", "loss", "exact", "stop_reason")}
    result = Result(picks, np.array(selection["gain"]), **figures, summary=summary, selection=selection)
    if case.has("check_labels"):
        result.dropped = _wrong_labels(pq.read_table("out/dropped.parquet"))
        for name in "id", "match":
            result.dropped[name] = [number_of[id] for id in result.dropped[name]]
    else:
        listed = pq.read_table("out/dropped.parquet") if "dropped_by_reason" in summary else None
        result.barred = {number_of[id]: entry for id, entry in _barred(listed).items()}
    if case.has("assign"):
        assigned = pq.read_table("out/assignments").to_pydict()
        # A target's rows are numbered from 0, whatever columns it has.
        in_order = np.argsort(
            assigned["id"] if case.has("target") else [number_of[id] for id in assigned["id"]]
        )
        result.exemplars = np.array([number_of[id] for id in assigned["exemplar"]])[in_order]
        result.distances = np.array(assigned["distance"], float)[in_order]
        result.weights = dict(zip(picks, selection["weight"], strict=True))
    if case.has("assign") and case.has("keep"):
        kept = pq.read_table("out/kept.parquet").to_pylist()
        result.weights |= {number_of[row["id"]]: row["weight"] for row in kept}
    return result


# Python


def _given(case, *names):
    return {name: case.get(name) for name in names if case.has(name)}


def _objective(case):
    features = None if case.bare else "v"
    keywords = ("normalize", "metric", "phantom", "row_weights", "bandwidth", "noise", "concave")
    on_vectors = {
        "exemplar": greedi.ExemplarClustering,
        "distribution": greedi.Distribution,
        "similar": greedi.Similar,
        "k-center": greedi.KCenter,
        "graph-cut": greedi.GraphCut,
        "information-gain": greedi.InformationGain,
        "dpp": greedi.DPP,
        "feature-based": greedi.FeatureBased,
    }
    if case.objective == "cut":
        objective = greedi.Cut(weights="weights")
    elif case.objective == "coverage":
        objective = greedi.Coverage(features, _item_weights(case) if case.has("item_weights") else None)
    else:
        objective = on_vectors[case.objective](
            features, **_given(case, *keywords, "redundancy", "neighbours")
        )
    if case.get("score_column") == "auto":
        objective += greedi.Score("quality", weight="auto")
    elif case.has("score_column"):
        objective += case.get("score_column") * greedi.Score("quality")
    return objective


def _constraint(case, names):
    """The intersection of those of the named limits that the case has, or None."""
    parts = []
    for name, value in _given(case, *sorted(names)).items():
        match name:
            case "k":
                parts.append(greedi.Cardinality(value))
            case "budget":
                parts += [greedi.Knapsack(column, most) for column, most in value.items()]
            case "quota":
                parts += [_by_class(greedi.Quota, column, caps) for column, caps in value.items()]
            case "at_least":
                parts.append(_by_class(greedi.AtLeast, "label", value))
            case "per":
                parts.append(greedi.Per("label", value))
            case "min_distance":
                parts.append(greedi.MinDistance(value, _side_rows(case, "avoid")))
            case "radius":
                parts.append(greedi.Radius(value))
            case "until":
                parts.append(greedi.Until(value))
            case "constraint":
                rule = getattr(rules, value)
                parts.append(rule() if isinstance(rule, type) else greedi.Hereditary(rule))
            case _:
                raise NotImplementedError(f"say how Python states the limit {name}")
    whole = parts[0] if parts else None
    for part in parts[1:]:
        whole &= part
    return whole


def _by_class(kind, column, by_value):
    named = {value: amount for value, amount in by_value.items() if value is not None}
    return kind(column, named, others=by_value.get(None)) if named else kind(column, by_value[None])


def _side_rows(case, name):
    return _rows(case, case.get(name)) if case.has(name) else None


def _keep_and_target(case):
    keep = _side_rows(case, "keep") if _keeps_other_rows(case) else case.get("keep", ())
    return {"keep": keep, "target": _side_rows(case, "target")}


def _run_maximize(case):
    found = greedi.maximize(
        _rows(case, np.arange(case.count)),
        _objective(case),
        _constraint(case, case.limits),
        **_keep_and_target(case),
        **_given(case, "solver", "refine", "seed", "plan", "exact", "check_labels", "index"),
    )
    figures = found.gains, found.value, found.loss, found.exact, found.stop_reason
    result = Result(found.ranking.tolist(), *figures, fitted=found.objective)
    if case.has("check_labels"):
        result.dropped = _wrong_labels(found.dropped)
    else:
        result.barred = _barred(found.dropped)
    return result


def _wrong_labels(table):
    return table.filter(table["reason"].to_numpy() == "label").to_pydict()


def _barred(table):
    return {row["id"]: (row["reason"], row["distance"]) for row in table.to_pylist()} if table else {}


def _run_selector(case):
    own_limits = {"per", "min_distance", "radius", "until"}
    selector = SubsetSelector(
        case.get("k"),
        _objective(case),
        constraint=_constraint(case, case.limits - own_limits - {"k"}),
        beam_args=["--runner=FnApiRunner"] if case.has("engine") else (),
        check_labels=case.has("check_labels"),
        **_given(case, *own_limits, "solver", "refine", "seed", "engine", "exact", "index"),
    )
    rows = np.arange(case.count)
    labels = case.columns["label"][rows]
    selector.fit(_rows(case, rows), labels, avoid=_side_rows(case, "avoid"), **_keep_and_target(case))
    picks = selector.ranking_.tolist()
    figures = selector.gains_, selector.value_, selector.loss_, selector.exact_, selector.stop_reason_
    dropped = {"id": selector.dropped_.tolist(), "suggested_label": selector.suggested_labels_.tolist()}
    result = Result(picks, *figures, fitted=selector.objective_, dropped=dropped)
    if case.objective == "exemplar" and not case.has("target"):
        result.exemplars = np.array([*picks, *case.get("keep", []), NO_ROW])[selector.labels_]
    return result
