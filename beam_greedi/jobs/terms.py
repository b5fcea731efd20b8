"""An objective as the term that a neighbour graph stands for, and the further terms."""

from dataclasses import dataclass

from beam_greedi.objectives.base import Objective, WeightedSum
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.graph_cut import split_cut
from beam_greedi.objectives.kernel import kernel_term, split_kernel
from beam_greedi.objectives.vector import VectorObjective
from beam_greedi.problem import Problem


@dataclass(frozen=True)
class Terms:
    """An objective as its exemplar term, which the graph stands for, and the rest."""

    exemplar: ExemplarClustering
    weight: float
    rest: Objective | None

    @classmethod
    def of(cls, objective: Objective, precomputed: bool = False) -> "Terms | None":
        """None unless exactly one term represents rows, by a metric between vectors or, if allowed, `precomputed`."""
        if not objective.submodular:
            return None
        whole = WeightedSum.of(objective)
        pairs = list(zip(whole.terms, whole.weights, strict=True))
        (exemplar, weight), *more = [pair for pair in pairs if pair[0].decomposable] or pairs
        if more or not weight or not isinstance(exemplar, ExemplarClustering):
            return None
        if exemplar.metric == "precomputed" and not precomputed:
            return None
        rest = [pair for pair in pairs if not pair[0].decomposable]
        return cls(exemplar, weight, WeightedSum(*map(tuple, zip(*rest, strict=True))) if rest else None)


def terms_of(problem: Problem) -> Terms:
    """For a graph cut or a kernel's objective, the exemplar term is the space in which that compares rows."""
    if kernel_term(problem.objective):
        kernel, weight, scores = split_kernel(problem.objective)
        return Terms(kernel.space, weight, scores)
    cut, rest = split_cut(problem.objective)
    terms = Terms(cut.space, 1.0, rest) if cut else Terms.of(problem.objective, precomputed=True)
    assert terms is not None
    return terms


def favours_central_rows(problem: Problem) -> bool:
    """Whether the good picks lie near k-means centres, because nothing but a row's vector makes it a good pick."""
    terms = Terms.of(problem.objective)
    return (
        terms is not None
        and terms.rest is None
        and type(terms.exemplar) is ExemplarClustering
        and terms.exemplar.is_euclidean
        and problem.constraint.only_cardinality
        and not (terms.exemplar.row_weights or problem.kept_count)
    )


def choice_columns(problem: Problem) -> set[str] | None:
    """The columns that the constraints and the further terms read, or None where they may read the vectors."""
    rest = terms_of(problem).rest
    needed = [problem.constraint.columns, () if rest is None else rest.columns]
    if (
        None in needed
        or problem.constraint.reads_features
        or (rest and any(isinstance(term, VectorObjective) for term in rest.parts))
    ):
        return None
    return {name for names in needed for name in names or ()}
