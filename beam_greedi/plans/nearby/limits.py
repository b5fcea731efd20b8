"""Constraints and further terms, in the form that the compiled loops take."""

from typing import Any

import numpy as np

from beam_greedi.constraints.at_least import Reserves
from beam_greedi.constraints.base import Constraint
from beam_greedi.constraints.classes import ByClass
from beam_greedi.constraints.knapsack import Knapsack
from beam_greedi.constraints.until import Until
from beam_greedi.data.rows import Floats, Rows, concat
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.objectives.score import Score


class Room:
    """What the quotas, minimums and budgets leave for some `rows`, beside the `picks`.

    A minimum has its classes' places, and one more entry for the picks that no class claims. Those are held back
    while `swapping`, and where other constraints might leave no room for the minimums, until they are met or it is
    the `last` chance.
    """

    def __init__(
        self,
        constraint: Constraint,
        rows: Rows,
        picks: Rows | None = None,
        swapping: bool = False,
        last: bool = True,
    ) -> None:
        taken = 0 if picks is None else len(picks)
        self._parts = [part for part in constraint.parts if isinstance(part, ByClass)]
        classes, places, spares, prices, funds = [], [np.zeros(0, np.int64)], [], [], []
        for part in constraint.parts:
            if not isinstance(part, ByClass | Knapsack):
                continue
            bound: Any = part.bind(
                concat(each.select([part.column]) for each in (picks, rows) if each is not None)
            )
            if isinstance(part, Knapsack):
                prices.append(bound.each[taken:])
                funds.append(max(0, bound.budget - bound.each[:taken].sum()))
                continue
            classes.append(bound.groups[taken:] + sum(map(len, places)))
            if isinstance(bound, Reserves):
                owed, spare = bound.left(range(taken))
                waiting = (constraint.p != 1 or constraint.d) and not last and (owed > 0).any()
                places.append(np.append(owed, 0 if swapping or waiting else spare))
                spares.append(sum(map(len, places)) - 1)
            else:
                places.append(bound.caps - np.bincount(bound.groups[:taken], minlength=len(bound.caps)))
                spares.append(-1)
        self.classes = np.array(classes, np.int64).reshape(len(classes), len(rows)).T.copy()
        self.prices = np.array(prices, np.float64).reshape(len(prices), len(rows)).T.copy()
        self.places, self.funds = np.concatenate(places), np.array(funds, np.float64)
        self.spares = np.array(spares, np.int64)

    def limits(self, parts: int = 1) -> tuple[Any, ...]:
        """A copy for the compiled loops to charge, with one of so many equal `parts` of what is left."""
        places = np.sign(self.places) * (np.abs(self.places) // parts)
        return self.classes.copy(), places, self.prices.copy(), self.funds / parts, self.spares.copy()

    def no_limits(self) -> tuple[Any, ...]:
        none = self.classes[:, :0].copy(), self.places.copy(), self.prices[:, :0].copy(), np.zeros(0)
        return *none, self.spares.copy()

    def rates(self, rows: Rows) -> list[Floats]:
        """Under each constraint on classes, the share of each row's class that must be picked."""
        return [np.zeros(len(rows)) if (found := part.rates(rows)) is None else found for part in self._parts]

    def spending(self, picks: float) -> Floats:
        """Each row's price under each budget, where a mean of 1 lets the funds last for so many picks."""
        return np.asarray(self.prices * picks / np.maximum(self.funds, 1e-300))

    def divisors(self, thrift: float, picks: float) -> Floats:
        """What gains are divided by: 1 at a `thrift` of 0, and the price at a thrift of 1."""
        price = self.spending(picks).sum(axis=1) / max(1, len(self.funds))
        return np.asarray(np.clip(1 - thrift + thrift * price, 1e-100, 1e100))


def tests_of(constraint: Constraint) -> list[Constraint]:
    """The parts that can only be asked."""
    return [
        part
        for part in constraint.parts
        if not (isinstance(part, ByClass | Knapsack | Until) or part.only_cardinality)
    ]


def is_modular(objective: Objective | None) -> bool:
    return objective is None or all(isinstance(term, Score) for term in objective.parts)


def rest_oracle(job: Job, picks: Rows, rows: Rows) -> tuple[Oracle, int]:
    """The further terms' oracle, which holds the picks, and its index of the first of the `rows`."""
    rest, kept = terms_of(job.problem).rest, job.problem.kept
    assert rest is not None
    earlier = (
        [] if is_modular(rest) else [picks, *([] if kept is None else [kept.select(picks.schema.names)])]
    )
    count = sum(map(len, earlier))
    return rest.bind(concat([*(each for each in earlier if len(each)), rows])).holding(range(count)), count


def scale_of(job: Job, unit: float) -> float:
    """How much of the graph's sums of costs is worth 1 of the objective."""
    return job.evaluation_rows / unit / terms_of(job.problem).weight


def bonuses(job: Job, unit: float, picks: Rows, rows: Rows) -> Floats:
    """What each row gains under the further terms, on the graph's scale."""
    if terms_of(job.problem).rest is None:
        return np.zeros(len(rows))
    oracle, first = rest_oracle(job, picks, rows)
    return np.asarray(oracle.gains(np.arange(first, oracle.size)) * scale_of(job, unit))
