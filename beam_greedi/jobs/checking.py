"""Reading a source into blocks of usable rows, each row with its random key."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.base import Intersection
from beam_greedi.data import nested
from beam_greedi.data.keys import ids_of, keys_of
from beam_greedi.data.rows import (
    ID,
    KEY,
    POSITION,
    Ints,
    Rows,
    as_array,
    as_dicts,
    column,
    missing,
    own_names,
    take,
)
from beam_greedi.errors import Fault, InputError
from beam_greedi.io.sources import Source
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.settings import Settings
from beam_greedi.problem import Problem

SKIPPED = pa.schema(
    [("row", pa.int64()), ("where", pa.string()), ("column", pa.string()), ("reason", pa.string())]
)


class Checked(NamedTuple):
    rows: Rows | None  # the usable ones, with only the columns that the solver reads
    skipped: Rows | None
    census: Census


def checked(source: Source, problem: Problem, settings: Settings, target: bool) -> Iterator[Checked]:
    """A `target` is only represented, so it needs no ids."""
    objective, constraint, id_column = problem.objective, problem.constraint, settings.id_column
    if source.size and id_column is None and source.first is None and not target:
        raise InputError("these rows come in no fixed order, so they need an id_column")
    taken = [*(constraint.columns or ()), *([id_column] if id_column else [])]
    wanted = None
    if objective.columns is not None and constraint.columns is not None:
        wanted = list(dict.fromkeys([*objective.columns, *(() if target else taken)]))
    for part in source.parts(wanted) if source.size else ():
        yield _checked(part, wanted, taken, problem, settings, target)


def _checked(
    source: Source,
    wanted: list[str] | None,
    taken: list[str],
    problem: Problem,
    settings: Settings,
    target: bool,
) -> Checked:
    objective, constraint = problem.objective, problem.constraint
    id_column = None if target else settings.id_column
    rows, faults = source.read(wanted)
    if len(rows) != source.size:
        raise InputError(f"{source.where(0)}: {source.size} rows were expected, but {len(rows)} were read")

    if len({fault.row for fault in faults}) < len(rows):
        objective = objective.resolve(rows, taken)
        faults += [
            *(missing(rows, id_column) if id_column else []),
            *objective.faults(rows),
            *constraint.faults(rows),
        ]
    bad = sorted({fault.row: fault for fault in reversed(faults)}.values())
    positions = np.arange(len(rows)) + (source.first or 0)
    skipped = None
    if bad:
        places = [
            _place(source, rows, fault, id_column)
            for fault in (bad if settings.bad_rows == "skip" else bad[:1])
        ]
        if settings.bad_rows == "fail":
            raise InputError(f"{bad[0].message(places[0])} (--bad-rows skip leaves such rows out)")
        numbers, columns, reasons = zip(*bad, strict=True)
        numbered = [None] * len(bad) if source.first is None else positions[list(numbers)]
        skipped = pa.table([numbered, places, list(columns), list(reasons)], schema=SKIPPED)
        sound = np.setdiff1d(np.arange(len(rows)), numbers)
        rows, positions = take(rows, sound), positions[sound]
    if not len(rows):
        return Checked(None, skipped, Census(skipped=len(bad)))

    ordered = None if source.first is None else positions
    hashes = None if id_column else source.content_hashes()
    names = None if hashes is None else as_array(hashes[positions - (source.first or 0)])
    rows, census = keyed(rows, ordered, replace(problem, objective=objective), id_column, target, names)
    if settings.index is not None and not target:
        census = census.for_index(rows)
    return Checked(rows, skipped, replace(census, skipped=len(bad)))


def keyed(
    rows: Rows,
    positions: Ints | None,
    problem: Problem,
    id_column: str | None = None,
    target: bool = False,
    names: pa.Array | None = None,
) -> tuple[Rows, Census]:
    """Usable rows as the solver reads them, and their census. `positions` is None for rows in no fixed order.

    The keys are hashed from `names` if those are given, and otherwise from the ids.
    """
    objective, constraint = problem.objective, problem.constraint
    rows = nested.with_fields(rows, (name for part in constraint.parts for name in part.columns or ()))
    carried = own_names(rows.schema) if constraint.columns is None else constraint.columns
    block = {**objective.project(rows), **{name: rows[name] for name in carried}}
    if id_column:
        block[ID] = column(rows, id_column)
    if positions is not None or not id_column:
        block[POSITION] = np.arange(len(rows)) if positions is None else positions
    rows = pa.table({name: _plain(values) for name, values in block.items()})
    by_position = names is None and not id_column and positions is not None
    if names is None:  # rows without ids or order are known by their content alone
        names = ids_of(rows) if id_column or positions is not None else _contents(rows)
    rows = rows.append_column(KEY, [keys_of(names, problem.seed + target)])
    return rows, Census.of(rows, objective, constraint, by_position)


def for_target(problem: Problem) -> Problem:
    """The problem by which a target's rows are checked and surveyed. No constraint applies to them."""
    return replace(problem, objective=problem.objective.for_target(), constraint=Intersection(()))


def _plain(values: Any) -> Any:
    """Decodes a dictionary column, since its codes differ from block to block."""
    coded = isinstance(values, pa.ChunkedArray) and pa.types.is_dictionary(values.type)
    return values.cast(values.type.value_type) if coded else values


def _contents(rows: Rows) -> pa.Array:
    return pa.array(map(repr, as_dicts(rows.drop_columns(POSITION))), pa.large_string())


def _place(source: Source, rows: Rows, fault: Fault, id_column: str | None) -> str:
    if place := source.where(fault.row):
        return place
    name = column(rows, id_column)[fault.row].as_py() if id_column else None
    return "a row" if name is None else f"the row with id {name!r}"
