"""The plan for a graph cut: the neighbour graph's search, and then one step that holds ids and edges but no vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from beam_greedi.memory import Footprint
from beam_greedi.objectives.graph_cut import NODE, on_graph
from beam_greedi.plans.job import Job
from beam_greedi.plans.keys import Keys, look_up
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.plans.search import Scored, SearchState
from beam_greedi.problem import Picks, Problem
from beam_greedi.progress import advance
from beam_greedi.refinement import polish
from beam_greedi.rows import KEY, Ints, Rows, as_array, concat, take
from beam_greedi.solvers import Guarantee

if TYPE_CHECKING:  # these load the compiler
    from beam_greedi.plans.nearby.cells import Index
    from beam_greedi.plans.nearby.lists import Lists


@dataclass(frozen=True, kw_only=True)
class CutPlan(NearbyPlan):
    name = "cut"

    listed: int  # neighbours of a row
    all_alike: bool = True

    @property
    def neighbours(self) -> int:
        return min(self.listed + 1, self.rows + self.kept)  # a row finds itself too

    @property
    def cells(self) -> int:
        return super().cells if not self.exact else max(1, round(4 * self.rows / self.region_rows))

    @property
    def probes(self) -> int:
        return self.cells if self.exact else super().probes

    @property
    def fewest_probes(self) -> int:
        return self.probes

    @property
    def rounds(self) -> int:
        return 1

    def is_exact(self, picks: int) -> bool:
        return False

    def footprint(self, problem: Problem, stored: float) -> Footprint:
        need = super().footprint(problem, stored)
        return need._replace(step=max(need.step, self.rows * (200 + 110 * self.neighbours)))

    def guarantee(self, problem: Problem, leaves: int, evaluation_rows: int) -> Guarantee | str:
        return problem.guarantee or "none is known for this objective and constraint"

    def solver_name(self, problem: Problem) -> str:
        return problem.solver.name


@dataclass(frozen=True)
class Nearest:
    """One group's rows, and the nearest few of each."""

    number: int
    members: Rows | None
    keys: Keys
    edges: Ints


def nearest_of(lists: "Lists", job: Job[CutPlan]) -> Iterator[tuple[int, Nearest]]:
    yield 0, Nearest(lists.number, lists.members, lists.keys, lists.edges[:, : job.plan.neighbours].copy())


def solve(group: tuple[int, list[Nearest]], job: Job[CutPlan], index: "Index") -> Iterator[Picks]:
    from scipy import sparse

    from beam_greedi.plans.nearby import edges as packed

    advance("Choosing")
    parts = sorted(group[1], key=lambda part: part.number)
    rows = concat(part.members for part in parts if part.members is not None)
    keys, count = rows[KEY].to_numpy(), len(rows)
    order, edges = np.argsort(keys), np.concatenate([part.edges for part in parts])
    own = look_up(np.concatenate([part.keys for part in parts]), keys[order], order)
    others = (edges < packed.NO_EDGE) & ((edges & packed.NODE) != own[:, None])
    down, across = np.nonzero(others & (np.cumsum(others, axis=1, dtype=np.int32) <= job.plan.listed))
    edges = edges[down, across]
    cosines = (1 - packed.costs_of(edges).astype(np.float64) * index.coarse.unit).clip(0)
    graph = sparse.csr_array((cosines, (own[down], edges & packed.NODE)), (count, count))

    rows = take(rows.append_column(NODE, as_array(np.arange(count))), order)
    problem = replace(job.problem, objective=on_graph(job.problem.objective, graph.maximum(graph.T).tocsr()))
    if problem.kept is not None:
        problem = replace(
            problem, kept=take(rows, np.searchsorted(keys[order], problem.kept[KEY].to_numpy()))
        )
    picks = candidates = problem.without_kept(rows)
    if len(candidates):
        state = problem.solver.solve(instance := problem.instance(candidates))
        chosen = (
            polish(problem, instance, state, candidates, None, count) if job.settings.refines else state.picks
        )
        picks = take(candidates, chosen)
    yield Picks(picks.drop_columns(NODE), problem.review(picks, picks).gains)


def conclude(first: Rows, job: Job[CutPlan], picks: Picks) -> Iterator[SearchState]:
    facts = {"exact": job.plan.probes == job.plan.cells}
    yield SearchState([], first[:0], 1, Scored(picks, first=first, facts=facts))
