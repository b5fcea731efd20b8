"""Running a plan on the graph in this process, without Beam. It gives the picks that a pipeline gives."""

from dataclasses import replace
from typing import Any

import numpy as np

from beam_greedi.data.flow import Flow, ListFlow
from beam_greedi.data.keys import in_key_order, lowest_keys, random_shards
from beam_greedi.data.rows import POSITION, Ints, Rows, Shard, concat, scatter, take
from beam_greedi.jobs.checking import for_target, keyed
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.outside import Keeping
from beam_greedi.jobs.plan import Plan
from beam_greedi.jobs.settings import Settings
from beam_greedi.passes.pick_sums import GAIN
from beam_greedi.passes.score import keep_best, score_shard
from beam_greedi.passes.sorting import RANK
from beam_greedi.passes.state import Scored, SearchState
from beam_greedi.passes.stopping import stop_early
from beam_greedi.plans.on_graph import Inputs
from beam_greedi.plans.planner import plan_job
from beam_greedi.plans.references.in_memory import references_in_memory
from beam_greedi.plans.references.needs import Needs
from beam_greedi.plans.references.solve import compare
from beam_greedi.plans.wiring import WIRING
from beam_greedi.problem import Picks, Problem
from beam_greedi.runtime.sizes import sizes


def run(
    problem: Problem, settings: Settings, rows: Rows, kept: Ints, outside: Rows | None, target: Rows | None
) -> tuple[Job, Scored, list[Rows]]:
    """Also gives tables of the rows that it has dropped.

    `rows` and `target` are sound and numbered. Kept rows are given by their places, or come from `outside`.
    """
    count = len(outside or kept)
    needs = Needs.of(problem, settings, target is not None, count > sizes().few_kept_rows if count else None)
    rows, census = keyed(rows, rows[POSITION].to_numpy(), needs.problem)
    indexed = settings.index is not None
    if indexed:
        census = census.for_index(rows)
    target_census = None
    if target is not None:
        target, target_census = keyed(target, np.arange(len(target)), for_target(problem), target=True)
    held, references = references_in_memory(needs, census, take(rows, kept), outside)
    job = plan_job(needs.problem, needs.settings, census, target_census, held)

    judged = None
    if target is not None:
        judged = _in_shards(target, random_shards(target, job.target_shards), job.target_shards)
    compared = compare(sharded(rows, job.plan), ListFlow([job]), judged, references, needs)
    (job,) = _values(compared.job)
    shards, judges = compared.shards, compared.target or compared.shards
    size = job.plan.sample if job.plan.sample and target is None else job.plan.input_sample
    sample = lowest_keys(concat(shard[:size] for _, shard in _values(shards)), size)
    until = job.problem.constraint.stops_early
    keeps = needs.keeping is Keeping.HELD
    inputs = Inputs(
        compared.job, ListFlow([sample]), compared.target, keeps, until, indexed, compared.kept_outside
    )
    outcome = WIRING[job.plan.wiring](shards, inputs)
    state = _scored(outcome.state, job, judges)
    if until:
        state = _scored(state.map("Stop early", stop_early, job, None), job, judges)
    dropped = [table for flow in (compared.dropped, outcome.dropped) if flow for _, table in _values(flow)]
    return (
        job,
        _with_all_picks(_values(state)[0].best, _values(outcome.picks) if outcome.picks else []),
        dropped,
    )


def _with_all_picks(best: Scored, further: list[Rows]) -> Scored:
    if not further:
        return best
    rows = concat(further).sort_by(RANK)
    picks = Picks(
        concat([best.picks.rows, rows.select(best.picks.rows.schema.names)]),
        np.append(best.picks.gains, rows[GAIN].to_numpy()),
    )
    return replace(best, picks=picks, sizes=None, used=None, further=None)


def _values(flow: Flow[Any]) -> list[Any]:
    assert isinstance(flow, ListFlow)
    return flow.values


def _scored(state: Flow[SearchState], job: Job, judges: Flow[Shard]) -> Flow[SearchState]:
    return (
        judges.send("Score each shard", score_shard, job, state)
        .group("Collect")
        .map("Compare", keep_best, job, state)
    )


def sharded(rows: Rows, plan: Plan) -> ListFlow[Shard]:
    return _in_shards(rows, plan.shards_of(rows), plan.shards)


def _in_shards(rows: Rows, shards: Ints, count: int) -> ListFlow[Shard]:
    parts = scatter(rows, shards, count)
    return ListFlow((number, in_key_order([part])) for number, part in parts)
