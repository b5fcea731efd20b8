"""Each row's nearest pick."""

import numpy as np
import pyarrow as pa

from beam_greedi.plans.keys import ids_of
from beam_greedi.problem import Problem
from beam_greedi.rows import Rows


def assignments(problem: Problem, picks: Rows, rows: Rows) -> Rows:
    review = problem.review(picks, rows)
    assert review.nearest is not None
    exemplars = ids_of(problem.after_kept(picks)).take(pa.array(review.nearest, mask=review.nearest < 0))
    return pa.table(
        {"id": ids_of(rows), "exemplar": exemplars, "distance": np.asarray(review.costs)}
    ).sort_by("id")
