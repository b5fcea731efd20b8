"""The store that a transform makes for itself in a user's pipeline, and how its results leave that store."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import apache_beam as beam

from beam_greedi.io import storage
from beam_greedi.transforms.engine.carrier import Carrier, kept_in
from beam_greedi.transforms.engine.local import local_store
from beam_greedi.transforms.engine.local_store import stores
from beam_greedi.transforms.engine.parcel import Composite, Parcel, Parcels
from beam_greedi.transforms.engine.shared_store import SharedStore


@contextmanager
def own_store(pipeline: beam.Pipeline, memory: int | None, shared_folder: str | None) -> Iterator["HandOver"]:
    """Steps that are applied inside this block keep their values in a store, unless the pipeline has one already.

    Gives the transform that must come last in the block.
    """
    if memory is None or Carrier().store or not (store := local_store(pipeline, memory)):
        with kept_in(SharedStore(storage.absolute(shared_folder))) if shared_folder else nullcontext():
            yield HandOver()
        return
    weakref.finalize(pipeline, store.clear)  # after a failure, nothing else would
    with kept_in(store):
        yield HandOver(store.name, pipeline.transforms_stack[-1])


class HandOver(Composite):
    """Gives the same dict of PCollections, as parcels that do not need the store. Then it empties the store."""

    def __init__(self, store: str | None = None, owner: Any = None) -> None:
        super().__init__()
        self._store = store
        self._owner = owner  # the composite whose steps use the store

    def expand(self, outputs: dict[str, Parcels[Any]]) -> dict[str, Parcels[Any]]:
        if self._store is None:
            return outputs
        handed = {name: each | f"Take out {name}" >> beam.Map(_taken_out) for name, each in outputs.items()}

        # A side input is ready only when the step that makes it has ended.
        ends = _last_outputs(self._owner)
        ended = [end | f"Await end {number}" >> beam.FlatMap(_nothing) for number, end in enumerate(ends)]
        start = ends[0].pipeline | "Start" >> beam.Impulse()
        start | "Empty the store" >> beam.Map(_empty, self._store, *map(beam.pvalue.AsIter, ended))
        return handed


def _last_outputs(composite: Any) -> list[beam.PCollection]:
    """An output of each step in the composite that no other step there reads from."""
    steps = list(_primitives(composite))
    read = {each for step in steps for each in step.inputs}
    read |= {side.pvalue for step in steps for side in step.side_inputs}
    return [next(iter(step.outputs.values())) for step in steps if read.isdisjoint(step.outputs.values())]


def _primitives(transform: Any) -> Iterator[Any]:
    if transform.outputs and all(output.producer is transform for output in transform.outputs.values()):
        yield transform
    for part in transform.parts:
        yield from _primitives(part)


def _taken_out(parcel: Parcel[Any]) -> Any:
    return Parcel(parcel.open())


def _nothing(_: Any) -> list[Any]:
    return []


def _empty(_: bytes, store: str, *ended: Any) -> None:
    stores[store].clear()
