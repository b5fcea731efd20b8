"""Where large values wait in a run whose workers share a folder, so that the engine moves only their addresses.

Beam's Flink runner takes a subtask's whole output onto Java's heap before it passes any of it on, and sends a
step its input even where the step has nothing to do.
"""

import uuid
from dataclasses import dataclass
from typing import Any

from beam_greedi.io import storage
from beam_greedi.io.encoding import Spans, from_parts, to_parts
from beam_greedi.runtime.sizes import sizes
from beam_greedi.transforms.engine.parcel import Parcel

FILE_BYTES = 16 << 20  # of values that are written together


class _Address(Parcel[Any]):
    """A parcel whose value is a range of a file. In the step that made it, it has the value too."""

    def __init__(self, path: str, offset: int, spans: Spans, value: Any = None) -> None:
        self.path, self._offset, self._spans, self._value = path, offset, spans, value

    def open(self) -> Any:
        if self._value is not None:
            return self._value
        with storage.open_file(self.path, mapped=False) as file:
            file.seek(self._offset)
            return from_parts(file.read_buffer(sum(self._spans[-1])), self._spans)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Address, (self.path, self._offset, self._spans)


@dataclass(frozen=True)
class SharedStore:
    """Files are written once under a new name, so a repeated bundle spoils nothing. The folder's owner removes it."""

    folder: str

    def put_all(self, values: list[Any]) -> list[Parcel[Any]]:
        name = uuid.uuid4().hex
        path, parcels, contents, offset = storage.join(self.folder, name[:2], name), [], [], 0
        for value in values:
            parts, spans = to_parts(value)
            if (size := sum(map(len, parts))) < sizes().shared_value_bytes:
                parcels.append(Parcel(value))
            else:
                parcels.append(_Address(path, offset, spans, value))
                contents += parts
                offset += size
        if contents:
            storage.write_bytes(path, *contents)
        return parcels


def open_all(parcels: list[Parcel[Any]]) -> list[Any]:
    paths = (parcel.path for parcel in parcels if isinstance(parcel, _Address))
    return storage.each(next(paths, ""), lambda parcel: parcel.open_once(), parcels)
