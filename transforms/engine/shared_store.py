"""Large values wait in a folder that all workers share, and the runner moves only their addresses.

Beam's Flink runner takes a subtask's whole output onto Java's heap before it passes any of it on, and sends a
step its input even where the step has nothing to do.
"""

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from beam_greedi.io import storage
from beam_greedi.io.encoding import Spans, from_parts, to_parts
from beam_greedi.transforms.engine.parcel import Derived, Parcel, T
from beam_greedi.transforms.engine.store import Store

_FILE_BYTES = 16 << 20  # values share a file until it is this large
_READS_AT_ONCE = 16


class SharedStore(Store):
    """Every file gets a new name, so a repeated bundle spoils nothing. Whoever named the folder removes it."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self.folder = storage.absolute(folder)

    def put(self, value: T) -> Parcel[T]:
        with self.writer() as write:
            return write(value)[0]

    @contextmanager
    def writer(self) -> Iterator[Callable[[Any], list[Parcel[Any]]]]:
        writer = _Writer(self)
        yield writer.add
        writer.flush()

    def read(self, records: Iterable[Any]) -> Iterator[Any]:
        remaining = iter(records)
        while parcels := list(itertools.islice(remaining, _READS_AT_ONCE)):
            yield from storage.each(self.folder, lambda parcel: parcel.open(), parcels)


class _Writer:
    """Puts several values in one file, since every file costs a request."""

    def __init__(self, store: SharedStore) -> None:
        self._store = store
        self._parts: list[memoryview | bytes] = []

    def add(self, value: Any) -> list[Parcel[Any]]:
        parts, spans = to_parts(value)
        size = sum(map(len, parts))
        if size < self._store.sizes.shared_value_bytes:
            return [Parcel(value)]
        if not self._parts:
            name = uuid.uuid4().hex
            self._path = storage.join(self._store.folder, name[:2], name)
            self._size = 0
        address = _Address(value, partial(_read, self._path, self._size, spans))
        self._parts += parts
        self._size += size
        if self._size >= _FILE_BYTES:
            self.flush()
        return [address]

    def flush(self) -> None:
        if self._parts:
            storage.write_bytes(self._path, *self._parts)
            self._parts = []


class _Address(Parcel[Any]):
    """A parcel that has its value only in the stage that made it. Elsewhere, `read` gets it from its file."""

    def __init__(self, value: Any, read: Callable[[], Any]) -> None:
        super().__init__(value)
        self._read = read

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (self._read,)


def _read(path: str, offset: int, spans: Spans) -> Any:
    with storage.open_file(path, mapped=False) as file:
        file.seek(offset)
        return from_parts(file.read_buffer(sum(spans[-1])), spans)
