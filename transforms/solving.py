"""The two rounds of GreeDi: a solver on each shard, then the solver on the union of their picks."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_greedi.distributed import tree
from beam_greedi.distributed.job import Job
from beam_greedi.distributed.passes import Standing
from beam_greedi.distributed.plan import MERGE_LEVELS
from beam_greedi.rows import Rows
from beam_greedi.transforms.sharding import Shard
from beam_greedi.transforms.steps import Count, Step


class SolveShards(beam.PTransform):
    """From shards to their solutions, keyed by the merge that they go to. `sample` holds evaluation rows."""

    def __init__(self, job: Any, sample: Any = None) -> None:
        super().__init__()
        self._job, self._sample = job, sample

    def expand(self, shards: Any) -> Any:
        return shards | "Solve" >> Step(_solve, self._job, self._sample, keyed=True)


def _solve(shard: Shard, job: Job, sample: Rows | None) -> Iterator[Any]:
    if job.plan.name != "nearby":
        branch = tree.solve_shard(job, *shard, sample)
        yield Count("shards_solved", 1)
        yield from _send(job, branch, 1)


def _send(job: Job, branch: tree.Branch, level: int) -> Iterator[Any]:
    yield Count("gain_evaluations", branch.evaluations)
    yield branch.number // (job.plan.fan_in or 1) if level <= job.plan.levels else 0, branch


class MergeSolutions(beam.PTransform):
    """From the shards' solutions to the better of the merged one and the best shard's.

    Where the union is too large for one worker, up to `levels` keyed merges come first. No combiner
    selects as it merges, since its result would depend on the order of merging.
    """

    def __init__(self, job: Any, sample: Any = None, levels: int = MERGE_LEVELS) -> None:
        super().__init__()
        self._job, self._sample, self._levels = job, sample, levels

    def expand(self, branches: Any) -> Any:
        for level in range(1, self._levels + 1):
            groups = branches | f"Collect level {level}" >> beam.GroupByKey()
            branches = groups | f"Merge level {level}" >> Step(
                _merge, self._job, self._sample, level, keyed=True
            )
        return (
            branches
            | "Collect all" >> beam.GroupByKey()
            | "Merge all" >> Step(_merge_all, self._job, self._sample)
        )


def _merge(group: tuple[int, list[tree.Branch]], job: Job, sample: Rows | None, level: int) -> Iterator[Any]:
    yield from _send(job, tree.merge_branches(job, level, *group, sample), level + 1)


def _merge_all(group: tuple[int, list[tree.Branch]], job: Job, sample: Rows | None) -> Iterator[Any]:
    merged = tree.merge_finally(job, group[1], sample)
    yield Count("gain_evaluations", merged.evaluations)
    yield Standing(merged.contenders, merged.candidates, merged.leaves)
