"""Small random problems, each with its definition written naively, as the truth for other tests."""

import itertools
import math
from collections import Counter

import numpy as np

from beam_greedi import (
    DPP,
    Cardinality,
    Coverage,
    Cut,
    ExemplarClustering,
    FeatureBased,
    Hereditary,
    InformationGain,
    Knapsack,
    Matroid,
    PSystem,
    Quota,
    Score,
    SetFunction,
)
from beam_greedi.data.rows import as_rows


def make_rows(count, seed):
    """Dicts with a column for every objective and constraint."""
    random = np.random.default_rng(seed)
    rows = []
    for number in range(count):
        ends = [int(end) for end in random.permutation(count)[:3] if end != number]
        rows.append(
            {
                "id": number,
                "x": random.normal(size=3).tolist(),
                "counts": (random.random(4) * (random.random(4) < 0.6)).tolist(),
                "place": [random.uniform(-90, 90), random.uniform(-180, 180)],
                "items": random.integers(0, 2 * count, random.integers(0, 6)).tolist(),
                "neighbors": ends,
                "weights": random.integers(1, 5, len(ends)).astype(float).tolist(),
                "quality": random.random(),
                "price": float(random.integers(0, 7)),
                "mass": random.random(),
                "color": "rgb"[random.integers(3)],
                "size": int(random.integers(3)),
            }
        )
    return rows


def _haversine(a, b):
    (north, east), (north2, east2) = np.radians(a), np.radians(b)
    half = (
        math.sin((north - north2) / 2) ** 2
        + math.cos(north) * math.cos(north2) * math.sin((east - east2) / 2) ** 2
    )
    return 2 * 6371.0088 * math.asin(math.sqrt(half))


def one_way(exemplar, row):
    return float(np.maximum(row - exemplar, 0).sum() + 0.1 * np.abs(row - exemplar).sum())


def one_way_batched(exemplars, rows):
    gaps = rows[None, :, :] - exemplars[:, None, :]
    return np.maximum(gaps, 0).sum(axis=2) + 0.1 * np.abs(gaps).sum(axis=2)


COSTS = {
    "sqeuclidean": lambda e, v: float(((e - v) ** 2).sum()),
    "euclidean": lambda e, v: math.dist(e, v),
    "manhattan": lambda e, v: float(np.abs(e - v).sum()),
    "cosine": lambda e, v: 1 - e @ v / (np.linalg.norm(e) * np.linalg.norm(v)) if e.any() else 1.0,
    "haversine": _haversine,
    one_way: one_way,
    one_way_batched: one_way,
}


def exemplar(metric, phantom, name="x"):
    def value(picks, rows, fitted):
        cost, total = COSTS[metric], 0.0
        for point in (np.array(row[name]) for row in rows):
            base = cost(0 * point, point) if phantom == "origin" else fitted.parameters()["phantom_cost"]
            total += base - min([base, *(cost(np.array(pick[name]), point) for pick in picks)])
        return total / len(rows)

    return ExemplarClustering(name, metric=metric, phantom=phantom), value


def _kernel(picks, bandwidth):
    points = [pick["x"] for pick in picks]
    return np.array([[math.exp(-(math.dist(a, b) ** 2) / bandwidth**2) for b in points] for a in points])


def _information(picks, *_):
    return 0.5 * np.linalg.slogdet(np.eye(len(picks)) + _kernel(picks, 1.5) / 0.7**2)[1] if picks else 0.0


def covered(picks, *_):
    return len({item for pick in picks for item in pick["items"]})


def cut_weight(picks, *_):
    inside = {pick["id"] for pick in picks}
    return sum(
        w
        for pick in picks
        for end, w in zip(pick["neighbors"], pick["weights"], strict=True)
        if end not in inside
    )


def _concave(function):
    return lambda picks, *_: sum(function(sum(pick["counts"][j] for pick in picks)) for j in range(4))


def _mixture(picks, rows, fitted):
    return 2 * exemplar("sqeuclidean", "origin")[1](picks, rows, fitted) + 0.5 * sum(
        pick["quality"] for pick in picks
    )


