"""From the close pairs to the picks. One step holds every row's id and pairs, but no vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Ints, Mask, Rows, concat, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.close.pairs import Reach
from beam_greedi.plans.close.plan import ClosePlan
from beam_greedi.plans.close.screening import RANK, Pairs, Screened, screened
from beam_greedi.runtime.compiling import Array, compiled
from beam_greedi.runtime.progress import advance
from beam_greedi.solvers.compiled import compiled_greedy, savings_of, transposed

NONE, UNDECIDED = -1, -2


@dataclass(frozen=True)
class Choice:
    """All the rows in the order of their ranks, each with the number of the row that stands for it."""

    rows: Rows
    owners: Ints
    costs: Floats
    twins: Ints
    order: Ints | None  # of the picks, unless that is the rows' own
    facts: dict[str, Any]

    def numbers_of(self, keys: Keys) -> Ints:
        order = np.argsort(own := self.rows[KEY].to_numpy())
        return look_up(keys, own[order], order)


def choose(group: tuple[int, list[Screened | Pairs]], job: Job[ClosePlan], reach: Reach) -> Iterator[Choice]:
    advance("Choosing")
    shards = [part for part in group[1] if isinstance(part, Screened)]
    rows = concat(part.rows for part in shards)
    if len(rows) != job.plan.rows:
        raise RuntimeError(f"{job.plan.rows} usable rows were read, but {len(rows)} were solved")
    if outside := job.problem.kept_from(inside=False):
        shards.append(screened(outside, job, outside[:0])[0])
        rows = concat(part.rows for part in shards)
    order = np.lexsort((rows[KEY].to_numpy(), rows[RANK].to_numpy()))
    owners, costs, twins, avoided = (
        np.concatenate([getattr(part, name) for part in shards])[order]
        for name in ("owners", "costs", "twins", "avoided")
    )
    rows = take(rows, order)
    by_key = np.argsort(keys := rows[KEY].to_numpy())
    keys = keys[by_key]

    def numbered(some: Keys) -> Ints:
        return np.asarray(by_key[np.searchsorted(keys, some)].astype(np.int32))

    graph = _graph([part for part in group[1] if isinstance(part, Pairs)], numbered, len(rows))
    group[1].clear()
    choice = Choice(rows, np.where(costs < np.inf, numbered(owners), NONE), costs, numbered(twins), None, {})
    free = (choice.owners == NONE) & (choice.twins == np.arange(len(rows))) & ~avoided
    if job.plan.covers:
        yield _cover(job, choice, graph, free)
        return
    _first_come(graph, free, job.plan.graph.neighbours, choice.owners, choice.costs)
    reason = "no further row can join"
    facts = {"close_pairs_found_estimate": reach.found, "all_pairs_compared": reach.probes is None}
    yield replace(choice, facts=facts | {"stop_reason": reason})


def _graph(parts: list[Pairs], numbered: Any, count: int) -> tuple[Ints, Ints, Floats]:
    """Each row's run of close rows, as the neighbour graph's loops take it. A part has whole runs."""
    lengths = np.zeros(count, np.int64)
    for part in parts:
        lengths += np.bincount(numbered(part.keys), minlength=count)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    others, costs = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32)
    for part in parts:
        places = (
            offsets[numbered(part.keys)] + np.arange(len(part.keys)) - np.searchsorted(part.keys, part.keys)
        )
        others[places], costs[places] = numbered(part.others), part.costs
    return offsets, others, costs


@compiled
def _first_come(graph: Any, free: Array, most: int, owners: Array, paid: Array) -> None:
    """A free row is picked unless a close one was. If it lists none that was, but has over the `most`, it waits."""
    offsets, others, costs = graph
    for row in np.flatnonzero(free):
        for edge in range(offsets[row], offsets[row + 1]):
            if owners[others[edge]] == others[edge] and costs[edge] < paid[row]:
                owners[row], paid[row] = others[edge], costs[edge]
        if owners[row] == NONE:
            owners[row], paid[row] = (
                (UNDECIDED, np.inf) if offsets[row + 1] - offsets[row] > most else (row, 0.0)
            )


def _cover(job: Job[ClosePlan], choice: Choice, graph: Any, free: Mask) -> Choice:
    """Greedy set cover, in which every row covers itself, and then without the picks that became needless."""
    rows, constraint, count = choice.rows, job.problem.constraint, len(choice.rows)
    plain = choice.owners.copy()
    _first_come(graph, free, count, plain, choice.costs.copy())
    offsets, others = graph[0] + np.arange(count + 1), np.insert(graph[1], graph[0][:-1], np.arange(count))
    by_row, costs = (
        (offsets, others, np.zeros(len(others), np.float32)),
        np.insert(graph[2], graph[0][:-1], 0),
    )
    by_pick, paid = transposed(by_row, count), free.astype(np.float32)

    # Only a limit can leave rows out, and only then does it matter how many each stands for.
    own = terms_of(job.problem).exemplar.weights_of(rows)
    limited = len(constraint.parts) > 1
    weights = (np.bincount(choice.twins, own, count) + 1e-9 if limited else np.ones(count)).astype(np.float32)
    nodes = np.flatnonzero((choice.twins == np.arange(count)) & (choice.owners != np.arange(count)))
    limits = constraint.as_arrays(rows)
    divisors = limits.divisors(1 if constraint.d else 0, 1)
    most = min(constraint.most or count, count)
    picks = compiled_greedy(by_pick, paid, weights, most, among=nodes, divisors=divisors, limits=limits)
    picks = _needed(by_pick, free, picks[savings_of(by_pick, paid, weights, picks) > 0])
    first = np.flatnonzero(free & (plain == np.arange(count)))
    if not limited and len(first) < len(picks):
        picks = first
    picked = np.zeros(count, bool)
    picked[picks] = True
    _serve((offsets, others, costs), picked, choice.owners, choice.costs)
    return replace(choice, order=picks, facts={"first_come_size": len(first)})


@compiled
def _needed(by_pick: Any, free: Array, picks: Array) -> Array:
    offsets, rows, _ = by_pick
    covers, needed = np.where(free, 0, len(free) + 1), np.ones(len(picks), np.bool_)
    for pick in picks:
        covers[rows[offsets[pick] : offsets[pick + 1]]] += 1
    for place in range(len(picks) - 1, -1, -1):
        served = rows[offsets[picks[place]] : offsets[picks[place] + 1]]
        if covers[served].min() > 1:
            covers[served] -= 1
            needed[place] = False
    return picks[needed]


@compiled
def _serve(graph: Any, picked: Array, owners: Array, paid: Array) -> None:
    offsets, others, costs = graph
    for row in range(len(owners)):
        for edge in range(offsets[row], offsets[row + 1]):
            if picked[others[edge]] and (costs[edge] < paid[row] or others[edge] == row):
                owners[row], paid[row] = others[edge], costs[edge]
