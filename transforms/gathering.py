"""Gathering each node's edges inside the pipeline."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.data.flow import Tagged
from beam_greedi.data.rows import Rows
from beam_greedi.io.formats import Dataset, adjacency
from beam_greedi.io.sources import Source
from beam_greedi.runtime.progress import advance
from beam_greedi.transforms.engine.dealing import Deal, deal
from beam_greedi.transforms.engine.parcel import Composite, Parcels
from beam_greedi.transforms.engine.steps import Step


class GatherEdges(Composite):
    """From pieces of edges to sources of nodes. Edges are shuffled in blocks."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        assert isinstance(dataset.reader, adjacency.GraphReader)
        self.pattern, self.reader = dataset.pattern, dataset.reader
        self.buckets = adjacency.bucket_count(dataset.bytes)

    def display_data(self) -> dict[str, Any]:
        return {"directed": self.reader.directed, "weighted": self.reader.weighted, "buckets": self.buckets}

    def expand(self, pieces: Parcels[Source]) -> Parcels[Source]:
        dealt = pieces | "Group edges" >> Deal(
            _scatter, self.reader, self.buckets, tags=("broken",), final=True
        )
        nodes = dealt["groups"] | "Make node rows" >> Step(_gather, self.pattern)
        return (nodes, dealt["broken"]) | "Join" >> beam.Flatten()


def _scatter(piece: Source, reader: adjacency.GraphReader, buckets: int) -> Iterator[Any]:
    advance("Reading")
    for item in adjacency.scatter(piece, reader, buckets):
        yield from deal(*item, buckets) if isinstance(item, tuple) else [Tagged("broken", item)]


def _gather(group: tuple[int, list[Rows]], pattern: str) -> Iterator[Source]:
    yield from adjacency.gather(group[1], pattern)
