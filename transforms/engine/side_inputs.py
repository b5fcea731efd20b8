"""A step's further arguments, which each worker fetches once."""

import threading
import uuid
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from beam_greedi.transforms.engine.local_store import LocalStore
from beam_greedi.transforms.engine.parcel import Parcel, Parcels
from beam_greedi.transforms.engine.store import Store


@dataclass(frozen=True)
class All:
    """Marks a side input that the function wants as a list."""

    parcels: Any


@dataclass(frozen=True)
class Needed:
    """Marks a side input without which the step does nothing."""

    parcels: Any


_MOST_READERS = 40  # Flink refuses a result that has over 64


class _SideInput:
    """What is known about a PCollection's readers while the graph is built."""

    def __init__(self, parcels: Parcels[Any]) -> None:
        self.name = uuid.uuid4().hex
        self._parcels = self._copy = parcels
        self._readers = 0

    def for_next_reader(self) -> Parcels[Any]:
        if self._readers and self._readers % _MOST_READERS == 0:
            self._copy = self._parcels | f"Copy after {self._readers} readers" >> beam.Map(_same)
        self._readers += 1
        return self._copy


class _Fetched:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: list[Any] | None = None


_fetched: "weakref.WeakValueDictionary[str, _Fetched]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Argument:
    """Beam reads a singleton or a list for every bundle, but an iterable only when somebody goes through it.

    So a side input is an iterable. If it has a `name`, its values stay in the process for all steps and bundles,
    until the last step that holds them is torn down. Without one, they stay until the bundle ends.
    """

    def __init__(self, given: Any, name: str | None = None) -> None:
        self.needed = isinstance(given, Needed)
        self._many = isinstance(given, All)
        self._name = name
        self._held: _Fetched | None = None

    @classmethod
    def of(cls, given: Any, store: Store) -> tuple["Argument", Any]:
        """Also gives what Beam must pass to `value`."""
        parcels = given.parcels if isinstance(given, All | Needed) else given
        if not isinstance(parcels, beam.PCollection):
            return cls(given), [store.constant(parcels)]
        side = vars(parcels).setdefault("_greedi_side_input", _SideInput(parcels))
        parcels = side.for_next_reader()
        if isinstance(given, All) and type(parcels.pipeline.runner).__name__ == "DataflowRunner":
            # Dataflow allows a side input 20,000 shards, and every bundle that adds to it can make one.
            one_bundle = beam.Map(_keyed) | beam.GroupByKey() | beam.FlatMap(_values)
            parcels |= f"Gather {parcels.producer.full_label.replace('/', ': ')}" >> one_bundle
        name = None if isinstance(store, LocalStore) else side.name  # fetching a reference costs nothing
        return cls(given, name), beam.pvalue.AsIter(parcels)

    def value(self, passed: Iterable[Parcel[Any]]) -> Any:
        held = self._held or _Fetched()
        if self._name:
            with _lock:
                held = _fetched.setdefault(self._name, held)
        self._held = held
        with held.lock:
            if held.values is None:
                held.values = [parcel.open() for parcel in passed]
        return list(held.values) if self._many else next(iter(held.values), None)

    def is_missing(self, passed: Iterable[Parcel[Any]]) -> bool:
        """Whether the step needs this argument and cannot have it."""
        return self.needed and self.value(passed) is None

    def forget(self, torn_down: bool) -> None:
        if torn_down or not self._name:
            self._held = None


def _same(parcel: Any) -> Any:
    return parcel


def _keyed(parcel: Any) -> tuple[int, Any]:
    return 0, parcel


def _values(group: tuple[int, Iterable[Any]]) -> Iterable[Any]:
    return group[1]