# Each objective beside its value(picks, all rows, the objective as fitted).
OBJECTIVES = {
    "exemplar": exemplar("sqeuclidean", "origin"),
    "exemplar-far": exemplar("euclidean", "far"),
    "information-gain": (InformationGain("x", bandwidth=1.5, noise=0.7), _information),
    "dpp": (
        DPP("x", bandwidth=1.5),
        lambda picks, *_: np.linalg.slogdet(_kernel(picks, 1.5))[1] if picks else 0.0,
    ),
    "coverage": (Coverage("items"), covered),
    "weighted-coverage": (
        Coverage("items", {item: item % 4 / 2 for item in range(10)}),
        lambda picks, *_: sum(
            i % 4 / 2 if i < 10 else 1 for i in {i for pick in picks for i in pick["items"]}
        ),
    ),
    "cut": (Cut("id", "neighbors", "weights"), cut_weight),
    "feature-based": (FeatureBased("counts"), _concave(math.sqrt)),
    "sum": (2 * ExemplarClustering("x", phantom="origin") + Score("quality") * 0.5, _mixture),
    "function": (SetFunction(covered, monotone=True), covered),
    "signed-function": (SetFunction(cut_weight), cut_weight),
}
VARIANTS = {
    **{
        f"{getattr(metric, '__name__', metric)}-{phantom}": exemplar(metric, phantom)
        for metric in COSTS
        for phantom in ("far", "origin")
        if metric != "haversine"
    },
    "haversine": exemplar("haversine", "far", "place"),
    "log": (FeatureBased("counts", concave="log"), _concave(math.log1p)),
}


def _at_most(name, cap):
    return lambda picks: max(Counter(pick[name] for pick in picks).values(), default=0) <= cap


def _within(name, budget):
    return lambda picks: sum(pick[name] for pick in picks) <= budget + 1e-12


def spread_out(picks):
    return all(abs(a["id"] - b["id"]) > 1 for a, b in itertools.combinations(picks, 2))


def _all(*tests):
    return lambda picks: all(test(picks) for test in tests)


def _three(picks):
    return len(picks) <= 3


_MATCHING = _all(_at_most("color", 1), _at_most("size", 1))

# Each constraint beside its feasible(picks).
CONSTRAINTS = {
    "cardinality": (Cardinality(3), _three),
    "quota": (Quota("color", 1), _at_most("color", 1)),
    "caps": (
        Quota("color", {"r": 0, "g": 2}, others=1),
        lambda picks: all(
            sum(p["color"] == c for p in picks) <= cap for c, cap in zip("rgb", (0, 2, 1), strict=True)
        ),
    ),
    "matroid": (Matroid(_at_most("size", 1)), _at_most("size", 1)),
    "two-matroids": (Quota("color", 1) & Quota("size", 1), _MATCHING),
    "p-system": (PSystem(_MATCHING, 2), _MATCHING),
    "knapsack": (Knapsack("price", 5), _within("price", 5)),
    "knapsacks": (
        Knapsack("price", 8) & Knapsack("mass", 1.2),
        _all(_within("price", 8), _within("mass", 1.2)),
    ),
    "mixed": (
        Cardinality(3) & Quota("color", 2) & Knapsack("price", 7),
        _all(_three, _at_most("color", 2), _within("price", 7)),
    ),
    "black-box": (Hereditary(spread_out), spread_out),
    "everything": (
        Knapsack("price", 9) & Quota("color", 2) & spread_out,
        _all(_within("price", 9), _at_most("color", 2), spread_out),
    ),
}


def fitted(objective, rows):
    block = as_rows(rows)
    resolved = objective.resolve(block)
    return resolved.fit(resolved.survey(block))


def feasible_sets(rows, feasible):
    sets = [[]]
    for row in rows:
        sets += [[*picks, row] for picks in sets if feasible([*picks, row])]
    return sets


def plain_greedy(rows, value, feasible=lambda picks: True, stop_at_zero=False):
    """The numbers of the picked rows. Ties go to the earlier row."""
    chosen = []
    while True:
        picks = [rows[number] for number in chosen]
        options = [n for n in range(len(rows)) if n not in chosen and feasible([*picks, rows[n]])]
        best = max(options, key=lambda number: round(value([*picks, rows[number]]), 9), default=None)
        if best is None or (stop_at_zero and value([*picks, rows[best]]) <= value(picks)):
            return chosen
        chosen.append(best)
