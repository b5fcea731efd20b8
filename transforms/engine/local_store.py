"""Where values wait in a run whose workers are this process."""

import math
import threading
import uuid
import weakref
from typing import Any

import numpy as np
import numpy.typing as npt
from apache_beam.runners.worker.statecache import CacheAware

from beam_greedi.io.encoding import bytes_in
from beam_greedi.io.scratch import Saved, Scratch
from beam_greedi.runtime.memory import BASE_BYTES, Allowance, Footprint, release_freed, resident
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import cores
from beam_greedi.transforms.engine.parcel import Parcel

stores: "weakref.WeakValueDictionary[str, LocalStore]" = weakref.WeakValueDictionary()


class _Reference(Parcel[Any], CacheAware):
    """A parcel whose value stays in a `LocalStore`, while Beam moves only its number."""

    def __init__(self, store: "LocalStore", value: Any, held: int = 0) -> None:
        self._value, self._store, self._held = value, store, held

    def open(self) -> Any:
        return self._value.load() if isinstance(self._value, Saved) else self._value

    def open_once(self) -> Any:
        value = self.open()
        self._store.waiting.pop(id(self), None)
        self._store.release(self._held)
        self._value, self._held = None, 0
        return value

    def get_referents_for_cache(self) -> list[Any]:
        return []  # else Beam would walk through the whole store to weigh a side input

    def move_to(self, scratch: Scratch) -> None:
        if self._held:
            self._value = scratch.save(self._value)
            self._store.release(self._held)
            self._held = 0

    def __del__(self) -> None:
        self._store.release(self._held)

    def __reduce__(self) -> tuple[Any, ...]:
        self._store.waiting[id(self)] = self
        return _find, (self._store.name, id(self))


def _find(store: str, number: int) -> Parcel[Any]:
    return stores[store].waiting[number]


class LocalStore:
    """The values of a run whose workers are this process: in memory while there is room, else in scratch files."""

    def __init__(self, memory: int | None, folder: str) -> None:
        self.name, self.memory, self._scratch = uuid.uuid4().hex, memory, Scratch(folder)
        self.waiting: dict[int, Parcel[Any]] = {}  # those that Beam has encoded
        self._constants: set[int] = set()
        self._movable: weakref.WeakSet[_Reference] = weakref.WeakSet()
        self._lock, self._held = threading.RLock(), 0
        self._others = max(0, resident() - BASE_BYTES)  # what the caller holds
        self._ceiling = math.inf  # for what is held, as the process's real size allows
        # Until the run is planned, half of the memory is left for whatever its first step will need.
        first = Allowance.of(memory, Footprint(), cores())
        self.reserve(Footprint(matrix=first.spare / 2 / first.threads))
        stores[self.name] = self

    def reserve(self, need: Footprint) -> None:
        """Values that came earlier go to disk, as far as they take up the room that steps now need."""
        self.allowance = Allowance.of(self.memory, need, cores())
        with self._lock:
            for parcel in list(self._movable):
                if self._held > self.allowance.for_rows:
                    parcel.move_to(self._scratch)

    def tidy(self) -> None:
        """For the pause between two elements. Fresh pages are slow, so freed ones stay while there is room."""
        allowance = self.allowance
        room = self._others + allowance.usable - allowance.threads * allowance.need.step
        if resident() > room:
            release_freed()
        # Small blocks that were freed leave gaps, which no large value can fill.
        self._ceiling = self._held + room - resident()

    @property
    def holds_all(self) -> bool:
        """Whether all that will ever wait between steps fits the memory."""
        return self.allowance.need.rows <= self.allowance.for_rows

    def put(self, value: Any) -> Parcel[Any]:
        size = bytes_in(value)
        small = size < sizes().spill_value_bytes
        if not self._claim(
            size,
            math.inf if small else min(self.allowance.for_rows, self._ceiling),
        ):
            return _Reference(self, self._scratch.save(value))
        parcel = _Reference(self, value, size)
        if not small:
            with self._lock:
                self._movable.add(parcel)
        return parcel

    def constant(self, value: Any) -> Parcel[Any]:
        """A value of the graph itself, which its maker holds anyway."""
        parcel = _Reference(self, value)
        self.waiting[id(parcel)] = parcel
        self._constants.add(id(parcel))
        return parcel

    def empty(self, shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not self._claim(size, math.inf if size < sizes().spill_array_bytes else self.allowance.spare):
            return self._scratch.empty(shape, dtype)
        array = np.empty(shape, dtype)
        weakref.finalize(array, self.release, size)
        return array

    def _claim(self, size: int, limit: float) -> bool:
        with self._lock:
            fits = self._held + size <= limit
            self._held += size * fits
        return fits

    def release(self, size: int) -> None:
        with self._lock:
            self._held -= size

    def clear(self) -> None:
        """Frees all that a run has made."""
        self.waiting = {number: self.waiting[number] for number in self._constants}
        self._scratch.clear()
