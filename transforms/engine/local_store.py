"""Where the workers are threads of this process, values stay in it, and the runner moves only their numbers."""

import itertools
import math
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
from apache_beam.runners.worker.statecache import CacheAware

from beam_greedi.data.joining import RowView, taken
from beam_greedi.io.encoding import bytes_in
from beam_greedi.io.scratch import Saved, Scratch
from beam_greedi.runtime.memory import BASE_BYTES, Allowance, Footprint, allocator, release_freed, resident
from beam_greedi.runtime.sizes import using_sizes
from beam_greedi.runtime.threads import cores, pmap, team
from beam_greedi.transforms.engine.parcel import Derived, Parcel, T
from beam_greedi.transforms.engine.store import Store

_ELEMENTS_A_THREAD = 8
_MOST_EXCESS = 0.02  # of the cap. If the process outgrows its room by more, values in memory move to disk
_stores: "weakref.WeakValueDictionary[str, LocalStore]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class LocalStore(Store):
    """Keeps values in memory while there is room, and otherwise in scratch files. No bundle may run twice.

    If the graph is run in another process after all, its steps use the store `elsewhere`.
    """

    def __init__(self, memory: int | None, folder: str, elsewhere: Store | None = None) -> None:
        super().__init__()
        self.name = uuid.uuid4().hex
        self.sent: dict[int, _Reference] = {}  # those whose numbers the runner holds
        self._side_inputs: dict[str, list[Parcel[Any]]] = {}
        self._memory = memory
        self._elsewhere = elsewhere
        self._scratch = Scratch(folder)
        self._lock = threading.RLock()
        self._running = threading.Lock()
        self._held = 0  # bytes in memory
        self._ceiling = math.inf  # for those, as the real size of the process allows
        self._callers_bytes = max(0, resident() - BASE_BYTES)
        # Until the run is planned, half of the memory is left for whatever its first step will need.
        first = Allowance.of(memory, Footprint(), cores())
        self.reserve(Footprint(matrix=first.spare / 2 / first.threads))
        _stores[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_store, (self.name, self._elsewhere)

    def put(self, value: Any) -> Parcel[Any]:
        room = self._allowance.for_rows
        is_tight = self._allowance.need.rows > room
        if isinstance(value, RowView) and is_tight:
            value = taken(value)  # otherwise it would keep all of its source in memory
        # A small view that stays in memory keeps its whole array there, even if the other views go to disk.
        size = bytes_in(value, with_bases=is_tight)
        if len(self.sent) >= self.sizes.many_values:  # the objects around their numbers then add up
            size += self.sizes.spill_value_bytes
        limit = math.inf if size < self.sizes.spill_value_bytes else min(room, self._ceiling)
        if not self._claim(size, limit):
            return _Reference(self, self._scratch.save(value))
        return _Reference(self, value, size)

    def constant(self, value: T) -> Parcel[T]:
        return Parcel(value) if self._elsewhere else _Reference(self, value)

    def _records(self, value: Any) -> list[Any]:
        return [self.put(value)]

    def read(self, records: Iterable[Any]) -> Iterator[Any]:
        return (parcel.open_once() for parcel in records)

    def lasting(self, record: Any) -> Any:
        return Derived(_itself, record)  # which opens the record without freeing it

    def note_side_input(self, name: str, parcel: Parcel[Any]) -> None:
        if self._elsewhere is None:
            self._side_inputs.setdefault(name, []).append(parcel)

    def side_input(self, name: str) -> list[Parcel[Any]] | None:
        """Beam takes milliseconds to hand out each. But a user's own pipeline may be run again after a failure."""
        return self._side_inputs.get(name, []) if self._elsewhere is None else None

    def reserve(self, need: Footprint) -> None:
        """Moves earlier values to disk, as far as they take up the room that steps now need."""
        self._allowance = Allowance.of(self._memory, need, cores())
        # Threads idle while a batch's last element ends. Only a cap on the memory needs such pauses, to tidy up.
        self.batch_size = self._allowance.threads * (1 if self._memory else _ELEMENTS_A_THREAD)
        self._spill_down_to(self._allowance.for_rows)

    def _spill_down_to(self, limit: float) -> None:
        for parcel in list(self.sent.values()) if self._held > limit else ():
            if self._held > limit:
                parcel.move_to(self._scratch)

    def run(self, tasks: list[Iterator[T]]) -> Iterator[T]:
        """Prism starts several bundles at once. They take turns, since each uses all the threads and their memory."""
        with self._running, using_sizes(self.sizes), team(self._allowance.threads):
            self._tidy()
            token = allocator.set(self._empty)
            try:
                return itertools.chain.from_iterable(pmap(list, tasks))
            finally:
                allocator.reset(token)

    def _tidy(self) -> None:
        """Gives freed memory back to the system, but only if room is short, since fresh pages are slow."""
        allowance = self._allowance
        room = self._callers_bytes + allowance.usable - allowance.threads * allowance.need.step
        if resident() > room:
            release_freed()
        if (excess := resident() - room) > _MOST_EXCESS * allowance.cap:
            self._spill_down_to(self._held - excess)
            release_freed()
        # Small blocks that were freed leave gaps, which no large value can fill.
        self._ceiling = self._held + room - resident()

    def _empty(self, shape: tuple[int, ...], dtype: Any) -> npt.NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not self._claim(size, math.inf if size < self.sizes.spill_array_bytes else self._allowance.spare):
            return self._scratch.empty(shape, dtype)
        array = np.empty(shape, dtype)
        weakref.finalize(array, self.release, size)
        return array

    def _claim(self, size: int, limit: float) -> bool:
        with self._lock:
            fits = self._held + size <= limit
            if fits:
                self._held += size
        return fits

    def release(self, size: int) -> None:
        with self._lock:
            self._held -= size

    def clear(self) -> None:
        self.sent = {}
        self._side_inputs = {}
        self._scratch.clear()


class _Reference(Parcel[Any], CacheAware):
    """A parcel that is encoded as a number. `held` is the bytes of the store's memory that it takes."""

    def __init__(self, store: LocalStore, value: Any, held: int = 0) -> None:
        super().__init__(value)
        self._store = store
        self._held = held
        self._number = next(_numbers)

    def open(self) -> Any:
        return self._value.load() if isinstance(self._value, Saved) else self._value

    def open_once(self) -> Any:
        value = self.open()
        self._store.sent.pop(self._number, None)
        self._release()
        del self._value
        return value

    def move_to(self, scratch: Scratch) -> None:
        if self._held >= self._store.sizes.spill_value_bytes:
            self._value = scratch.save(self._value)
            self._release()

    def _release(self) -> None:
        self._store.release(self._held)
        self._held = 0

    __del__ = _release

    def get_referents_for_cache(self) -> list[Any]:
        return []  # otherwise Beam would walk through the whole store to weigh a side input

    def __reduce__(self) -> tuple[Any, ...]:
        self._store.sent[self._number] = self
        return _find_parcel, (self._store.name, self._number)


def _itself(value: T) -> T:
    return value


def _find_store(name: str, elsewhere: Store | None) -> Store | None:
    return _stores.get(name, elsewhere)


def _find_parcel(store: str, number: int) -> Parcel[Any]:
    try:
        return _stores[store].sent[number]
    except KeyError:
        raise RuntimeError(
            "a value that GreeDi kept in this process is gone: keep the Pipeline object until its run has ended, "
            "and do not start it again before then"
        ) from None
