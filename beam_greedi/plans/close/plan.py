"""The sizes of the search for close pairs, which uses the neighbour graph's cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from beam_greedi.constraints.distance import OnVectors, close_limit
from beam_greedi.errors import InputError
from beam_greedi.jobs.census import Census
from beam_greedi.jobs.settings import Settings
from beam_greedi.jobs.terms import Terms
from beam_greedi.objectives.score import Score
from beam_greedi.plans.on_graph import MOST_PICKS, GraphPlan, graph_of_all_rows
from beam_greedi.problem import Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.sizes import sizes
from beam_greedi.solvers import Auto

MOST_PROBES = 32
_EDGES = 6e7  # about the most that the choosing step gets


@dataclass(frozen=True, kw_only=True)
class ClosePlan(GraphPlan):
    name = "close"
    checks_distances = False
    file_share = 0.25
    leaves = 1
    rounds = 2

    covers: bool  # with a radius; else it keeps rows apart

    @property
    def pivots(self) -> int:
        """How many of the first rows meet all the others."""
        return sizes().radius_pivots if self.covers else sizes().near_copy_pivots

    def is_exact(self, picks: int) -> bool:
        """A row that was dropped for a near-copy is assigned to that."""
        return self.covers and super().is_exact(picks)

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        need, edges = super().footprint(problem, stored), self.graph.neighbours if self.covers else 1
        return need._replace(step=max(need.step, self.rows * (160 + 48 * edges)))

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> str:
        return (
            "fewer picks may cover the rows" if self.covers else "a row is kept or dropped by its rank alone"
        )

    def solver_name(self, problem: Problem) -> str:
        return "greedy set cover" if self.covers else "first come"


def plan_close(problem: Problem, settings: Settings, census: Census, shards: int, sample: int) -> ClosePlan:
    """A row lists a limited number of its close rows: those that rank first."""
    rows = census.rows
    covers = limit_of(problem).covers
    if rows > MOST_PICKS:
        raise InputError(f"a search for close pairs takes at most {MOST_PICKS:,} rows, not {rows:,}")
    wanted = sizes().radius_neighbours if covers else sizes().near_copy_neighbours
    graph = graph_of_all_rows(problem, census, int(min(wanted, max(4, _EDGES / rows))))
    return ClosePlan(
        rows=rows,
        row_bytes=graph.row_bytes,
        k=rows,
        shards=shards,
        sample=sample,
        graph=replace(graph, fixed_probes=12 if covers else MOST_PROBES, node_columns=frozenset()),
        kept=problem.kept_count,
        exact=settings.exact,
        covers=covers,
    )


def limit_of(problem: Problem) -> OnVectors:
    limit = close_limit(problem.constraint)
    assert limit is not None
    return limit


def goes_close(problem: Problem) -> bool:
    """Under any other objective than exemplars, a least distance is a constraint like the rest."""
    return close_limit(problem.constraint) is not None and Terms.of(problem.objective) is not None


def check_close(problem: Problem, asked: Mapping[str, bool]) -> None:
    """`asked` has the options that need another plan, and whether each is given."""
    if (limit := close_limit(problem.constraint)) is None:
        return
    if (terms := Terms.of(problem.objective)) is None:
        if limit.covers:
            raise InputError("a radius needs the objective exemplar, under a metric between vectors")
        return
    refused = {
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
