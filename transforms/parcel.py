"""How values travel between steps."""

import io
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import pyarrow as pa

_shelf: "dict[int, Parcel]" = {}
_here = threading.Lock()  # held while a pipeline runs wholly in this process


class Parcel:
    """The element of every inner PCollection. `open` gives its value.

    Between processes it goes as bytes, with users' functions by value and slices of tables cut free of
    their parents. Inside `in_one_process` it goes as a reference, which spares a copy at every step.
    """

    def __init__(self, value: Any) -> None:
        self._value, self._bytes = value, b""

    def open(self) -> Any:
        if data := self._bytes:
            self._value, self._bytes = pickle.loads(data), b""
        return self._value

    def use_up(self) -> Any:
        """`open`, for a parcel's only reader: a reference then lets go of the memory."""
        value = self.open()
        if _shelf.pop(id(self), None):
            del self._value
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        if by_reference():
            _shelf[id(self)] = self
            return _from_shelf, (id(self),)
        return from_bytes, (self._bytes or to_bytes(self._value),)


def by_reference() -> bool:
    return _here.locked()


@contextmanager
def in_one_process() -> Iterator[None]:
    """For building and running a pipeline whose workers are this process, and which repeats no bundle."""
    with _here:
        try:
            yield
        finally:
            _shelf.clear()


def _from_shelf(key: int) -> Parcel:
    return _shelf[key]


def to_bytes(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=5).dump(value)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel._bytes = data
    return parcel


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, pa.Table):
            return super().reducer_override(value)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, value.schema) as writer:
            writer.write_table(value)
        return _table, (sink.getvalue(),)


def _table(data: pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
