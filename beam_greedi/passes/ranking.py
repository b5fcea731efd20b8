"""The picks in their final order, where they are too many to carry their vectors along.

The first picks, up to a bound, are the *head*. It travels as one value, and in most runs it holds them all. The
*further* picks stay in a flow of tables, and the one value has only their count and what they use of the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_greedi.constraints.used import Used
from beam_greedi.data.flow import Flow, Group, Tagged
from beam_greedi.data.keys import Keys, look_up, mixed, random_shards
from beam_greedi.data.rows import (
    ID,
    KEY,
    POSITION,
    Ints,
    Mask,
    Rows,
    Shard,
    as_array,
    concat,
    scatter,
    take,
    where,
)
from beam_greedi.jobs.job import Job
from beam_greedi.passes.sorting import RANK, ordered
from beam_greedi.runtime.sizes import sizes

_SIEVE_BYTES = 16  # for each pick that a part holds


@dataclass(frozen=True)
class Sieve:
    """A Bloom filter of a fixed size, with one hash. It lets all of its keys pass, and some others."""

    bits: npt.NDArray[np.uint8]

    @classmethod
    def of(cls, keys: Keys) -> "Sieve":
        sieve = cls(np.zeros(_SIEVE_BYTES * sizes().part_picks, np.uint8))
        np.bitwise_or.at(sieve.bits, *sieve._places(keys))
        return sieve

    def __add__(self, other: "Sieve") -> "Sieve":
        return Sieve(self.bits | other.bits)

    def passes(self, keys: Keys) -> Mask:
        places, masks = self._places(keys)
        return np.asarray(self.bits[places] & masks > 0)

    def _places(self, keys: Keys) -> tuple[Ints, Ints]:
        places, shifts = np.divmod((mixed(keys) % np.uint64(8 * len(self.bits))).astype(np.int64), 8)
        return places, (1 << shifts).astype(np.uint8)


@dataclass(frozen=True)
class Further:
    """What every step may know of some further picks. These add up in any order."""

    used: Used
    sieve: Sieve

    @classmethod
    def of(cls, picks: Rows, job: Job) -> "Further":
        return cls(Used.of(job.problem.constraint, picks), Sieve.of(picks[KEY].to_numpy()))

    def __add__(self, other: "Further") -> "Further":
        return Further(self.used + other.used, self.sieve + other.sieve)


@dataclass(frozen=True)
class Ranking:
    """Ranks count from 0, and the kept rows come first."""

    picks: Rows  # of the head
    keys: Keys  # of those and of the kept rows, sorted
    ranks: Ints  # of those keys
    ids: pa.Array  # by rank
    exact: bool  # whether every row is to be compared with every pick
    facts: dict[str, Any]  # for the summary
    used: Used | None = None  # by all the picks, where there are further ones
    sieve: Sieve | None = None  # of the further picks

    @classmethod
    def of(cls, picks: Rows, job: Job, exact: bool, **facts: Any) -> "Ranking":
        keys = np.concatenate(
            [rows[KEY].to_numpy() for rows in (job.problem.kept, picks) if rows is not None]
        )
        order = np.argsort(keys, kind="stable")  # which is quick for the kept rows, since they are in order
        return cls(picks, keys[order], order, job.problem.held_ids(picks), exact or not len(picks), facts)

    @classmethod
    def of_head(cls, head: Rows, further: Further | None, job: Job, may_be_exact: bool) -> "Ranking":
        if further is None:
            return cls.of(head, job, may_be_exact and job.plan.is_exact(len(head)))
        used = Used.of(job.problem.constraint, head) + further.used
        return replace(cls.of(head, job, exact=False), used=used, sieve=further.sieve)

    @property
    def count(self) -> int:
        return len(self.picks) if self.used is None else self.used.count

    @property
    def is_whole(self) -> bool:
        """Whether the head holds all the picks."""
        return self.used is None

    def ranks_of(self, rows: Rows) -> Ints:
        """-1 for a row that is neither in the head nor kept."""
        return look_up(rows[KEY].to_numpy(), self.keys, self.ranks)


class Ranked(NamedTuple):
    ranking: Flow[Ranking]
    further: Flow[Rows] | None = None  # with their `RANK`, in which the kept rows do not count


def rank_picks(picks: Flow[Rows], job: Flow[Job], by: Sequence[str], may_be_exact: bool = True) -> Ranked:
    """Orders tables of picks by the columns `by`. There must be at least one table."""
    return ranking_of(picks.apply("Sort", ordered, by), job, by, may_be_exact)


def ranking_of(runs: Flow[Rows], job: Flow[Job], spent: Sequence[str], may_be_exact: bool) -> Ranked:
    """Of picks that are `ordered`. They lose the `spent` columns, unless those name the rows."""
    split = runs.fork("Set the head apart", _split, job, spent, outputs=("further",))
    ranking = split["main"].add_up("Join the head").map("Rank", _ranking, job, may_be_exact)
    return Ranked(ranking, split["further"])


@dataclass(frozen=True)
class _Outline:
    head: list[Rows]
    further: Further | None

    def __add__(self, other: "_Outline") -> "_Outline":
        both = self.further + other.further if self.further and other.further else None
        head = [rows for rows in (*self.head, *other.head) if len(rows)] or self.head
        return _Outline(head, both or self.further or other.further)


def _split(run: Rows, job: Job, spent: Sequence[str]) -> Iterator[_Outline | Tagged]:
    run = run.drop_columns([name for name in spent if name not in (KEY, ID, POSITION)])
    in_head = run[RANK].to_numpy() < job.plan.held_picks(job.problem)
    further = where(run, ~in_head)
    yield _Outline([where(run, in_head)], Further.of(further, job) if len(further) else None)
    if len(further):
        yield Tagged("further", further)


def _ranking(outline: _Outline, job: Job, may_be_exact: bool) -> Iterator[Ranking]:
    head = concat(sorted(outline.head, key=lambda run: run[RANK][:1].to_pylist())).drop_columns(RANK)
    ranking = Ranking.of_head(head, outline.further, job, may_be_exact)
    if may_be_exact:
        job.plan.check_exactness(job.settings, ranking.count)
    yield ranking


def further_rows(rows: Flow[Rows], job: Flow[Job], ranked: Ranked) -> Flow[Rows]:
    """Those of the `rows` that are further picks, with their `RANK`.

    Only the rows that pass the sieve are shuffled, to meet the picks of their shard. Without further picks, none is.
    """
    assert ranked.further is not None
    sieve = ranked.ranking.view("Take the sieve", _sieve_of)
    sifted = rows.branch("Rows").send("Sift", _sift, job, sieve)
    ranks = ranked.further.branch("Picks").send("Send ranks", _send_ranks, job)
    return sifted.flatten("Rows and ranks", ranks).group("Join").map("Keep the picks", _with_ranks)


def _sieve_of(ranking: Ranking) -> Sieve | None:
    return ranking.sieve


def _by_shard(rows: Rows, job: Job) -> list[Shard]:
    return scatter(rows, random_shards(rows, job.plan.shards), job.plan.shards)


def _sift(rows: Rows, job: Job, sieve: Sieve) -> list[Shard]:
    return _by_shard(where(rows, sieve.passes(rows[KEY].to_numpy())), job)


def _send_ranks(picks: Rows, job: Job) -> Iterator[tuple[int, tuple[Keys, Ints]]]:
    for shard, some in _by_shard(picks.select([KEY, RANK]), job):
        yield shard, (some[KEY].to_numpy(), some[RANK].to_numpy())


def _with_ranks(group: Group[Rows | tuple[Keys, Ints]]) -> Iterator[Rows]:
    if not (pairs := [each for each in group[1] if isinstance(each, tuple)]):
        return
    keys, ranks = map(np.concatenate, zip(*pairs, strict=True))
    order = np.argsort(keys)
    for rows in (each for each in group[1] if not isinstance(each, tuple)):
        found = look_up(rows[KEY].to_numpy(), keys[order], ranks[order])
        if (found >= 0).any():
            yield where(rows.append_column(RANK, as_array(found)), found >= 0)


def fetch_vectors(shards: Flow[Shard], job: Flow[Job], ranking: Flow[Ranking]) -> Flow[Rows]:
    """The picks with their vectors, in order: all of them for an exact score, and otherwise the first."""
    found = shards.send("Send picks", _send_picks, job, ranking).group("Collect picks")
    return found.map("Order picks", _in_order, ranking)


def _send_picks(shard: Shard, job: Job, ranking: Ranking) -> Iterator[tuple[int, Rows]]:
    ranks = ranking.ranks_of(shard[1]) - job.problem.kept_count
    wanted = np.flatnonzero((ranks >= 0) & (ranking.exact | (ranks < sizes().first_picks)))
    if len(wanted) or not len(ranking.picks):
        yield 0, take(shard[1], wanted)


def _in_order(group: Group[Rows], ranking: Ranking) -> Iterator[Rows]:
    rows = concat(group[1])
    yield take(rows, np.argsort(ranking.ranks_of(rows)))
