"""The neighbour graph, against the true neighbours that comparing all pairs in float64 gives."""

import numpy as np
import pytest
from scipy import sparse

from beam_greedi import Cardinality, ExemplarClustering, Knapsack, Quota, Score
from beam_greedi.data.flow import ListFlow
from beam_greedi.data.keys import in_key_order
from beam_greedi.data.rows import KEY, POSITION, as_rows
from beam_greedi.graph.build import build_graph
from beam_greedi.graph.subcells import Subcells
from beam_greedi.graph.thinning import Thinning
from beam_greedi.jobs.checking import keyed
from beam_greedi.jobs.settings import Settings
from beam_greedi.plans.nearby.solve import graph_for_exemplars
from beam_greedi.plans.on_graph import Inputs, graph_of_all_rows
from beam_greedi.plans.planner import plan_job
from beam_greedi.problem import Problem
from beam_greedi.solvers import Auto
from beam_greedi.space.edges import NO_EDGE, NODE, costs_of
from tests import shapes

pytestmark = pytest.mark.usefixtures("small_workers")


def planned(data, objective, constraint):
    """The job, and its rows in key order."""
    rows = as_rows(data)
    problem = Problem(objective.resolve(rows, constraint.columns), constraint, Auto())
    rows, census = keyed(rows, np.arange(len(rows)), problem)
    return plan_job(problem, Settings(plan="nearby"), census), in_key_order([rows])


def in_three_shards(rows):
    return ListFlow((number, rows.take(np.arange(number, len(rows), 3))) for number in range(3))


def edges_in(graph, rows, kind="edges"):
    """Three arrays: each edge's query and neighbour, by their numbers in the input, and its cost."""
    partitions = sorted(graph.partitions.values, key=lambda partition: partition.number)
    nodes = np.concatenate([each.nodes.rows[POSITION] for each in partitions if each.nodes])
    position_of = dict(zip(rows[KEY].to_pylist(), rows[POSITION].to_pylist(), strict=True))
    queries = np.array([position_of[key] for each in partitions for key in each.queries[KEY].to_pylist()])
    edges = np.concatenate([getattr(each, kind) for each in partitions])[np.argsort(queries)]
    down, across = np.nonzero(edges < NO_EDGE)
    costs = costs_of(edges[down, across]) * graph.cells.values[0].unit
    return np.sort(queries)[down], nodes[edges[down, across] & NODE], costs


def on_a_manifold(random, count, width):
    """Like embeddings: many numbers a row, which vary in few directions."""
    return np.tanh(random.normal(size=(count, 5)) @ random.normal(size=(5, width)) / 2).astype(np.float32)


@pytest.mark.parametrize(
    ("shape", "width", "metric", "form"),
    [
        (shapes.blobs, 6, "sqeuclidean", np.asarray),
        (shapes.blobs, 6, "manhattan", np.asarray),
        (shapes.heavy_tails, 3, "euclidean", np.asarray),
        (on_a_manifold, 96, "sqeuclidean", np.asarray),
        (on_a_manifold, 96, "cosine", np.asarray),
        (on_a_manifold, 20, "cosine", sparse.csr_array),
    ],
)
def test_the_graph_finds_the_true_neighbours_at_their_true_costs(shape, width, metric, form):
    points = shape(np.random.default_rng(width), 2500, width)
    job, rows = planned(form(points), ExemplarClustering(metric=metric), Cardinality(1))
    spec = graph_of_all_rows(job.problem, job.census, neighbours=10)
    graph = build_graph(in_three_shards(rows), ListFlow([spec]), ListFlow([rows]), Thinning())
    assert spec.probes < spec.cells / 4 and graph.cells.values[0].region_count > 3

    queries, neighbours, costs = edges_in(graph, rows)
    truth = shapes.costs(points, points, metric)
    assert np.bincount(queries).tolist() == [10] * 2500
    assert len(set(zip(queries, neighbours, strict=True))) == len(queries)
    assert costs == pytest.approx(truth[queries, neighbours], rel=2e-3, abs=1e-5)
    tenth = np.partition(truth, 9, axis=1)[:, 9]
    assert np.mean(truth[queries, neighbours] <= tenth[queries]) >= 0.98


def test_the_comparisons_for_a_row_stop_growing_once_the_cells_do(resize, monkeypatch):
    """Without subcells, a row would be compared with most of the others here."""
    resize(cell_rows=16, many_cells=10, region_rows=8000, partition_edges=10**6)
    compared, probes = [], Subcells.probes

    def counted(self, queries, cells):
        found = probes(self, queries, cells)
        lengths = np.array([*map(len, self.members.values()), 0])
        compared.append(lengths[found].sum())
        return found

    monkeypatch.setattr(Subcells, "probes", counted)
    means = []
    for count in 800, 8000:
        points = on_a_manifold(np.random.default_rng(count), count, 20)
        job, rows = planned(points, ExemplarClustering(), Cardinality(1))
        spec = graph_of_all_rows(job.problem, job.census, neighbours=10)
        assert spec.cells == 10
        compared.clear()
        graph = build_graph(in_three_shards(rows), ListFlow([spec]), ListFlow([rows]), Thinning())
        means.append(sum(compared) / count)

        queries, neighbours, _ = edges_in(graph, rows)
        truth = shapes.costs(points[:300], points)
        queries, neighbours = queries[queries < 300], neighbours[queries < 300]
        tenth = np.partition(truth, 9, axis=1)[:, 9]
        assert np.mean(truth[queries, neighbours] <= tenth[queries]) >= 0.97
    assert means[1] / means[0] < np.log(8000) / np.log(800)


def test_one_graph_serves_every_large_k_with_any_quota_budget_or_score(resize):
    resize(partition_edges=20_000)
    random = np.random.default_rng(0)
    points = shapes.blobs(random, 2000, 6)
    data = {"x": points, "label": random.integers(5, size=2000), "price": random.random(2000)}
    exemplar, found = ExemplarClustering("x"), []
    for objective, constraint in [
        (exemplar, Cardinality(100)),
        (exemplar, Cardinality(600)),
        (exemplar, Cardinality(300) & Quota("label", 70) & Knapsack("price", 150)),
        (exemplar + 0.01 * Score("price"), Cardinality(400)),
    ]:
        job, rows = planned(data, objective, constraint)
        graph = graph_for_exemplars(in_three_shards(rows), Inputs(ListFlow([job]), ListFlow([rows])))
        assert len(graph.partitions.values) > 1
        found.append(
            [array.tolist() for kind in ("edges", "hub_edges") for array in edges_in(graph, rows, kind)]
        )
    assert all(each == found[0] for each in found)
    queries, hubs, costs = found[0][3:]
    assert costs == pytest.approx(shapes.costs(points, points)[queries, hubs], rel=1e-3, abs=1e-4)


def test_regions_that_have_grown_find_the_same_neighbours(resize):
    points = on_a_manifold(np.random.default_rng(0), 4000, 8)
    job, rows = planned(points, ExemplarClustering(), Cardinality(400))
    spec = graph_of_all_rows(job.problem, job.census, 8)

    def built(many_regions):
        resize(many_regions=many_regions)
        graph = build_graph(in_three_shards(rows), ListFlow([spec]), ListFlow([rows]), Thinning())
        queries, neighbours, _ = edges_in(graph, rows)
        return graph.cells.values[0].region_count, set(zip(queries, neighbours, strict=True))

    (usual, edges), (fewer, grown_edges) = built(32), built(2)
    assert fewer <= 3 < 8 <= usual
    assert len(edges & grown_edges) >= 0.999 * len(edges)
