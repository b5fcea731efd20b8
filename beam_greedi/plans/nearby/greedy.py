"""Compiled greedy and swap search for exemplars, on a sparse graph and on one cell's dense costs.

A graph is `(offsets, others, costs)`: where each line's edges begin, and each edge's other end and cost.
`limits` are `(classes, room, prices, funds, spares)`: each candidate's class under every quota and the places left in
each class; its price under every budget and what is left of each; and for each quota the entry of `room` from which
a full class may borrow, or -1.
"""

import functools
from typing import Any

import numpy as np

from beam_greedi.compiling import Array, compiled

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


@compiled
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


@compiled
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


@compiled
def _sink(heap: Array, scores: Array, size: int, place: int) -> None:
    """Restores a heap of candidates with the highest score on top, and of equals the lowest number."""
    node, score = heap[place], scores[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and (scores[child + 1], -heap[child + 1]) > (scores[child], -heap[child]):
            child += 1
        if (scores[child], -heap[child]) <= (score, -node):
            break
        heap[place], scores[place], place = heap[child], scores[child], child
    heap[place], scores[place] = node, score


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
    """Picks among `nodes` by (what the rows save + bonus) / divisor."""
    offsets, rows, costs = graph
    size, count, paid = len(nodes), 0, paid.copy()
    heap, scores, seen = nodes.copy(), np.full(size, np.inf), np.full(len(bonus), -1)
    picks = np.empty(most, np.int64)
    while size and count < most:
        node = heap[0]
        fits, edges = _fits(limits, node, np.int64(-1)), range(offsets[node], offsets[node + 1])
        if fits and seen[node] != count:
            total = 0.0
            for edge in edges:
                total += weights[rows[edge]] * max(paid[rows[edge]] - costs[edge], 0)
            seen[node], scores[0] = count, (total + bonus[node]) / divisors[node]
        else:
            if fits:
                _charge(limits, node, np.int64(1))
                picks[count] = node
                count += 1
                for edge in edges:
                    paid[rows[edge]] = min(paid[rows[edge]], costs[edge])
            size -= 1
            heap[0], scores[0] = heap[size], scores[size]
        _sink(heap, scores, size, np.int64(0))
    return picks[:count]


@compiled
def savings_of(graph: Any, paid: Array, weights: Array, picks: Array) -> Array:
    """What each pick saves the rows beyond those before it."""
    offsets, rows, costs = graph
    paid, savings = paid.copy(), np.zeros(len(picks))
    for place in range(len(picks)):
        for edge in range(offsets[picks[place]], offsets[picks[place] + 1]):
            savings[place] += weights[rows[edge]] * max(paid[rows[edge]] - costs[edge], 0)
            paid[rows[edge]] = min(paid[rows[edge]], costs[edge])
    return savings


@compiled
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
    owners, paid, worth = np.full(len(base), -1), np.empty((len(base), 2), np.float32), bonus.copy()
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
    for place in range(len(picks) // 2, -1, -1):
        _sink(weakest, ranked, len(picks), place)
    relief, rivals, swaps = np.zeros(len(bonus)), np.empty(len(picks) + 1, np.int64), 0
    for node in nodes:
        if picked[node]:
            continue
        while weakest[0] != picks[places[weakest[0]]] or ranked[0] != -worth[weakest[0]]:
            weakest[0] = picks[places[weakest[0]]]
            ranked[0] = -worth[weakest[0]]
            _sink(weakest, ranked, len(picks), np.int64(0))
        gain, count, rivals[0] = bonus[node], 1, weakest[0]
        for edge in range(offsets[node], offsets[node + 1]):
            row, cost = rows[edge], costs[edge]
            if cost < paid[row, 1]:
                gain += weights[row] * max(np.float64(paid[row, 0]) - cost, 0.0)
                spared = weights[row] * (np.float64(paid[row, 1]) - max(cost, paid[row, 0]))
                if spared > 0:
                    if relief[owners[row]] == 0:
                        rivals[count] = owners[row]
                        count += 1
                    relief[owners[row]] += spared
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
