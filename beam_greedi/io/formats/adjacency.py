"""From edges to one row a node: scatter the edges by their source, then gather each bucket."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data.ragged import hashes
from beam_greedi.data.rows import Ints, Rows, column, flags, take
from beam_greedi.errors import Fault
from beam_greedi.io.formats.reader import Block, blocks
from beam_greedi.io.formats.text import TextReader
from beam_greedi.io.sources import Source
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles

EDGES = pa.schema({"source": pa.string(), "target": pa.string(), "weight": pa.float64()})
NODES = pa.schema(
    {"node": pa.string(), "neighbors": pa.list_(pa.string()), "weights": pa.list_(pa.float64())}
)
_FAULTS_PER_SOURCE = 10_000


@dataclass(frozen=True)
class GraphReader(TextReader):
    """A reader whose pieces have the schema `EDGES`."""

    directed: bool
    weighted: bool


@dataclass(kw_only=True)
class Nodes(Block):
    def where(self, row: int) -> str:
        return f"{self.path}, node {self.rows['node'][row].as_py()!r}"


@dataclass
class BrokenEdges(Source):
    """One null row for each line that is not an edge, so that it counts as any other bad row."""

    places: list[str]
    reasons: list[str]

    def __post_init__(self) -> None:
        self.size = len(self.places)

    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        rows = pa.table([pa.nulls(self.size, kind) for kind in NODES.types], schema=NODES)
        faults = [Fault(row, "", reason) for row, reason in enumerate(self.reasons)]
        return rows if columns is None else rows.select(list(columns)), faults

    def where(self, row: int) -> str:
        return self.places[row]


def bucket_count(size: int) -> int:
    """Into how many buckets to split edges that take `size` bytes."""
    return 1 + size // sizes().piece_bytes


def scatter(piece: Source, reader: GraphReader, buckets: int) -> Iterator[tuple[Rows, Ints] | BrokenEdges]:
    """Yields a piece's bad lines, then its edges with the bucket of each edge's source node."""
    edges, faults = piece.read(EDGES.names if reader.weighted else EDGES.names[:2])
    for some in (faults[tile] for tile in tiles(len(faults), _FAULTS_PER_SOURCE)):
        yield BrokenEdges([piece.where(fault.row) for fault in some], [fault.reason for fault in some])
    if faults:
        edges = take(edges, np.delete(np.arange(edges.num_rows), [fault.row for fault in faults]))
    if reader.directed:  # a self-loop gives a node without out-edges its row
        targets = edges["target"].unique()
        back = [targets, targets, pa.repeat(0.0, len(targets))]
    else:
        back = [edges["target"], edges["source"], *edges.columns[2:]]
    added = pa.table(back[: edges.num_columns], schema=edges.schema)
    edges = pa.concat_tables([edges, added]).combine_chunks()
    yield edges, hashes(column(edges, "source")) % buckets if buckets > 1 else np.zeros(len(edges), np.uint32)


def gather(edges: Iterable[Rows], path: str) -> Iterator[Source]:
    """Turns one bucket's edges into a row for each node, sorted by name. The order of the edges has no effect."""
    return blocks(path, [_nodes(pa.concat_tables(edges))], Nodes)


def _nodes(edges: Rows) -> Rows:
    coded = edges["source"].dictionary_encode().combine_chunks()
    by_name = pc.sort_indices(coded.dictionary)
    rank = np.empty(len(by_name), np.int32)
    rank[by_name.to_numpy()] = np.arange(len(rank))
    proper = pc.not_equal(edges["source"], edges["target"])
    edges = edges.set_column(0, "source", [rank[coded.indices.to_numpy()]]).filter(proper).combine_chunks()
    # Sort by weight too, since a sum of floats depends on their order.
    edges = edges.sort_by([(name, "ascending") for name in edges.schema.names])

    source, target = column(edges, "source").to_numpy(), column(edges, "target")
    new = np.diff(source, prepend=-1) != 0
    new[1:] |= flags(pc.not_equal(target[1:], target[:-1]))
    if "weight" in edges.schema.names:
        weights = np.add.reduceat(edges["weight"].to_numpy(), np.flatnonzero(new))
    else:
        weights = np.ones(np.count_nonzero(new))
    offsets = pa.array(np.searchsorted(source[new], np.arange(len(rank) + 1)), pa.int32())
    lists = [pa.ListArray.from_arrays(offsets, values) for values in (target.filter(new), pa.array(weights))]
    return pa.table([coded.dictionary.take(by_name), *lists], schema=NODES)
