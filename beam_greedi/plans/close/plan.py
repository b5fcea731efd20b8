"""The sizes of the search for close pairs, which uses the neighbour graph's cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from beam_greedi.constraints.copy_rule import rule_of
from beam_greedi.constraints.distance import OnVectors, close_limit
from beam_greedi.data.keys import Keys
from beam_greedi.data.rows import PRIVATE, Floats, Ints
from beam_greedi.errors import InputError
from beam_greedi.graph.spec import GraphSpec
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.plan import COMPILER_BYTES, STEP_BYTES, refuse_bytes
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import Terms, terms_of
from beam_greedi.objectives.score import Score
from beam_greedi.plans.on_graph import GraphPlan, graph_of_all_rows
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto
from beam_greedi.space.closeness import Ball

RANK = f"{PRIVATE}order"  # the lowest comes first

_COVER_PROBES = 12
_EDGES = 6e7  # about the most that the choosing step gets
_LONGEST_LIST = 1024
_BUCKET_PAIRS = 1 << 18  # in the lists that one step finishes
_COVERED_BYTES = 32  # that the choosing step gets for a row, beside its columns
LISTED_BYTES = 12  # and for a pair
PAIR_BYTES = 28  # of a pair on its way
SEARCH_BYTES = 80 << 20  # for a tile of costs that are all within the radius, or for a bucket's pairs


@dataclass(frozen=True, kw_only=True)
class ClosePlan(GraphPlan):
    name = "close"
    checks_distances = False
    file_share = 0.25
    rounds = 2

    covers: ClassVar[bool] = True  # with a radius; else it keeps rows apart

    search: GraphSpec  # how the cells are searched for close pairs
    has_loss: bool = True

    @property
    def leaves(self) -> int:
        return 1

    def ball(self, problem: Problem) -> Ball:
        """Which rows are close."""
        return limit_of(problem).ball

    def compares_all(self, rows: int) -> bool:
        """Whether all pairs of so many rows are compared, without any cells."""
        return bool(self.exact) or rows**2 * self.search.pair_work <= sizes().all_pairs_work

    def facts_on_loss(self, is_scored_exactly: bool) -> dict[str, bool]:
        """Where exactness is asked for, every row that is no pick is otherwise compared with all picks as a stray."""
        return {"loss_exact": True} if self.has_loss and self.exact and not is_scored_exactly else {}

    def check_count(self, solved: int) -> None:
        if solved != self.rows:
            raise RuntimeError(f"{self.rows} usable rows were read, but {solved} were solved")

    @property
    def mirrors_pairs(self) -> bool:
        """Whether a pair counts for both of its rows. Under your own metric, only one may cover the other."""
        return self.search.symmetric or not self.covers

    @property
    def buckets(self) -> int:
        return buckets_for(self.rows * self.search.neighbours)

    def bucket_of(self, keys: Keys, ranks: Floats) -> Ints:
        """Where the pairs of each of these rows meet."""
        return (keys % np.uint64(self.buckets)).astype(np.int64)

    @property
    def choosing_bytes(self) -> float:
        """For a radius, every list counts as full."""
        return choosing_bytes(self.rows, self.rows * (self.search.neighbours + 1))

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        """For a radius, every list counts as full. Near-copies count as one a row."""
        need, graph = super().footprint(problem, stored), self.search
        pairs = self.rows * (graph.neighbours + 1 if self.covers else 1)
        held = min(self.rows, graph.region_rows)
        searching = held * (2 * stored + self.row_bytes + 8 * graph.neighbours)
        searching += SEARCH_BYTES * min(1, pairs / _BUCKET_PAIRS)
        scoring = 3 * min(self.rows * stored, sizes().picks_bytes) if self.exact else 0
        step = STEP_BYTES + COMPILER_BYTES + max(searching, self.choosing_bytes, scoring)
        # A row's pairs come from the pivots and from each region that it probes.
        sources = 1 + min(math.ceil(self.rows / graph.region_rows), 3)
        return need._replace(step=max(need.step, step), rows=need.rows + sources * pairs * PAIR_BYTES)

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return "fewer picks may cover the rows"

    def solver_name(self, problem: Problem) -> str:
        return "greedy set cover"


def plan_cover(problem: Problem, settings: Settings, census: Census, shards: int, sample: int) -> ClosePlan:
    rows = census.rows
    search = search_spec(problem, census, radius_list_length(rows, rows), _COVER_PROBES)
    held = rows * (small_bytes(problem, census) + _COVERED_BYTES) + rows * search.neighbours * LISTED_BYTES
    refuse_bytes(f"a radius holds the ids and the close pairs of all {rows:,} rows", held)
    return ClosePlan(
        rows=rows,
        row_bytes=search.row_bytes,
        k=rows,
        shards=shards,
        sample=sample,
        graph=search,
        search=search,
        kept=problem.kept_count,
        exact=settings.exact,
    )


def search_spec(problem: Problem, census: Census, length: int, probes: int) -> GraphSpec:
    """A row lists at most `length` of its close rows: those that rank first."""
    graph = graph_of_all_rows(problem, census, length)
    return replace(graph, fixed_probes=probes, node_columns=frozenset())


def radius_list_length(rows: int, candidates: int) -> int:
    """Longer lists give a smaller cover, so few rows get longer ones."""
    longer = min(_LONGEST_LIST, sizes().partition_edges // 4 // rows)
    return min(candidates, _affordable(max(sizes().radius_neighbours, longer), rows))


def _affordable(length: int, rows: int) -> int:
    return int(min(length, max(4, _EDGES / rows)))


def buckets_for(pairs: int) -> int:
    return math.ceil(pairs / _BUCKET_PAIRS)


def choosing_bytes(rows: int, pairs: int) -> float:
    return 200 * rows + 28 * pairs


def small_columns(problem: Problem) -> list[str]:
    """Those that choosing and scoring read, beside the rows' names."""
    terms = terms_of(problem)
    scores = terms.rest.columns if terms.rest else None
    read = [*(problem.constraint.columns or ()), *(scores or ()), terms.exemplar.row_weights]
    return list(dict.fromkeys(filter(None, read)))


