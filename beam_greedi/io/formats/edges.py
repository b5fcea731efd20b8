"""Edge lists: two nodes a line, then any further columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data import number_text
from beam_greedi.data.rows import Rows, flags
from beam_greedi.errors import Fault, InputError, unknown
from beam_greedi.io.formats.adjacency import EDGES, GraphReader
from beam_greedi.io.formats.layout import filled, is_value, usual
from beam_greedi.io.formats.reader import FOR_EDGES, Options, Piece, Survey, find
from beam_greedi.io.formats.records import Dialect, Records
from beam_greedi.io.formats.sets import list_dialect
from beam_greedi.io.formats.text import Head, Span, TextPiece, chunks, read_head
from beam_greedi.io.storage import File

COMMENT = "[#%]"
_FRACTION = re.compile(r"[-+]?\d*\.\d*[1-9]\d*([eE][-+]?\d+)?")
_ENDS = (
    re.compile(r"(source|src|from|start|origin)(node)?(id)?|(node|id|vertex|user)[1a]|u|follower"),
    re.compile(r"(target|tgt|dst|dest|destination|to|end)(node)?(id)?|(node|id|vertex|user)[2b]|v|followee"),
)


class Columns(NamedTuple):
    """Which fields of a line make its edge."""

    source: int = 0
    target: int = 1
    weight: int | None = None
    mark: str = "."  # the weights' decimal mark


def named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    """The positions of a header's source and target columns, if it has names of that kind."""
    names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
    source, target = (next((at for at, n in enumerate(names) if end.fullmatch(n)), None) for end in _ENDS)
    if source is None or target is None or (names[source], names[target]) == ("u", "v") != tuple(cells[:2]):
        return None
    return source, target


def _header(head: Head, dialect: Dialect, weight_column: str | None) -> tuple[list[str], int]:
    """The columns' names, if any, and the number of lines before the edges."""
    sample = head.sample(dialect)
    width = usual([filled(cells) for _, cells in sample])[0]
    numeric = [
        at
        for at in range(width)
        if 2 * sum(at < len(cells) and is_value(cells[at]) for _, cells in sample[1:]) > len(sample) - 1 > 0
    ]
    names: list[str] = []
    skip = 0
    for index, (line, cells) in enumerate(sample[:10]):
        words = not any(map(is_value, cells))
        # If the nodes have names, "u" and "start" are more likely to be nodes than headings.
        ends = named_ends(cells) and (0 in numeric or cells[0] not in ("u", "start"))
        if words and (ends or (weight_column and find([weight_column], cells) != [None])):
            return cells, line
        if any(at < len(cells) and is_value(cells[at]) for at in numeric) or (
            not numeric and filled(cells) == width
        ):
            break
        if numeric and words and filled(cells) >= width and index + 1 < len(sample):
            names, skip = cells, line
    if not names and sample:  # SNAP names the columns in the last comment
        above = head.data.decode().splitlines()[: sample[0][0] - 1]
        cells = [cell.strip() for cell in dialect.cells(above[-1].lstrip("#% \t"))] if above else []
        names = cells if filled(cells) == width and not any(map(is_value, cells)) else []
    return names, skip


def _counts_line(head: Head, dialect: Dialect) -> int:
    """The first line's number if it gives the counts of nodes and edges, as max-cut benchmarks do; else 0."""
    (line, first), *body = head.sample(dialect, 1000) or [(0, [])]
    ends = [cell for _, cells in body for cell in cells[:2]]
    if (
        filled(first) != 2
        or len(body) < 3
        or not all(cell.isdecimal() and len(cell) < 19 for cell in first[:2] + ends)
    ):
        return 0
    nodes, edges = map(int, first[:2])
    lines = (len(dialect.records(head.data)) - 1) * head.scale
    slack = 1 if head.scale == 1 else 1.5
    alone = all(filled(cells) > 2 for _, cells in body)
    fits = lines / slack <= edges <= lines * slack
    return line if max(map(int, ends)) <= nodes and (alone or fits) else 0


