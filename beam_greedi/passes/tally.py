"""Adding up the rows' assignments to the gains, the loss and the weights, for any number of picks.

The sums for the head go to the step that concludes. Those for further picks meet their picks, part by part.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_greedi.data.flow import Flow, Group, Tagged
from beam_greedi.data.keys import ids_of
from beam_greedi.data.rows import Floats, Ints, Rows, Shard, as_array, by_group, concat, scatter, take
from beam_greedi.data.sums import Sum
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.terms import terms_of
from beam_greedi.passes.assign import Assignment
from beam_greedi.passes.examples import Examples
from beam_greedi.passes.pick_sums import GAIN, SIZE, PickSums
from beam_greedi.passes.ranking import Ranking
from beam_greedi.passes.sorting import RANK
from beam_greedi.passes.state import Outcome, Scored, SearchState
from beam_greedi.problem import Picks
from beam_greedi.runtime.sizes import sizes

_RANGE = 1 << 18  # ranks of the head and of kept rows whose sums one step adds up


@dataclass(frozen=True)
class Served:
    """A numbered part of the rows with their picks. The pick of rank `savers[i]` saves them `savings[i]`."""

    number: int
    assignment: Assignment
    savers: Ints
    savings: Floats  # weighted by the rows' weights as the input has them
    picks: Rows | None = None  # the key, id, position and `RANK` of the further picks that serve these rows


@dataclass(frozen=True)
class _Tally:
    """Partial gains and cluster sizes for one range of ranks."""

    number: int
    ranks: Ints
    savings: Floats
    cluster_sizes: Floats | Ints

    def of_ranks(self, some: Ints) -> "_Tally":
        return _Tally(self.number, self.ranks[some], self.savings[some], self.cluster_sizes[some])


@dataclass(frozen=True)
class _Totals:
    rows: int
    loss: Sum
    examples: Examples

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(self.rows + other.rows, self.loss + other.loss, self.examples + other.examples)


@dataclass(frozen=True)
class _FurtherSums:
    sums: PickSums
    fitting: int  # how many of these picks would fit once more

    def __add__(self, other: "_FurtherSums") -> "_FurtherSums":
        return _FurtherSums(self.sums + other.sums, self.fitting + other.fitting)


def tally(
    served: Flow[Served],
    shards: Flow[Shard],
    job: Flow[Job],
    ranking: Flow[Ranking],
    first: Flow[Rows],
    further: Flow[Rows] | None = None,
) -> Outcome:
    """`first` holds the picks that have their vectors. Where the score is to be exact, no row is `served`."""
    outputs = "assignments", "further", "totals"
    parts = served.fork(
        "Sum up", _sum_up, job, ranking, outputs=outputs, keyed=("main", "further"), final=True
    )
    outcome = _concluded(parts, shards, job, ranking, first, further, has_loss=True)
    return outcome._replace(assignments=parts["assignments"])


def with_gains(
    gains: Flow[tuple[Ints, Floats]] | None,
    shards: Flow[Shard],
    job: Flow[Job],
    ranking: Flow[Ranking],
    first: Flow[Rows],
    further: Flow[Rows] | None = None,
) -> Outcome:
    """For a plan that has no loss. `gains` has ranks among the picks, each once, with their gains without scores."""
    parts = None
    if gains is not None:
        parts = gains.fork(
            "Send gains", _send_gains, job, ranking, outputs=("further",), keyed=("main", "further")
        )
    return _concluded(parts, shards, job, ranking, first, further, has_loss=False)


def _concluded(
    parts: dict[str, Flow[Any]] | None,
    shards: Flow[Shard],
    job: Flow[Job],
    ranking: Flow[Ranking],
    first: Flow[Rows],
    further: Flow[Rows] | None,
    has_loss: bool,
) -> Outcome:
    tallies = parts["main"].group("Collect sums").map("Add sums", _add).as_list() if parts else []
    rooms = shards.map("Look for room", _room, job, ranking, has_loss).as_list()
    scored = sums = None
    if further is not None:
        sent = further.branch("Further picks").send("Send further picks", _send_picks, job)
        sent = sent.flatten("With their sums", parts["further"]) if parts else sent
        found = sent.group("Join").fork(
            "Score a part", _score_part, job, ranking, has_loss, outputs=("sums",)
        )
        scored, sums = found["main"], found["sums"].add_up("Add up the parts").or_none()
    totals = parts["totals"].add_up("Add up the loss").or_none() if parts and has_loss else None
    state = first.map("Conclude", _conclude, job, ranking, tallies, rooms, sums, totals, has_loss)
    return Outcome(state, picks=scored)


def _sum_up(served: Served, job: Job, ranking: Ranking) -> Iterator[tuple[int, _Tally] | Tagged]:
    assignment = served.assignment
    ranks, places = np.unique(
        np.concatenate([served.savers, [0], assignment.ranks.clip(0)]), return_inverse=True
    )
    savings = np.bincount(places[: len(served.savers)], served.savings, len(ranks))
    costs = assignment.costs if assignment.weights is None else assignment.costs * assignment.weights
    sums = _Tally(served.number, ranks, savings.astype(np.float64), assignment.cluster_sizes(ranks))
    examples = assignment.examples(job.problem, served.picks)
    yield from _by_range(sums, job, ranking)
    yield Tagged("totals", _Totals(len(costs), Sum.of(costs.sum()), examples))
    if job.settings.assign:
        yield Tagged("assignments", (served.number, _assignments(served, job, ranking)))


def _send_gains(
    gains: tuple[Ints, Floats], job: Job, ranking: Ranking
) -> Iterator[tuple[int, _Tally] | Tagged]:
    ranks, own = gains
    return _by_range(_Tally(0, job.problem.kept_count + ranks, own, np.zeros(len(own))), job, ranking)


def _by_range(sums: _Tally, job: Job, ranking: Ranking) -> Iterator[tuple[int, _Tally] | Tagged]:
    is_further = sums.ranks >= max(1, len(ranking.keys))
    held, further = (sums.of_ranks(np.flatnonzero(some)) for some in (~is_further, is_further))
    for span, some in by_group(held.ranks // _RANGE):
        yield span, held.of_ranks(some)
    for part, some in by_group((further.ranks - job.problem.kept_count) // sizes().part_picks):
        yield Tagged("further", (part, further.of_ranks(some)))


def _assignments(served: Served, job: Job, ranking: Ranking) -> Rows:
    assignment = served.assignment
    if not served.picks:
        return assignment.table(ranking.ids)
    held = np.unique(assignment.ranks[(assignment.ranks >= 0) & (assignment.ranks < len(ranking.keys))])
    further = served.picks.sort_by(RANK)
    known = np.append(held, job.problem.kept_count + further[RANK].to_numpy())
    ids = pa.concat_arrays([ranking.ids.take(as_array(held)), ids_of(further).cast(ranking.ids.type)])
    places = np.where(assignment.ranks < 0, -1, np.searchsorted(known, assignment.ranks))
    return replace(assignment, ranks=places).table(ids)


def _add(group: Group[_Tally]) -> Iterator[_Tally]:
    parts = sorted(group[1], key=lambda part: part.number)
    ranks, places = np.unique(np.concatenate([part.ranks for part in parts]), return_inverse=True)
    yield _Tally(
        group[0],
        ranks,
        np.bincount(places, np.concatenate([part.savings for part in parts])).astype(np.float64),
        np.bincount(places, np.concatenate([part.cluster_sizes for part in parts])),
    )


def _room(shard: Shard, job: Job, ranking: Ranking, has_loss: bool) -> Iterator[int]:
    """Positive if a row would fit, and nothing if that is unknown. Further picks count too, until the end."""
    problem, rows = job.problem, shard[1]
    if ranking.is_whole:
        if not (ranking.exact and has_loss) and (room := problem.has_room(ranking.picks, rows)) is not None:
            yield int(room)
    elif _asks_for_room(job, ranking):
        yield _fitting(
            rows, np.flatnonzero(problem.pickable(rows) & (ranking.ranks_of(rows) < 0)), job, ranking
        )


def _asks_for_room(job: Job, ranking: Ranking) -> bool:
    constraint = job.problem.constraint
    return not (constraint.only_cardinality or constraint.reads_features or ranking.count == constraint.most)


def _fitting(rows: Rows, some: Ints, job: Job, ranking: Ranking) -> int:
    assert ranking.used is not None
    return int(np.count_nonzero(ranking.used.limits(job.problem.constraint, rows).fit(some)))


def _send_picks(picks: Rows, job: Job) -> list[Shard]:
    return scatter(picks, picks[RANK].to_numpy() // sizes().part_picks, job.plan.rows + 1)


def _score_part(
    group: Group[Rows | _Tally], job: Job, ranking: Ranking, has_loss: bool
) -> Iterator[Rows | Tagged]:
    picks = concat(each for each in group[1] if not isinstance(each, _Tally))
    picks = take(picks, np.argsort(picks[RANK].to_numpy()))
    first = picks[RANK][0].as_py()
    tallies = [each for each in group[1] if isinstance(each, _Tally)]
    tallies = list(_add((group[0], tallies))) if tallies else []
    savings, weights = _spread(tallies, job.problem.kept_count + first, len(picks), job)
    gains = _gains(job, picks, savings, has_loss)
    fitting = _fitting(picks, np.arange(len(picks)), job, ranking) if _asks_for_room(job, ranking) else 0
    yield Tagged("sums", _FurtherSums(PickSums.of(job, Picks(picks, gains), first, ranking.count), fitting))
    picks = picks.append_column(GAIN, as_array(gains))
    yield picks.append_column(SIZE, as_array(weights)) if job.settings.assign else picks


def _spread(tallies: list[_Tally], first: int, count: int, job: Job) -> tuple[Floats, Floats | Ints]:
    """The savings and the cluster sizes of so many ranks, from the `first` on. No two tallies share a rank."""
    savings, weights = np.zeros((2, count))
    for part in tallies:
        savings[part.ranks - first] = part.savings
        weights[part.ranks - first] = part.cluster_sizes
    return savings, weights if terms_of(job.problem).exemplar.row_weights else weights.astype(np.int64)


def _total_weight(job: Job) -> float:
    return job.evaluation_rows * terms_of(job.problem).exemplar.mean_weight


def _gains(job: Job, picks: Rows, savings: Floats, has_loss: bool) -> Floats:
    problem, terms = job.problem, terms_of(job.problem)
    gains = savings * terms.weight / (_total_weight(job) if has_loss else 1)
    if terms.rest and len(picks):
        rest = replace(problem, objective=terms.rest, kept=problem.kept_like(picks))
        gains += rest.review(picks, picks).gains
    return gains


def _conclude(
    first: Rows,
    job: Job,
    ranking: Ranking,
    tallies: list[_Tally],
    rooms: list[int],
    further: _FurtherSums | None,
    totals: _Totals | None,
    has_loss: bool,
) -> Iterator[SearchState]:
    if ranking.exact and has_loss:
        yield SearchState([first], first[:0], job.plan.leaves, facts=ranking.facts)
        return
    savings, weights = _spread(tallies, 0, len(ranking.keys), job)
    picks = Picks(ranking.picks, _gains(job, ranking.picks, savings[job.problem.kept_count :], has_loss))
    scored = Scored(
        picks,
        room=sum(rooms) > (further.fitting if further else 0) if rooms else None,
        first=first,
        facts=ranking.facts,
        used=ranking.used,
        further=further.sums if further else None,
    )
    if has_loss:
        if totals is None or totals.rows != job.evaluation_rows:
            count = totals.rows if totals else 0
            raise RuntimeError(f"{job.evaluation_rows} usable rows were read, but {count} were scored")
        scored = replace(
            scored,
            loss=float(totals.loss.total[0]) / _total_weight(job),
            sizes=weights if job.settings.assign else None,
            examples=totals.examples,
        )
    yield SearchState([], first[:0], job.plan.leaves, scored)
