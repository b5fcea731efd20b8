"""Numbers and vectors as people write them in text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_greedi.data.rows import Mask, flags
from beam_greedi.errors import Fault

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "--", ".", "\\n", "<na>"})
_PLAIN = r"(?i)^[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)$"
_ENTRIES = r"(?:[-+.,\deE\s\[\]]|nan|inf|np\.float\d+\([^)]*\))+"
VECTOR_TEXT = rf"^(?:\[{_ENTRIES}\]|\{{{_ENTRIES}\}}|\({_ENTRIES},{_ENTRIES}\))$"  # (5) is no vector
SHORTENED = (
    "the '...' shows that NumPy cut the vector short when it was saved as text; save the table as Parquet"
)
_GAPS = " '’\u00a0\u202f"  # thousands separators that are never a decimal mark


def matching(cells: pa.Array, pattern: str) -> Mask:
    return flags(pc.match_substring_regex(cells, pattern))


def decimal_mark(cells: pa.Array, delimiter: str) -> str:
    """The decimal mark that these trimmed cells use: ".", ",", or "" if they show both or neither."""

    def shown(mark: str, other: str) -> bool:
        could_be = matching(cells, rf"^[-+−]?[\d{other}{_GAPS}]*[{mark}]\d+(?:[eE][-+]?\d+)?$")
        return bool((could_be & ~matching(cells, rf"^[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")).any())

    comma, point = shown(",", "."), shown(".", ",")
    if point:
        return "" if comma and delimiter != "," else "."
    # Files usually have semicolons between fields because the comma is their decimal mark.
    return "," if comma or (delimiter == ";" and matching(cells, r"^[-+−]?\d+,\d+$").any()) else ""


def to_numbers(cells: pa.Array, mark: str = ".") -> pa.Array:
    """Parses text as float64. A cell that is not a number, or is an ambiguous one, becomes null."""
    if mark != ",":
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
    groups = _GAPS + {".": ",", ",": ".", "": ""}[mark]
    grouped = pc.match_substring_regex(
        cells, rf"^[-+]?[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+(?:[{mark or '.,'}]\d*)?$"
    )
    if flags(grouped).any():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, f"[{groups}]", ""), cells)
    if mark != ".":
        pointed = pc.replace_substring(cells, ",", ".")
        unsure = pc.match_substring_regex(cells, r"^[-+]?[1-9]\d{0,2},\d{3}$")
        cells = pointed if mark else pc.if_else(unsure, cells, pointed)
    return pc.if_else(pc.match_substring_regex(cells, _PLAIN), cells, None).cast(pa.float64())


def to_vectors(cells: pa.Array) -> pa.Array:
    """Parses `[0.1, 0.2]` or NumPy's `[0.1 0.2]` as a list of float64. Any other cell becomes null."""
    if matching(cells, r"^.?np\.").any():  # how NumPy 2 prints a list of its scalars
        cells = pc.replace_substring_regex(cells, r"np\.float\d+\(([^)]*)\)", r"\1")
    bracketed = matching(cells, r"(?s)^\s*[\[({].*[\])}]\s*$")
    inner = pc.ascii_trim(cells.fill_null(""), "[](){} \t\r\n")
    # An empty place between two commas would silently shorten the vector.
    bad = ~bracketed | matching(inner, r"^,|,\s*,")
    inner = pc.ascii_trim_whitespace(pc.replace_substring(inner, ",", " "))
    filled = pc.if_else(pc.equal(pc.binary_length(inner), 0), None, inner)
    words = pc.ascii_split_whitespace(filled)
    values = to_numbers(words.values)
    if values.null_count:
        bad[pc.list_parent_indices(words).to_numpy()[flags(values.is_null())]] = True
    offsets = pa.array(words.offsets.to_numpy(), pa.int32())
    return pa.ListArray.from_arrays(offsets, values, mask=pa.array(bad) if bad.any() else None)


def quote(text: str) -> str:
    """A cell in quotes, shortened to fit in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def faults_of(name: str, cells: pa.Array, parsed: pa.Array) -> list[Fault]:
    """A fault for each cell that is there but could not be parsed."""
    rows = np.flatnonzero(flags(parsed.is_null()) & flags(cells.is_valid()))
    wanted = "a number" if parsed.type == pa.float64() else "a vector such as [0.1, 0.2]"

    def reason(text: str) -> str:
        if not text.strip():
            return "the value is missing"
        if "..." in text and wanted != "a number":
            return SHORTENED
        if text.replace(",", "", 1).isdigit() and text[-4:-3] == ",":
            return f"{text!r} could be {text.replace(',', '')} or {text.replace(',', '.')}; write it so"
        return f"{quote(text)} is not {wanted}"

    return [
        Fault(row, name, reason(text))
        for row, text in zip(rows.tolist(), cells.take(rows).to_pylist(), strict=True)
    ]
