"""The steps of the plans on cells, one after another without Beam. They give the picks that a pipeline gives."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.until import until_in
from beam_greedi.data.joining import Block, Some, dealt
from beam_greedi.data.keys import in_key_order, lowest_keys
from beam_greedi.data.rows import KEY, Ints, Rows, scatter, take
from beam_greedi.jobs.checking import for_target, keyed
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.outside import as_outside
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes.score import keep_best, score_shard
from beam_greedi.passes.state import Scored, SearchState
from beam_greedi.passes.stopping import stop_early
from beam_greedi.plans import cut
from beam_greedi.plans.close import choosing, pairs, screening, settling
from beam_greedi.plans.close.plan import ClosePlan
from beam_greedi.plans.nearby import (
    accepting,
    cells,
    lists,
    locating,
    neighbours,
    ranks,
    rounds,
    scoring,
    tallies,
)
from beam_greedi.plans.nearby.locating import BOTH, INPUT, TARGET, Trips
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.planner import plan_job
from beam_greedi.problem import Problem
from beam_greedi.runtime.threads import pmap

Shards = list[tuple[int, Rows]]


def _each(function: Callable[..., Iterable[Any]], values: Iterable[Any], *arguments: Any) -> list[Any]:
    return [
        output
        for outputs in pmap(lambda value: list(function(value, *arguments)), values)
        for output in outputs
    ]


def _grouped(pairs: Iterable[tuple[int, Any]]) -> list[tuple[int, list[Any]]]:
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return sorted(groups.items())


def _travelled(trips: list[Trips]) -> list[tuple[int, list[Block]]]:
    return _grouped(pair for each in trips for pair in dealt(each.rows, each.which, each.regions))


def run(
    problem: Problem, settings: Settings, rows: Rows, kept: Ints, outside: Rows | None, target: Rows | None
) -> tuple[Job, Scored]:
    """`rows` and `target` are sound and numbered, and `kept` holds numbers of rows, unless kept rows are `outside`."""
    rows, census = keyed(rows, np.arange(len(rows)), problem)
    others = (
        [] if target is None else [keyed(target, np.arange(len(target)), for_target(problem), target=True)]
    )
    held = in_key_order([take(rows, kept)]) if len(kept) else None
    if outside:
        held = in_key_order([as_outside(outside, -1 - np.arange(len(outside)), problem, census)])
    job: Any = plan_job(problem, settings, census, others[0][1] if others else None, held)
    shards = _sharded(rows, job.plan.shards)
    target_shards = _sharded(others[0][0], job.target_shards) if others else []
    size = job.plan.input_sample if others or not job.plan.sample else job.plan.sample
    sample = lowest_keys(rows, size)
    state = (
        _close(job, shards, sample)
        if isinstance(job.plan, ClosePlan)
        else solve(job, shards, sample, target_shards)
    )
    state = keep_best(
        job, state, pmap(lambda shard: score_shard(job, state, *shard), target_shards or shards)
    )
    if until_in(job.problem.constraint):
        state = stop_early(state, job, None)
        state = keep_best(job, state, pmap(lambda shard: score_shard(job, state, *shard), shards))
    assert state.best is not None
    return job, state.best


def _sharded(rows: Rows, count: int) -> Shards:
    parts = scatter(rows, rows[KEY].to_numpy() % np.uint64(count), count)
    return [(number, in_key_order([part])) for number, part in parts]


def _located(shard: tuple[int, Rows], job: Job[NearbyPlan], index: cells.Index, role: int) -> list[Rows]:
    return [locating.located(shard[1], locating.locate(shard[1], job, index, role))]


def _search(job: Job[NearbyPlan], index: cells.Index, counts: Ints, located: list[Rows]) -> list[Any]:
    lanes = _travelled(_each(neighbours.search_trips, located, job, index, counts))
    outputs = _each(neighbours.search_lane, lanes, job, index, counts)
    found = [each for each in outputs if isinstance(each, tuple)]
    candidates = [each for each in outputs if isinstance(each, neighbours.Candidates)]
    waiting = [each for each in outputs if isinstance(each, Some)]
    for search in neighbours.gather_candidates((0, candidates), job, index) if candidates else ():
        found += _each(neighbours.search_gathered, waiting, search)
    return found


def _index(job: Job[NearbyPlan], shards: Shards, sample: Rows) -> cells.Index:
    (coarse,) = cells.coarse_centres(sample, job)
    training = _grouped(_each(cells.training_rows, shards, job, coarse))
    (index,) = cells.make_index(coarse, job, _each(cells.cut_into_cells, training, job, coarse))
    return index


def _first_picks(job: Job[NearbyPlan], shards: Shards, ranking: ranks.Ranking) -> Rows:
    (first,) = _each(ranks.gather_picks, _grouped(_each(ranks.send_picks, shards, job, ranking)), ranking)
    return first


def _close(job: Job[ClosePlan], shards: Shards, sample: Rows) -> SearchState:
    index = _index(job, shards, sample)
    (leaders,) = _each(screening.leaders_of, _grouped(_each(screening.first_rows, shards, job)), job)
    outputs = _each(screening.screen, shards, job, index, leaders)
    rows = [each for each in outputs if isinstance(each, pa.Table)]
    needed = [
        counts
        for queries in pairs.queries_of(sample, job, index, leaders)
        for counts in _each(pairs.probes_needed, rows, job, queries)
    ]
    (reach,) = pairs.reach_of(index, job, np.sum(needed, axis=0) if needed else None)
    known = job, index, reach, sum(_each(pairs.count_visitors, rows, index, reach))
    found = _each(pairs.search_lane, _travelled(_each(pairs.trips, rows, *known)), *known)
    found += _each(pairs.by_shard, (each for each in outputs if isinstance(each, screening.Pairs)), job)
    listed = [part for _, part in _each(pairs.trimmed, _grouped(found), job)]
    (choice,) = choosing.choose(
        (0, listed + [each for each in outputs if isinstance(each, screening.Screened)]), job, reach
    )

    undecided = nearest = None
    for waiting in settling.waiting_in(choice):
        (undecided,) = _each(
            settling.gather_undecided, _grouped(_each(settling.send_undecided, shards, waiting)), job
        )
        nearest = functools.reduce(
            operator.add, _each(settling.nearest_picks, shards, job, waiting, undecided)
        )
    (choice,) = settling.settle(choice, job, undecided, nearest)
    (ranking,) = settling.rank(choice, job)
    state = next(settling.conclude(_first_picks(job, shards, ranking), job, choice, ranking))
    assert isinstance(state, SearchState)
    return state


def solve(job: Job[NearbyPlan], shards: Shards, sample: Rows, target: Shards) -> SearchState:
    index = _index(job, shards, sample)
    located = _each(_located, shards, job, index, INPUT if target else BOTH)
    located += _each(_located, target, job, index, TARGET)
    located += _each(_located, locating.outside_rows(job), job, index, INPUT)
    counts: Any = sum(_each(locating.count_rows, located, index))

    found = _search(job, index, counts, located)
    graph = _each(lists.finish_lists, _grouped(_each(lists.merge_found, _grouped(found), job, counts)))
    del found
    if isinstance(job.plan, cut.CutPlan):
        (picks,) = _each(cut.solve, _grouped(_each(cut.nearest_of, graph, job)), job, index)
        first = _first_picks(job, shards, ranks.ranking_of(picks.rows, job))
        return next(cut.conclude(first, cast(Job[cut.CutPlan], job), picks))
    (chosen,) = accepting.nothing_chosen(counts, job, index)
    for _ in range(job.plan.rounds):
        offers = _each(rounds.offer, _grouped(_each(rounds.send_edges, graph, job, chosen)), job)
        (chosen,) = _each(accepting.accept, _grouped(offers), job)

    if until_in(job.problem.constraint):
        (ranking,) = ranks.rank(chosen, job, True)
        (chosen,) = ranks.shortened(chosen, job, _scored(job, index, counts, located, shards, ranking))
    (ranking,) = ranks.rank(chosen, job)
    return _scored(job, index, counts, located, shards, ranking)


def _scored(
    job: Job[NearbyPlan],
    index: cells.Index,
    counts: Ints,
    located: list[Rows],
    shards: Shards,
    ranking: ranks.Ranking,
) -> SearchState:
    first = _first_picks(job, shards, ranking)
    lanes = (
        []
        if ranking.exact
        else _travelled(_each(scoring.scoring_trips, located, job, index, counts, ranking))
    )
    leads = _grouped(_each(scoring.score_lane, lanes, job, index, counts, ranking, first))
    added = _each(tallies.add_tallies, _grouped(_each(tallies.tally_lane, leads, job, ranking)))
    rooms = _each(tallies.has_room, shards, job, ranking)
    (state,) = tallies.conclude(first, job, ranking, added, rooms)
    return state