def _columns(head: Head, dialect: Dialect, weight_column: str | None) -> tuple[Columns, int, list[str]]:
    """The columns to read, the lines before the edges, and notices."""
    names, skip = _header(head, dialect, weight_column)
    counts = not skip and _counts_line(head, dialect)
    skip = counts or skip
    body = [cells for line, cells in head.sample(dialect) if line > skip]
    width = usual([filled(cells) for cells in body])[0]
    source, target = (named_ends(names) if skip else None) or (0, 1)
    weight, mark = None, "."
    nodes = [row[at] for row in body for at in (source, target) if at < len(row)]
    if (
        weight_column is not None
        and not named_ends(names)
        and 2 * sum(bool(_FRACTION.fullmatch(node)) for node in nodes) > len(nodes)
    ):
        raise InputError(f"{head.path} holds points, not edges: {FOR_EDGES}")
    if weight_column is not None and body:
        (weight,) = find([weight_column], names)
        if weight is None and weight_column.strip().isdecimal():
            weight = int(weight_column) - 1
        if weight is None and names:
            raise InputError(f"{head.path}: {unknown('column', weight_column, names)}")
        if weight is None:
            raise InputError(f"{head.path} has no header: give --weight-column as a position, such as 3")
        if weight in (source, target) or not 0 <= weight < max(map(len, body)):
            raise InputError(f"{head.path}: column {weight + 1} cannot be the weight: it is a node or absent")
        cells = pa.array([row[weight] for row in body if weight < len(row)], pa.string())
        mark = number_text.decimal_mark(cells, dialect.delimiter)
    notices = [f"{head.path}: the edges begin after line {skip}"] if skip and not named_ends(names) else []
    if counts:
        notices = [f"{head.path}: line {skip} is taken for the counts of nodes and edges, not for an edge"]
    elif names and not named_ends(names):
        notices.append(f"{head.path} is read as edges between {names[source]!r} and {names[target]!r}")
    if ignored := [at for at in range(width) if at not in (source, target, weight)]:
        listed = ", ".join(repr(names[at]) if at < len(names) else str(at + 1) for at in ignored[:10])
        hint = "; --weight-column makes one the edges' weight" if weight is None else ""
        notices.append(f"{head.path}: further columns are ignored ({listed}){hint}")
    # pandas writes a column of integers as floats once it has held a missing value.
    if twice := {node[:-2] for node in nodes if node.endswith(".0")}.intersection(nodes):
        node = min(twice)
        notices.append(
            f"{head.path}: {node} and {node}.0 are read as two nodes; if they are one, spell them alike"
        )
    return Columns(source, target, weight, mark), skip, notices


def parse(records: Records, dialect: Dialect, columns: Columns) -> tuple[Rows, list[Fault]]:
    lists = dialect.fields(records.text)
    offsets = lists.offsets.to_numpy()

    def field(position: int) -> pa.Array:
        cells = lists.values.take(pa.array(offsets[:-1] + position, mask=np.diff(offsets) <= position))
        return cells.fill_null("")

    source, target = field(columns.source), field(columns.target)
    reasons = {}
    weight = pa.repeat(1.0, len(records))
    if columns.weight is not None:
        cells = field(columns.weight)
        weight = number_text.to_numbers(cells, columns.mark)
        values = weight.to_numpy(zero_copy_only=False)
        for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0))).tolist():
            text = cells[row].as_py()
            problem = "negative" if values[row] < 0 else "not a finite number"
            reasons[row] = (
                f"the weight {number_text.quote(text)} is {problem}" if text else "the weight is missing"
            )
    for row in np.flatnonzero(flags(pc.or_(pc.equal(source, ""), pc.equal(target, "")))).tolist():
        reasons[row] = f"an edge needs two nodes, not {number_text.quote(records.text[row].as_py().strip())}"
    faults = [Fault(row, "", reason) for row, reason in reasons.items()]
    return pa.table([source, target, weight], schema=EDGES), faults


@dataclass(kw_only=True)
class EdgesPiece(TextPiece):
    columns: Columns

    def decode(self, columns: list[str]) -> tuple[Rows, list[Fault]]:
        edges, faults = parse(self.chunk.records(), self.chunk.dialect, self.columns)
        return edges.select(columns), faults


@dataclass(frozen=True)
class EdgesReader(GraphReader):
    weight_column: str | None

    def pieces(self, file: File, span: Span) -> Iterator[Piece]:
        head = read_head(file)
        dialect = list_dialect(head, COMMENT)
        columns, skip, _ = _columns(head, dialect, self.weight_column)
        for chunk, size in chunks(file, dialect, skip, span):
            yield EdgesPiece(path=file.path, schema=EDGES, size=size, chunk=chunk, columns=columns)


def _nodes(edges: Rows, scale: float) -> float:
    """Estimates the number of nodes in a file from its first edges. It has `scale` times as many edges."""
    sources = edges["source"].combine_chunks()
    counts = pa.concat_arrays([sources, *edges["target"].chunks]).value_counts().field("counts").to_numpy()
    once, twice = (np.count_nonzero(counts == times) for times in (1, 2))
    guess = float(len(counts) + once**2 / (2 * twice + 1))  # Chao's estimate of what a sample missed
    # Where each source's edges are listed together, the first ones are no random sample.
    if (distinct := len(sources.unique())) > 0.99 * flags(pc.not_equal(sources[1:], sources[:-1])).sum():
        guess = max(guess, distinct * scale)
    return float(min(guess, len(counts) * scale))


def survey(files: Sequence[File], options: Options) -> Survey:
    nodes = size = count = carried = 0.0
    notices: tuple[str, ...] = ()
    for head in map(read_head, files):
        dialect = list_dialect(head, COMMENT)
        columns, skip, more = _columns(head, dialect, options.weight_column)
        notices = notices or (*head.notices, *more)
        records = dialect.records(head.data)
        edges, _ = parse(records.keep(records.lines > skip), dialect, columns)
        nodes += _nodes(edges, head.scale)
        scale = head.scale * (1 if options.directed else 2)
        size += edges.nbytes * scale
        count += len(edges) * scale
        carried += head.carried
    weighted = options.weight_column is not None
    reader = EdgesReader(EDGES, options.directed, weighted, options.weight_column)
    return Survey(reader, nodes, size, notices, carried=carried, edges=count)
