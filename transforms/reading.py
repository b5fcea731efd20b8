"""Reading an input inside the pipeline, so that the graph's size does not depend on the data."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.io import storage
from beam_greedi.io.formats import Dataset, sources
from beam_greedi.io.formats.reader import Piece
from beam_greedi.io.sources import Source
from beam_greedi.io.storage import File
from beam_greedi.transforms.parcel import Parcel
from beam_greedi.transforms.steps import All, Step, Tagged

__all__ = ["ReadRows", "sources"]


class ReadRows(beam.PTransform):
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

    def expand(self, root: Any) -> Any:
        start = root | "Start" >> beam.Impulse()
        split = (
            start
            | "List files" >> Step(_list_files, self.dataset.pattern, keyed=True)
            | "Spread files" >> beam.GroupByKey()
            | "Split files" >> Step(_split, self.dataset, keyed=True).with_outputs("counts", main="main")
        )
        pieces = split.main | "Spread pieces" >> beam.GroupByKey()
        if self.dataset.kind == "graph":
            from beam_greedi.transforms.gathering import GatherEdges

            parcels = pieces | "Gather edges" >> GatherEdges(self.dataset)
        else:
            firsts = start | "Add up counts" >> Step(_firsts, All(split.counts))
            parcels = pieces | "Number rows" >> Step(_number, firsts)
        return parcels | "Unwrap" >> beam.Map(_unwrapped)


def _list_files(_: None, pattern: str) -> Iterator[tuple[int, File]]:
    yield from enumerate(storage.match(pattern))


def _split(group: tuple[int, list[File]], dataset: Dataset) -> Iterator[Any]:
    index, (file,) = group
    rows = 0
    for number, piece in enumerate(dataset.split(file)):
        yield index << 32 | number, piece  # a key of its own, which tells its file
        rows += piece.size
    yield Tagged("counts", (index, rows))


def _firsts(_: None, counts: list[tuple[int, int]]) -> Iterator[list[int]]:
    """The number of each file's first row."""
    yield list(itertools.accumulate((rows for _, rows in sorted(counts)), initial=0))


def _number(group: tuple[int, list[Piece]], firsts: list[int]) -> Iterator[Source]:
    key, (piece,) = group
    yield dataclasses.replace(piece, first=firsts[key >> 32] + piece.start)


def _unwrapped(parcel: Parcel) -> Any:
    return parcel.open_once()
