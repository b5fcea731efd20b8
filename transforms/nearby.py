"""The plan for many exemplars. Its steps stay idle where the plan turns out to be another."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from beam_greedi.data.joining import Block, Some
from beam_greedi.data.rows import Rows
from beam_greedi.jobs.job import Job
from beam_greedi.plans import cut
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
from beam_greedi.plans.nearby.locating import BOTH, INPUT, TARGET, Trips, role_of
from beam_greedi.plans.nearby.plan import ROUNDS, SWAP_ROUNDS, NearbyPlan
from beam_greedi.problem import Picks
from beam_greedi.transforms.engine.dealing import DealThen, deal
from beam_greedi.transforms.engine.parcel import Derived, Parcel
from beam_greedi.transforms.engine.side_inputs import All, Needed
from beam_greedi.transforms.engine.steps import AddUp, Beside, Count, Step, Tagged
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.solving import planned_as


class SolveNearby(beam.PTransform):
    """From random shards to a solution, by way of a neighbour graph.

    `sample` is a uniform sample of the shards' rows, and `target` holds the shards of other rows to represent.
    With `details` it gives a dict: that `state`, and the `assignments` where an index has made them. `keeps`
    and `until` add the steps for kept rows from outside the input, and for a stopping rule.
    """

    def __init__(
        self,
        job: Any,
        sample: Any,
        target: Any = None,
        details: bool = False,
        *,
        keeps: bool = False,
        until: bool = False,
    ) -> None:
        super().__init__()
        self._job, self._sample, self._target, self._details = job, sample, target, details
        self._keeps, self._until = keeps, until

    def expand(self, shards: Any) -> Any:
        job = planned_as(self._job, NearbyPlan)

        index, rows, counts, graph = self._graph(shards, job)
        chosen = counts | "Start" >> Step(accepting.nothing_chosen, job, index)
        for number in range(1, len(ROUNDS) + SWAP_ROUNDS + 1):
            chosen = graph | f"Round {number}" >> _Round(job, chosen)
        if self._until:
            rough = rows | "Score all the picks" >> _Score(job, index, counts, chosen, shards, roughly=True)
            chosen |= "Shorten" >> Step(ranks.shortened, job, rough["state"])
        found = rows | "Score the picks" >> _Score(job, index, counts, chosen, shards)

        return found if self._details else found["state"]

    def _graph(self, shards: Any, job: Needed) -> tuple[Any, Any, Any, Any]:
        index = shards | "Cut space into cells" >> MakeCells(job, self._sample)
        rows = self._located(shards, job, index)
        counts = rows | "Count rows" >> Step(locating.count_rows, index) | "Add up counts" >> AddUp()
        return index, rows, counts, rows | "Find neighbours" >> _FindNeighbours(job, index, counts)

    def _located(self, shards: Any, job: Needed, index: Any) -> Any:
        parts = [shards | "Mark rows" >> beam.Map(_marked, BOTH if self._target is None else INPUT)]
        if self._target is not None:
            parts.append(self._target | "Mark the target" >> beam.Map(_marked, TARGET))
        if self._keeps:
            outside = (
                shards.pipeline
                | "Start kept rows" >> beam.Impulse()
                | "Kept rows from outside" >> Step(_outside, job)
            )
            parts.append(outside | "Mark them" >> beam.Map(_marked, INPUT))
        marked = parts | "All rows" >> beam.Flatten() if len(parts) > 1 else parts[0]
        return marked | "Locate rows" >> Step(_locate, job, index)


class SolveCut(SolveNearby):
    """The same graph, for the objective `GraphCut`. Gives the scored solution."""

    def expand(self, shards: Any) -> Any:
        job = Needed(self._job)
        index, _, _, graph = self._graph(shards, job)
        picks = (
            graph
            | "Nearest few" >> Step(cut.nearest_of, job, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Solve" >> Step(cut.solve, job, index)
        )
        first = shards | "Fetch first picks" >> FirstPicks(job, picks | "Rank" >> Step(_ranked, job))
        return first | "Conclude" >> Step(cut.conclude, job, picks)


def _ranked(picks: Picks, job: Job[NearbyPlan]) -> Iterator[ranks.Ranking]:
    yield ranks.ranking_of(picks.rows, job)


def _locate(marked: tuple[Shard, int], job: Job[NearbyPlan], index: cells.Index) -> Iterator[Any]:
    shard, role = marked
    yield Count("shards_solved", role & INPUT)
    yield Beside(locating.locate(shard[1], job, index, role), _located)


def _outside(_: None, job: Job[NearbyPlan]) -> Iterator[Shard]:
    return locating.outside_rows(job)


def _marked(shard: Parcel[Any], role: int) -> Parcel[Any]:
    return Derived(_pair, shard, Parcel(role))


def _pair(shard: Shard, role: int) -> tuple[Shard, int]:
    return shard, role


def _located(marked: tuple[Shard, int], places: Rows) -> Rows:
    return locating.located(marked[0][1], places)


def _search(lane: tuple[int, list[Block]], *arguments: Any) -> Iterator[Any]:
    for found in neighbours.search_lane(lane, *arguments):
        if isinstance(found, neighbours.Candidates):
            yield Tagged("candidates", (0, found))
        else:
            yield Tagged("waiting", found) if isinstance(found, Some) else found


def travel(rows: Rows, trips: Callable[..., Iterator[Trips]], *arguments: Any) -> Iterator[Any]:
    for each in trips(rows, *arguments):
        yield from deal(each.rows, each.regions, each.count, each.which, role_of(each.rows))


class MakeCells(beam.PTransform):
    def __init__(self, job: Any, sample: Any) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        job = self._job
        coarse = self._sample | "Coarse centres" >> Step(cells.coarse_centres, job)
        clusters = (
            shards
            | "Training rows" >> Step(cells.training_rows, job, coarse, keyed=True)
            | "Shuffle" >> beam.GroupByKey()
            | "k-means" >> Step(cells.cut_into_cells, job, coarse)
        )
        return coarse | "Join" >> Step(cells.make_index, job, All(clusters))


class _FindNeighbours(beam.PTransform):
    def __init__(self, job: Needed, index: Any, counts: Any) -> None:
        super().__init__()
        self._job, self._index, self._counts = job, index, counts

    def expand(self, rows: Any) -> Any:
        job, index, counts = self._job, self._index, self._counts
        search = partial(Step, _search, job, index, counts, keyed=("main", "candidates"))
        found = rows | "Search each region" >> DealThen(
            travel, neighbours.search_trips, job, index, counts, then=search, tags=("candidates", "waiting")
        )
        candidates = (
            found["candidates"]
            | "Collect few candidates" >> beam.GroupByKey()
            | "Join them" >> Step(neighbours.gather_candidates, job, index)
        )
        more = found["waiting"] | "Search them" >> Step(
            neighbours.search_gathered, candidates, keyed=True, final=True
        )
        return (
            (found["main"], more)
            | "All edges" >> beam.Flatten()
            | "Send edges home" >> beam.GroupByKey()
            | "Merge lists" >> Step(lists.merge_found, job, counts, keyed=True, streamed=True)
            | "Send edges back" >> beam.GroupByKey()
            | "Finish lists" >> Step(lists.finish_lists)
        )


class _Round(beam.PTransform):
    def __init__(self, job: Needed, chosen: Any) -> None:
        super().__init__()
        self._job, self._chosen = job, chosen

    def expand(self, graph: Any) -> Any:
        return (
            graph
            | "Send useful edges" >> Step(rounds.send_edges, self._job, self._chosen, keyed=True)
            | "Shuffle" >> beam.GroupByKey()
            | "Offer" >> Step(rounds.offer, self._job, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Accept" >> Step(accepting.accept, self._job)
        )


class FirstPicks(beam.PTransform):
    """From shards to the picks with their vectors: all of them for an exact score, and else the first."""

    def __init__(self, job: Any, ranking: Any) -> None:
        super().__init__()
        self._job, self._ranking = job, ranking

    def expand(self, shards: Any) -> Any:
        return (
            shards
            | "Send picks" >> Step(ranks.send_picks, self._job, self._ranking, keyed=True)
            | "Collect picks" >> beam.GroupByKey()
            | "Order picks" >> Step(ranks.gather_picks, self._ranking)
        )


class _Score(beam.PTransform):
    """Where an exact score is affordable, this only fetches the picks' vectors, and leaves the rest to `KeepBest`."""

    def __init__(
        self, job: Needed, index: Any, counts: Any, chosen: Any, shards: Any, roughly: bool = False
    ) -> None:
        super().__init__()
        self._roughly = roughly
        self._job, self._index, self._counts, self._chosen, self._shards = job, index, counts, chosen, shards

    def expand(self, rows: Any) -> Any:
        job, shards = self._job, self._shards
        ranking = self._chosen | "Rank" >> Step(ranks.rank, job, self._roughly)
        first = shards | "Fetch first picks" >> FirstPicks(job, ranking)
        known = job, self._index, self._counts, Needed(ranking, _needs_index)
        search = partial(Step, scoring.score_lane, *known, first, keyed=True)
        found = rows | "Find near picks" >> DealThen(travel, scoring.scoring_trips, *known, then=search)
        added = (
            found["main"]
            | "Send them home" >> beam.GroupByKey()
            | "Add up" >> Step(_tally, job, ranking, keyed=True).with_outputs("assignments", main="main")
        )
        sums = added.main | "Collect sums" >> beam.GroupByKey() | "Add up sums" >> Step(tallies.add_tallies)
        rooms = shards | "Look for room" >> Step(tallies.has_room, job, ranking)
        state = first | "Conclude" >> Step(tallies.conclude, job, ranking, All(sums), All(rooms))
        return {"state": state, "assignments": added.assignments}


def _needs_index(ranking: ranks.Ranking) -> bool:
    return not ranking.exact


def _tally(lane: tuple[int, list[Any]], job: Job[NearbyPlan], ranking: ranks.Ranking) -> Iterator[Any]:
    for found in tallies.tally_lane(lane, job, ranking):
        yield found if isinstance(found[1], tallies.Tally) else Tagged("assignments", found)
