"""Gathering each node's edges inside the pipeline."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.transforms.formats import Dataset, adjacency
from beam_greedi.transforms.sources import Source


class GatherEdges(beam.PTransform):
    """From pieces of edges to `Source`s of nodes. Edges are shuffled in blocks, under a few coarse keys."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        assert isinstance(dataset.reader, adjacency.GraphReader)
        self.pattern, self.reader = dataset.pattern, dataset.reader
        self.buckets = adjacency.bucket_count(dataset.bytes)

    def display_data(self) -> dict[str, Any]:
        return {"directed": self.reader.directed, "weighted": self.reader.weighted, "buckets": self.buckets}

    def expand(self, pieces: Any) -> Any:
        scatter = beam.FlatMap(_scatter, self.reader.directed, self.buckets)
        scattered = pieces | "Key edges by node" >> scatter.with_outputs("broken", main="edges")
        nodes = (
            scattered.edges
            | "Group edges" >> beam.GroupByKey()
            | "Make node rows" >> beam.FlatMap(_gather, self.reader.weighted, self.pattern)
        )
        broken = scattered.broken | "Pass on broken edges" >> beam.Map(_as_source)
        return (nodes, broken) | "Join" >> beam.Flatten()


def _scatter(piece: Source, directed: bool, buckets: int) -> Iterator[Any]:
    for item in adjacency.scatter(piece, directed, buckets):
        yield item if isinstance(item, tuple) else beam.pvalue.TaggedOutput("broken", item)


def _gather(group: tuple[int, Iterable[bytes]], weighted: bool, pattern: str) -> Iterator[Source]:
    yield from adjacency.gather(group[1], weighted, pattern)


def _as_source(broken: Source) -> Source:
    """Portable runners need the inputs of a Flatten to have one coder, which follows from the type."""
    return broken
