"""A step's further arguments, which each worker fetches once."""

import threading
import uuid
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from beam_greedi.transforms.engine.carrier import Carrier
from beam_greedi.transforms.engine.parcel import Parcel


@dataclass(frozen=True)
class All:
    """Marks a side input that the function wants as a list."""

    parcels: Any


@dataclass(frozen=True)
class Needed:
    """Marks a side input without which the step does nothing, as it does where the value fails the `test`."""

    parcels: Any
    test: Callable[[Any], bool] | None = None


class _Fetched:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: list[Any] | None = None


class _Use:
    """Of a PCollection as a side input."""

    def __init__(self) -> None:
        self.name, self.readers = uuid.uuid4().hex, 0
        self.copy: Any = None  # a weak reference to what the latest readers get in its place


_READERS = 40  # Flink refuses a result that has over 64
_uses: "weakref.WeakKeyDictionary[Any, _Use]" = weakref.WeakKeyDictionary()
_fetched: "weakref.WeakValueDictionary[str, _Fetched]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Argument:
    """Beam reads a singleton or a list for every bundle, but an iterable only when somebody goes through it.

    So a side input is an iterable. Its values then stay in the process for as long as any step there holds them.
    """

    def __init__(self, name: str | None, many: bool) -> None:
        self._name, self._many = name, many
        self._held: _Fetched | None = None

    @classmethod
    def of(cls, given: Any, carrier: Carrier) -> tuple["Argument", Any]:
        """Also gives what Beam must pass to `value`."""
        parcels = given.parcels if isinstance(given, All | Needed) else given
        if not isinstance(parcels, beam.PCollection):
            return cls(None, False), carrier.constant(parcels)
        use = _uses.setdefault(parcels, _Use())
        name, use.readers = use.name, use.readers + 1
        if use.readers > _READERS and not carrier.store:
            if use.readers % _READERS == 1:
                use.copy = weakref.ref(parcels | f"Copy for reader {use.readers}" >> beam.Map(_same))
            parcels = use.copy()
        if isinstance(given, All) and type(parcels.pipeline.runner).__name__ == "DataflowRunner":
            parcels |= f"Gather {parcels.producer.full_label.replace('/', ': ')}" >> _InOneBundle()
        return cls(name, isinstance(given, All)), beam.pvalue.AsIter(parcels)

    def value(self, passed: Any) -> Any:
        if self._name is None:
            return passed.open()
        with _lock:
            held = self._held = _fetched.setdefault(self._name, _Fetched())
        with held.lock:
            if held.values is None:
                held.values = [parcel.open() for parcel in passed]
        return list(held.values) if self._many else next(iter(held.values), None)

    def forget(self) -> None:
        self._held = None


class _InOneBundle(beam.PTransform):
    """Dataflow allows a side input 20,000 shards, and every bundle that adds to it can make one."""

    def expand(self, parcels: Any) -> Any:
        keyed = parcels | "One key" >> beam.Map(_keyed).with_output_types(tuple[int, Any])
        return keyed | "Collect" >> beam.GroupByKey() | "Spread" >> beam.FlatMap(_values)


def _same(parcel: Parcel[Any]) -> Parcel[Any]:
    return parcel


def _keyed(parcel: Parcel[Any]) -> tuple[int, Any]:
    return 0, parcel


def _values(group: tuple[int, Iterable[Any]]) -> Iterable[Any]:
    return group[1]
