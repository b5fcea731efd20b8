"""The picks in their final order, and the vectors of those that every row must meet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_greedi.constraints.per import per_in
from beam_greedi.data.keys import Keys, ids_of, look_up
from beam_greedi.data.rows import KEY, Ints, Rows, concat, take
from beam_greedi.jobs import plan
from beam_greedi.jobs.job import Job
from beam_greedi.passes.state import SearchState
from beam_greedi.passes.stopping import enough
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.nearby.rounds import Chosen
from beam_greedi.runtime.sizes import sizes


@dataclass(frozen=True)
class Ranking:
    """The picks without their vectors. Ranks count the kept rows first."""

    picks: Rows
    keys: Keys  # sorted
    ranks: Ints  # of those keys
    ids: pa.Array  # by rank
    exact: bool

    def of(self, rows: Rows) -> Ints:
        return look_up(rows[KEY].to_numpy(), self.keys, self.ranks)


def rank(chosen: Chosen, job: Job[NearbyPlan], roughly: bool = False) -> Iterator[Ranking]:
    assert chosen.rows is not None
    if roughly:
        yield replace(ranking_of(chosen.rows, job), exact=not len(chosen.rows))
        return
    if job.settings.exact or job.settings.certify:
        plan.refuse_above(int(sizes().picks_bytes / job.plan.row_bytes), len(chosen.rows), "an exact loss")
    yield ranking_of(_classes_first(chosen.rows, job), job)


def _classes_first(picks: Rows, job: Job[NearbyPlan]) -> Rows:
    """A class's first pick serves all its rows, which the graph's short lists do not show."""
    per = per_in(job.problem.constraint)
    if per is None or per.classes is None:
        return picks
    firsts = np.sort(np.unique(per.classes.of(picks), return_index=True)[1])
    return take(picks, np.concatenate([firsts, np.delete(np.arange(len(picks)), firsts)]))


def shortened(chosen: Chosen, job: Job[NearbyPlan], state: SearchState) -> Iterator[Chosen]:
    """The first picks that are enough for the stopping rule. Gains through the index are never too high."""
    count = enough(job.problem, state.best.picks.gains, state.best.loss, None) if state.best else None
    assert chosen.rows is not None
    yield replace(chosen, nodes=chosen.nodes[:count], rows=chosen.rows[:count])


def ranking_of(picks: Rows, job: Job[NearbyPlan]) -> Ranking:
    plan = job.plan
    held = picks if job.problem.kept is None else concat([job.problem.kept.select(picks.schema.names), picks])
    keys = held[KEY].to_numpy()
    order = np.argsort(keys)
    return Ranking(picks, keys[order], order, ids_of(held), plan.is_exact(len(picks)) or not len(picks))


def send_picks(shard: tuple[int, Rows], job: Job[NearbyPlan], ranking: Ranking) -> Iterator[tuple[int, Rows]]:
    """With their vectors: all the picks for an exact score, and else the first."""
    ranks = ranking.of(shard[1]) - job.plan.kept
    wanted = np.flatnonzero((ranks >= 0) & (ranking.exact | (ranks < sizes().first_picks)))
    if len(wanted) or not len(ranking.picks):
        yield 0, take(shard[1], wanted)


def gather_picks(group: tuple[int, list[Rows]], ranking: Ranking) -> Iterator[Rows]:
    rows = concat(group[1])
    yield take(rows, np.argsort(ranking.of(rows)))
