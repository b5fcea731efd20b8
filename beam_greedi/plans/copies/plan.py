"""The sizes of the plan for near-copies."""

from dataclasses import dataclass, replace

import numpy as np

from beam_greedi.constraints.copy_rule import rule_of
from beam_greedi.data.keys import Keys
from beam_greedi.data.marks import AVOIDED, CLOSE_COST, CLOSE_RANK
from beam_greedi.data.rows import PRIVATE, Floats, Ints, Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.settings import Settings
from beam_greedi.plans.close.plan import (
    ClosePlan,
    buckets_for,
    choosing_bytes,
    limit_of,
    search_spec,
    small_columns,
)
from beam_greedi.plans.copies.addresses import part_of
from beam_greedi.plans.on_graph import shared_spec
from beam_greedi.problem import Problem
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.base import Space
from beam_greedi.space.closeness import Ball
from beam_greedi.space.labels import Labelled, WithinLabels
from beam_greedi.space.metrics import Metric

GROUP = f"{PRIVATE}group"  # a hash of a row's value in the column within which copies are sought
MOST_PROBES = 32
LEAST_RECALL = 0.99
_MARKS = AVOIDED, CLOSE_RANK, CLOSE_COST


@dataclass(frozen=True, kw_only=True)
class CopiesPlan(ClosePlan):
    """Its `graph` is the neighbour graph of all rows."""

    covers = False

    grouped: bool  # whether only rows of one group can be copies
    drops_copies: bool  # or else only the rows that are close to kept or avoided ones

    @property
    def wiring(self) -> str:
        return "apart" if self.has_loss else "copies"

    @property
    def leaves(self) -> int:
        return self.graph.partitions

    def held_picks(self, problem: Problem) -> int:
        """No constraint asks about the picks together, but an exact score needs them all."""
        scored_exactly = int(sizes().picks_bytes / self.row_bytes) if self.exact and self.has_loss else 0
        return max(sizes().part_picks, sizes().first_picks, scored_exactly)

    def ball(self, problem: Problem) -> Ball:
        ball = limit_of(problem).ball
        return Ball(_Grouped(ball.space), ball.radius) if self.grouped else ball

    @property
    def part_size(self) -> int:
        """About how many rows a part has."""
        return min(self.rows, self.graph.region_rows * self.graph.partition_regions)

    @property
    def buckets(self) -> int:
        """The number of groups into which the close pairs of each part are shuffled."""
        return buckets_for(self.part_size * self.search.neighbours)

    def bucket_of(self, keys: Keys, ranks: Floats) -> Ints:
        return part_of(ranks.astype(np.int64)) * self.buckets + super().bucket_of(keys, ranks)

    @property
    def choosing_bytes(self) -> float:
        return choosing_bytes(self.part_size, self.part_size * self.search.neighbours)

    def is_exact(self, picks: int) -> bool:
        return self.has_loss and super().is_exact(picks)

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return "a row is kept or dropped by its rank alone"

    def solver_name(self, problem: Problem) -> str:
        return "first come"


def plan_copies(problem: Problem, settings: Settings, census: Census, sample: int) -> CopiesPlan:
    """A least distance alone is a way to select exemplars, and so has a loss. Dropping copies has none."""
    rule = rule_of(problem.constraint)
    search = search_spec(problem, census, sizes().near_copy_neighbours, MOST_PROBES)
    graph = replace(shared_spec(problem, census), node_columns=frozenset([*small_columns(problem), *_MARKS]))
    drops_copies = rule is None or rule.drops_copies
    if not drops_copies:  # no graph is built, so none can be saved
        graph = replace(graph, name=None)
    return CopiesPlan(
        rows=census.rows,
        row_bytes=search.row_bytes,
        k=census.rows,
        shards=settings.shards or graph.shards,
        sample=sample,
        graph=graph,
        search=search,
        kept=problem.kept_count,
        exact=settings.exact,
        has_loss=rule is None,
        grouped=bool(rule and rule.within),
        drops_copies=drops_copies,
    )


@dataclass(frozen=True)
class _Grouped:
    """A space in which the rows of different groups are infinitely far apart."""

    inner: Space

    def matrix(self, rows: Rows) -> Labelled:
        return Labelled(self.inner.matrix(rows), rows[GROUP].to_numpy())

    def coordinates(self, rows: Rows) -> Matrix:
        return self.inner.coordinates(rows)

    def serving(self, exemplars: Labelled) -> Metric:
        return WithinLabels(self.inner.serving(exemplars.rows), exemplars.labels, float("inf"))
