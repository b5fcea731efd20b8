"""Draws the rows of a case: one column in the shape that the seed asks for, and the columns that options name."""

import numpy as np

from tests import shapes


def dense(random, count):
    width = random.choice([1, 2, 5, 12, 64], p=[0.04, 0.24, 0.24, 0.24, 0.24])
    return shapes.blobs(random, count, width)


def heavy_tails(random, count):
    return shapes.heavy_tails(random, count, random.choice([3, 12, 64]))


def copies(random, count):
    return shapes.copies(random, count, random.choice([2, 12, 64]), distinct=min(40, count // 2))


def near_copies(random, count):
    rows = copies(random, count)
    return rows + 0.01 * random.normal(size=rows.shape)


def far_rows(random, count):
    return shapes.with_far_rows(random, dense(random, count), count=3)


def far_group(random, count):
    return shapes.with_far_group(random, dense(random, count))


def offset(random, count):
    return shapes.with_offset(random, dense(random, count))


def sparse(random, count):
    """Counts of words, in ten topics. A few rows are empty."""
    topics = random.integers(10, size=(count, 1))
    words = (20 * topics + random.zipf(1.5, (count, 8))) % 200
    rows = np.zeros((count, 200))
    np.add.at(rows, (np.arange(count)[:, None], words), 1)
    rows[random.random(count) < 0.01] = 0
    return rows


def sets(random, count):
    """A row has a 1 for each of its items. No set is empty."""
    rows = sparse(random, count) > 0
    rows[np.arange(count), random.integers(200, size=count)] = True
    return rows.astype(float)


def places(random, count):
    """Latitudes and longitudes in degrees."""
    return (shapes.blobs(random, count, 2) + np.array([40, 10])).clip(-89, 89)


def travel_times(random, count):
    """Row i holds each row's cost of being served by i. The matrix is not symmetric."""
    points = shapes.blobs(random, count, 2)
    return shapes.costs(points, points, "euclidean") * random.uniform(1, 1.5, (count, count))


def graph(random, count):
    """The weights of an undirected graph in which a few nodes have many edges."""
    ends = (count * random.random((2, 3 * count)) ** 2).astype(int)
    weights = np.zeros((count, count))
    weights[ends[0], ends[1]] = random.integers(1, 5, 3 * count)
    np.fill_diagonal(weights, 0)
    return np.maximum(weights, weights.T)


SHAPES = {
    "blobs": dense,
    "heavy tails": heavy_tails,
    "copies": copies,
    "near-copies": near_copies,
    "far rows": far_rows,
    "far group": far_group,
    "offset": offset,
    "sparse": sparse,
    "sets": sets,
    "places": places,
    "travel times": travel_times,
    "graph": graph,
}


def columns(random, count):
    """Ids are numbers or text, and say nothing of a row's place."""
    ids = 1000 + 3 * random.permutation(count)
    if random.random() < 0.5:
        ids = np.array([f"row-{number}" for number in ids])
    return {
        "id": ids,
        "label": random.choice(list("abcde"), count, p=[0.45, 0.25, 0.15, 0.1, 0.05]),
        "shop": random.integers(4, size=count),
        "brand": random.integers(max(4, count // 10), size=count),
        "eligible": (random.random(count) < random.choice([0.01, 0.03, 0.1, 0.5])).astype(int),
        "price": (random.lognormal(size=count) + 0.01).round(2),
        "mass": random.integers(0, 4, count).astype(float),
        "quality": random.permutation(count) / count,
        "repeats": random.integers(1, 6, count),
    }
