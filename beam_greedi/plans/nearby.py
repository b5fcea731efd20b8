"""The plan for large k: balanced groups of nearby rows, each solved alone, merged by gain.

An exemplar matters only to the rows around it, so greedy on the whole is nearly the greedy runs of the
groups, interleaved. Each group first picks twice its fair share. The k-th highest of all those gains is
the bar, and a group whose last gain still clears it picks on. No group's share is fixed in advance.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.memory import Footprint
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.plans.base import SHARD_BYTES, STEP_BYTES, Plan
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import places, thinned
from beam_greedi.problem import Picks, Problem, picks_of
from beam_greedi.progress import advance
from beam_greedi.ranking import top
from beam_greedi.rows import KEY, Floats, Ints, Rows, concat, scatter, take
from beam_greedi.solvers.greedy import greedy
from beam_greedi.threads import pmap


@dataclass(frozen=True, kw_only=True)
class NearbyPlan(Plan):
    name = "nearby"

    leaf: int  # rows solved at once
    share: float  # of the rows, which the leaves solve

    @property
    def regions(self) -> int:
        return math.ceil(self.rows * self.share * self.row_bytes / SHARD_BYTES)

    def leaves_in(self, rows: int) -> int:
        return math.ceil(rows / self.leaf)

    @property
    def leaves(self) -> int:
        return self.shards * self.leaves_in(math.ceil(self.rows * self.share / self.shards))

    @property
    def rounds(self) -> int:
        return 2 + self.refinement.passes

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        step = max(3 * self.rows / self.shards, 4 * self.k, 2 * self.sample) * self.row_bytes
        return Footprint(STEP_BYTES + step, 4 * self.leaf**2, self.rows * stored * (1 + self.share))

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return "the large-k plan solves nearby rows apart from the rest"


@dataclass(frozen=True)
class Split:
    """A plane between two sets of groups. Keys part the rows that lie on it, so copies cannot pile up."""

    direction: Floats
    bar: tuple[float, np.uint64]
    below: "Split | int"
    above: "Split | int"


@dataclass(frozen=True)
class Group:
    rows: Rows
    picks: Picks  # whose gains are sums over the rows, so that groups compare


def partition(job: Job[NearbyPlan], rows: Rows, count: int) -> Split | int:
    """Planes that cut these rows into `count` groups of equal size."""
    points, keys = _points(job, rows), rows[KEY].to_numpy()

    def split(members: Ints, first: int, count: int) -> Split | int:
        if count == 1 or len(members) < 2:
            return first
        direction = _widest(points[members[:2048]])
        heights = _heights(points[members], direction)
        order = np.lexsort((keys[members], heights))
        cut = max(1, len(members) * (count // 2) // count)
        below = split(np.sort(members[order[:cut]]), first, count // 2)
        above = split(np.sort(members[order[cut:]]), first + count // 2, count - count // 2)
        return Split(direction, (heights[order[cut]], keys[members[order[cut]]]), below, above)

    return split(np.arange(len(rows)), 0, count)


def route(job: Job[NearbyPlan], rows: Rows, planes: Split | int, count: int) -> list[tuple[int, Rows]]:
    points, keys, groups = _points(job, rows), rows[KEY].to_numpy(), np.zeros(len(rows), np.int64)
    todo = [(planes, np.arange(len(rows)))]
    while todo:
        node, members = todo.pop()
        if isinstance(node, int):
            groups[members] = node
            continue
        heights = _heights(points[members], node.direction)
        below = (heights < node.bar[0]) | ((heights == node.bar[0]) & (keys[members] < node.bar[1]))
        todo += [(node.below, members[below]), (node.above, members[~below])]
    return scatter(rows, groups, count)


def route_shard(job: Job[NearbyPlan], rows: Rows, planes: Split | int) -> list[tuple[int, Rows]]:
    return route(job, thinned(rows, job.plan.share), planes, job.plan.regions)


def start_region(job: Job[NearbyPlan], rows: Rows) -> list[Group]:
    plan = job.plan
    count = plan.leaves_in(len(rows))

    def start(part: tuple[int, Rows]) -> Group:
        share = len(part[1]) / (plan.rows * plan.share)
        group = _extended(job, part[1], None, math.ceil(2 * share * plan.k) + 1, -np.inf)
        advance("Solving shards", share)
        return group

    return pmap(start, route(job, rows, partition(job, rows, count), count))


def bar_of(job: Job[NearbyPlan], gains: Iterable[Floats]) -> float:
    everything = np.concatenate(list(gains))
    return float(everything[top(everything, job.plan.k)].min()) if len(everything) >= job.plan.k else -np.inf


def finish_region(job: Job[NearbyPlan], groups: list[Group], bar: float) -> Picks:
    """The region's picks whose gains clear the bar."""

    def finish(group: Group) -> Picks:
        if len(group.picks.gains) and group.picks.gains[-1] > bar:
            more = _extended(job, group.rows, group.picks, job.plan.k, bar).picks
            return replace(more, evaluations=more.evaluations + group.picks.evaluations)
        return group.picks.first(int(np.count_nonzero(group.picks.gains >= bar)))

    return highest(job, pmap(finish, groups))


def highest(job: Job[NearbyPlan], solutions: Iterable[Picks]) -> Picks:
    """The k picks of the highest gains, in that order. It never holds more than k and one solution."""
    best = None
    for picks in solutions:
        both = [picks] if best is None else [best, picks]
        rows, gains = concat(each.rows for each in both), np.concatenate([each.gains for each in both])
        order = np.lexsort((rows[KEY].to_numpy(), -gains))[: job.plan.k]
        best = Picks(take(rows, order), gains[order], sum(each.evaluations for each in both))
    assert best is not None
    return best


def _extended(job: Job[NearbyPlan], rows: Rows, earlier: Picks | None, most: int, bar: float) -> Group:
    candidates = job.problem.without_kept(rows)
    if not len(candidates):
        return Group(rows, Picks(candidates, np.zeros(0)))
    instance = replace(job.problem, constraint=Cardinality(most)).instance(candidates, rows)
    state = instance.oracle.holding(places(earlier.rows, candidates)[:most] if earlier else ())
    floor = bar / len(rows) if bar > 0 or earlier else -np.inf
    greedy(instance, priority=lambda gains, _: np.where(gains > floor, gains, -np.inf), oracle=state)
    picks = picks_of(candidates, state)
    return Group(rows, replace(picks, gains=np.minimum.accumulate(picks.gains) * len(rows)))


def _points(job: Job[NearbyPlan], rows: Rows) -> Floats:
    assert isinstance(job.problem.objective, ExemplarClustering)
    return np.asarray(job.problem.objective.coordinates(rows))


def _heights(points: Floats, direction: Floats) -> Floats:
    # Summed row by row, so that equal rows get equal heights wherever they stand in a block.
    return np.asarray(np.einsum("ij,j->i", points, direction, dtype=np.float64))


def _widest(points: Floats) -> Floats:
    """Roughly the first principal axis."""
    centred = points - points.mean(axis=0, dtype=np.float64)
    direction = centred[np.abs(centred).sum(axis=1).argmax()]
    for _ in range(12):
        direction = (centred @ (direction / (np.abs(direction).max() or 1))) @ centred
    return np.asarray(direction / (np.abs(direction).max() or 1))
