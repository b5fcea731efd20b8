"""Kept rows that are not in the input. They come from where they were stored, and have negative positions."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.data.keys import in_key_order, places
from beam_greedi.data.rows import POSITION, Ints, Mask, Rows, as_rows, take
from beam_greedi.errors import InputError
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.checking import keyed
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.problem import Problem

_COMPARED = 1000  # rows


class StoredIds(list[Any]):
    """Ids, with a function that gives their rows in the same order, as a selection has them."""

    def __init__(self, ids: Iterable[Any], rows: Callable[[], Rows]) -> None:
        super().__init__(ids)
        self.rows = rows

    @classmethod
    def of(cls, rows: Rows) -> "StoredIds":
        """Gives negative ids to rows that have none, so that they match no row of the input."""
        return cls(range(-len(rows), 0), partial(as_rows, rows))


def kept_rows(
    read: Callable[[], Rows],
    found: Mask,
    kept: Rows | None,
    problem: Problem,
    census: Census,
    id_column: str | None,
) -> Rows | None:
    """The input's rows that are `kept`, and those that `read` gives which were not `found` there.

    Row numbers name the same rows only if the vectors there are the same.
    """
    assert census.objective is not None
    problem = replace(problem, objective=census.objective)
    if id_column is None and found.all() and kept is not None and _same(read, kept, problem, census):
        return kept
    stored = read()
    if id_column is None:
        found, kept = np.zeros(len(stored), bool), None
    elif id_column != "id" and "id" in stored.schema.names:
        stored = stored.drop_columns([name for name in stored.schema.names if name == id_column])
        stored = stored.append_column(id_column, stored["id"])
    numbers = np.flatnonzero(~found)
    outside = as_outside(take(stored, numbers), -1 - numbers, problem, census, id_column)
    return in_key_order([outside] if kept is None else [kept, outside])


def as_outside(
    rows: Rows, positions: Ints, problem: Problem, census: Census, id_column: str | None = None
) -> Rows:
    """Checks these rows, and gives them the columns and types of the input's blocks."""
    try:
        if faults := problem.objective.faults(rows) + problem.constraint.faults(rows):
            raise InputError(faults[0].message(f"row {faults[0].row}"))
        block = keyed(rows, positions, problem, id_column)[0]
        assert census.schema is not None
        own = {
            field.name: block[field.name].cast(field.type)
            for field in census.schema
            if field.name in block.schema.names
        }
    except (InputError, pa.ArrowException) as error:
        raise InputError(
            f"some kept rows are not in the input, and their stored columns do not fit it: {error}"
        ) from error
    return pa.table(own | {POSITION: positions})


def _same(read: Callable[[], Rows], kept: Rows, problem: Problem, census: Census) -> bool:
    """Whether the stored rows have the vectors of the input's rows of the same numbers, or that cannot be told."""
    terms = [term for term in problem.objective.parts if isinstance(term, VectorObjective)]
    with suppress(InputError, pa.ArrowException):
        for term in terms[:1]:
            stored = read()[:_COMPARED]
            theirs = as_outside(stored, stored["id"].cast(pa.int64()).to_numpy(), problem, census)
            one, other = (term.matrix(rows) * 1.0 for rows in (theirs, take(kept, places(theirs, kept))))
            return bool(abs(one - other).max() <= 1e-3 * abs(other).max())
    return True
