"""The shards with their marks, the rows that those bar, and the job that follows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.distance import MinDistance
from beam_greedi.data.flow import Group, Tagged
from beam_greedi.data.keys import ids_of, look_up, lowest_keys
from beam_greedi.data.marks import AVOIDED, CLOSE_COST, CLOSE_RANK, KEPT_COST, KEPT_RANK
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, Shard, as_array, by_group, concat, take
from beam_greedi.jobs.dropped import listing
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.matched import Leak, Matched
from beam_greedi.jobs.side_tables import ORIGIN, SideTables, split_origins
from beam_greedi.passes.examples import names_of
from beam_greedi.plans.planner import plan_job
from beam_greedi.plans.references.avoided import NAME, NAME_AS_TEXT, AvoidedCensus
from beam_greedi.plans.references.needs import limit_in
from beam_greedi.plans.references.search import COST, MATCH, Found, Method
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Solver

_LEAKS = 8  # the report shows so many of the nearest, and of the farthest
_SAMPLE_ROWS, _SAMPLE_BYTES = 4096, 4 << 20  # for the planner


@dataclass(frozen=True)
class Marks:
    """Which columns some shards get, and the names of the searches that give them."""

    avoided: str | None = None
    close: str | None = None
    serving: str | None = None
    table_names: tuple[str, ...] = ()  # of the tables to avoid
    of_target: bool = False  # whether the shards are a target's


@dataclass(frozen=True)
class Tally:
    """Of some marked shards. They add up in any order."""

    avoided: Counter[int]  # rows that each table has barred
    copies: int  # rows that a kept row has
    leaks: Rows | None
    sample: Rows
    sample_rows: int
    methods: dict[str, Method]  # by search

    def __add__(self, other: "Tally") -> "Tally":
        leaks = list(filter(None, [self.leaks, other.leaks]))
        return Tally(
            self.avoided + other.avoided,
            self.copies + other.copies,
            _extremes(concat(leaks)) if leaks else None,
            lowest_keys(concat([self.sample, other.sample]), self.sample_rows),
            self.sample_rows,
            self.methods | other.methods,
        )


def mark(
    group: Group[Rows | Found], job: Job, marks: Marks, census: AvoidedCensus | None
) -> Iterator[Shard | Tagged]:
    """Gives the shard, its part of dropped.parquet on "dropped", and its `Tally` on "tally"."""
    number, parts = group
    (rows,) = (part for part in parts if isinstance(part, pa.Table))
    own = np.full(len(rows), -1) if marks.of_target else job.problem.kept_ranks(rows[KEY].to_numpy())
    limit = limit_in(job.problem)
    listings = []
    leaks = None
    avoided = np.zeros(0, np.int64)
    copies = np.zeros(0, np.int64)

    if marks.serving:
        ranks, costs = _kept_matches(rows, parts, marks.serving, job, own)
        rows = rows.append_column(KEPT_RANK, as_array(ranks)).append_column(KEPT_COST, as_array(costs))
    if marks.avoided:
        places, matches = _best_matches(rows, parts, marks.avoided)
        rows = rows.append_column(AVOIDED, as_array((places >= 0).astype(np.uint8)))
        if matches and census and len(avoided := np.flatnonzero((places >= 0) & (own < 0))):
            matches = take(matches, places[avoided])
            names = matches[NAME if census.ids_fit else NAME_AS_TEXT]
            leaks = names_of(take(rows, avoided)).append_column(MATCH, names)
            leaks = leaks.append_column(COST, matches[COST]).append_column(ORIGIN, matches[ORIGIN])
            listings.append(_listed_leaks(leaks, marks))
    if marks.close and limit:
        ranks, costs = _kept_matches(rows, parts, marks.close, job, own)
        is_close = costs <= limit.ball.radius
        ranks, costs = np.where(is_close, ranks, -1), np.where(is_close, costs, np.inf)
        rows = rows.append_column(CLOSE_RANK, as_array(ranks)).append_column(CLOSE_COST, as_array(costs))
        if isinstance(limit, MinDistance):
            copies = np.setdiff1d(np.flatnonzero(is_close & (own < 0)), avoided)
        if len(copies) and job.problem.kept:
            names = job.problem.held_ids(rows[:0]).take(ranks[copies])
            listings.append(listing(ids_of(rows).take(copies), "copy", names, as_array(costs[copies])))

    yield number, rows
    yield from (Tagged("dropped", (number, table)) for table in listings)
    by_table = Counter(split_origins(leaks[ORIGIN].to_numpy())[0].tolist() if leaks else [])
    count = max(1, min(_SAMPLE_ROWS, int(_SAMPLE_BYTES / job.plan.row_bytes)))
    sample = lowest_keys(rows, count)
    methods = {part.name: part.method for part in parts if isinstance(part, Found)}
    yield Tagged("tally", Tally(by_table, len(copies), leaks and _extremes(leaks), sample, count, methods))


def _best_matches(rows: Rows, parts: list[Rows | Found], name: str) -> tuple[Ints, Rows | None]:
    """The nearest match that this search has for any of the rows, and each row's place in that table, or -1."""
    tables = [part.table for part in parts if isinstance(part, Found) and part.name == name and part.table]
    if not tables:
        return np.full(len(rows), -1), None
    found = concat(tables)
    order = np.lexsort([found[each].to_numpy() for each in (MATCH, COST, KEY)])
    keys, firsts = np.unique(found[KEY].to_numpy()[order], return_index=True)
    return look_up(rows[KEY].to_numpy(), keys, order[firsts]), found


