"""From the options and the head of the input to the problem that a run solves."""

import importlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import cloudpickle
import pyarrow as pa

import beam_greedi as core
from beam_greedi.constraints.base import Constraint, Intersection, as_constraint
from beam_greedi.distributed.settings import Settings
from beam_greedi.errors import InputError, calling, unknown
from beam_greedi.objectives.base import Objective, as_objective
from beam_greedi.pipelines.arguments import flag
from beam_greedi.pipelines.options import OBJECTIVES, Options
from beam_greedi.pipelines.side_files import ItemWeights
from beam_greedi.problem import Problem
from beam_greedi.rows import Rows, is_list
from beam_greedi.solvers import as_solver
from beam_greedi.transforms.formats import Dataset, describe

_VECTORS = ("exemplar", "information-gain", "dpp", "feature-based")
_APPLIES_TO = {
    "features": (*_VECTORS, "coverage"),
    "normalize": _VECTORS,
    "metric": ("exemplar",),
    "phantom": ("exemplar",),
    "bandwidth": ("information-gain", "dpp"),
    "noise": ("information-gain",),
    "concave": ("feature-based",),
    "item_weights": ("coverage",),
}


@dataclass(frozen=True)
class Target:
    dataset: Dataset
    columns: dict[str, str]  # its own name for each of the input's features


@dataclass(frozen=True)
class Task:
    options: Options
    dataset: Dataset
    head: Rows
    problem: Problem
    settings: Settings
    target: Target | None


def prepare(options: Options) -> Task:
    """Checks all that can be checked without running."""
    if options.input is None:
        raise InputError("--input is required")
    if not (options.k or options.budget or options.quota or options.constraint):
        raise InputError("say how much to pick with --k, --budget, --quota or --constraint")
    limits: list[Constraint] = [core.Cardinality(options.k)] if options.k else []
    quotas = _pairs(options.quota, "quota", int)
    text = (
        [name.partition(":")[0] for name in quotas]
        + [*quotas]
        + ([options.id_column] if options.id_column else [])
    )
    graph = {"directed": options.directed, "weight_column": options.weight_column}
    dataset = describe(options.input, options.format, text_columns=text, **graph)  # type: ignore[arg-type]
    if dataset.kind != "graph" and (options.directed or options.weight_column):
        raise InputError(f"--directed and --weight-column apply to graphs, and the input is {dataset.format}")

    limits += [
        core.Knapsack(dataset.resolve(name), sum)
        for name, sum in _pairs(options.budget, "budget", float).items()
    ]
    limits += _quotas(quotas, dataset)
    limits += as_constraint(_named(options.constraint, Constraint)).parts if options.constraint else ()
    constraint = limits[0] if len(limits) == 1 else Intersection(tuple(limits))
    id_column = dataset.resolve(options.id_column) if options.id_column else None
    id_column = "node" if dataset.kind == "graph" else id_column

    head = dataset.head()
    taken = {
        *(name for part in limits for name in part.columns or ()),
        *dataset.index_columns,
        id_column or "",
    }
    objective = _objective(options, dataset, taken).resolve(head, taken)
    solver = _named(options.solver, core.Solver) if ":" in options.solver else options.solver
    problem = Problem(objective, constraint, as_solver(solver), options.seed)
    chosen = {option.name: getattr(options, option.name) for option in fields(Settings)}
    settings = Settings(**chosen | {"id_column": id_column})
    settings.check(problem, options.target is not None)
    return Task(options, dataset, head, problem, settings, _target(options, objective))


