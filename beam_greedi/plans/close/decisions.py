"""The close pick that stands for each row, and from that the rows' assignments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_greedi.data.flow import Flow, Group, Tagged
from beam_greedi.data.keys import Keys, look_up, random_shards
from beam_greedi.data.rows import KEY, Floats, Ints, Rows, by_group, concat, scatter, take
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.passes.assign import Assignment
from beam_greedi.passes.examples import names_of
from beam_greedi.passes.ranking import Ranked, Ranking
from beam_greedi.passes.sorting import RANK
from beam_greedi.passes.tally import Served
from beam_greedi.plans.messages import of_kind


@dataclass(frozen=True)
class Decided:
    """A numbered part of the input's rows, without their vectors."""

    number: int
    rows: Rows
    owners: Keys  # the pick or kept row that stands for the row, which may be itself
    costs: Floats  # to that one; infinite where none is close


@dataclass(frozen=True)
class _Question:
    """The part of this number needs the ranks of these further picks."""

    number: int
    keys: Keys


class Places:
    """Finds rows by their keys."""

    def __init__(self, rows: Rows) -> None:
        keys = rows[KEY].to_numpy()
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def of(self, keys: Keys) -> Ints:
        """Each one's place among the rows, or -1."""
        return look_up(keys, self._sorted, self._order)


def assign(decided: Flow[Decided], job: Flow[Job], ranked: Ranked) -> Flow[Served]:
    """A part asks for each of its further picks once, so it does not matter how many rows one pick stands for."""
    if ranked.further is None:
        return decided.map("Assign", _served, job, ranked.ranking, None)
    asked = decided.fork(
        "Ask for ranks", _ask, job, ranked.ranking, outputs=("questions",), keyed=("main", "questions")
    )
    picks = ranked.further.branch("Further picks").send("Send their ranks", _send_ranks, job)
    answers = asked["questions"].flatten("Questions and ranks", picks).group("Meet").send("Answer", _answer)
    joined = asked["main"].flatten("Parts and answers", answers).group("Return")
    return joined.map("Assign", _served_with_answers, job, ranked.ranking)


def _ask(decided: Decided, job: Job, ranking: Ranking) -> Iterator[tuple[int, Decided] | Tagged]:
    yield decided.number, decided
    if not ranking.is_whole:
        keys = np.unique(decided.owners[decided.costs < np.inf])
        keys = keys[look_up(keys, ranking.keys, ranking.ranks) < 0]
        for shard, some in by_group(keys % np.uint64(job.plan.shards)):
            yield Tagged("questions", (shard, _Question(decided.number, keys[some])))


def _send_ranks(picks: Rows, job: Job) -> list[tuple[int, Rows]]:
    named = names_of(picks).append_column(RANK, picks[RANK])
    return scatter(named, random_shards(named, job.plan.shards), job.plan.shards)


def _answer(group: Group[_Question | Rows]) -> Iterator[tuple[int, Rows]]:
    picks = concat(of_kind(pa.Table, group[1]))
    places = Places(picks)
    for question in of_kind(_Question, group[1]):
        yield question.number, take(picks, places.of(question.keys))


def _served_with_answers(group: Group[Decided | Rows], job: Job, ranking: Ranking) -> Iterator[Served]:
    (decided,), answers = of_kind(Decided, group[1]), of_kind(pa.Table, group[1])
    return _served(decided, job, ranking, concat(answers) if answers else None)


def _served(decided: Decided, job: Job, ranking: Ranking, further: Rows | None) -> Iterator[Served]:
    """A pick's gain is what it saves the rows that it stands for."""
    ranks = look_up(decided.owners, ranking.keys, ranking.ranks)
    if further is not None:
        places = Places(further).of(decided.owners)
        ranks = np.where(places < 0, ranks, job.problem.kept_count + further[RANK].to_numpy()[places])
    ranks[decided.costs == np.inf] = -1
    paid = np.where(ranks < 0, 0, decided.costs)
    assignment = Assignment.of(job.problem, decided.rows, ranks, paid)
    weights = 1 if assignment.weights is None else assignment.weights
    far = terms_of(job.problem).exemplar.parameters()["phantom_cost"]
    yield Served(decided.number, assignment, ranks.clip(0), (far - paid) * weights, further)
