"""The plan on close pairs, for a radius, or for a least distance on its own."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from beam_greedi.jobs.job import Job
from beam_greedi.passes.state import SearchState
from beam_greedi.plans.close import choosing, pairs, screening, settling
from beam_greedi.plans.close.plan import ClosePlan
from beam_greedi.transforms.engine.dealing import DealThen
from beam_greedi.transforms.engine.side_inputs import Needed
from beam_greedi.transforms.engine.steps import AddUp, Step, Tagged
from beam_greedi.transforms.nearby import FirstPicks, MakeCells, travel
from beam_greedi.transforms.sharding import Shard


class SolveClose(beam.PTransform):
    """From random shards to a dict: the `state`, and the `assignments` unless the score is to be exact."""

    def __init__(self, job: Any, sample: Any) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        job = self._job
        index = shards | "Cut space into cells" >> MakeCells(job, self._sample)
        leaders = (
            shards
            | "First rows" >> Step(screening.first_rows, job, keyed=True)
            | "Collect first rows" >> beam.GroupByKey()
            | "Choose leaders" >> Step(screening.leaders_of, job)
        )
        screen = Step(_screen, job, index, leaders, keyed=("known",))
        screened = shards | "Meet the leaders" >> screen.with_outputs("known", main="main")
        queries = self._sample | "Choose queries" >> Step(pairs.queries_of, job, index, leaders)
        needed = (
            screened.main
            | "Meet the queries" >> Step(pairs.probes_needed, job, Needed(queries))
            | "Count" >> AddUp()
        )
        reach = index | "Choose probes" >> Step(pairs.reach_of, job, needed)

        counts = (
            screened.main
            | "Count visitors" >> Step(pairs.count_visitors, index, reach)
            | "Add them up" >> AddUp()
        )
        search = partial(Step, pairs.search_lane, job, index, reach, counts, keyed=True)
        found = screened.main | "Search each region" >> DealThen(
            travel, pairs.trips, job, index, reach, counts, then=search
        )
        # The shuffle keeps the `Flatten` away from the shards' readers, as in `DealThen`.
        known = screened.known | "Hold" >> beam.GroupByKey() | "Pass on" >> Step(_ungrouped, keyed=True)
        choice = (
            (found["main"], known)
            | "Rows and pairs" >> beam.Flatten()
            | "Send pairs home" >> beam.GroupByKey()
            | "Trim" >> Step(pairs.trimmed, job, keyed=True)
            | "Collect" >> beam.GroupByKey()
            | "Choose" >> Step(choosing.choose, job, reach)
        )
        choice = shards | "Settle the rest" >> _Settle(job, choice)
        ranking = choice | "Rank" >> Step(settling.rank, job)
        conclude = Step(_conclude, job, choice, ranking).with_outputs("assignments", main="main")
        done = shards | "Fetch first picks" >> FirstPicks(job, ranking) | "Conclude" >> conclude
        return {"state": done.main, "assignments": done.assignments}


class _Settle(beam.PTransform):
    def __init__(self, job: Any, choice: Any) -> None:
        super().__init__()
        self._job, self._choice = job, choice

    def expand(self, shards: Any) -> Any:
        job, waiting = self._job, Needed(self._choice | "Find undecided rows" >> Step(settling.waiting_in))
        undecided = (
            shards
            | "Send them" >> Step(settling.send_undecided, waiting, keyed=True)
            | "Collect them" >> beam.GroupByKey()
            | "Order them" >> Step(settling.gather_undecided, job)
        )
        nearest = (
            shards
            | "Meet the picks" >> Step(settling.nearest_picks, job, waiting, undecided)
            | "Nearest" >> AddUp()
        )
        return self._choice | "Settle" >> Step(settling.settle, job, undecided, nearest)


def _screen(shard: Shard, job: Job[ClosePlan], *arguments: Any) -> Iterator[Any]:
    for found in screening.screen(shard, job, *arguments):
        if isinstance(found, screening.Pairs):
            yield from (Tagged("known", each) for each in pairs.by_shard(found, job))
        else:
            yield Tagged("known", (shard[0], found)) if isinstance(found, screening.Screened) else found


def _ungrouped(group: tuple[int, list[Any]]) -> list[tuple[int, Any]]:
    return [(group[0], value) for value in group[1]]


def _conclude(*arguments: Any) -> Iterator[Any]:
    for found in settling.conclude(*arguments):
        yield found if isinstance(found, SearchState) else Tagged("assignments", found)
