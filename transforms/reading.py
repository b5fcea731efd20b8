"""Reading an input inside the pipeline, so that the graph's size does not depend on the data."""

import weakref
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.data.flow import Tagged
from beam_greedi.io.formats import Dataset, sources, splitting
from beam_greedi.io.formats.reader import Piece
from beam_greedi.io.formats.splitting import Part, Place
from beam_greedi.io.sources import Source
from beam_greedi.transforms.engine.parcel import Composite
from beam_greedi.transforms.engine.side_inputs import All
from beam_greedi.transforms.engine.steps import Step

__all__ = ["ReadRows", "sources"]

_datasets: "weakref.WeakKeyDictionary[beam.PCollection, Dataset]" = weakref.WeakKeyDictionary()


class ReadRows(Composite):
    """From the root of a pipeline to the `Source`s of a dataset, spread over the workers."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        self.dataset = dataset

    def display_data(self) -> dict[str, Any]:
        return {
            "input": self.dataset.pattern,
            "format": self.dataset.format,
            "estimated_rows": self.dataset.rows,
        }

    def expand(self, root: beam.pvalue.PBegin) -> beam.PCollection[Source]:
        start, dataset = root | "Start" >> beam.Impulse(), self.dataset
        split = (
            start
            | "List files" >> Step(_list_files, dataset, keyed=True)
            | "Spread files" >> beam.GroupByKey()
            | "Split files" >> Step(_split, dataset, keyed=True).with_outputs("counts", main="main")
        )
        places = start | "Add up counts" >> Step(_places, dataset, All(split.counts))
        pieces = (
            split.main
            | "Spread pieces" >> beam.GroupByKey()
            | "Number rows" >> Step(_number, dataset, places)
        )
        if dataset.kind == "graph":
            from beam_greedi.transforms.gathering import GatherEdges

            pieces |= "Gather edges" >> GatherEdges(dataset)
        read = pieces | "Unwrap" >> beam.Map(_unwrapped)
        _datasets[read] = dataset
        return read


def row_count_of(rows: beam.PCollection) -> int | None:
    """Where these come straight from `ReadRows`, and its input tells the count before it is read."""
    dataset = _datasets.get(rows)
    return dataset.rows if dataset and dataset.counted else None


def _list_files(_: None, dataset: Dataset) -> Iterator[tuple[int, Part]]:
    return ((part.number, part) for part in splitting.parts_of(dataset))


def _split(group: tuple[int, list[Part]], dataset: Dataset) -> Iterator[Any]:
    for number, found in enumerate(splitting.cut(dataset, group[1][0])):
        yield group[0] << 32 | number, found  # a key of its own, which tells its part
        if isinstance(found, Part):
            yield Tagged("counts", found)


def _places(_: None, dataset: Dataset, parts: list[Part]) -> Iterator[list[Place]]:
    yield splitting.places_of(dataset, parts)


def _number(group: tuple[int, list[Piece | Part]], dataset: Dataset, places: list[Place]) -> Iterator[Source]:
    return splitting.placed(dataset, group[1][0], places[group[0] >> 32])


def _unwrapped(parcel: Any) -> Any:
    return parcel.open_once()
