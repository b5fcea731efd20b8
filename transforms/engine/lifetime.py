"""The store that a transform makes for itself in a user's pipeline, and how its results leave that store."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import apache_beam as beam

from beam_greedi.transforms.engine.local import scratch_of, stays_here
from beam_greedi.transforms.engine.local_store import LocalStore
from beam_greedi.transforms.engine.parcel import Composite, Parcel, Parcels
from beam_greedi.transforms.engine.shared_store import SharedStore
from beam_greedi.transforms.engine.store import Store, enclosing_store, kept_in


@contextmanager
def own_store(pipeline: beam.Pipeline, memory: int | None, shared_folder: str | None) -> Iterator["HandOver"]:
    """Gives the steps inside this block a store, unless they have one. Apply what it yields to their outputs."""
    store = SharedStore(shared_folder) if shared_folder else Store()
    owner = None
    if enclosing := enclosing_store.get():
        store = enclosing
    elif stays_here(pipeline):
        # An expansion service builds its graphs for the default runner too, and sends them away.
        store = LocalStore(memory, scratch_of(pipeline.options), elsewhere=store)
        owner = pipeline.transforms_stack[-1]
    with kept_in(store):
        yield HandOver(store, owner)


class HandOver(Composite):
    """Gives the same dict of PCollections, as parcels that a user's steps can keep.

    It clears the store once all steps of the composite `owner` have ended. After a failure, the store lasts as
    long as the pipeline does.
    """

    def __init__(self, store: Store, owner: Any) -> None:
        super().__init__()
        self._store = store
        self._owner = owner

    def expand(self, outputs: dict[str, Parcels[Any]]) -> dict[str, Parcels[Any]]:
        if self._owner is None:
            return outputs
        handed = {name: each | f"Take out {name}" >> beam.Map(_taken_out) for name, each in outputs.items()}

        # A side input is ready only when the step that makes it has ended.
        ends = _unread_outputs(self._owner)
        ended = [end | f"Await end {number}" >> beam.FlatMap(_nothing) for number, end in enumerate(ends)]
        start = ends[0].pipeline | "Start" >> beam.Impulse()
        start | "Clear the store" >> beam.Map(_clear, self._store, *map(beam.pvalue.AsIter, ended))
        return handed


def _unread_outputs(composite: Any) -> list[beam.PCollection]:
    """One output of each step in the composite that no other step there reads from."""
    steps = list(_steps_in(composite))
    read = {each for step in steps for each in step.inputs}
    read |= {side.pvalue for step in steps for side in step.side_inputs}
    return [next(iter(step.outputs.values())) for step in steps if read.isdisjoint(step.outputs.values())]


def _steps_in(transform: Any) -> Iterator[Any]:
    if any(output.producer is transform for output in transform.outputs.values()):
        yield transform
    for part in transform.parts:
        yield from _steps_in(part)


def _taken_out(parcel: Parcel[Any]) -> Any:
    return Parcel(parcel.open())


def _nothing(_: Any) -> list[Any]:
    return []


def _clear(_: bytes, store: Store, *ended: Any) -> None:
    store.clear()
