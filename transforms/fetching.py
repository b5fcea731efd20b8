"""Fetching the picked rows' own columns, which never went through the shuffle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_greedi.io.sources import Source
from beam_greedi.passes.certify import Certificate
from beam_greedi.passes.summary import summarize
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import ids_of
from beam_greedi.plans.search import SearchState
from beam_greedi.progress import advance
from beam_greedi.rows import POSITION, Ints, Rows, column, concat, take
from beam_greedi.transforms.steps import Step


@dataclass(frozen=True)
class Selection:
    """A run's result."""

    table: Rows  # rank, id, gain, perhaps weight, then the input's own columns
    summary: dict[str, Any]
    job: Job
    picks: Rows  # the same rows as the objective reads them


class FetchPicks(beam.PTransform):
    """From the input's sources to one parcel of the `Selection`. `standing` is the output of `KeepBest`."""

    def __init__(self, job: Any, standing: Any, certificate: Any = None) -> None:
        super().__init__()
        self._job, self._state, self._certificate = job, standing, certificate

    def expand(self, sources: Any) -> Any:
        return (
            sources
            | "Look up" >> Step(_look_up, self._job, self._state, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Assemble" >> Step(_assemble, self._job, self._state, self._certificate)
        )


def _look_up(source: Source, job: Job, state: SearchState) -> Iterator[tuple[int, tuple[Ints, Rows]]]:
    assert state.best is not None
    picks = state.best.picks.rows
    if source.first is not None:
        indices = picks[POSITION].to_numpy() - source.first
    else:
        import pyarrow.compute as pc

        assert job.settings.id_column is not None
        names = [job.settings.id_column]
        ids = column(concat(part.read(names)[0] for part in source.parts(names)), names[0])
        indices = pc.index_in(ids_of(picks), ids.cast(ids_of(picks).type)).fill_null(-1).to_numpy()
    ranks = np.flatnonzero((indices >= 0) & (indices < source.size))
    # An empty selection still has the input's columns.
    if len(ranks) or (not len(picks) and not source.first):
        yield 0, (ranks, source.originals(indices[ranks]))


def _assemble(
    group: tuple[int, list[tuple[Ints, Rows]]], job: Job, state: SearchState, certificate: Certificate | None
) -> Iterator[Selection]:
    assert state.best is not None
    advance("Writing")
    picks, parts = state.best.picks, sorted(group[1], key=lambda part: part[0].tolist())
    ranks = np.concatenate([ranks for ranks, _ in parts])
    if not np.array_equal(np.sort(ranks), np.arange(len(picks.rows))):
        raise RuntimeError("the picked rows were not all found again: did the input change during the run?")
    job.problem.check(picks.rows)
    originals = take(concat(rows for _, rows in parts), np.argsort(ranks))

    columns = {"rank": np.arange(1, len(ranks) + 1), "id": ids_of(picks.rows), "gain": picks.gains}
    if state.best.sizes is not None:
        columns["weight"] = state.best.sizes
    names = output_names(originals.schema.names, list(columns), job.settings.id_column)
    columns |= {new: originals[old] for new, old in names.items()}
    yield Selection(pa.table(columns), summarize(job, state, certificate), job, picks.rows)


def output_names(names: list[str], ours: list[str], id_column: str | None) -> dict[str, str]:
    """From the name that each of the input's columns gets beside ours, to its own."""
    renamed = {}
    for name in (name for name in names if not name == "id" == id_column):
        new = name
        while new.lower() in ours or new in renamed or (new != name and new in names):
            new = "input_" + new
        renamed[new] = name
    return renamed
