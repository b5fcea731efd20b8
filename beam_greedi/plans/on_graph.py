"""What the plans have in common that find neighbours through cells: their sizes, their inputs and their outputs."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from beam_greedi.constraints.at_least import AtLeast
from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.constraints.copy_rule import rule_of
from beam_greedi.constraints.knapsack import Knapsack
from beam_greedi.constraints.per import Per
from beam_greedi.constraints.quota import Quota
from beam_greedi.constraints.shares import ClassShares
from beam_greedi.constraints.until import Until
from beam_greedi.data.flow import Flow
from beam_greedi.data.joining import LARGE_COLUMN_BYTES
from beam_greedi.data.rows import Ints, Rows, Shard
from beam_greedi.graph.spec import SKETCH_WIDTH, GraphSpec
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.job import Job
from beam_greedi.jobs.plan import COMPILER_BYTES, STEP_BYTES, Plan, refuse_above, refuse_bytes
from beam_greedi.jobs.terms import choice_columns, terms_of
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.score import Score
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.sizes import sizes

_EXACT_WORK = 5e11  # the most multiplications for comparing every row with every pick, unless there are only
_EXACT_PICKS = 8192
# The constraints that can be checked on counts and totals
_COUNTED = Cardinality, Quota, AtLeast, Per, Knapsack, Until
SHARED = "shared"  # the name of the graph that many kinds of run have in common
SHARED_NEIGHBOURS = 32


class Inputs(NamedTuple):
    """What a plan's `solve` gets. Where `job` is empty, none of its steps does anything."""

    job: Flow[Job[Any]]
    sample: Flow[Rows]  # a uniform sample of the shards' rows, in key order
    target: Flow[Shard] | None = None  # other rows to represent
    keeps: bool = False  # whether the job may hold kept rows, with their vectors
    until: bool = False  # whether there is a stopping rule
    indexed: bool = False  # whether there is an index
    kept_shards: Flow[Shard] | None = None  # of the kept rows from outside, where it does not

    def spec(self) -> Flow[GraphSpec]:
        return self.job.view("Take the graph's spec", _spec_of)

    def kept_outside(self) -> Flow[Shard] | None:
        """The kept rows that are in no shard, as further shards."""
        return self.job.map("Take kept rows from outside", _kept_outside) if self.keeps else self.kept_shards


def _spec_of(job: "Job[GraphPlan]") -> GraphSpec:
    return job.plan.graph


def _kept_outside(job: Job) -> Iterator[Shard]:
    if rows := job.problem.kept_from(inside=False):
        yield job.plan.shards, rows


def pair_work(space: ExemplarClustering, census: Census) -> float:
    """Of one cost, in the multiplications that a matrix product makes in the same time."""
    return 1000 if census.sparse else 64 + space.width * (1 if space.has_product else 20)


def graph_of_all_rows(problem: Problem, census: Census, neighbours: int) -> GraphSpec:
    exemplar, columns = terms_of(problem).exemplar, choice_columns(problem)
    return GraphSpec(
        space=exemplar,
        neighbours=neighbours,
        rows=census.rows,
        queries=census.rows,
        candidates=census.rows,
        row_bytes=census.bytes / census.rows,
        width=min(exemplar.width, SKETCH_WIDTH) if census.sparse else exemplar.width,
        pair_work=pair_work(exemplar, census),
        symmetric=not callable(exemplar.metric),
        node_columns=None if columns is None else frozenset(columns),
    )


def named(name: str, graph: GraphSpec, census: Census) -> GraphSpec:
    """The same graph, in sizes that are the same whichever other columns a run reads.

    Only where those columns take more room than the vectors must the sizes allow for them.
    """
    assert isinstance(graph.space, ExemplarClustering)
    vector_bytes = census.sparse_bytes / census.rows if graph.space.sparse else 4 * graph.space.width
    row_bytes = max(48, 16 + vector_bytes)
    if graph.row_bytes > 2 * row_bytes:
        row_bytes = graph.row_bytes
    # Every plan's sample has at least so many rows.
    sample_rows = min(sizes().sample_rows, max(2048, int(sizes().sample_bytes / 2 / row_bytes)))
    return replace(graph, name=name, row_bytes=row_bytes, sample_rows=min(graph.sample_rows, sample_rows))


def shared_spec(problem: Problem, census: Census) -> GraphSpec:
    """Of the graph in `shared_graph.py`. Its lists are the same whichever `node_columns` it is given.

    The plan should take the spec's number of `shards`, since the graph depends on that.
    """
    graph = graph_of_all_rows(problem, census, SHARED_NEIGHBOURS)
    space = replace(terms_of(problem).exemplar.across_classes, row_weights=None)
    is_small = census.rows * SHARED_NEIGHBOURS * graph.width <= sizes().quantized_work
    graph = replace(graph, space=space, skips_far_cells=True, true_costs="all" if is_small else "short")
    return named(SHARED, graph, census)


