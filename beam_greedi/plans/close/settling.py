"""The few rows that had too many close ones to list meet all the picks. Then every row's pick is known."""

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
from beam_greedi.plans.close.choosing import NONE, UNDECIDED, Choice
from beam_greedi.plans.close.plan import ClosePlan, limit_of
from beam_greedi.plans.close.screening import RANK, ranked
from beam_greedi.runtime.threads import tiles

_PART_ROWS = 1 << 20  # of assignments


@dataclass(frozen=True)
class Waiting:
    """Sorted keys."""

    undecided: Keys
    picks: Keys


@dataclass(frozen=True)
class Nearest:
    """Each undecided row's nearest close pick in some shards. They add up in any order."""

    keys: Keys
    costs: Floats

    def __add__(self, other: "Nearest") -> "Nearest":
        ours = (self.costs < other.costs) | ((self.costs == other.costs) & (self.keys <= other.keys))
        return Nearest(np.where(ours, self.keys, other.keys), np.minimum(self.costs, other.costs))


def waiting_in(choice: Choice) -> Iterator[Waiting]:
    if (undecided := choice.owners == UNDECIDED).any():
        keys = choice.rows[KEY].to_numpy()
        yield Waiting(np.sort(keys[undecided]), np.sort(keys[choice.owners == np.arange(len(keys))]))


def _among(rows: Rows, keys: Keys) -> Rows:
    return take(rows, np.flatnonzero(look_up(rows[KEY].to_numpy(), keys, np.arange(len(keys))) >= 0))


def send_undecided(shard: tuple[int, Rows], waiting: Waiting) -> Iterator[tuple[int, Rows]]:
    yield 0, _among(shard[1], waiting.undecided)


def gather_undecided(group: tuple[int, list[Rows]], job: Job[ClosePlan]) -> Iterator[Rows]:
    yield ranked(concat(group[1]), job)


def nearest_picks(
    shard: tuple[int, Rows], job: Job[ClosePlan], waiting: Waiting, undecided: Rows
) -> Iterator[Nearest]:
    if len(picks := _among(shard[1], waiting.picks)):
        ball = limit_of(job.problem).ball
        nearest, costs = ball.around(picks).nearest(ball.space.matrix(undecided))
        yield Nearest(picks[KEY].to_numpy()[nearest], costs)


def settle(
    choice: Choice, job: Job[ClosePlan], undecided: Rows | None, nearest: Nearest | None
) -> Iterator[Choice]:
    owners, costs = choice.owners.copy(), choice.costs.copy()
    if undecided is not None and nearest is not None:
        rows, rest = choice.numbers_of(undecided[KEY].to_numpy()), np.flatnonzero(nearest.costs == np.inf)
        owners[rows], costs[rows] = choice.numbers_of(nearest.keys), nearest.costs
        if len(rest):
            theirs, costs[rows[rest]] = limit_of(job.problem).ball.around(take(undecided, rest)).first_come()
            owners[rows[rest]] = rows[rest][theirs]
    copies = np.flatnonzero((choice.twins != np.arange(len(owners))) & (owners == NONE))
    owners[copies], costs[copies] = owners[choice.twins[copies]], costs[choice.twins[copies]]

    order, facts = choice.order, choice.facts
    if order is None:
        kept = owners[:0] if job.problem.kept is None else choice.numbers_of(job.problem.kept[KEY].to_numpy())
        order = np.setdiff1d(np.flatnonzero(owners == np.arange(len(owners))), kept)
    elif not (left := int(np.count_nonzero(owners == NONE))):
        facts = facts | {"rows_uncovered": 0, "stop_reason": "every row is within the radius of a pick"}
    else:
        reason = (
            "k reached"
            if len(order) == job.problem.constraint.most
            else "no further row fits the constraints"
        )
        facts = facts | {"rows_uncovered": left, "stop_reason": reason}
    yield replace(
        choice, rows=choice.rows.drop_columns(RANK), owners=owners, costs=costs, order=order, facts=facts
    )


def rank(choice: Choice, job: Job[ClosePlan]) -> Iterator[Ranking]:
    assert choice.order is not None
    yield Ranking.of(
        take(choice.rows, choice.order), job, job.plan.is_exact(len(choice.order)), **choice.facts
    )


def served(choice: Choice, job: Job[ClosePlan], ranking: Ranking) -> Iterator[Served]:
    """Unless the score is to be exact, each row goes to its close pick, whose gain is what it saves those rows."""
    if ranking.exact:
        return
    ranks = np.where(choice.owners >= 0, ranking.ranks_of(choice.rows)[choice.owners], -1)
    far = terms_of(job.problem).exemplar.parameters()["phantom_cost"]
    inside = np.arange(len(ranks))
    if outside := job.problem.kept_from(inside=False):
        inside = np.flatnonzero(~np.isin(choice.rows[KEY].to_numpy(), outside[KEY].to_numpy()))
    for number, some in enumerate(inside[tile] for tile in tiles(len(inside), _PART_ROWS)):
        costs = np.where(ranks[some] >= 0, choice.costs[some], far)
        assignment = Assignment.of(job.problem, take(choice.rows, some), ranks[some], costs)
        weights = 1 if assignment.weights is None else assignment.weights
        yield Served(number, assignment, ranks[some].clip(0), (far - costs) * weights)
