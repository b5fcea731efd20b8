"""From edges to one row a node: scatter the edges by their source, then gather each bucket."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.errors import Fault
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.reader import Block, Reader, pack, slices, unpack
from beam_greedi.io.sources import Source
from beam_greedi.rows import Ints, Rows, take

EDGES = pa.schema({"source": pa.string(), "target": pa.string(), "weight": pa.float64()})
NODES = pa.schema(
    {"node": pa.string(), "neighbors": pa.list_(pa.string()), "weights": pa.list_(pa.float64())}
)
_FAULTS_PER_SOURCE = 10_000


@dataclass(frozen=True)
class GraphReader(Reader):
    """Its pieces hold `EDGES`."""

    directed: bool
    weighted: bool


@dataclass(kw_only=True)
class Nodes(Block):
    def where(self, row: int) -> str:
        return f"{self.path}, node {unpack(self.data)['node'][row].as_py()!r}"


@dataclass
class BrokenEdges(Source):
    """One null row for each line that is not an edge, so that it counts as any other bad row."""

    places: list[str]
    reasons: list[str]
    size: int = field(init=False)

    def __post_init__(self) -> None:
        self.size = len(self.places)

    def read(self, columns: Sequence[str] | None = None) -> tuple[Rows, list[Fault]]:
        rows = pa.table([pa.nulls(self.size, kind) for kind in NODES.types], schema=NODES)
        faults = [Fault(row, "", reason) for row, reason in enumerate(self.reasons)]
        return rows if columns is None else rows.select(list(columns)), faults

    def where(self, row: int) -> str:
        return self.places[row]


def bucket_count(size: int) -> int:
    """How many buckets share edges of `size` bytes."""
    return 1 + size // limits.PIECE_BYTES


def scatter(piece: Source, directed: bool, buckets: int) -> Iterator[tuple[Rows, Ints] | BrokenEdges]:
    """A piece's edges with the bucket of each one's source, and its lines that are not edges."""
    edges, faults = piece.read()
    for start in range(0, len(faults), _FAULTS_PER_SOURCE):
        some = faults[start : start + _FAULTS_PER_SOURCE]
        yield BrokenEdges([piece.where(fault.row) for fault in some], [fault.reason for fault in some])
    if faults:
        edges = take(edges, np.delete(np.arange(edges.num_rows), [fault.row for fault in faults]))
    if directed:  # a self-loop gives a node without out-edges its row
        targets = edges["target"].unique()
        back = [targets, targets, pa.repeat(0.0, len(targets))]
    else:
        back = [edges["target"], edges["source"], edges["weight"]]
    edges = pa.concat_tables([edges, pa.table(back, schema=EDGES)])
    keys = np.zeros(edges.num_rows, np.uint32)
    if buckets > 1 and edges.num_rows:
        coded = edges["source"].combine_chunks().dictionary_encode()
        # Python's own hash differs from one process to the next.
        hashes = np.fromiter(map(zlib.crc32, coded.dictionary.cast(pa.binary()).to_pylist()), np.uint32)
        keys = (hashes % buckets).astype(np.uint32)[coded.indices.to_numpy()]
    yield edges.combine_chunks(), keys


def gather(blocks: Iterable[Rows], weighted: bool, path: str) -> Iterator[Source]:
    """The rows of one bucket's nodes, sorted by name. The order of the blocks has no effect."""
    edges = pa.concat_tables(blocks)
    ends = pa.chunked_array(edges["source"].chunks + edges["target"].chunks).dictionary_encode()
    names = ends.chunk(0).dictionary
    order = pc.sort_indices(names).to_numpy()
    rank = np.empty(len(names), np.int64)
    rank[order] = np.arange(len(names))
    names = names.take(order)
    source, target = rank[np.concatenate([chunk.indices.to_numpy() for chunk in ends.chunks])].reshape(2, -1)

    nodes = np.flatnonzero(np.bincount(source))
    proper = source != target
    pairs = (source * len(names) + target)[proper]
    if weighted:
        weights = edges["weight"].to_numpy()[proper]
        by_pair = np.lexsort((weights, pairs))  # a sum of floats depends on their order
        pairs, weights = pairs[by_pair], weights[by_pair]
    else:
        pairs.sort()
    firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
    weights = np.add.reduceat(weights, firsts) if weighted else np.ones(len(firsts))
    source, target = np.divmod(pairs[firsts], len(names))

    offsets = pa.array(np.append(np.searchsorted(source, nodes), len(source)), pa.int32())
    lists = [pa.ListArray.from_arrays(offsets, values) for values in (names.take(target), pa.array(weights))]
    for rows in slices(pa.table([names.take(nodes), *lists], schema=NODES)):
        yield Nodes(path=path, schema=NODES, size=rows.num_rows, data=pack(rows))
