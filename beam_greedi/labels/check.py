"""The check's steps, and their order.

shards ─▶ neighbour graph ─▶ each row's vote ─▶ each class's mean support ─▶ the shards drop their rows
"""

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_greedi.data.flow import Count, Flow, Group, Tagged
from beam_greedi.data.keys import ids_of, in_key_order, places, random_shards
from beam_greedi.data.rows import KEY, Rows, Shard, column, scatter, take, where
from beam_greedi.graph.build import build_graph
from beam_greedi.graph.thinning import Thinning
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.job import Job
from beam_greedi.labels.neighbours import votes_of
from beam_greedi.labels.outcome import Outcome, clearest
from beam_greedi.labels.plan import CheckPlan, without_labels
from beam_greedi.labels.rule import ClassSupport, contradicts
from beam_greedi.plans.on_graph import Inputs
from beam_greedi.problem import Problem

_EVIDENCE = "class", "support", "rival_share"


class Checked(NamedTuple):
    passed: Flow[Rows]
    dropped: Flow[Shard]  # each shard's part of dropped.parquet, even if it is empty
    outcome: Flow[Outcome]


@dataclass(frozen=True)
class _Suspects:
    """The votes of rows that are dropped if their class has enough support."""

    votes: Rows


def check(
    shards: Flow[Shard],
    job: Flow[Job[CheckPlan]],
    sample: Flow[Rows],
    problem: Problem,
    indexed: bool = False,
) -> Checked:
    """`sample` is a uniform sample of the shards' rows, in key order. `problem` is the one that is solved next.

    The classes' support travels with the votes, and not from the side. Flink's optimizer walks every path through
    a graph, and each further one here would multiply with those of the plan that follows.
    """
    build = functools.partial(build_graph, may_broadcast=False, indexed=indexed)
    graph = shards.apply("Build the graph", build, Inputs(job, sample).spec(), sample, Thinning())
    votes = graph.partitions.apply("Let the neighbours vote", votes_of, graph, job)
    suspects = votes.send("Find suspects", _find_suspects, job, final=True).group("Collect support")
    evidence = suspects.send("Add it up", _add_up, job, streamed=True)
    joined = evidence.flatten("With the shards", shards.send("Send the shards", _send)).group("Join")
    found = joined.fork("Drop rows", _drop, job, problem, outputs=("dropped", "outcome"))
    return Checked(found["main"], found["dropped"], found["outcome"].add_up("Count"))


def _find_suspects(votes: Rows, job: Job[CheckPlan]) -> Iterator[tuple[int, _Suspects | ClassSupport]]:
    """Suspects go to their shards' numbers, and the classes' support to the number after those."""
    classes, support, rival_share = (votes[name].to_numpy() for name in _EVIDENCE)
    count = job.plan.shards
    yield count, ClassSupport.of(classes, support, len(job.plan.classes.texts))
    votes = where(votes, contradicts(support, rival_share, mean_support=1) & job.problem.not_kept(votes))
    for shard, some in scatter(votes, random_shards(votes, count), count):
        yield shard, _Suspects(some)


def _add_up(
    group: tuple[int, Iterable[Any]], job: Job[CheckPlan]
) -> Iterator[tuple[int, _Suspects | ClassSupport]]:
    """Every shard gets the sum of the classes' support. Suspects only pass through."""
    number, parts = group
    if number < job.plan.shards:
        yield number, _Suspects(in_key_order([part.votes for part in parts], distinct=False))
        return
    total = functools.reduce(operator.add, parts)
    for shard in range(job.plan.shards):
        yield shard, total


def _send(shard: Shard) -> Iterator[Shard]:
    yield shard


def _drop(
    group: Group[Rows | _Suspects | ClassSupport], job: Job[CheckPlan], problem: Problem
) -> Iterator[Rows | Tagged | Count]:
    number, parts = group
    rows = next((part for part in parts if isinstance(part, pa.Table)), None)
    if rows is None:
        return
    classes = job.plan.classes
    (support,) = (part for part in parts if isinstance(part, ClassSupport))
    votes = next(
        (part.votes for part in parts if isinstance(part, _Suspects)), _no_votes(rows, classes.column)
    )
    votes = where(votes, support.contradicted(*(votes[name].to_numpy() for name in _EVIDENCE)))
    wrong = np.array(places(votes, rows), np.int64)
    dropped = take(rows, wrong)
    listing = pa.table(
        {
            "id": ids_of(dropped),
            "reason": pa.repeat("label", len(dropped)),
            "match": votes["match"],
            "distance": votes["distance"],
            "label": column(dropped, classes.column),
            "suggested_label": votes["suggested_label"],
            "support": votes["support"],
        }
    )
    yield Count("rows_dropped", len(dropped))
    yield Tagged("dropped", (number, listing))

    census = Census()
    if len(dropped) < len(rows):
        assert job.census.objective is not None
        passed = without_labels(rows, problem, job.settings)
        passed = where(passed, ~np.isin(np.arange(len(rows)), wrong))
        census = Census.of(passed, job.census.objective, problem.constraint)
        census = census.for_index(passed) if job.settings.index else census
        yield passed
    by_class = np.bincount(votes["class"].to_numpy(), minlength=len(classes.texts))
    yield Tagged(
        "outcome", Outcome(census, support, by_class, clearest(dropped, listing, votes["rival_share"]))
    )


def _no_votes(rows: Rows, labels: str) -> Rows:
    kinds = {KEY: pa.uint64(), "class": pa.int64(), "match": ids_of(rows).type}
    kinds |= dict.fromkeys(("support", "rival_share", "distance"), pa.float64())
    return pa.schema(kinds | {"suggested_label": column(rows, labels).type}).empty_table()
