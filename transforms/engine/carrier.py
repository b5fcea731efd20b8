"""How values travel between steps. This module alone decides where a value lives."""

import itertools
import pickle
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from beam_greedi.data.joining import Some, taken
from beam_greedi.io.encoding import bytes_in, to_bytes
from beam_greedi.runtime.sizes import sizes
from beam_greedi.transforms.engine import shared_store
from beam_greedi.transforms.engine.local_store import LocalStore, stores
from beam_greedi.transforms.engine.parcel import Parcel
from beam_greedi.transforms.engine.shared_store import SharedStore

_building: ContextVar[LocalStore | SharedStore | None] = ContextVar("store", default=None)


@contextmanager
def kept_in(store: LocalStore | SharedStore | None) -> Iterator[None]:
    """Steps that are applied inside this block keep their values in `store`. With a local one, no bundle may repeat."""
    token = _building.set(store)
    try:
        yield
    finally:
        _building.reset(token)


class Carrier:
    """A step's way of wrapping values. It is made with the graph, and travels to the workers."""

    def __init__(self) -> None:
        store = _building.get()
        self._local = store.name if isinstance(store, LocalStore) else None
        self.shared = store if isinstance(store, SharedStore) else None

    @property
    def store(self) -> LocalStore | None:
        return stores[self._local] if self._local else None

    def wrap(self, value: Any) -> Parcel[Any]:
        if self.shared:
            return self.shared.put_all([value])[0]
        return store.put(value) if (store := self.store) else Parcel(value)

    def constant(self, value: Any) -> Parcel[Any]:
        return store.constant(value) if (store := self.store) else Parcel(value)

    def cut(self, values: list[Any]) -> Iterator[list[Any]]:
        """Each value as records that any runner can shuffle."""
        if self.shared:
            yield from ([parcel] for parcel in self.shared.put_all(values))
        elif store := self.store:
            yield from ([store.put(value)] for value in values)
        else:
            for data in map(to_bytes, values):
                token, starts = uuid.uuid4().bytes, range(0, len(data), sizes().record_bytes)
                yield [
                    (token, len(starts), start, data[start : start + sizes().record_bytes])
                    for start in starts
                ]

    def settled(self, value: Any) -> Any:
        """As the other methods take it. Only a local run with room to spare puts off copying `Some` rows."""
        return (
            taken(value) if isinstance(value, Some) and not (self.store and self.store.holds_all) else value
        )

    def weight(self, value: Any) -> float:
        """The share of a call of `cut` that a value should fill."""
        return max(bytes_in(value), 1024) / shared_store.FILE_BYTES if self.shared else 1


def joined(records: Iterable[Any]) -> Iterator[Any]:
    """The values that `Carrier.cut` made these records of. Only a few are held at a time."""
    chunks, remaining = defaultdict(list), iter(records)
    while some := list(itertools.islice(remaining, 16)):
        yield from shared_store.open_all([record for record in some if isinstance(record, Parcel)])
        for token, count, *chunk in (record for record in some if not isinstance(record, Parcel)):
            chunks[token].append(chunk)
            if len(chunks[token]) == count:
                yield pickle.loads(b"".join(data for _, data in sorted(chunks.pop(token))))
    if chunks:
        raise RuntimeError("the runner has lost a part of a shuffled value")
