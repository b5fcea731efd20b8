"""Compiled greedy and swap search for exemplars, on a sparse graph and on one cell's dense costs.

A graph is `(offsets, others, costs)`: where each line's edges begin, and each edge's other end and cost.
`limits` are `(classes, room, prices, funds, spares)`: each candidate's class under every quota and the places left in
each class; its price under every budget and what is left of each; and for each quota the entry of `room` from which
a full class may borrow, or -1.
"""

import functools
from typing import Any

import numpy as np

from beam_greedi.runtime.compiling import Array, compiled, in_place, inlined

_TOLERANCE = 1e-5  # of a pick's worth: a smaller difference may be rounding


@compiled
def transposed(graph: Any, count: int) -> Any:
    offsets, others, costs = graph
    ends = np.zeros(count + 2, np.int64)
    for other in others:
        ends[other + 2] += 1
    for line in range(count):
        ends[line + 2] += ends[line + 1]
    lines, moved = np.empty_like(others), np.empty_like(costs)
    for line in range(len(offsets) - 1):
        for edge in range(offsets[line], offsets[line + 1]):
            place = ends[others[edge] + 1]
            lines[place], moved[place] = line, costs[edge]
            ends[others[edge] + 1] += 1
    return ends[: count + 1], lines, moved


@in_place
def _fits(limits: Any, new: int, old: int) -> bool:
    """Whether `new` can join the picks, in the place of `old` unless that is -1."""
    classes, room, prices, funds, spares = limits
    for quota in range(classes.shape[1]):
        if room[classes[new, quota]] <= 0 and (old < 0 or classes[old, quota] != classes[new, quota]):
            freed = old >= 0 and room[classes[old, quota]] < 0
            if spares[quota] < 0 or room[spares[quota]] + freed <= 0:
                return False
    for budget in range(len(funds)):
        if prices[new, budget] - (prices[old, budget] if old >= 0 else 0.0) > funds[budget]:
            return False
    return True


@in_place
def _charge(limits: Any, node: int, times: int) -> None:
    classes, room, prices, funds, spares = limits
    for quota in range(classes.shape[1]):
        if spares[quota] >= 0 and room[classes[node, quota]] < (times > 0):
            room[spares[quota]] -= times
        room[classes[node, quota]] -= times
    for budget in range(len(funds)):
        funds[budget] -= times * prices[node, budget]


@compiled
def first_fit(order: Array, limits: Any, most: int) -> Array:
    """The places in `order` of the first candidates that fit, which are charged to the limits."""
    places, count = np.empty(min(most, len(order)), np.int64), 0
    for place in range(len(order)):
        if count == most:
            break
        if _fits(limits, order[place], np.int64(-1)):
            _charge(limits, order[place], np.int64(1))
            places[count] = place
            count += 1
    return places[:count]


@in_place
def _sink(heap: Array, scores: Array, size: int, place: Any) -> None:
    """Restores a heap of candidates with the highest score on top, and of equals the lowest number."""
    node, score = heap[place], scores[place]
    while 2 * place + 1 < size:
        left, right = np.uint64(2 * place + 1), np.uint64(min(2 * place + 2, size - 1))
        child = left + np.uint64(_beats(scores[right], heap[right], scores[left], heap[left]))
        if not _beats(scores[child], heap[child], score, node):
            break
        heap[place], scores[place], place = heap[child], scores[child], np.int64(child)
    heap[place], scores[place] = node, score


@inlined
def _beats(score: float, node: int, other_score: float, other: int) -> bool:
    return (score > other_score) | ((score == other_score) & (node < other))


