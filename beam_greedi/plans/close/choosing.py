"""From the close pairs to the picks. One step holds every row's id and pairs, but no vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Ints, Mask, Rows, concat, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.plans.close.pairs import Probing
from beam_greedi.plans.close.plan import ClosePlan
from beam_greedi.plans.close.screening import RANK, Pairs, Screened, screened
from beam_greedi.runtime.compiling import Array, compiled
from beam_greedi.runtime.progress import advance
from beam_greedi.solvers.compiled import compiled_greedy, savings_of, transposed

NONE, UNDECIDED = -1, -2


@dataclass(frozen=True)
class Decisions:
    """All rows in rank order, and what has been decided for each. Other rows are named by their places here."""

    rows: Rows
    owners: Ints  # the pick that stands for the row, which may be itself, or else `NONE` or `UNDECIDED`
    costs: Floats  # to that pick
    originals: Ints  # the row that it is a duplicate of, or itself
    cover: Ints | None  # for a radius, the picks in their order
    facts: dict[str, Any]  # for the summary

    def numbers_of(self, keys: Keys) -> Ints:
        order = np.argsort(own := self.rows[KEY].to_numpy())
        return look_up(keys, own[order], order)


def choose(
    group: tuple[int, list[Screened | Pairs]], job: Job[ClosePlan], probing: Probing
) -> Iterator[Decisions]:
    advance("Choosing")
    shards = [part for part in group[1] if isinstance(part, Screened)]
    rows = concat(part.rows for part in shards)
    if len(rows) != job.plan.rows:
        raise RuntimeError(f"{job.plan.rows} usable rows were read, but {len(rows)} were solved")
    if outside := job.problem.kept_from(inside=False):
        shards.append(screened(outside, job, outside[:0])[0])
        rows = concat(part.rows for part in shards)
    order = np.lexsort((rows[KEY].to_numpy(), rows[RANK].to_numpy()))
    owners, costs, originals, avoided = (
        np.concatenate([getattr(part, name) for part in shards])[order]
        for name in ("owners", "costs", "originals", "avoided")
    )
    rows = take(rows, order)
    by_key = np.argsort(rows[KEY].to_numpy())
    keys = rows[KEY].to_numpy()[by_key]

    def numbered(some: Keys) -> Ints:
        return np.asarray(by_key[np.searchsorted(keys, some)].astype(np.int32))

    graph = _graph([part for part in group[1] if isinstance(part, Pairs)], numbered, len(rows))
    group[1].clear()
    decided = Decisions(
        rows, np.where(costs < np.inf, numbered(owners), NONE), costs, numbered(originals), None, {}
    )
    free = (decided.owners == NONE) & (decided.originals == np.arange(len(rows))) & ~avoided
    if job.plan.covers:
        yield _cover(job, decided, graph, free)
        return
    _first_come(graph, free, job.plan.graph.neighbours, decided.owners, decided.costs)
    facts = {"close_pairs_found_estimate": probing.recall, "all_pairs_compared": probing.probes is None}
    yield replace(decided, facts=facts)


def _graph(parts: list[Pairs], numbered: Any, count: int) -> tuple[Ints, Ints, Floats]:
    """The offsets, close rows and costs of a sparse matrix. A part is sorted, and has all the pairs of its rows."""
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
    """A free row is picked unless a close row was. It stays undecided if its list is cut short and holds no pick."""
    offsets, others, costs = graph
    for row in np.flatnonzero(free):
        for edge in range(offsets[row], offsets[row + 1]):
            if owners[others[edge]] == others[edge] and costs[edge] < paid[row]:
                owners[row], paid[row] = others[edge], costs[edge]
        if owners[row] == NONE and offsets[row + 1] - offsets[row] > most:
            owners[row] = UNDECIDED
        elif owners[row] == NONE:
            owners[row], paid[row] = row, 0.0


def _cover(job: Job[ClosePlan], decided: Decisions, graph: Any, free: Mask) -> Decisions:
    """Greedy set cover, in which every row covers itself, and then without the picks that became needless."""
    constraint = job.problem.constraint
    count = len(decided.rows)
    everyone = np.arange(count)
    offsets = graph[0] + np.arange(count + 1)
    others = np.insert(graph[1], graph[0][:-1], everyone)
    costs = np.insert(graph[2], graph[0][:-1], 0)
    # As with exemplars: a row costs 1 until it is covered, and 0 afterwards.
    by_pick = transposed((offsets, others, np.zeros(len(others), np.float32)), count)
    paid = free.astype(np.float32)

    # Only a limit can leave rows out, and only then does it matter how many each stands for.
    limited = len(constraint.parts) > 1
    weights = np.ones(count, np.float32)
    if limited:
        own = terms_of(job.problem).exemplar.weights_of(decided.rows)
        weights[:] = np.bincount(decided.originals, own, count) + 1e-9
    nodes = np.flatnonzero((decided.originals == everyone) & (decided.owners != everyone))
    limits = constraint.as_arrays(decided.rows)
    divisors = limits.divisors(1 if constraint.d else 0, 1)
    most = min(constraint.most or count, count)
    picks = compiled_greedy(by_pick, paid, weights, most, among=nodes, divisors=divisors, limits=limits)
    picks = _needed(by_pick, free, picks[savings_of(by_pick, paid, weights, picks) > 0])

    # Taking each row that is still uncovered, in rank order, sometimes needs fewer picks.
    owners = decided.owners.copy()
    _first_come(graph, free, count, owners, decided.costs.copy())
    first = np.flatnonzero(free & (owners == everyone))
    if not limited and len(first) < len(picks):
        picks = first
    picked = np.zeros(count, bool)
    picked[picks] = True
    _serve((offsets, others, costs), picked, decided.owners, decided.costs)
    return replace(decided, cover=picks, facts={"first_come_size": len(first)})


@compiled
def _needed(by_pick: Any, free: Array, picks: Array) -> Array:
    """Drops, from the last pick to the first, each whose rows are all covered by others too."""
    offsets, rows, _ = by_pick
    covers = np.where(free, 0, len(free) + 1)
    needed = np.ones(len(picks), np.bool_)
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
    """Gives each row to the nearest pick in its list. A pick owns itself."""
    offsets, others, costs = graph
    for row in range(len(owners)):
        for edge in range(offsets[row], offsets[row + 1]):
            if picked[others[edge]] and (costs[edge] < paid[row] or others[edge] == row):
                owners[row], paid[row] = others[edge], costs[edge]
