"""Whether a text holds a table, sets or edges, where its name does not say."""

import itertools
import re

from beam_greedi.errors import InputError
from beam_greedi.io.formats import edges, sets
from beam_greedi.io.formats.layout import filled, is_value, sniff, usual
from beam_greedi.io.formats.text import Head, read_head
from beam_greedi.io.storage import File


def guess(file: File, extension: str, tabular: bool, graph: bool) -> tuple[str, tuple[str, ...]]:
    """The format and a notice. `tabular` says that the extension is CSV's, `graph` that a graph's options are given."""
    head = read_head(file)
    start = head.data.lstrip()[:100]
    if start.lower().startswith(b"%%matrixmarket"):
        return "mtx", ()
    if re.match(rb'\{\s*"', start):
        return "jsonl", ()
    if graph:
        return "edges", ()
    names = _as_table(head) if tabular else _by_content(head, extension)
    if len(names) > 1:
        choices = " or ".join(f"--format {name}" for name in names)
        raise InputError(f"{file.path} can be read in more than one way; say which with {choices}")
    if names == ["csv"]:
        return "csv", ()
    reading = "an edge list" if names == ["edges"] else "one set a line"
    return names[0], (f"{file.path} is read as {reading}; --format chooses otherwise",)


def _as_table(head: Head) -> list[str]:
    layout = sniff(head)
    sample = head.sample(layout.dialect)
    body = [cells for line, cells in sample if line > layout.skip]
    if layout.named and _edge_header(list(layout.names), body):
        return ["edges"]
    rows = [cells for _, cells in sample if not cells[0].startswith("#")]
    counts = [len(cells) for cells in rows]
    ragged = len(set(counts)) > 2 and max(usual(counts)[1], usual(list(map(filled, rows)))[1]) < 0.5
    return ["sets", "csv"] if ragged else ["csv"]


def _edge_header(names: list[str], body: list[list[str]]) -> bool:
    """Whether this is an edge list's header. Tables of translations also have a `source` and a `target`."""
    ends = edges.named_ends(names)
    if ends is None or len(names) > (5 if "weight" in map(str.lower, names) else 3):
        return False
    nodes = [row[at] for row in body for at in ends if at < len(row)]
    fractions = any(is_value(node) and not node.isdecimal() for node in nodes)
    return not fractions and not any(cell.startswith("[") for row in body for cell in row)


def _by_content(head: Head, extension: str) -> list[str]:
    if re.match(rb"\s*\[\s*-?\d*\.\d", head.data):  # a vector a line
        return ["csv"]
    if re.match(rb"\s*[\[{]", head.data):
        return ["sets", "csv"]
    dialect = sets.list_dialect(head, edges.COMMENT)
    sample = [cells for _, cells in head.sample(dialect, 1000)]
    if not sample:
        return ["sets"]
    if _edge_header(sample[0][: filled(sample[0])], sample[1:]):
        return ["edges"]
    width, share = usual([filled(cells) for cells in sample])
    if dialect.delimiter != " " and usual([len(cells) for cells in sample])[1] >= 0.9 and width > 3:
        share = 1.0  # a table whose last column has gaps
    rows = [cells[:width] for cells in sample if filled(cells) == width]
    body = rows[1:] or rows
    numeric = [2 * sum(is_value(row[at]) for row in body) > len(body) for at in range(min(width, 100))]
    whole = [all(row[at].isdecimal() for row in body if is_value(row[at])) for at in range(len(numeric))]
    header = len(rows) > 1 and any(numeric) and not any(map(is_value, rows[0]))
    if share > 0.5 and (header or not all(whole[:2])):
        return ["csv"]
    if share < 0.9:
        few = width in (2, 3) and share > 0.6 and max(map(filled, sample)) <= 3 and extension != "dat"
        return ["edges", "sets"] if few else ["sets"]
    if width == 1:
        return ["csv", "sets"] if numeric[0] else ["sets"]
    konect = width == 4 and head.data.startswith(b"%")
    networkx = width > 2 and rows[0][2].startswith("{")
    if networkx or (numeric[0] == numeric[1] and (width == 2 or (width == 3 and numeric[2]) or konect)):
        return ["edges", "sets"] if extension == "dat" and all(whole) else ["edges"]
    if all(numeric) and all(whole):
        ascending = all(
            float(a) < float(b) for row in body for a, b in itertools.pairwise(row) if (a + b).isdecimal()
        )
        if ascending and extension == "dat":  # as in the FIMI collection
            return ["sets"]
        return ["csv"] if dialect.delimiter != " " else ["csv", "sets", "edges"]
    return ["csv"] if any(numeric) else ["sets", "csv"]
