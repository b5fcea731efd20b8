"""A step's further arguments, which each worker fetches once."""

import threading
import uuid
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from beam_greedi.transforms.engine.local_store import LocalStore
from beam_greedi.transforms.engine.parcel import Parcel, Parcels
from beam_greedi.transforms.engine.store import Store


class _Values(list[Any]):
    """A list that allows weak references."""


_MOST_READERS = 40  # Flink refuses a result that has over 64
_fetched: "weakref.WeakValueDictionary[str, _Values]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


@dataclass
class Argument:
    """With a `name`, a side input's values stay in the process for as long as any step there holds them."""

    parcels: Parcels[Any]
    name: str = ""
    held: _Values | None = None

    def value(self, passed: Iterable[Parcel[Any]]) -> Any:
        with _lock:
            values = _fetched.get(self.name) or _Values(parcel.open() for parcel in passed)
            if self.name:
                self.held = _fetched[self.name] = values
        return list(values) if isinstance(self, All) else next(iter(values), None)


class All(Argument):
    """Marks a side input that the function wants as a list."""


class Needed(Argument):
    """Marks a side input without which the step does nothing."""


def for_workers(given: Any, store: Store) -> tuple[Argument, Any]:
    """An argument that can be pickled, and what Beam must pass to its `value`."""
    argument = given if isinstance(given, Argument) else Argument(given)
    parcels = argument.parcels
    if not isinstance(parcels, beam.PCollection):
        return replace(argument, parcels=None), [store.constant(parcels)]
    side = vars(parcels).setdefault("_greedi_side_input", _SideInput(parcels))
    name = "" if isinstance(store, LocalStore) else side.name  # its values are in the process anyway
    # Beam reads a singleton or a list for every bundle, but an iterable only when somebody goes through it.
    passed = beam.pvalue.AsIter(side.for_next_reader(as_list=isinstance(argument, All)))
    return replace(argument, parcels=None, name=name), passed


class _SideInput:
    """A PCollection that steps read as a side input, while the graph is built."""

    def __init__(self, parcels: Parcels[Any]) -> None:
        self.name = uuid.uuid4().hex
        self._parcels = self._copy = parcels
        self._readers = 0

    def for_next_reader(self, as_list: bool) -> Parcels[Any]:
        """Readers get a copy that is no step's main input.

        `FnApiRunner` takes a main input's reader for its producer, and may then hand out a side input too early.
        """
        source = f"{self._parcels.producer.full_label.replace('/', ': ')} {self._parcels.tag or ''}"
        if self._readers % _MOST_READERS == 0:
            self._copy = self._parcels | f"Copy {self._readers} of {source}" >> beam.Map(_same)
        self._readers += 1
        if not as_list or type(self._copy.pipeline.runner).__name__ != "DataflowRunner":
            return self._copy
        # Dataflow allows a side input 20,000 shards, and every bundle that adds to it can make one.
        one_key = "One key" >> beam.Map(lambda parcel: (0, parcel)).with_output_types(tuple[int, Any])
        gather = one_key | beam.GroupByKey() | "Spread" >> beam.FlatMap(lambda group: group[1])
        return self._copy | f"Gather {source} for reader {self._readers}" >> gather


def _same(parcel: Any) -> Any:
    return parcel
