"""Reading and checking rows, giving each its random key, and planning the run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_greedi.constraints.base import Intersection
from beam_greedi.distributed.census import Census
from beam_greedi.distributed.job import Job
from beam_greedi.distributed.keys import Keys, ids_of, in_key_order, keys_of
from beam_greedi.distributed.settings import Settings
from beam_greedi.errors import Fault, InputError
from beam_greedi.problem import Problem
from beam_greedi.progress import advance
from beam_greedi.rows import ID, KEY, POSITION, Rows, column, missing, own_names, take
from beam_greedi.transforms.parcel import Parcel
from beam_greedi.transforms.sources import Source
from beam_greedi.transforms.steps import AddUp, All, Aside, Count, Step

SKIPPED = pa.schema(
    [("row", pa.int64()), ("where", pa.string()), ("column", pa.string()), ("reason", pa.string())]
)


class AssignKeys(beam.PTransform):
    """From sources to `blocks` of sound rows with keys, their `census`, and the `skipped` and `kept` rows.

    `keep` is the output of `CollectIds`. A `target` is only represented, so it needs no ids.
    """

    def __init__(self, problem: Problem, settings: Settings, keep: Any = None, target: bool = False) -> None:
        super().__init__()
        if target:
            problem = replace(problem, objective=problem.objective.for_target(), constraint=Intersection(()))
        self._step = Step(_assign, problem, settings, keep, target, tags=("census", "skipped", "kept"))

    def expand(self, sources: Any) -> Any:
        read = sources | "Read and check" >> self._step
        census = read.census | "Count" >> AddUp()
        return {"blocks": read.main, "census": census, "skipped": read.skipped, "kept": read.kept}


def _assign(
    source: Source, problem: Problem, settings: Settings, keep: "_Ids | None", target: bool
) -> Iterator[Any]:
    objective, constraint, id_column = problem.objective, problem.constraint, settings.id_column
    if not source.size:
        return
    if id_column is None and source.first is None and not target:
        raise InputError("these rows come in no fixed order, so they need an id_column")
    taken = [*(constraint.columns or ()), *([id_column] if id_column else [])]
    id_column = None if target else id_column
    wanted = None
    if objective.columns is not None and constraint.columns is not None:
        wanted = list(dict.fromkeys([*objective.columns, *(() if target else taken)]))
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
    if bad:
        places = [
            _place(source, rows, fault, id_column)
            for fault in (bad if settings.bad_rows == "skip" else bad[:1])
        ]
        if settings.bad_rows == "fail":
            raise InputError(f"{bad[0].message(places[0])} (--bad-rows skip leaves such rows out)")
        numbers, columns, reasons = zip(*bad, strict=True)
        numbered = [None] * len(bad) if source.first is None else positions[list(numbers)]
        yield Aside("skipped", pa.table([numbered, places, list(columns), list(reasons)], schema=SKIPPED))
        sound = np.setdiff1d(np.arange(len(rows)), numbers)
        rows, positions = take(rows, sound), positions[sound]
    yield Count("target_rows_read" if target else "rows_read", source.size)
    yield Count("rows_skipped", len(bad))
    advance("Reading")
    if not len(rows):
        yield Aside("census", Census(skipped=len(bad)))
        return

    carried = own_names(rows.schema) if constraint.columns is None else constraint.columns
    block = {**objective.project(rows), **{name: rows[name] for name in carried}}
    if id_column:
        block[ID] = column(rows, id_column)
    if source.first is not None or not id_column:
        block[POSITION] = positions
    rows = pa.table({name: _plain(values) for name, values in block.items()})
    # Rows without ids or order are known by their content alone.
    names = ids_of(rows) if id_column or source.first is not None else _contents(rows)
    rows = rows.append_column(KEY, [keys_of(names, problem.seed + target)])
    yield rows
    yield Aside("census", Census.of(rows, objective, len(bad)))
    if keep is not None and (kept := np.isin(rows[KEY].to_numpy(), keep.keys)).any():
        yield Aside("kept", rows.filter(kept))


def _plain(values: Any) -> Any:
    """Without dictionaries, which differ from block to block."""
    coded = isinstance(values, pa.ChunkedArray) and pa.types.is_dictionary(values.type)
    return values.cast(values.type.value_type) if coded else values


def _contents(rows: Rows) -> pa.Array:
    return pa.array(map(repr, rows.drop_columns(POSITION).to_pylist()), pa.large_string())


def _place(source: Source, rows: Rows, fault: Fault, id_column: str | None) -> str:
    if place := source.where(fault.row):
        return place
    name = rows[id_column][fault.row].as_py() if id_column else None
    return "a row" if name is None else f"the row with id {name!r}"


@dataclass(frozen=True)
class _Ids:
    keys: Keys
    names: list[Any]


class CollectIds(beam.PTransform):
    """From ids, or lists of them, to one parcel that knows their keys."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed

    def expand(self, ids: Any) -> Any:
        lists = ids | "Wrap" >> beam.Map(_wrapped)
        return ids.pipeline | "Start" >> beam.Impulse() | "Hash" >> Step(_hashed, All(lists), self._seed)


def _wrapped(ids: Any) -> Parcel:
    return Parcel(ids if isinstance(ids, list) else [ids])


def _hashed(_: None, lists: list[list[Any]], seed: int) -> Iterator[_Ids]:
    names = [name for ids in lists for name in ids]
    texts = pa.array([name if isinstance(name, str) else None for name in names], pa.string())
    others = [name for name in names if not isinstance(name, str)]
    if None in others:
        raise InputError("an id to keep is missing")
    keys = [keys_of(array, seed) for array in (texts.drop_null(), pa.array(others)) if len(array)]
    yield _Ids(np.concatenate([np.zeros(0, np.uint64), *keys]), [*texts.drop_null().to_pylist(), *others])


class PlanJob(beam.PTransform):
    """From the outputs of `AssignKeys` to one parcel of the `Job`, which later steps take as a side input."""

    def __init__(self, problem: Problem, settings: Settings, keep: Any = None, target: Any = None) -> None:
        super().__init__()
        self._arguments = problem, settings, keep, target and target["census"], target is not None

    def expand(self, keyed: Any) -> Any:
        step = Step(_plan, keyed["census"], All(keyed["kept"]), *self._arguments)
        return keyed["census"].pipeline | "Start" >> beam.Impulse() | "Plan" >> step


def _plan(
    _: None,
    census: Census | None,
    blocks: list[Rows],
    problem: Problem,
    settings: Settings,
    keep: _Ids | None,
    target: Census | None,
    has_target: bool,
) -> Iterable[Job]:
    advance("Reading", 1)
    kept = in_key_order(blocks) if blocks else None
    if keep is not None and len(
        absent := np.flatnonzero(~np.isin(keep.keys, kept[KEY].to_numpy() if kept else []))
    ):
        more = f", nor are {len(absent) - 1} more" if len(absent) > 1 else ""
        raise InputError(
            f"the id {keep.names[absent[0]]!r} is to be kept, but is not among the usable rows{more}"
        )
    yield Job.of(problem, settings, census or Census(), (target or Census()) if has_target else None, kept)
