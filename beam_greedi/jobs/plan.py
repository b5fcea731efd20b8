"""What every plan says about a run.

A plan depends on the data and the options, never on the runner, the cores or the memory.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from beam_greedi.data.keys import random_shards
from beam_greedi.data.rows import POSITION, Ints, Rows
from beam_greedi.errors import InputError
from beam_greedi.jobs.settings import Settings
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.sizes import sizes
from beam_greedi.runtime.units import size
from beam_greedi.solvers import Guarantee

STEP_BYTES = 60 << 20  # what any step needs for its tiles, and what allocators hold back
COMPILER_BYTES = 50e6  # a thread's share of what loading Numba takes
FEW_NUMBERS = 48  # rows with fewer lie densely, and often have heavy tails
WORKER_BYTES = 1 << 30  # the most rows that one step may hold: an element of Beam cannot pass 2 GB


@dataclass(frozen=True)
class Refinement:
    """How the passes that score a solution also look for a better one."""

    passes: int = 0
    medoids: bool = False  # whether exemplars can move to their clusters' centres
    exact: bool = False  # whether one worker holds all the rows, so that a swap search sees exact values
    searched: int | None = None  # rows of a shard that may make offers, where pairs of rows are compared
    target_sample: int = 0  # rows of a target on which offers are chosen


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    name: ClassVar[str]
    # Whether its picks keep the vectors that a least distance is checked on
    checks_distances: ClassVar[bool] = True

    file_share: ClassVar[float] = 1  # of `picks_bytes`, which one step writes as one file. More come in parts

    rows: int
    row_bytes: float  # at 4 bytes a value, however the values are stored
    k: int
    shards: int
    consecutive_shards: bool = False  # whether a shard is a run of the input's rows, and not a random part
    sample: int = 0  # evaluation rows that one worker gathers
    refinement: Refinement = Refinement()
    could_add: tuple[
        str, ...
    ] = ()  # the settings that the same run would accept as true. They are only advice

    @property
    def wiring(self) -> str:
        """The name of its steps, which differs where the summary gives two plans one name."""
        return self.name

    @property
    @abstractmethod
    def leaves(self) -> int:
        """How many parts of the rows are solved on their own."""

    @property
    @abstractmethod
    def rounds(self) -> int:
        """The most that there can be. Refinement ends early where it finds nothing."""

    @abstractmethod
    def footprint(self, problem: Problem, stored: float) -> Footprint:
        """The memory that it needs, where a row is `stored` in so many bytes."""

    @abstractmethod
    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> Guarantee | str:
        """What holds for solver, plan and evaluation together, or why nothing does."""

    @property
    def needs_random_shards(self) -> bool:
        """Whether each shard must be a random sample. It need not be if it only proposes candidates."""
        return True

    def shards_of(self, rows: Rows) -> Ints:
        """The shard that each row goes to."""
        if self.consecutive_shards:
            return np.asarray(
                np.minimum(rows[POSITION].to_numpy() * self.shards // self.rows, self.shards - 1)
            )
        return random_shards(rows, self.shards)

    @property
    def input_sample(self) -> int:
        """How many of the input's rows one worker gathers where a target has the evaluation rows."""
        return min(self.rows, max(2048, min(20_000, int(sizes().sample_bytes / self.row_bytes))))

    def is_exact(self, picks: int) -> bool:
        """Whether so many picks are scored by comparing every row with each of them."""
        return True

    def held_picks(self, problem: Problem) -> int:
        """How many of the first picks travel as one value."""
        return self.rows

    def check_exactness(self, settings: Settings, picks: int) -> None:
        """Raises InputError if an exact score is demanded, and so many picks cannot have one."""
        return

    def advisable(self, picks: int) -> list[str]:
        """Those of `could_add` that still work for so many picks."""
        return list(self.could_add) if picks * self.row_bytes <= sizes().picks_bytes else []

    def solver_name(self, problem: Problem) -> str:
        return problem.solver.name


def refuse_bytes(what: str, needed: float) -> None:
    """`what` says what one step must hold, as in "a graph cut holds the ids of all rows"."""
    if needed > sizes().step_bytes:
        raise InputError(
            f"{what} in one step. That would take {size(needed)}, and a step can hold {size(sizes().step_bytes)}"
        )


def refuse_above(largest: int, k: int, objective: str) -> None:
    if k > largest:
        raise InputError(
            f"{k:,} picks are more than one worker can merge: the largest k that works for {objective} "
            f"with these rows and options is {largest:,}"
        )
