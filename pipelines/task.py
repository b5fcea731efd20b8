"""From the options and the head of the input to all that a run is told."""

from dataclasses import dataclass, replace

from beam_greedi.errors import InputError
from beam_greedi.io import storage
from beam_greedi.io.formats import Dataset, describe
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.pipelines.options import Options
from beam_greedi.pipelines.problems import state_problem, text_columns
from beam_greedi.pipelines.report.images import ImageShape
from beam_greedi.plans.settings import Settings
from beam_greedi.problem import Problem
from beam_greedi.rows import Rows, is_list

HEAD_ROWS = 1000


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
    dataset = describe(
        options.input,
        options.format,
        text_columns=text_columns(options),
        directed=options.directed,
        weight_column=options.weight_column,
    )
    if dataset.kind != "graph" and (options.directed or options.weight_column):
        raise InputError(f"--directed and --weight-column apply to graphs, and the input is {dataset.format}")
    problem, settings = state_problem(options, dataset)
    head = dataset.head(HEAD_ROWS)
    taken = {name for part in problem.constraint.parts for name in part.columns or ()}
    objective = problem.objective.resolve(head, {*taken, *dataset.index_columns, settings.id_column or ""})
    problem = replace(problem, objective=objective)
    settings.check(problem, options.target is not None)
    if options.image_shape:
        if (part := vector_part(objective)) is None:
            raise InputError(f"--image-shape does not apply to the objective {objective.name}")
        ImageShape.parse(options.image_shape, part.width)
    if options.keep:
        storage.match(options.keep)
    return Task(options, dataset, head, problem, settings, _target(options, objective))


def vector_part(objective: Objective) -> VectorObjective | None:
    return next((part for part in objective.parts if isinstance(part, VectorObjective)), None)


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