def needs_all_picks(problem: Problem) -> bool:
    """Whether a black box or a further term asks about the picks together."""
    constraint, rest = problem.constraint, terms_of(problem).rest
    are_counted = rule_of(constraint) or all(isinstance(part, _COUNTED) for part in constraint.parts)
    return not are_counted or bool(rest and not all(isinstance(term, Score) for term in rest.parts))


def refuse_too_many_picks(problem: Problem, census: Census, graph: GraphSpec, k: int) -> None:
    """Only picks that must stay together have a limit."""
    if graph.node_columns is None:
        refuse_above(int(sizes().picks_bytes * census.rows / census.bytes), k, problem.objective.name)
    if needs_all_picks(problem):
        pick_bytes = graph.node_bytes + 2 * census.id_bytes / census.rows  # a ranking has each id twice
        refuse_bytes(f"your own constraint or term needs all {k:,} picks", k * pick_bytes)


def class_sizes(shares: ClassShares, census: Census) -> tuple[Ints, Ints]:
    """Each class's number of rows, and its number of picks. Its kept rows count in both."""
    counts = (census.counts or {})[shares.classes.column] or Counter()
    rows = np.array([counts[text] for text in shares.classes.texts])
    return rows, shares.places + rows - shares.classes.sizes


@dataclass(frozen=True, kw_only=True)
class GraphPlan(Plan):
    graph: GraphSpec
    own_graph: str | None = None  # why the graph suits this run alone, if there is a reason
    kept: int = 0
    exact: bool | None = None  # whether every row is compared with every pick. None leaves it to the cost
    pair_share: float = 1  # of all pairs of a row and a pick, which that takes

    def is_exact(self, picks: int) -> bool:
        if picks * self.row_bytes > sizes().picks_bytes:
            return False
        if self.exact is not None:
            return self.exact
        held = picks + self.kept
        work = self.graph.queries * held * self.pair_share * self.graph.pair_work
        return held <= _EXACT_PICKS or work <= _EXACT_WORK

    def held_picks(self, problem: Problem) -> int:
        """All, where a black box or a further term asks about them together. An exact score needs them too."""
        if needs_all_picks(problem):
            return self.rows
        scored_exactly = int(sizes().picks_bytes / self.row_bytes) if self.exact else 0
        return max(sizes().part_picks, sizes().first_picks, scored_exactly)

    def head_bytes(self, problem: Problem) -> float:
        return min(self.k, self.held_picks(problem)) * self.graph.node_bytes

    @property
    def _file_rows(self) -> float:
        return self.file_share * sizes().picks_bytes / self.row_bytes

    def part_rows(self, picks: int) -> int:
        """About how many of so many picks go into one file, if the input has no further columns."""
        return max(1, picks if picks <= self._file_rows else int(sizes().picks_bytes / 8 / self.row_bytes))

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        graph = self.graph
        listed = graph.query_share * graph.queries
        regions = math.ceil(graph.rows / graph.region_rows)
        # About how many other regions a query probes.
        further = max(0, min(regions / 2, 0.4 * graph.probes) - 1)
        scored = 0 if self.is_exact(self.k) else self.rows + min(further, 2) * graph.queries
        further = 0 if graph.broadcast else further
        moving = max(self.rows * graph.node_share + (further or 1) * listed, scored)
        edges = listed * (graph.neighbours + 6) * 8

        nodes = min(self.rows, graph.region_rows) * graph.node_share
        searching = nodes * (2 * stored + self.row_bytes) + sizes().shard_bytes
        if stored <= 2 * LARGE_COLUMN_BYTES:
            # Short vectors are copied for all of a region's queries at once, and longer ones a batch at a time.
            searching += (1 + further) * min(listed, graph.held_rows) * stored
        routing = (self.rows + moving) / self.shards * stored
        # Where k is only an upper bound, the picks may just fill one file.
        written = min(self.k, self._file_rows) if self.k == self.rows else self.part_rows(self.k)
        step = max(searching, routing, 3 * edges / self.leaves, 3 * stored * written)
        step += 2 * self.head_bytes(problem)
        waiting = (self.rows + moving) * stored + (1 + further) * edges
        twice = moving * stored / waiting if regions > sizes().one_level_groups else 0.05
        return Footprint(STEP_BYTES + COMPILER_BYTES + step, 0, waiting, on_disk=1 + twice)