def _objective(options: Options, dataset: Dataset, taken: set[str]) -> Objective:
    features = [dataset.resolve(name) for name in options.features.split(",")] if options.features else None
    if features and len(set(features)) < len(features):
        raise InputError("--features names a column twice")
    lists = [
        field.type
        for field in dataset.schema
        if is_list(field.type) and field.name in (features or [field.name])
    ]
    sets = len(lists) == 1 and lists[0].value_type in (pa.string(), pa.large_string())
    sets = sets and (bool(features) or not any(pa.types.is_floating(kind) for kind in dataset.schema.types))
    name = options.objective or ("cut" if dataset.kind == "graph" else "coverage" if sets else "exemplar")
    if name not in OBJECTIVES and ":" not in name:
        raise unknown("objective", name, OBJECTIVES)
    for option, objectives in _APPLIES_TO.items():
        if getattr(options, option) != getattr(Options, option) and name not in objectives:
            raise InputError(f"{flag(option)} does not apply to the objective {name}")

    vectors: dict[str, Any] = {"features": features, "normalize": options.normalize}
    objective: Objective
    match name:
        case "exemplar":
            metric = _named(options.metric) if ":" in options.metric else options.metric
            objective = core.ExemplarClustering(**vectors, metric=metric, phantom=options.phantom)
        case "information-gain":
            objective = core.InformationGain(**vectors, bandwidth=options.bandwidth, noise=options.noise)
        case "dpp":
            objective = core.DPP(**vectors, bandwidth=options.bandwidth)
        case "feature-based":
            objective = core.FeatureBased(**vectors, concave=options.concave)
        case "coverage":
            if features and len(features) > 1:
                raise InputError("coverage takes one column of items as --features")
            items = features[0] if features else "neighbors" if dataset.kind == "graph" else None
            objective = core.Coverage(
                items, ItemWeights(options.item_weights) if options.item_weights else None
            )
        case "cut":
            if "neighbors" not in dataset.schema.names:
                raise InputError(
                    f"cut needs a graph, and the input was read as {dataset.format}: try --format edges"
                )
            objective = core.Cut(weights="weights" if "weights" in dataset.schema.names else None)
        case _:
            objective = as_objective(_named(name, Objective))
    return objective + _score(options.score_column, dataset) if options.score_column else objective


def _score(text: str, dataset: Dataset) -> Objective:
    name, colon, weight = text.rpartition(":")
    if not colon or text in dataset.schema.names:
        return core.Score(dataset.resolve(text))
    try:
        factor = float(weight)
    except ValueError:
        raise InputError(f"--score-column takes name or name:weight, not {text!r}") from None
    return factor * core.Score(dataset.resolve(name))


def _pairs(text: str | None, option: str, number: type) -> dict[str, Any]:
    pairs = {}
    for pair in text.split(",") if text else ():
        name, _, amount = pair.rpartition("=")
        if name.strip() in pairs:
            raise InputError(f"--{option} names {name!r} twice")
        try:
            pairs[name.strip()] = number(amount if name else "")
        except ValueError:
            kind = "whole number" if number is int else "number"
            raise InputError(
                f"--{option} takes pairs of a column and a {kind}, such as a=10,b=3, not {pair!r}"
            ) from None
    return pairs


def _quotas(pairs: Mapping[str, int], dataset: Dataset) -> Iterator[Constraint]:
    caps: dict[str, dict[str | None, int]] = {}
    for text, cap in pairs.items():
        name, colon, value = (text, "", "") if text in dataset.schema.names else text.partition(":")
        caps.setdefault(dataset.resolve(name), {})[value if colon else None] = cap
    for name, by_value in caps.items():
        others = by_value.pop(None, None)
        yield core.Quota(name, by_value, others) if by_value else core.Quota(name, others or 0)


def _target(options: Options, objective: Objective) -> Target | None:
    if options.target is None:
        return None
    target, names = describe(options.target), objective.for_target().columns or ()
    vectors = [field.name for field in target.schema if is_list(field.type)]
    # One column of vectors may go by another name, as it must in a .npy file.
    if len(names) == len(vectors) == 1 and names[0] not in target.schema.names:
        return Target(target, {names[0]: vectors[0]})
    try:
        return Target(target, {name: target.resolve(name) for name in names})
    except InputError as error:
        raise InputError(f"the target lacks a feature of the input: {error}") from None


def _named(text: str, base: type | None = None) -> Any:
    """What `module:name` names; an instance, if that is a subclass of `base`."""
    path, colon, name = text.rpartition(":")
    if not colon:
        raise InputError(f"expected module:name, not {text!r}")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with calling(f"importing {text}"):
        module = importlib.import_module(path)
        found = getattr(module, name)
        found = found() if base and isinstance(found, type) and issubclass(found, base) else found
    installed = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
    if not (getattr(module, "__file__", None) or installed[0]).startswith(installed):
        cloudpickle.register_pickle_by_value(module)  # workers do not have the user's loose files
    return found
