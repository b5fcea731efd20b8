"""Whether a subset is worth it: the test accuracy of a logistic regression that is trained on it.

Each figure is the mean over five seeds, in percent.
"""

import csv
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from beam_greedi.pipelines import SubsetSelector
from benchmarks import data, peers
from benchmarks.table import Line, report

SEEDS = range(5)
Data = tuple[np.ndarray, np.ndarray]
Subset = tuple[np.ndarray, np.ndarray | None]  # rows, and their weights


def _random(X: np.ndarray, y: np.ndarray, k: int, seed: int) -> list[Subset]:
    random = np.random.default_rng(seed)
    turns = np.empty(len(y))  # taking the rows of the lowest turns gives each class its share
    for label in np.unique(y):
        own = random.permutation(np.flatnonzero(y == label))
        turns[own] = (np.arange(len(own)) + 0.5) / len(own) * (np.arange(len(own)) > 0)
    return [(random.choice(len(y), k, replace=False), None), (np.argsort(turns, kind="stable")[:k], None)]


def _k_means(X: np.ndarray, y: np.ndarray, k: int, seed: int) -> list[Subset]:
    import faiss

    if k > 5000:  # faiss would take minutes for each seed
        return [(peers.superkmeans_rows(X, k, seed), None)]
    means = faiss.Kmeans(X.shape[1], k, niter=10, seed=seed, min_points_per_centroid=1)
    means.train(X)
    return [(faiss.knn(means.centroids, X, 1)[1][:, 0], None)]


def _exemplars(X: np.ndarray, y: np.ndarray, k: int, seed: int) -> list[Subset]:
    plain, per = (SubsetSelector(k, seed=seed, per=per).fit(X, y) for per in (None, "proportional"))
    weights = np.bincount(per.labels_, minlength=k) * k / len(y)
    return [(plain.ranking_, None), (per.ranking_, None), (per.ranking_, weights)]


def _accuracy(train: Data, test: Data, subset: Subset) -> float:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = LogisticRegression(C=30, max_iter=300).fit(
            train[0][subset[0]], train[1][subset[0]], subset[1]
        )
    return 100 * float(model.score(*test))


def _lines(name: str, train: Data, test: Data, shares: Sequence[float]) -> Iterator[Line]:
    ways: list[Callable[..., list[Subset]]] = [_random, _k_means, _exemplars]
    for share in shares:
        k = int(share * len(train[1]) / 100)
        found = [
            [_accuracy(train, test, subset) for way in ways for subset in way(*train, k, seed)]
            for seed in SEEDS
        ]
        means, deviations = np.mean(found, axis=0), np.std(found, axis=0)
        yield (
            name,
            f"{share:g}%",
            *(f"{mean:.1f} ± {deviation:.1f}" for mean, deviation in zip(means, deviations, strict=True)),
        )


def banking() -> Iterator[Line]:
    parts = []
    for part in ("train", "test"):
        with data.public(f"text/banking77_{part}.csv").open(newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        vectors = np.load(data.embedded(f"banking77-{part}", [row["text"] for row in rows]))
        parts.append((vectors, np.array([row["category"] for row in rows])))
    yield from _lines("Banking77", parts[0], parts[1], (2, 5, 10, 30))


def fashion() -> Iterator[Line]:
    X, y = peers.vectors(str(data.fashion(70_000))), data.fashion_labels()
    yield from _lines(
        "Fashion-MNIST", (X[:60_000], y[:60_000]), (X[60_000:], y[60_000:]), (0.5, 2, 5, 10, 30)
    )


if __name__ == "__main__":
    ways = "random", "stratified random", "k-means", "exemplars", "with `--per`", "and their weights"
    report(("data", "share", *ways), [banking, fashion])
