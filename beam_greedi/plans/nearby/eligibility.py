"""Leaving the rows that can never be picked out of the graph's nodes.

They are still to be represented, so they stay as queries. The cells are cut from the nodes alone. So a row far from
all eligible rows still finds the nearest of them, and the graph's size follows their number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_greedi.data.flow import Beside, Flow
from beam_greedi.data.rows import Mask, Rows, Shard, where
from beam_greedi.jobs.job import Job
from beam_greedi.problem import Problem


class SetApart(NamedTuple):
    nodes: Flow[Shard]
    others: Flow[Shard]
    sample: Flow[Rows]  # of the nodes


def set_apart(shards: Flow[Shard], job: Flow[Job], sample: Flow[Rows]) -> SetApart:
    marked = shards.fork("Ask the constraint", _ask_about_shard, job)["main"]
    return SetApart(
        marked.view("Take the nodes", _nodes),
        marked.view("Take the others", _others),
        sample.fork("Ask about the sample", _ask_about_sample, job)["main"],
    )


def _are_nodes(rows: Rows, problem: Problem) -> Mask:
    """The eligible rows and the kept ones. The first row is a node in any case, since an index needs a row."""
    if not problem.selective:
        return np.ones(len(rows), bool)
    mask = problem.constraint.eligible_rows(rows) | ~problem.not_kept(rows)
    mask[:1] = True
    return mask


def _ask_about_shard(shard: Shard, job: Job) -> Iterator[Beside]:
    yield Beside(_are_nodes(shard[1], job.problem), _with_mask)


def _ask_about_sample(sample: Rows, job: Job) -> Iterator[Beside]:
    yield Beside(_are_nodes(sample, job.problem), where)


def _with_mask(shard: Shard, mask: Mask) -> tuple[int, Rows, Mask]:
    return *shard, mask


def _nodes(marked: tuple[int, Rows, Mask]) -> Shard:
    number, rows, mask = marked
    return number, where(rows, mask)


def _others(marked: tuple[int, Rows, Mask]) -> Shard | None:
    number, rows, mask = marked
    return None if mask.all() else (number, where(rows, ~mask))
