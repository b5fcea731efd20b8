"""The plan for many exemplars. Its steps stay idle where the plan turns out to be another."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from beam_greedi.plans.job import Job
from beam_greedi.plans.nearby import accepting, cells, lists, locating, neighbours, rounds, scoring
from beam_greedi.plans.nearby.locating import BOTH, INPUT, TARGET, Trips, role_of
from beam_greedi.plans.nearby.plan import ROUNDS, SWAP_ROUNDS, NearbyPlan
from beam_greedi.rows import Rows
from beam_greedi.transforms.dealing import DealThen, deal
from beam_greedi.transforms.parcel import Marked
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.solving import planned_as
from beam_greedi.transforms.steps import AddUp, All, Count, Needed, Step, Tagged


class SolveNearby(beam.PTransform):
    """From random shards to a solution, by way of a neighbour graph.

    `sample` is a uniform sample of the shards' rows, and `target` holds the shards of other rows to represent.
    With `details` it gives a dict: that `state`, and the `assignments` where an index has made them.
    """

    def __init__(self, job: Any, sample: Any, target: Any = None, details: bool = False) -> None:
        super().__init__()
        self._job, self._sample, self._target, self._details = job, sample, target, details

    def expand(self, shards: Any) -> Any:
        job = planned_as(self._job, NearbyPlan)

        index = shards | "Cut space into cells" >> _MakeCells(job, self._sample)
        rows = self._located(shards, job, index)
        counts = rows | "Count rows" >> Step(locating.count_rows, index) | "Add up counts" >> AddUp()
        graph = rows | "Find neighbours" >> _FindNeighbours(job, index, counts)
        chosen = counts | "Start" >> Step(accepting.nothing_chosen, job, index)
        for number in range(1, len(ROUNDS) + SWAP_ROUNDS + 1):
            chosen = graph | f"Round {number}" >> _Round(job, chosen)
        found = rows | "Score the picks" >> _Score(job, index, counts, chosen, shards)

        return found if self._details else found["state"]

    def _located(self, shards: Any, job: Needed, index: Any) -> Any:
        if self._target is None:
            marked = shards | "Mark rows" >> beam.Map(Marked, BOTH)
        else:
            target = self._target | "Mark the target" >> beam.Map(Marked, TARGET)
            marked = (shards | "Mark rows" >> beam.Map(Marked, INPUT), target) | "All rows" >> beam.Flatten()
        return marked | "Locate rows" >> Step(_locate, job, index)


def _locate(marked: tuple[Shard, int], job: Job[NearbyPlan], index: cells.Index) -> Iterator[Any]:
    shard, role = marked
    yield Count("shards_solved", role & INPUT)
    yield from locating.locate(shard, job, index, role)


def _travel(rows: Rows, trips: Callable[..., Iterator[Trips]], *arguments: Any) -> Iterator[Any]:
    for each in trips(rows, *arguments):
        yield from deal(each.rows, each.regions, each.count, each.which, role_of(each.rows))


class _MakeCells(beam.PTransform):
    def __init__(self, job: Needed, sample: Any) -> None:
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
        search = partial(Step, neighbours.search_region, job, index, counts, keyed=True)
        return (
            rows
            | "Search each region" >> DealThen(_travel, locating.search_trips, index, then=search)
            | "Send edges home" >> beam.GroupByKey()
            | "Merge lists" >> Step(lists.merge_found, job, counts, keyed=True)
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


class _Score(beam.PTransform):
    """Where an exact score is affordable, this only fetches the picks' vectors, and leaves the rest to `KeepBest`."""

    def __init__(self, job: Needed, index: Any, counts: Any, chosen: Any, shards: Any) -> None:
        super().__init__()
        self._job, self._index, self._counts, self._chosen, self._shards = job, index, counts, chosen, shards

    def expand(self, rows: Any) -> Any:
        job, shards = self._job, self._shards
        ranking = self._chosen | "Rank" >> Step(scoring.rank, job)
        first = (
            shards
            | "Send picks" >> Step(scoring.send_picks, job, ranking, keyed=True)
            | "Collect picks" >> beam.GroupByKey()
            | "Order picks" >> Step(scoring.gather_picks, ranking)
        )
        known = job, self._index, self._counts, Needed(ranking, _needs_index)
        search = partial(Step, scoring.score_lane, *known, first, keyed=True)
        tallies = (
            rows
            | "Find near picks" >> DealThen(_travel, scoring.scoring_trips, *known, then=search)
            | "Send them home" >> beam.GroupByKey()
            | "Add up" >> Step(_tally, job, ranking).with_outputs("assignments", main="main")
        )
        rooms = shards | "Look for room" >> Step(scoring.has_room, job, ranking)
        state = first | "Conclude" >> Step(scoring.conclude, job, ranking, All(tallies.main), All(rooms))
        return {"state": state, "assignments": tallies.assignments}


def _needs_index(ranking: scoring.Ranking) -> bool:
    return not ranking.exact


def _tally(lane: tuple[int, list[Any]], job: Job[NearbyPlan], ranking: scoring.Ranking) -> Iterator[Any]:
    for found in scoring.tally_lane(lane, job, ranking):
        yield found if isinstance(found, scoring.Tally) else Tagged("assignments", found)
