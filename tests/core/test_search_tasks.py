"""A region's queries in several tasks, against the same search in one."""

import numpy as np
import pytest

from beam_greedi import ExemplarClustering, GraphCut, MinDistance, Radius, maximize
from beam_greedi.graph import routing, search
from beam_greedi.plans.close import pairs

pytestmark = pytest.mark.usefixtures("small_workers")
# Whole numbers, so that nothing rounds.
POINTS = np.random.default_rng(0).integers(-20, 20, size=(4000, 8)) / 1
EXEMPLAR = ExemplarClustering()
JOBS = {
    "exemplars": (EXEMPLAR, 400, {"plan": "nearby"}),
    "kept rows": (EXEMPLAR, 400, {"plan": "nearby", "keep": range(50)}),
    "a target": (EXEMPLAR, 400, {"plan": "nearby", "target": POINTS[::-1] + 1}),
    "a graph cut": (GraphCut(), 100, {"exact": False}),
    "near-copies among all pairs": (EXEMPLAR, MinDistance(300), {"exact": True}),
    "near-copies in cells": (EXEMPLAR, MinDistance(300), {"exact": False}),
    "a radius": (EXEMPLAR, Radius(500), {}),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_tasks_hold_fewer_rows_and_give_the_same_picks(job, monkeypatch, resize):
    objective, constraint, options = JOBS[job]
    resize(all_pairs_work=0)

    def run(load):
        def arrived(blocks):
            held.append(sum(map(len, blocks)))
            return routing.queries_and_nodes(blocks)

        held = []
        resize(search_load=load)
        for module in pairs, search:
            monkeypatch.setattr(module, "queries_and_nodes", arrived)
        return list(maximize(POINTS, objective, constraint, **options).ranking), max(held)

    (picks, most), (whole_picks, whole) = run(0.5), run(100)
    assert picks == whole_picks
    assert most < 0.7 * whole  # the region's own rows are in every task
