"""A graph cut on vectors, with the similarities s of near neighbours.

f(S) = coverage · Σ over j in S and all i of s_ij − redundancy · Σ over i and j in S of s_ij
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

from beam_greedi.data.rows import PRIVATE, Rows
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective, WeightedSum
from beam_greedi.objectives.cut import CutOracle
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.objectives.vector import VectorObjective

NODE = f"{PRIVATE}node"  # a row's number in the graph


@dataclass(frozen=True, kw_only=True)
class GraphCut(VectorObjective):
    """s is the cosine of two rows if it is positive and either is among the other's nearest `neighbours`, else 0."""

    coverage: float = 1.0
    redundancy: float = 0.5
    neighbours: int = 10
    _similarities: Any = field(default=None, repr=False, compare=False)  # once a run has found them

    name = "graph-cut"
    fills = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.coverage < math.inf and 0 <= self.redundancy < math.inf and self.neighbours >= 1):
            raise InputError(
                "graph-cut needs a coverage and a redundancy of 0 or more, and at least one neighbour"
            )

    @property
    def monotone(self) -> bool:
        return self.coverage >= 2 * self.redundancy

    @property
    def nonnegative(self) -> bool:
        """Said only of a monotone one, so that the others fill k by plain greedy and claim nothing."""
        return self.monotone

    @property
    def space(self) -> ExemplarClustering:
        settled = {each.name: getattr(self, each.name) for each in fields(VectorObjective)}
        return ExemplarClustering(**settled, metric="cosine", _far=2.0)

    def parameters(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("coverage", "redundancy", "neighbours")}
        return {**super().parameters(), **own}

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> Oracle:
        nodes = candidates[NODE].to_numpy()
        lines = self._similarities[nodes]
        return _LazyCutOracle(self.coverage * lines.sum(axis=1), 2 * self.redundancy * lines[:, nodes])


class _LazyCutOracle(CutOracle):
    eager = False  # among millions of rows, most gains need not be read after each pick


def split_cut(objective: Objective) -> tuple[GraphCut | None, Objective | None]:
    """The graph cut, if there is one, and the other terms."""
    cuts = [term for term in objective.parts if isinstance(term, GraphCut)]
    rest = [term for term in objective.parts if not isinstance(term, GraphCut)]
    if cuts and (len(cuts) > 1 or any(term.decomposable for term in rest)):
        raise InputError("graph-cut cannot be added to itself or to exemplar")
    return next(iter(cuts), None), WeightedSum.of(*rest) if cuts and rest else None


def on_graph(objective: Objective, similarities: Any) -> Objective:
    if isinstance(objective, WeightedSum):
        return replace(objective, terms=tuple(on_graph(term, similarities) for term in objective.terms))
    return replace(objective, _similarities=similarities) if isinstance(objective, GraphCut) else objective
