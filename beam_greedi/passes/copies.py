"""What a search for near-copies found, as far as a person needs it to judge the threshold."""

from dataclasses import dataclass
from typing import NamedTuple

from beam_greedi.data.rows import Rows


class Pair(NamedTuple):
    """Two rows of the input, named by their keys. The `match` is the one that ranks first."""

    key: int
    match: int
    distance: float


class CopyGroup(NamedTuple):
    copies: int  # how many rows gave way to one row
    examples: list[Pair]  # a few of those, each with that row as its match


class CurvePoint(NamedTuple):
    distance: float
    copies: int  # how many rows would give way to another row of the input, if this were the threshold
    # False where so many lists in the graph are full of close rows that over 1% more might go
    is_complete: bool


@dataclass(frozen=True)
class CopyFindings:
    # By rising distance, with the run's own. The avoided rows are the same at every point.
    curve: list[CurvePoint]
    just_inside: list[Pair]  # the dropped rows that are farthest from their match, the farthest first
    just_outside: list[Pair]  # the closest pairs of rows that both stay, the closest first
    largest_groups: list[CopyGroup]  # the largest first
    # A uniform sample of the dropped rows, each with its match; all of them if they are few.
    sample: list[Pair]
    rows: Rows  # the key, id and position of every row that is named above, in key order
