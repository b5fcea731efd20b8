"""The element of every inner PCollection."""

import pickle
from collections.abc import Callable
from typing import Any

from beam_greedi.io.encoding import to_bytes


class Parcel:
    """The element of every inner PCollection. `open` gives its value. Between steps it goes as bytes."""

    def __init__(self, value: Any) -> None:
        self._value, self._bytes = value, b""

    def open(self) -> Any:
        if data := self._bytes:
            self._value, self._bytes = pickle.loads(data), b""
        return self._value

    def open_once(self) -> Any:
        """`open`, for a parcel's only reader, so that its space can be freed."""
        return self.open()

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._bytes or to_bytes(self._value),)


def _from_bytes(data: bytes) -> Parcel:
    parcel = Parcel(None)
    parcel._bytes = data
    return parcel


class Derived(Parcel):
    """Opens as a function of other parcels' values, so that those need not be stored again."""

    def __init__(self, function: Callable[..., Any], *parcels: Parcel) -> None:
        self._function, self._parcels = function, parcels

    def open(self) -> Any:
        return self._function(*(parcel.open() for parcel in self._parcels))

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (self._function, *self._parcels)