@in_place
def _heapify(heap: Array, scores: Array) -> None:
    for place in range(len(heap) // 2 - 1, -1, -1):
        _sink(heap, scores, len(heap), place)


@inlined
def _line(graph: Any, number: int) -> Any:
    offsets, others, costs = graph
    return others[offsets[number] : offsets[number + 1]], costs[offsets[number] : offsets[number + 1]]


@in_place
def _saved_by(graph: Any, node: int, paid: Array, weights: Array) -> float:
    (rows, costs), total = _line(graph, node), 0.0
    for at in range(len(rows)):
        total += weights[rows[at]] * max(paid[rows[at]] - costs[at], np.float32(0))
    return total


@in_place
def _pay(graph: Any, node: int, paid: Array) -> None:
    rows, costs = _line(graph, node)
    for at in range(len(rows)):
        paid[rows[at]] = min(paid[rows[at]], costs[at])


@compiled
def lazy_greedy(
    graph: Any,
    paid: Array,
    weights: Array,
    nodes: Array,
    bonus: Array,
    divisors: Array,
    limits: Any,
    most: int,
) -> Array:
    """Picks among `nodes` by (what the rows save + bonus) / divisor.

    A heap of all would miss the cache at every step. So it holds only those above a bar, which falls as they run out.
    """
    left, count, paid, nodes = len(nodes), 0, paid.copy(), nodes.copy()
    heap, scores, picks = np.empty_like(nodes), np.empty(left), np.empty(most, np.int64)
    bounds, seen = np.full(len(bonus), np.inf), np.full(len(bonus), -1, np.int32)  # NaN for one that is out
    while left and count < most:
        bar, size, before, left = _high_among(bounds[nodes[: left : 1 + left // 256]]), 0, left, 0
        for node in nodes[:before]:
            if bounds[node] >= bar and seen[node] != count:
                bounds[node] = (_saved_by(graph, node, paid, weights) + bonus[node]) / divisors[node]
                seen[node] = count
            nodes[left], heap[size], scores[size] = node, node, bounds[node]
            left, size = left + (not np.isnan(bounds[node])), size + (bounds[node] >= bar)
        _heapify(heap[:size], scores)
        while size and count < most:
            node = heap[0]
            if not _fits(limits, node, np.int64(-1)):
                bounds[node] = np.nan
            elif seen[node] != count:
                bounds[node] = (_saved_by(graph, node, paid, weights) + bonus[node]) / divisors[node]
                seen[node] = count
            else:
                _charge(limits, node, np.int64(1))
                _pay(graph, node, paid)
                picks[count], bounds[node], count = node, np.nan, count + 1
            if bounds[node] >= bar:
                scores[0] = bounds[node]
            else:
                size -= 1
                heap[0], scores[0] = heap[size], scores[size]
            _sink(heap, scores, size, np.int64(0))
    return picks[:count]


@in_place
def _high_among(scores: Array) -> float:
    """The one that a sixteenth of them reach."""
    high = -np.inf
    for score in scores:
        if score > high:
            above = 0
            for other in scores:
                above += other >= score
            high = score if 16 * above >= len(scores) else high
    return high


@compiled
def savings_of(graph: Any, paid: Array, weights: Array, picks: Array) -> Array:
    """What each pick saves the rows beyond those before it."""
    paid, savings = paid.copy(), np.zeros(len(picks))
    for place, node in enumerate(picks):
        savings[place] = _saved_by(graph, node, paid, weights)
        _pay(graph, node, paid)
    return savings


@in_place
def _serve(row: int, by_row: Any, base: Array, weights: Array, picked: Array, state: Any) -> None:
    """Finds a row's two nearest picks again, and keeps each pick's worth: what its rows would lose with it."""
    (offsets, nodes, costs), (owners, paid, worth) = by_row, state
    if owners[row] >= 0:
        worth[owners[row]] -= weights[row] * (np.float64(paid[row, 1]) - paid[row, 0])
    owner, first, second = -1, base[row], base[row]
    for edge in range(offsets[row], offsets[row + 1]):  # the cheapest first
        if picked[nodes[edge]]:
            if owner >= 0:
                second = costs[edge]
                break
            owner, first = nodes[edge], costs[edge]
    owners[row], paid[row, 0], paid[row, 1] = owner, first, second
    if owner >= 0:
        worth[owner] += weights[row] * (np.float64(second) - first)


@in_place
def _offer(
    graph: Any, node: int, weights: Array, state: Any, gain: float, relief: Array, rivals: Array, near: Array
) -> Any:
    """Adds to the `gain` what the node saves, and to each pick's `relief` how much less its rows would then miss it.

    Those picks follow the first of the `rivals`. Gives the gain, and the number of rivals. `near` is scratch.
    """
    (rows, costs), (owners, paid, _), found, count = _line(graph, node), state, np.uint64(0), np.uint64(1)
    for at in range(len(rows)):  # without a branch, which would be a guess
        near[found] = at
        found += np.uint64(costs[at] < paid[rows[at], 1])
    for at in near[:found]:
        row, cost = rows[at], costs[at]
        gain += weights[row] * max(np.float64(paid[row, 0]) - cost, 0.0)
        spared, owner = weights[row] * (np.float64(paid[row, 1]) - max(cost, paid[row, 0])), owners[row]
        rivals[count] = owner
        count += np.uint64((spared > 0) & (relief[owner] == 0))
        relief[owner] += spared
    return gain, np.int64(count)


@compiled
def swap_search(
    graph: Any,
    by_row: Any,
    base: Array,
    weights: Array,
    nodes: Array,
    bonus: Array,
    limits: Any,
    picks: Array,
) -> int:
    """One sweep: each of `nodes` takes the place of the pick for which that gains the most, if any.

    `picks` is changed in place, and should list the weakest first. Gives the number of swaps.
    """
    offsets, rows, costs = graph
    owners, paid, worth = np.full(len(base), -1, np.int32), np.empty((len(base), 2), np.float32), bonus.copy()
    state, picked, places = (
        (owners, paid, worth),
        np.zeros(len(bonus), np.bool_),
        np.empty(len(bonus), np.int64),
    )
    for place in range(len(picks)):
        picked[picks[place]], places[picks[place]] = True, place
    for row in range(len(base)):
        _serve(row, by_row, base, weights, picked, state)
    weakest, ranked = picks.copy(), np.empty(len(picks))
    for place in range(len(picks)):
        ranked[place] = -worth[picks[place]]
    _heapify(weakest, ranked)
    relief, rivals, swaps = np.zeros(len(bonus)), np.empty(len(picks) + 2, np.int64), 0
    near = np.empty(np.diff(offsets).max() + 1, np.uint32)
    for node in nodes:
        if picked[node]:
            continue
        while weakest[0] != picks[places[weakest[0]]] or ranked[0] != -worth[weakest[0]]:
            weakest[0] = picks[places[weakest[0]]]
            ranked[0] = -worth[weakest[0]]
            _sink(weakest, ranked, len(picks), np.int64(0))
        rivals[0] = weakest[0]
        gain, count = _offer(graph, node, weights, state, bonus[node], relief, rivals, near)
        old, best = -1, _TOLERANCE * abs(gain)
        for rival in rivals[:count]:
            change = gain + relief[rival] - worth[rival] - _TOLERANCE * abs(worth[rival])
            if change > best and gain > bonus[node] - abs(bonus[node]) and _fits(limits, node, rival):
                old, best = rival, change
        for rival in rivals[:count]:
            relief[rival] = 0
        if old >= 0:
            _charge(limits, old, np.int64(-1))
            _charge(limits, node, np.int64(1))
            picked[old], picked[node], places[node], picks[places[old]] = False, True, places[old], node
            swaps += 1
            for changed in (old, node):
                for edge in range(offsets[changed], offsets[changed + 1]):
                    if costs[edge] <= paid[rows[edge], 1]:
                        _serve(np.int64(rows[edge]), by_row, base, weights, picked, state)
    return swaps


@compiled
def dense_greedy(
    costs: Array, paid: Array, weights: Array, bonus: Array, divisors: Array, least: int, bar: float
) -> Array:
    """With a line of `costs` for each candidate: `least` picks, and more while their score is above the `bar`."""
    size, count = len(costs), 0
    heap, scores, seen = np.arange(size), np.full(size, np.inf), np.full(size, -1)
    picks = np.empty(size, np.int64)
    while size and (count < least or scores[0] > bar):
        node = heap[0]
        if seen[node] != count:
            seen[node], scores[0] = (
                count,
                (_saving(costs[node], paid, weights) + bonus[node]) / divisors[node],
            )
        else:
            picks[count] = node
            count, size = count + 1, size - 1
            heap[0], scores[0] = heap[size], scores[size]
            for row in range(len(paid)):
                paid[row] = min(paid[row], costs[node, row])
        _sink(heap, scores, size, np.int64(0))
    return picks[:count]


@functools.partial(compiled, fastmath=True)  # so that the sum can use vector instructions
def _saving(costs: Array, paid: Array, weights: Array) -> Any:
    total = np.float32(0)
    for row in range(len(paid)):
        total += weights[row] * max(paid[row] - costs[row], np.float32(0))
    return total
