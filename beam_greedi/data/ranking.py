"""Selecting the highest scores, with ties broken the same way everywhere."""

import numpy as np

from beam_greedi.data.rows import Floats, Ints


def top(scores: Floats, count: int) -> Ints:
    """The indices of the `count` highest scores, in rising order of index. Ties go to the lower index."""
    if count >= len(scores) or count <= 0:
        return np.arange(len(scores) if count > 0 else 0)
    bar = np.partition(scores, len(scores) - count)[len(scores) - count]
    chosen = scores > bar
    chosen[np.flatnonzero(scores == bar)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def best_first(scores: Floats) -> Ints:
    return np.argsort(-scores, kind="stable")
