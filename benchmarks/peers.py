"""What users would run instead, each as a process of its own: `python -m benchmarks.peers NAME FILE K`.

The last line printed is JSON: the picks or their value, and the seconds spent inside the library.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def vectors(path: str) -> np.ndarray:
    """Images are centred and scaled to unit length, as in the paper."""
    points = np.load(path)
    if points.dtype != np.uint8:
        return np.asarray(points)
    points = points.astype(np.float32)
    points -= points.mean(axis=1, keepdims=True)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.asarray(points)


def _savings(points: np.ndarray) -> np.ndarray:
    """What each unit vector saves each other one, beside the origin. One product is the fastest way in."""
    matrix = (2 * points) @ points.T
    matrix -= 1
    return np.asarray(np.maximum(matrix, 0, out=matrix))


def apricot(path: str) -> Callable[[int], Any]:
    from apricot import FacilityLocationSelection

    points = vectors(path)
    return lambda k: (
        FacilityLocationSelection(k, metric="precomputed", optimizer="lazy").fit(_savings(points)).ranking
    )


def submodlib(path: str) -> Callable[[int], Any]:
    from submodlib import FacilityLocationFunction

    points = vectors(path)

    def run(k: int) -> Any:
        function = FacilityLocationFunction(len(points), "dense", separate_rep=False, sijs=_savings(points))
        return [row for row, _ in function.maximize(k, optimizer="LazyGreedy", show_progress=False)]

    return run


def _cosines(path: str) -> np.ndarray:
    points = vectors(path)
    return np.asarray(np.maximum(points @ points.T, 0).astype(np.float64))


def apricot_cut(path: str) -> Callable[[int], Any]:
    from apricot import GraphCutSelection

    return lambda k: (
        GraphCutSelection(k, metric="precomputed", alpha=2, optimizer="lazy").fit(_cosines(path)).ranking
    )


def submodlib_cut(path: str) -> Callable[[int], Any]:
    from submodlib import GraphCutFunction

    def run(k: int) -> Any:
        cosines = _cosines(path)
        function = GraphCutFunction(len(cosines), "dense", 0.5, separate_rep=False, ggsijs=cosines)
        return [row for row, _ in function.maximize(k, optimizer="LazyGreedy", show_progress=False)]

    return run


def submodlib_spread(path: str) -> Callable[[int], Any]:
    from submodlib import DisparityMinFunction

    points = vectors(path)

    def run(k: int) -> Any:
        function = DisparityMinFunction(len(points), "dense", sijs=(1 + points @ points.T) / 2)
        return [row for row, _ in function.maximize(k, optimizer="NaiveGreedy", show_progress=False)]

    return run


def superkmeans(path: str) -> Callable[[int], Any]:
    points = vectors(path).astype(np.float32, copy=False)
    quantizer = "f32" if np.load(path, "r").dtype == np.uint8 else "sq8"
    return lambda k: _superkmeans_rows(points, k, quantizer)


def superkmeans_bits(path: str) -> Callable[[int], Any]:
    """With one bit a number, which costs some lift. It is faster for few centres, and slower for many."""
    points = vectors(path).astype(np.float32, copy=False)
    return lambda k: _superkmeans_rows(points, k, "rabitq")


def _superkmeans_rows(points: np.ndarray, k: int, quantizer: str) -> np.ndarray:
    """Of each cluster, the row nearest the centre. The hierarchy is faster than its flat form.

    8-bit numbers speed it up on the text embeddings, and make it several times slower on the images.
    """
    from superkmeans import SuperKMeans

    means = SuperKMeans(k, points.shape[1], hierarchical=True, quantizer=quantizer, seed=0)
    centres = means.train(points)
    clusters, squares = means.assign_training_points(points, centres), np.empty(len(points), np.float32)
    for tile in (slice(first, first + 1024) for first in range(0, len(points), 1024)):
        gaps = points[tile] - centres[clusters[tile]]
        squares[tile] = np.einsum("ij,ij->i", gaps, gaps)
    return _nearest_of_each(clusters, squares)


def _nearest_of_each(clusters: np.ndarray, squares: np.ndarray) -> np.ndarray:
    order = np.lexsort((squares, clusters))
    return order[np.unique(clusters[order], return_index=True)[1]]


def qg_k_means(path: str) -> Callable[[int], Any]:
    """rabitqlib's k-means, with 5 iterations on 256 rows a centre. Of each cluster, the row nearest the centre."""
    from rabitqlib import QGKMeans

    points = vectors(path).astype(np.float32, copy=False)

    def run(k: int) -> Any:
        means = QGKMeans(points.shape[1], k, niter=5, max_points_per_centroid=256, min_points_per_centroid=1)
        means.train(points)
        return _nearest_of_each(means.assignments, means.distances)

    return run


def semhash(path: str) -> Callable[[int], Any]:
    """The rows that it keeps, where k is the least cosine similarity of near-copies, in percent."""
    from semhash import SemHash

    points = vectors(path)

    class Given:
        def encode(self, texts: list[str], **_: Any) -> np.ndarray:
            return points[list(map(int, texts))]

    def run(k: int) -> Any:
        index = SemHash.from_embeddings(points, list(map(str, range(len(points)))), model=Given())
        return list(map(int, index.self_deduplicate(threshold=k / 100).selected))

    return run


def maximize(path: str) -> Callable[[int], Any]:
    from beam_greedi import ExemplarClustering, maximize

    points = vectors(path)
    return lambda k: maximize(points, ExemplarClustering(phantom="origin"), k).ranking


def cholesky(path: str) -> Callable[[int], Any]:
    """Greedy information gain with h = 0.75 and σ = 1, in plain float32 NumPy."""
    import pyarrow.parquet as pq

    points = pq.read_table(path)["x"].combine_chunks().flatten().to_numpy().reshape(-1, 6)

    def run(k: int) -> Any:
        factor, variances, value = (
            np.empty((k, len(points)), np.float32),
            np.ones(len(points), np.float32),
            0.0,
        )
        for step in range(k):
            best = int(variances.argmax())
            pivot = 1 + variances[best]
            kernel = np.exp((points @ points[best] - 1) * np.float32(2 / 0.75**2))
            factor[step] = (kernel - factor[:step, best] @ factor[:step]) / np.sqrt(pivot)
            variances -= factor[step] ** 2
            variances[best], value = -1, value + 0.5 * float(np.log(pivot))
        return value

    return run


def apricot_coverage(path: str) -> Callable[[int], Any]:
    import pyarrow.parquet as pq
    from apricot import MaxCoverageSelection
    from scipy import sparse

    sets = pq.read_table(path, columns=["items"])["items"].combine_chunks()
    items = sets.flatten().to_numpy()
    members = sparse.csr_matrix((np.ones(len(items)), items.copy(), sets.offsets.to_numpy().copy()))
    return lambda k: float(
        len(set(members[MaxCoverageSelection(k, optimizer="lazy").fit(members).ranking].indices))
    )


if __name__ == "__main__":
    name, path, count = sys.argv[1:]
    select = globals()[name](path)
    start = time.perf_counter()
    result = select(int(count))
    print(json.dumps({"inside": time.perf_counter() - start, "result": np.asarray(result).tolist()}))
