"""Matrix Market files as graphs. Entries are read like an edge list, so that a large file is split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data import number_text
from beam_greedi.data.rows import Rows
from beam_greedi.errors import Fault, InputError
from beam_greedi.io.formats import limits
from beam_greedi.io.formats.adjacency import EDGES, GraphReader
from beam_greedi.io.formats.edges import COMMENT, Columns, EdgesPiece
from beam_greedi.io.formats.reader import Options, Piece, Survey
from beam_greedi.io.formats.records import Dialect
from beam_greedi.io.formats.text import Head, Span, chunks, read_head
from beam_greedi.io.storage import File
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.threads import tiles

_DIALECT = Dialect(comment=COMMENT)


class _Banner(NamedTuple):
    nodes: int
    entries: int
    weighted: bool
    symmetric: bool
    line: int  # the number of the line that gives the sizes


def _banner(head: Head) -> _Banner:
    first_line, *_ = head.data.lstrip()[:200].lower().splitlines() or [b""]
    words = first_line.decode(errors="replace").split()
    if len(words) < 5 or words[0].lstrip("%") != "matrixmarket":
        raise InputError(f"{head.path} does not begin with a %%MatrixMarket line; try --format edges")
    layout, values, symmetry = words[2:5]
    if layout != "coordinate" or values == "complex" or symmetry not in ("general", "symmetric"):
        raise InputError(
            f"{head.path} is {layout} {values} {symmetry}, but a graph is a real coordinate matrix, "
            "general or symmetric; save rows of features as .npy or .npz"
        )
    ((line, sizes),) = head.sample(_DIALECT, 1) or [(0, [])]
    if len(sizes) != 3 or not all(size.isdecimal() and len(size) < 20 for size in sizes):
        raise InputError(f"{head.path} is truncated or corrupt: the line that gives its size is missing")
    rows, columns, entries = map(int, sizes)
    if rows != columns:
        raise InputError(
            f"{head.path} is {rows} × {columns}, but a graph's matrix is square; "
            "save rows of features with scipy.sparse.save_npz"
        )
    if rows > limits.MAX_NODES:
        raise InputError(f"{head.path} declares over {limits.MAX_NODES:,} nodes; give its edges as a list")
    return _Banner(rows, entries, values != "pattern", symmetry == "symmetric", line)


@dataclass(kw_only=True)
class _Entries(EdgesPiece):
    nodes: int

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        edges, faults = super().decode(EDGES.names)
        reasons = {fault.row: fault for fault in faults}
        for position in 0, 1:
            cells = edges.column(position).combine_chunks()
            index = number_text.to_numbers(cells).to_numpy(zero_copy_only=False)
            valid = (index >= 1) & (index <= self.nodes) & (index == np.floor(index))
            for row in np.flatnonzero(~valid).tolist():
                reason = f"{number_text.quote(cells[row].as_py())} is not a node from 1 to {self.nodes}"
                reasons.setdefault(row, Fault(row, "", reason))
            names = pa.array(np.where(valid, index, 0).astype(np.int64)).cast(pa.string())
            edges = edges.set_column(position, EDGES.field(position), names)
        return edges.select(columns), list(reasons.values())


@dataclass(kw_only=True)
class _Loops(Piece):
    """A self-loop for each declared node, so that nodes without edges get a row. The loops are dropped later."""

    lowest: int

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        names = pc.cast(np.arange(self.lowest, self.lowest + self.size), pa.string())
        loops = {"source": names, "target": names, "weight": pa.repeat(0.0, self.size)}
        return pa.table(loops).select(columns), []


@dataclass(frozen=True)
class MatrixMarketReader(GraphReader):
    symmetric: bool

    def pieces(self, file: File, span: Span) -> Iterator[Piece]:
        banner = _banner(read_head(file))
        if (banner.weighted, banner.symmetric) != (self.weighted, self.symmetric):
            raise InputError(f"{file.path} is another kind of matrix than the input's first file")
        columns = Columns(weight=2 if banner.weighted else None)
        for chunk, size in chunks(file, _DIALECT, banner.line, span):
            yield _Entries(
                path=file.path, schema=EDGES, size=size, chunk=chunk, columns=columns, nodes=banner.nodes
            )
        if not span.start:
            for tile in tiles(banner.nodes, sizes().piece_bytes // 32):
                yield _Loops(path=file.path, schema=EDGES, size=tile.stop - tile.start, lowest=tile.start + 1)

    def check_count(self, file: File, rows: int) -> None:
        banner = _banner(read_head(file))
        if (entries := rows - banner.nodes) != banner.entries:
            raise InputError(
                f"{file.path} is truncated or corrupt: it has {entries:,} entries, not {banner.entries:,}"
            )


def survey(files: Sequence[File], options: Options) -> Survey:
    heads = [read_head(file) for file in files]
    banners = [_banner(head) for head in heads]
    first, path = banners[0], files[0].path
    notices = []
    if first.symmetric and options.directed:
        notices.append(f"{path} is symmetric, so each edge goes both ways despite --directed")
    if not first.symmetric and not options.directed:
        notices.append(f"{path} is not marked symmetric: each entry goes both ways unless --directed is true")
    if options.weight_column is not None:
        notices.append(f"--weight-column is ignored: the weights of {path} are its own values")
    directed = options.directed and not first.symmetric
    nodes = max(banner.nodes for banner in banners)
    edges = sum(banner.entries for banner in banners) * (1 if directed else 2)
    reader = MatrixMarketReader(EDGES, directed, first.weighted, first.symmetric)
    carried = sum(head.carried for head in heads)
    return Survey(reader, nodes, 24 * (nodes + edges), tuple(notices), carried=carried, edges=edges)
