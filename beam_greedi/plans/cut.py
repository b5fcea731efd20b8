"""The plan for a graph cut: the neighbour graph's search, and then one step that holds ids and edges but no vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from beam_greedi.data.keys import Keys, look_up
from beam_greedi.data.rows import KEY, Ints, Rows, as_array, concat, take
from beam_greedi.jobs.job import Job
from beam_greedi.objectives.graph_cut import NODE, on_graph
from beam_greedi.passes.polish import polish
from beam_greedi.passes.state import Scored, SearchState
from beam_greedi.plans.nearby.plan import NearbyPlan
from beam_greedi.problem import Picks, Problem
from beam_greedi.runtime.memory import Footprint
from beam_greedi.runtime.progress import advance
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

    @property
    def file_bytes(self) -> float:
        return super().file_bytes / 4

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


def _graph(parts: list[Nearest], rows: Rows, listed: int, unit: float) -> Any:
    """The cosines between the `rows` and their neighbours. Empties `parts`, to make room."""
    from scipy import sparse

    from beam_greedi.space import edges as packed

    order, found = np.argsort(keys := rows[KEY].to_numpy()).astype(np.int32), []
    while parts:
        part = parts.pop()
        own = look_up(part.keys, keys[order], order).astype(np.int32)
        others = (part.edges < packed.NO_EDGE) & ((part.edges & packed.NODE) != own[:, None])
        others &= np.cumsum(others, axis=1, dtype=np.int32) <= listed
        edges = part.edges[others]
        cosines = (1 - packed.costs_of(edges).astype(np.float64) * unit).clip(0)
        found.append((cosines, np.repeat(own, others.sum(axis=1)), (edges & packed.NODE).astype(np.int32)))
    cosines, down, across = map(np.concatenate, zip(*found, strict=True))
    found.clear()
    graph = sparse.csr_array((cosines, (down, across)), (len(rows), len(rows)))
    return graph.maximum(graph.T).tocsr()


def solve(group: tuple[int, list[Nearest]], job: Job[CutPlan], index: "Index") -> Iterator[Picks]:
    advance("Choosing")
    group[1].sort(key=lambda part: part.number)
    rows = concat(part.members for part in group[1] if part.members is not None)
    graph = _graph(group[1], rows, job.plan.listed, index.coarse.unit)
    keys, count = rows[KEY].to_numpy(), len(rows)
    order = np.argsort(keys)
    rows = take(rows.append_column(NODE, as_array(np.arange(count))), order)
    problem = replace(job.problem, objective=on_graph(job.problem.objective, graph))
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
