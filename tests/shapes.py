"""Rows of shapes that mislead samples and short floats, and naive float64 greedy as the truth on them."""

import numpy as np
from scipy.spatial.distance import cdist

METRICS = ("sqeuclidean", "euclidean", "manhattan", "cosine")


def blobs(random, count, width):
    centres = 3 * random.normal(size=(8, width))
    return centres[random.integers(8, size=count)] + random.normal(size=(count, width))


def heavy_tails(random, count, width):
    if random.random() < 0.5:
        return random.lognormal(sigma=2, size=(count, width))
    return random.standard_t(1.5, size=(count, width))


def copies(random, count, width, distinct=40):
    """Each of the `distinct` rows appears, most of them once or twice."""
    which = np.r_[np.arange(distinct), np.minimum(random.zipf(2.2, count - distinct), distinct) - 1]
    return random.normal(size=(distinct, width))[random.permutation(which)]


def with_far_rows(random, rows, count=6):
    rows, far = rows.copy(), random.choice(len(rows), count, replace=False)
    rows[far] += 10 ** random.uniform(2.5, 4, (count, 1)) * random.normal(size=(count, rows.shape[1]))
    return rows


def with_far_group(random, rows, code=None):
    """Between a twentieth and two thirds of the rows hold a missing-value code in one feature."""
    rows, group = rows.copy(), random.random(len(rows)) < random.uniform(0.05, 0.67)
    rows[group, random.integers(rows.shape[1])] = code or -(10.0 ** random.integers(3, 8) - 1)
    return rows


def with_offset(random, rows):
    return rows + 10 ** random.uniform(2, 4) * random.normal(size=rows.shape[1])


def hard_for_bytes(random, count, dtype="f4"):
    """Wide enough for bytes, with near-copies, far rows and a tight far group, which bytes cannot tell apart."""
    rows = with_far_rows(random, blobs(random, count, 64) / 3 + random.normal(size=(count, 64)))
    rows[:100] = rows[100:200] + 1e-3 * random.normal(size=(100, 64)) * (np.arange(100) % 2)[:, None]
    rows[200:300] = 40 + rows[200:300] / 20
    return rows.astype(dtype)


def mixture(seed, count):
    """Rows of one of the shapes with some of the additions, in float32 or float64, and a metric for them."""
    random = np.random.default_rng(seed)
    rows = (blobs, heavy_tails, copies)[seed % 3](random, count, int(random.choice([2, 5, 12, 60])))
    for addition in (with_far_rows, with_far_group, with_far_group, with_offset):
        if random.random() < 0.5:
            rows = addition(random, rows)
    # Cosine is left out: nearly parallel rows are beyond the naive formula, even in float64.
    return rows.astype(random.choice(["float32", "float64"])), str(random.choice(METRICS[:3]))


def costs(exemplars, rows, metric="sqeuclidean"):
    """Exemplars by rows, each from the differences of the two rows' numbers, in float64."""
    name = "cityblock" if metric == "manhattan" else metric
    return cdist(np.asarray(exemplars, float), np.asarray(rows, float), name)


def loss(rows, picks, metric="sqeuclidean"):
    return costs(rows[picks], rows, metric).min(axis=0).mean()


def naive_greedy(matrix, k):
    """The numbers of the k picks, given the costs of candidates by rows. Ties go to the earlier candidate."""
    picks, now = [], np.full(matrix.shape[1], np.inf)
    for _ in range(k):
        losses = np.minimum(matrix, now).sum(axis=1)
        losses[picks] = np.inf
        picks.append(int(losses.argmin()))
        now = np.minimum(now, matrix[picks[-1]])
    return picks


def greedy_loss(rows, k, metric="sqeuclidean"):
    return loss(rows, naive_greedy(costs(rows, rows, metric), k), metric)


def lift(matrix, picks, best=None, weights=None, kept=()):
    """How far the picks' loss has come from a random subset's, at 0, towards greedy's, at 1.

    `matrix` has the costs of candidates by rows. `best` holds other picks to measure by, in place of naive greedy's.
    """
    random = np.random.default_rng(0)
    free = np.setdiff1d(np.arange(len(matrix)), kept)

    def loss_of(some):
        return np.average(matrix[[*kept, *some]].min(axis=0), weights=weights)

    greedy = loss_of(naive_greedy(matrix, len(picks)) if best is None else best)
    chance = np.median([loss_of(random.choice(free, len(picks), replace=False)) for _ in range(15)])
    if chance <= greedy:  # as where every subset is perfect
        return float(loss_of(picks) <= greedy)
    return (chance - loss_of(picks)) / (chance - greedy)