def _kept_matches(
    rows: Rows, parts: list[Rows | Found], name: str, job: Job, own: Ints
) -> tuple[Ints, Floats]:
    """The rank and the cost of each row's nearest kept row. A kept row, whose rank is in `own`, wins a tie."""
    ranks, costs = np.full(len(rows), -1), np.full(len(rows), np.inf)
    places, found = _best_matches(rows, parts, name)
    if found:
        matched = np.flatnonzero(places >= 0)
        ranks[matched] = job.problem.kept_ranks(found[MATCH].to_numpy()[places[matched]])
        costs[matched] = found[COST].to_numpy()[places[matched]]
    is_own = (own >= 0) & (costs <= 0)
    return np.where(is_own, own, ranks), costs


def _listed_leaks(leaks: Rows, marks: Marks) -> Rows:
    table = listing(ids_of(leaks), "avoided", leaks[MATCH], leaks[COST])
    if len(marks.table_names) == 1:
        return table
    names = pa.array(marks.table_names).take(split_origins(leaks[ORIGIN].to_numpy())[0])
    return table.append_column("match_table", names)


def _extremes(leaks: Rows) -> Rows:
    order = np.lexsort((leaks[KEY].to_numpy(), leaks[COST].to_numpy()))
    return take(leaks, order if len(order) <= 2 * _LEAKS else np.append(order[:_LEAKS], order[-_LEAKS:]))


def plan_again(
    tally: Tally,
    job: Job,
    solver: Solver,
    avoided: SideTables,
    census: AvoidedCensus | None,
    target: Tally | None,
) -> Iterator[Job]:
    """The plan depends on how many rows are eligible, and a score's weight on what the kept rows leave to gain.

    `solver` is the one that was asked for.
    """
    planned = plan_job(
        replace(job.problem, solver=solver),
        replace(job.settings, shards=job.plan.shards),  # as they have been made
        replace(job.census, sample=tally.sample),
        replace(job.target, sample=target.sample) if job.target and target else job.target,
        job.problem.kept,
    )
    methods = tally.methods | (target.methods if target else {})
    matched = Matched(
        facts=_facts(tally, job, avoided, census, methods),
        exact=all(method.all_pairs for method in methods.values() if method.any_distance),
        leaks=_leaks(tally.leaks, avoided) if tally.leaks else [],
        leak_rows=tally.leaks and names_of(tally.leaks),
        whole_matches=census is None or census.whole_ids,
    )
    plan = planned.plan
    # A certificate would have to hold these rows.
    if job.problem.kept_elsewhere * plan.row_bytes > sizes().picks_bytes:
        plan = replace(plan, could_add=tuple(name for name in plan.could_add if name != "certify"))
    index = job.index[: len(job.index) - len(planned.index)] + planned.index  # the label check's use stays
    yield replace(
        planned, settings=job.settings, plan=plan, dropped=job.dropped, matched=matched, index=index
    )


def _facts(
    tally: Tally, job: Job, avoided: SideTables, census: AvoidedCensus | None, methods: dict[str, Method]
) -> dict[str, Any]:
    searches = {
        name: {"all_pairs_compared": method.all_pairs, "close_pairs_found_estimate": method.recall}
        for name, method in sorted(methods.items())
    }
    facts: dict[str, Any] = {"searches": searches}
    if census:
        facts["avoided"] = [
            {"name": table.name, "rows": census.rows[number], "dropped": tally.avoided[number]}
            for number, table in enumerate(avoided)
        ]
    if job.problem.kept and isinstance(limit_in(job.problem), MinDistance):
        facts["copies_of_kept"] = tally.copies
    return facts


def _leaks(found: Rows, avoided: SideTables) -> list[Leak]:
    tables, numbers = split_origins(found[ORIGIN].to_numpy())
    originals: dict[int, Rows] = {}
    for table, some in by_group(tables):
        wanted = np.unique(numbers[some])
        rows = avoided[table].originals(wanted)
        originals |= {at: take(rows, [np.searchsorted(wanted, numbers[at])]) for at in some.tolist()}
    keys, costs, matches = (found[name].to_pylist() for name in (KEY, COST, MATCH))
    return [
        Leak(keys[at], costs[at], matches[at], avoided[tables[at]].name, originals[at])
        for at in range(len(found))
    ]
