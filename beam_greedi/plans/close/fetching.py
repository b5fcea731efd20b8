"""Giving some rows their vectors back, however many they are, without telling every shard all their keys."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_greedi.data.flow import Flow, Group
from beam_greedi.data.joining import Block, Joined, dealt
from beam_greedi.data.keys import random_shards
from beam_greedi.data.rows import KEY, Rows, Shard, concat, scatter, take
from beam_greedi.graph.locating import side_by_side
from beam_greedi.jobs.job import Job
from beam_greedi.passes.ranking import Sieve
from beam_greedi.plans.close.decisions import Places
from beam_greedi.plans.messages import of_kind


@dataclass(frozen=True)
class _Wanted:
    rows: Rows


def fetch(wanted: Flow[Rows], shards: Flow[Shard], job: Flow[Job], by: str) -> Flow[Rows]:
    """The `wanted` tables have the rows' keys, and any further columns.

    Gives those rows with the shards' columns too, in blocks that are no larger than a shard, each sorted `by` one of
    the `wanted` columns. Only the rows that pass a sieve are shuffled, and none if there is no table.
    """
    sieve = wanted.map("Make sieves", _sieve).add_up("Join the sieves")
    sifted = shards.branch("Shards").send("Sift", _sift, job, sieve)
    asked = wanted.branch("Keys").send("Send the keys", _ask, job)
    return sifted.flatten("Rows and keys", asked).group("Shuffle by key").map("Join", _join, by)


def _sieve(wanted: Rows) -> Iterator[Sieve]:
    yield Sieve.of(wanted[KEY].to_numpy())


def _sift(shard: Shard, job: Job, sieve: Sieve) -> Iterator[tuple[int, Block]]:
    keys = shard[1][KEY].to_numpy()
    which = np.flatnonzero(sieve.passes(keys))
    yield from dealt(shard[1], which, keys[which] % np.uint64(job.plan.shards))


def _ask(wanted: Rows, job: Job) -> Iterator[tuple[int, _Wanted]]:
    blocks = scatter(wanted, random_shards(wanted, job.plan.shards), job.plan.shards)
    yield from ((number, _Wanted(rows)) for number, rows in blocks)


def _join(group: Group[Block | _Wanted], by: str) -> Iterator[Rows]:
    if asked := of_kind(_Wanted, group[1]):
        wanted = concat(each.rows for each in asked)
        wanted = take(wanted, np.argsort(wanted[by].to_numpy()))
        sifted = Joined([each for each in group[1] if not isinstance(each, _Wanted)])
        rows = sifted.take(Places(sifted.small).of(wanted[KEY].to_numpy()))
        yield side_by_side(rows, wanted.drop_columns(KEY))