def small_bytes(problem: Problem, census: Census) -> float:
    """Of a row's names and small columns."""
    names = 16 + census.id_bytes / census.rows
    if (sample := census.sample) is None or not len(sample):
        return names + 8 * len(small_columns(problem))
    sampled = [name for name in small_columns(problem) if name in sample.schema.names]
    others = len(small_columns(problem)) - len(sampled)
    return float(names + 8 * others + sample.select(sampled).nbytes / len(sample))


def limit_of(problem: Problem) -> OnVectors:
    limit = close_limit(problem.constraint)
    assert limit is not None
    return limit


def goes_to_sites(problem: Problem, has_target: bool) -> bool:
    """Whether a radius is to cover a target's rows or a table's columns."""
    limit, terms = close_limit(problem.constraint), Terms.of(problem.objective, precomputed=True)
    return bool(limit and limit.covers and terms and (has_target or terms.exemplar.metric == "precomputed"))


def close_plan_of(problem: Problem) -> str | None:
    """Under any other objective than exemplars, a least distance is a constraint like the rest."""
    if (limit := close_limit(problem.constraint)) is None or Terms.of(problem.objective) is None:
        return None
    return "close" if limit.covers else "copies" if rule_of(problem.constraint) else "apart"


def check_close(problem: Problem, has_target: bool, asked: Mapping[str, bool]) -> None:
    """`asked` has the options that need another plan, and whether each is given."""
    if (limit := close_limit(problem.constraint)) is None:
        return
    if (terms := Terms.of(problem.objective, precomputed=limit.covers)) is None:
        if limit.covers:
            raise InputError("a radius needs the objective exemplar")
        return
    refused = {
        "a target": has_target and not limit.covers,
        **asked,
        "the origin as phantom": terms.exemplar.phantom != "far",
        "a further term other than a score": not all(
            isinstance(term, Score) for term in (terms.rest.parts if terms.rest else ())
        ),
        "a named solver": not isinstance(problem.solver, Auto),
    }
    for name in (name for name, given in refused.items() if given):
        if limit.covers:
            raise InputError(f"a radius cannot go with {name}")
        raise InputError(f"a least distance without another limit cannot go with {name}: give a k as well")
