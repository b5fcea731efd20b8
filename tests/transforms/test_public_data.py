"""Published figures, on the public data sets."""

import numpy as np
import pytest

from beam_greedi import Coverage, Cut, ExemplarClustering, InformationGain, maximize
from beam_greedi.data.rows import concat
from beam_greedi.io.formats import describe, sources
from tests.running import select


@pytest.mark.parametrize(
    ("name", "objective", "k", "greedy"),
    [
        ("parkinsons_updrs.data", InformationGain(normalize="center-unit", bandwidth=0.75), 50, 7.19892),
        ("CollegeMsg.txt", Cut(), 20, 3084),
        ("kosarak_prefix.dat", Coverage(), 100, 7761),
    ],
)
def test_ten_shards_match_centralized_greedy(public_data, name, objective, k, greedy):
    dataset = describe(str(public_data / "paper" / name), directed=name == "CollegeMsg.txt")
    parts = list(sources(dataset))
    assert maximize(concat(part.read()[0] for part in parts), objective, k).value == pytest.approx(
        greedy, rel=1e-3
    )
    summary = select(
        parts, objective, k, shards=10, id_column="node" if dataset.kind == "graph" else None
    ).summary
    assert summary["value"] >= 0.999 * greedy


def test_a_p_median_instance_comes_close_to_its_published_optimum(public_data):
    from scipy.sparse.csgraph import shortest_path

    (size, _, p), *edges = np.loadtxt(public_data / "pmed" / "pmed1.txt", int)
    costs = np.zeros((size, size))
    for one, other, cost in edges:
        costs[one - 1, other - 1] = costs[other - 1, one - 1] = cost
    total = (
        size * maximize(shortest_path(costs), ExemplarClustering(metric="precomputed"), p, refine=True).loss
    )
    assert 5819 <= round(total) <= 1.005 * 5819
