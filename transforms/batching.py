"""From whatever users' PCollections hold to sources of rows."""

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.data.rows import Rows, as_rows, take
from beam_greedi.errors import InputError
from beam_greedi.io.sources import InMemory, Source
from beam_greedi.runtime.memory import release_freed
from beam_greedi.transforms.engine.parcel import Composite, Parcel, Parcels
from beam_greedi.transforms.engine.store import current_store

_BLOCK_BYTES = 16 << 20
_BLOCK_VALUES = 1 << 19


class ToSources(Composite):
    """Takes dicts, schema rows, Arrow tables or batches, or sources, and gives parcels of sources."""

    def expand(self, elements: beam.PCollection[Any]) -> Parcels[Source]:
        if not elements.is_bounded:
            raise InputError("GreeDi needs a bounded PCollection")
        if not elements.windowing.is_default():
            elements = elements | "One window" >> beam.WindowInto(GlobalWindows())
        return elements | "Batch" >> beam.ParDo(_Batch())


class _Batch(beam.DoFn):
    def __init__(self) -> None:
        self._store = current_store()

    def start_bundle(self) -> None:
        self._records: list[dict[str, Any]] = []
        self._values = 0

    def process(self, element: Any) -> Iterator[Parcel[Any]]:
        if isinstance(element, Source):
            yield self._store.put(element)
        elif isinstance(element, pa.Table | pa.RecordBatch):
            rows = as_rows(element)
            step = max(1, len(rows) * _BLOCK_BYTES // max(rows.nbytes, 1))
            for start in range(0, len(rows), step):
                yield self._store.put(InMemory(_on_its_own(rows.slice(start, step))))
        else:
            self._records.append(as_dict(element))
            self._values += sum(_length(value) for value in self._records[-1].values())
            if self._values >= _BLOCK_VALUES:
                yield self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._records:
            yield GlobalWindows.windowed_value(self._flush())
        release_freed()  # the buffers of the user's reader, which no later step can use

    def _flush(self) -> Parcel[Any]:
        rows = as_rows(self._records)
        self.start_bundle()
        return self._store.put(InMemory(rows))


def _on_its_own(rows: Rows) -> Rows:
    """A slice would keep the whole of its parent in memory, and be counted as that large."""
    is_slice = rows.get_total_buffer_size() > 1.25 * rows.nbytes
    return take(rows, np.arange(len(rows))) if is_slice else rows


def as_dict(element: Any) -> dict[str, Any]:
    if isinstance(element, Mapping):
        return dict(element)
    if hasattr(element, "_asdict"):
        return {name: _plain(value) for name, value in element._asdict().items()}
    raise InputError(f"GreeDi takes dicts, schema rows or Arrow batches, not {type(element).__name__}")


def _plain(value: Any) -> Any:
    """A nested schema row as a dict."""
    if isinstance(value, list) and value and hasattr(value[0], "_asdict"):
        return [_plain(each) for each in value]
    return as_dict(value) if hasattr(value, "_asdict") else value


def _length(value: Any) -> int:
    return 8 + (
        len(value) if isinstance(value, list | tuple | str | bytes) else int(getattr(value, "size", 0))
    )
