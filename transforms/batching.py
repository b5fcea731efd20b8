"""From whatever users' PCollections hold to sources of rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.errors import Fault, InputError
from beam_greedi.rows import Rows, as_rows, require
from beam_greedi.transforms.parcel import Parcel
from beam_greedi.transforms.sources import Source

_BLOCK_BYTES = 16 << 20
_BLOCK_VALUES = 1 << 19


@dataclass
class Held(Source):
    """Rows that are already in memory."""

    rows: Rows
    first: int | None = None

    def __post_init__(self) -> None:
        self.size = len(self.rows)

    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        require(self.rows.schema, columns or ())
        return self.rows if columns is None else self.rows.select(list(columns)), []

    def where(self, row: int) -> str:
        return "" if self.first is None else f"row {self.first + row}"


@dataclass
class Renamed(Source):
    """Some columns of another source, under new names."""

    source: Source
    columns: dict[str, str]  # from the new names to the source's

    def __post_init__(self) -> None:
        self.size, self.first = self.source.size, self.source.first

    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        names = list(columns or self.columns)
        rows, faults = self.source.read([self.columns[name] for name in names])
        return rows.rename_columns(names), faults

    def where(self, row: int) -> str:
        return self.source.where(row)


class ToSources(beam.PTransform):
    """Takes dicts, schema rows, Arrow tables or batches, or sources, and gives parcels of sources."""

    def expand(self, elements: Any) -> Any:
        if not elements.is_bounded:
            raise InputError("GreeDi needs a bounded PCollection")
        if not elements.windowing.is_default():
            elements = elements | "One window" >> beam.WindowInto(GlobalWindows())
        return elements | "Batch" >> beam.ParDo(_Batch())


class _Batch(beam.DoFn):
    def start_bundle(self) -> None:
        self._records: list[dict[str, Any]] = []
        self._values = 0

    def process(self, element: Any) -> Iterator[Parcel]:
        if isinstance(element, Source):
            yield Parcel(element)
        elif isinstance(element, pa.Table | pa.RecordBatch):
            rows = as_rows(element)
            step = max(1, len(rows) * _BLOCK_BYTES // max(rows.nbytes, 1))
            for start in range(0, len(rows), step):
                yield Parcel(Held(rows.slice(start, step)))
        else:
            self._records.append(_as_dict(element))
            self._values += sum(_length(value) for value in self._records[-1].values())
            if self._values >= _BLOCK_VALUES:
                yield self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._records:
            yield GlobalWindows.windowed_value(self._flush())

    def _flush(self) -> Parcel:
        rows = as_rows(self._records)
        self.start_bundle()
        return Parcel(Held(rows))


def _as_dict(element: Any) -> dict[str, Any]:
    if isinstance(element, Mapping):
        return dict(element)
    if hasattr(element, "_asdict"):
        return dict(element._asdict())
    raise InputError(f"GreeDi takes dicts, schema rows or Arrow batches, not {type(element).__name__}")


def _length(value: Any) -> int:
    return 8 + (
        len(value) if isinstance(value, list | tuple | str | bytes) else int(getattr(value, "size", 0))
    )
