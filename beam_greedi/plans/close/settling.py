"""The few rows whose lists were cut short are compared with all the picks. Then every row's pick is known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Floats, Rows, concat, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.passes.assign import Assignment
from beam_greedi.passes.ranking import Ranking
from beam_greedi.passes.tally import Served
from beam_greedi.plans.close.choosing import NONE, UNDECIDED, Decisions
from beam_greedi.plans.close.plan import ClosePlan, limit_of
from beam_greedi.plans.close.screening import RANK, ranked
from beam_greedi.runtime.threads import tiles

_PART_ROWS = 1 << 20  # of assignments


@dataclass(frozen=True)
class UndecidedKeys:
    """The sorted keys of the undecided rows, and of the picks that they must be compared with."""

    rows: Keys
    picks: Keys


@dataclass(frozen=True)
class NearestPicks:
    """Each undecided row's nearest close pick in some shards. They add up in any order."""

    keys: Keys
    costs: Floats

    def __add__(self, other: "NearestPicks") -> "NearestPicks":
        ours = (self.costs < other.costs) | ((self.costs == other.costs) & (self.keys <= other.keys))
        return NearestPicks(np.where(ours, self.keys, other.keys), np.minimum(self.costs, other.costs))


def find_undecided(decided: Decisions) -> Iterator[UndecidedKeys]:
    if (undecided := decided.owners == UNDECIDED).any():
        keys = decided.rows[KEY].to_numpy()
        yield UndecidedKeys(np.sort(keys[undecided]), np.sort(keys[decided.owners == np.arange(len(keys))]))


def _among(rows: Rows, keys: Keys) -> Rows:
    return take(rows, np.flatnonzero(look_up(rows[KEY].to_numpy(), keys, np.arange(len(keys))) >= 0))


def send_undecided(shard: tuple[int, Rows], keys: UndecidedKeys) -> Iterator[tuple[int, Rows]]:
    yield 0, _among(shard[1], keys.rows)


def gather_undecided(group: tuple[int, list[Rows]], job: Job[ClosePlan]) -> Iterator[Rows]:
    yield ranked(concat(group[1]), job)


def nearest_picks(
    shard: tuple[int, Rows], job: Job[ClosePlan], keys: UndecidedKeys, undecided: Rows
) -> Iterator[NearestPicks]:
    if len(picks := _among(shard[1], keys.picks)):
        ball = limit_of(job.problem).ball
        nearest, costs = ball.nearest(ball.space.matrix(picks), ball.space.matrix(undecided))
        yield NearestPicks(picks[KEY].to_numpy()[nearest], costs)


def settle(
    decided: Decisions, job: Job[ClosePlan], undecided: Rows | None, nearest: NearestPicks | None
) -> Iterator[Decisions]:
    """An undecided row goes to a close pick. Those without one are picked in rank order, as far as they are apart."""
    owners, costs = decided.owners.copy(), decided.costs.copy()
    if undecided is not None and nearest is not None:
        rows = decided.numbers_of(undecided[KEY].to_numpy())
        owners[rows], costs[rows] = decided.numbers_of(nearest.keys), nearest.costs
        if len(rest := np.flatnonzero(nearest.costs == np.inf)):
            ball = limit_of(job.problem).ball
            theirs, costs[rows[rest]] = ball.first_come(ball.space.matrix(take(undecided, rest)))
            owners[rows[rest]] = rows[rest][theirs]
    duplicates = np.flatnonzero((decided.originals != np.arange(len(owners))) & (owners == NONE))
    originals = decided.originals[duplicates]
    owners[duplicates], costs[duplicates] = owners[originals], costs[originals]
    yield replace(decided, rows=decided.rows.drop_columns(RANK), owners=owners, costs=costs)


def rank(decided: Decisions, job: Job[ClosePlan]) -> Iterator[Ranking]:
    problem = job.problem
    facts = dict(decided.facts)
    if (picks := decided.cover) is None:
        picks = np.flatnonzero(decided.owners == np.arange(len(decided.owners)))
        if problem.kept is not None:
            picks = np.setdiff1d(picks, decided.numbers_of(problem.kept[KEY].to_numpy()))
        facts["stop_reason"] = "no further row can join"
    else:
        facts["rows_uncovered"] = int(np.count_nonzero(decided.owners == NONE))
        if not facts["rows_uncovered"]:
            facts["stop_reason"] = "every row is within the radius of a pick"
        elif len(picks) == problem.constraint.most:
            facts["stop_reason"] = "k reached"
        else:
            facts["stop_reason"] = "no further row fits the constraints"
    yield Ranking.of(take(decided.rows, picks), job, job.plan.is_exact(len(picks)), **facts)


def served(decided: Decisions, job: Job[ClosePlan], ranking: Ranking) -> Iterator[Served]:
    """Unless the score is to be exact, each row goes to its close pick, whose gain is what it saves those rows."""
    if ranking.exact:
        return
    ranks = np.where(decided.owners >= 0, ranking.ranks_of(decided.rows)[decided.owners], -1)
    far = terms_of(job.problem).exemplar.parameters()["phantom_cost"]
    inside = np.arange(len(ranks))
    if outside := job.problem.kept_from(inside=False):
        inside = np.flatnonzero(~np.isin(decided.rows[KEY].to_numpy(), outside[KEY].to_numpy()))
    for number, some in enumerate(inside[tile] for tile in tiles(len(inside), _PART_ROWS)):
        costs = np.where(ranks[some] >= 0, decided.costs[some], far)
        assignment = Assignment.of(job.problem, take(decided.rows, some), ranks[some], costs)
        weights = 1 if assignment.weights is None else assignment.weights
        yield Served(number, assignment, ranks[some].clip(0), (far - costs) * weights)
