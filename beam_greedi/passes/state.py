"""What a plan hands to the passes over all rows, and what each pass hands to the next."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from beam_greedi.constraints.used import Used
from beam_greedi.data.flow import Flow
from beam_greedi.data.rows import Floats, Ints, Rows, Shard
from beam_greedi.jobs.job import Job
from beam_greedi.passes.copies import CopyFindings
from beam_greedi.passes.examples import Examples
from beam_greedi.passes.pick_sums import PickSums
from beam_greedi.problem import Picks


@dataclass(frozen=True)
class Scored:
    """A solution with its gains. Under exemplar clustering it also has its loss, and how many rows each pick serves."""

    picks: Picks  # of the head, where there are further ones
    loss: float | None = None
    sizes: Ints | Floats | None = None  # the kept rows first
    room: bool | None = None  # whether a further row would fit, where that is known
    first: Rows | None = None  # where an index did the scoring, only these first picks have their vectors
    examples: Examples | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # for the summary
    copies: CopyFindings | None = None  # after a search for near-copies
    used: Used | None = None  # by all the picks, where there are further ones
    further: PickSums | None = None  # over those

    @property
    def exact(self) -> bool:
        return self.first is None

    @property
    def count(self) -> int:
        return len(self.picks.rows) if self.used is None else self.used.count

    @property
    def value(self) -> float:
        return math.fsum([self.picks.value, *(self.further.values.values() if self.further else ())])

    def sums(self, job: Job) -> PickSums:
        """Over all the picks."""
        head = PickSums.of(job, self.picks, 0, self.count)
        return head + self.further if self.further else head


@dataclass(frozen=True)
class SearchState:
    """The best solution so far, and the ones that may still beat it."""

    contenders: list[Rows]  # solutions still to be scored, the most promising last
    candidates: Rows  # rows that have come close to being picked
    leaves: int
    best: Scored | None = None
    round: int = 0
    refined: int = 0  # the rounds in which offers were weighed
    offers: list[Any] = field(default_factory=list)  # from the shards, to improve `basis`
    basis: Rows | None = None  # the contender that was scored last
    facts: dict[str, Any] = field(default_factory=dict)  # for the summary, whichever contender wins
    copies: CopyFindings | None = None  # which the winner gets too


class Outcome(NamedTuple):
    """What a plan on the graph gives. The state is scored already, unless its score is to be exact."""

    state: Flow[SearchState]
    assignments: Flow[Shard] | None = None  # where they are asked for, and the score is not to be exact
    # Numbered tables of the rows that gave way to another row of the input
    dropped: Flow[Shard] | None = None
    picks: Flow[Rows] | None = None  # the further picks, with their `RANK`, `GAIN` and perhaps `SIZE`
