"""Reading an input inside the pipeline, so that the graph's size does not depend on the data."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.transforms import storage
from beam_greedi.transforms.formats import Dataset, sources
from beam_greedi.transforms.sources import Source
from beam_greedi.transforms.steps import cut, joined
from beam_greedi.transforms.storage import File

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
            | "List files" >> beam.FlatMap(_list_files, self.dataset.pattern)
            | "Spread files" >> beam.GroupByKey()
            | "Split files" >> beam.FlatMap(_split, self.dataset).with_outputs("counts", main="pieces")
        )
        pieces = split.pieces | "Spread pieces" >> beam.GroupByKey()
        if self.dataset.kind == "graph":
            from beam_greedi.transforms.gathering import GatherEdges

            edges = pieces | "Drop keys" >> beam.FlatMap(_drop_keys)
            return edges | "Gather edges" >> GatherEdges(self.dataset)
        firsts = start | "Add up counts" >> beam.Map(_firsts, beam.pvalue.AsList(split.counts))
        return pieces | "Number rows" >> beam.FlatMap(_number, beam.pvalue.AsSingleton(firsts))


def _list_files(_: bytes, pattern: str) -> Iterator[tuple[int, File]]:
    yield from enumerate(storage.match(pattern))


def _split(group: tuple[int, Iterable[File]], dataset: Dataset) -> Iterator[Any]:
    index, (file,) = group
    rows = 0
    for number, piece in enumerate(dataset.split(file)):
        # A key of its own, which tells its file. Some pieces carry their rows, and so can be large.
        yield from ((index << 32 | number, part) for part in cut(piece))
        rows += piece.size
    yield beam.pvalue.TaggedOutput("counts", (index, rows))


def _drop_keys(group: tuple[int, Iterable[Any]]) -> Iterator[Source]:
    yield from joined(group[1])


def _firsts(_: bytes, counts: list[tuple[int, int]]) -> list[int]:
    """The number of each file's first row."""
    return list(itertools.accumulate((rows for _, rows in sorted(counts)), initial=0))


def _number(group: tuple[int, Iterable[Any]], firsts: list[int]) -> Iterator[Source]:
    key, pieces = group
    for piece in joined(pieces):
        yield dataclasses.replace(piece, first=firsts[key >> 32] + piece.start)
