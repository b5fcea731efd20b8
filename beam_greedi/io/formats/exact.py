"""Converting the picked rows' text columns back to numbers, where that loses nothing."""

import math
import re
from collections.abc import Collection
from decimal import Decimal

import pyarrow as pa

from beam_greedi.data.rows import Rows

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,18}")
# A bare exponent, as in 0E0 or 1e5, is more often a code than a number.
_DECIMAL = re.compile(
    r"-?(0|[1-9][0-9]*)?\.[0-9]+([eE][-+]?[0-9]{1,3})?|-?(0|[1-9][0-9]*)([eE][-+][0-9]{1,3})?"
)


def restore(table: Rows, text_columns: Collection[str] = ()) -> Rows:
    """Turn each column of text into int64 or float64 if every value survives; empty cells become null.

    A column in `text_columns`, such as an id, changes only into integers, which keep their spelling.
    """
    for position, field in enumerate(table.schema):
        if field.type != pa.string():
            continue
        cells = [cell or None for cell in table.column(position).to_pylist()]
        present = [cell for cell in cells if cell]
        if present and all(_WHOLE.fullmatch(cell) and -(2**63) <= int(cell) < 2**63 for cell in present):
            values = pa.array([cell and int(cell) for cell in cells], pa.int64())
        elif present and field.name not in text_columns and all(map(_survives_as_float, present)):
            values = pa.array([cell and float(cell) for cell in cells], pa.float64())
        else:
            continue
        table = table.set_column(position, field.name, values)
    return table


def _survives_as_float(cell: str) -> bool:
    """Whether the nearest float, printed with as many digits, is the same number."""
    if not _DECIMAL.fullmatch(cell) or not math.isfinite(value := float(cell)):
        return False
    exact = Decimal(cell)
    if cell.lstrip("-").isdigit():
        return abs(exact) <= 2**53
    return exact in (Decimal(repr(value)), Decimal(f"{value:.{len(exact.as_tuple().digits) - 1}e}"))
