"""Sorting, and selecting the highest scores, with ties broken the same way everywhere."""

import numpy as np
import numpy.typing as npt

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


def stable_order(keys: npt.NDArray[np.uint64]) -> Ints:
    """As a stable `argsort`. Sorting values is several times faster, so each index is put in its key's low bits."""
    mask = np.uint64((1 << len(keys).bit_length()) - 1)
    packed = (keys & ~mask) | np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = (packed & mask).view(np.int64)
    close = np.flatnonzero((packed[1:] ^ packed[:-1]) <= mask)
    close = np.union1d(close, close + 1)
    order[close] = order[close][np.argsort(keys[order[close]], kind="stable")]
    return order


def cheapest_first(costs: Floats) -> Ints:
    """The indices by rising cost. No cost may be negative, since the floats are sorted by their bits."""
    return stable_order(np.abs(costs, dtype=np.float64).view(np.uint64))


def places_by_cost(groups: Ints, costs: Floats) -> Ints:
    """As `places_within`, and several times faster. Neither the groups nor the costs may be negative."""
    order = cheapest_first(costs)
    narrow = groups.astype(np.min_scalar_type(groups.max(initial=0)))
    order = order[np.argsort(narrow[order], kind="stable")]
    counts = np.bincount(groups)
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places
