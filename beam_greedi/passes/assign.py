"""Each row's nearest pick."""

import numpy as np
import pyarrow as pa

from beam_greedi.data.keys import ids_of
from beam_greedi.data.rows import KEY, Floats, Ints, Rows
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.problem import Problem


def assignments(problem: Problem, picks: Rows, rows: Rows) -> Rows:
    review, names = problem.review(picks, rows), ids_of(rows)
    assert review.nearest is not None and review.costs is not None
    if (term := clustering(problem)).serves_columns:
        names = pa.array(term.names if len(term.names) == term.width else np.arange(term.width))
    table = assignment_table(names, ids_of(problem.after_kept(picks)), review.nearest, review.costs)
    return table if assigns(problem, picks, rows) else table[:0]


def assignment_table(ids: pa.Array, picks: pa.Array, nearest: Ints, costs: Floats) -> Rows:
    """`nearest` has each row's place among the ids of the `picks`, or -1 where none of them can serve it."""
    exemplars = picks.take(pa.array(nearest, mask=nearest < 0))
    distances = np.where(nearest < 0, np.inf, costs) if len(picks) else costs
    return pa.table({"id": ids, "exemplar": exemplars, "distance": distances}).sort_by("id")


def assigns(problem: Problem, picks: Rows, rows: Rows) -> bool:
    """Whether a shard's assignments count. Where all shards serve the same columns, only the first pick's do."""
    if not clustering(problem).serves_columns:
        return True
    return bool(np.isin(problem.after_kept(picks)[KEY].to_numpy()[:1], rows[KEY].to_numpy()).any())


def clustering(problem: Problem) -> ExemplarClustering:
    return next(term for term in problem.objective.parts if isinstance(term, ExemplarClustering))
