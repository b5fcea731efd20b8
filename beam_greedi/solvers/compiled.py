"""Compiled greedy and swap search for exemplars.

A graph is `(offsets, others, costs)`: where each line's edges begin, and each edge's other end and cost. A dense graph
has no `others`, and each of its lines has a cost for every row. `paid` is what each row costs so far.
"""

import functools
from typing import Any

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.data.rows import empty_array
from beam_greedi.runtime.compiling import Array, in_place, inner, plain, read_only

_TOLERANCE = 1e-5  # of a pick's worth: a smaller difference may be rounding
_SWEEPS = 3
_SMALL_HEAP = 512  # so few nodes all go into the heap at once


def compiled_greedy(
    graph: Any,
    paid: Array,
    weights: Array,
    most: int,
    *,
    among: Array | None = None,
    bonus: Array | None = None,
    divisors: Array | None = None,
    limits: LimitArrays | None = None,
    bar: float = -np.inf,
    least: int = 0,
) -> Array:
    """Lazy greedy by (what the rows save + bonus) / divisor. Ties go to the lower candidate.

    It makes at most `most` picks. Once it has the `least`, it also stops where the best score is below the `bar`.
    """
    count = len(graph[0]) - 1
    nodes = np.arange(count) if among is None else among.copy()
    terms = np.zeros(count) if bonus is None else bonus, np.ones(count) if divisors is None else divisors
    picks = np.empty(most, np.int64)
    scratch = np.empty_like(nodes), np.empty(len(nodes)), np.full(count, np.inf), np.full(count, -1, np.int32)
    charged = _chargeable(limits or LimitArrays.unlimited(count))
    stopping = least, float(bar)
    return picks[: _lazy_greedy(picks, graph, paid.copy(), weights, nodes, terms, charged, stopping, scratch)]


def dense_graph(costs: Array) -> Any:
    """From a matrix with a line for each candidate."""
    return np.arange(len(costs) + 1) * costs.shape[1], np.zeros(0, np.uint32), costs.ravel()


def first_fit(order: Array, limits: LimitArrays, most: int) -> Array:
    """The places in `order` of the first candidates that fit."""
    places = np.empty(min(most, len(order)), np.int64)
    return places[: _first_fit(places, order, _chargeable(limits))]


def fit_bundles(
    order: Array, reaches: Array, counts: Array, rates: Array, limits: LimitArrays, most: int
) -> Array:
    """Like `first_fit`, where each candidate is a bundle of `counts` rows. Gives how many first rows of each are taken.

    A bundle can come several times in the `order`, each time with the number of its rows that this turn `reaches`.
    The `limits` have the price of a whole bundle, and its first m rows cost at most m times its `rates`.
    """
    budgets = len(limits.funds)
    payers = np.hstack([np.tile(np.arange(budgets), (len(counts), 1)), budgets + limits.accounts])
    quotas = plain(limits.classes), plain(limits.spares), limits.places.copy()
    funds = plain(payers), plain(limits.all_prices), plain(rates), np.append(limits.funds, limits.balances)
    taken = np.zeros(len(counts), np.int64)
    _fit_bundles(taken, plain(order), plain(reaches), plain(counts), quotas, funds, most)
    return taken


def swap_search(
    graph: Any,
    by_row: Any,
    paid: Array,
    weights: Array,
    among: Array,
    bonus: Array,
    limits: LimitArrays,
    picks: Array,
) -> Array:
    """The picks after a few sweeps of swaps. `paid` is without them, and `limits` are what they leave."""
    picks = picks.copy()
    charged = _chargeable(limits)
    longest = int(np.diff(graph[0]).max(initial=0))
    for _ in range(_SWEEPS if len(picks) else 0):
        picked, places = np.zeros(len(bonus), bool), np.empty(len(bonus), np.int64)
        picked[picks], places[picks] = True, np.arange(len(picks))
        # Each row's nearest pick, its costs under that and under the second, and each pick's worth
        state = np.full(len(paid), -1, np.int32), np.empty((len(paid), 2), np.float32), bonus.copy()
        weakest = picks.copy(), np.empty(len(picks))
        scratch = np.zeros(len(bonus)), np.empty(len(picks) + 2, np.int64), np.empty(longest + 1, np.uint32)
        rows, held = (by_row, paid, weights), (picks, picked, places)
        if _sweep(graph, rows, among, bonus, charged, held, state, weakest, scratch) <= len(picks) // 200:
            break
    return picks


def _chargeable(limits: LimitArrays) -> Any:
    """A copy that the loops may change. Its arrays always have the same types, so that each loop compiles once."""
    classes = read_only(np.ascontiguousarray(limits.classes))
    prices = read_only(np.ascontiguousarray(limits.prices))
    accounts = read_only(np.ascontiguousarray(limits.accounts))
    charges = read_only(np.ascontiguousarray(limits.charges))
    by_class = accounts, charges, limits.balances.copy()
    return classes, limits.places.copy(), prices, limits.funds.copy(), limits.spares.copy(), by_class


def transposed(graph: Any, count: int) -> Any:
    _, others, costs = graph
    ends = np.zeros(count + 2, np.int64)
    lines, moved = empty_array(others.shape, others.dtype), empty_array(costs.shape, costs.dtype)
    _transpose(graph, ends, lines, moved)
    return ends[: count + 1], lines, moved


@in_place
def _transpose(graph: Any, ends: Array, lines: Array, moved: Array) -> None:
    offsets, others, costs = graph
    for other in others:
        ends[other + 2] += 1
    for line in range(len(ends) - 2):
        ends[line + 2] += ends[line + 1]
    for line in range(len(offsets) - 1):
        for edge in range(offsets[line], offsets[line + 1]):
            place = ends[others[edge] + 1]
            lines[place], moved[place] = line, costs[edge]
            ends[others[edge] + 1] += 1


@inner
def _fits(limits: Any, new: int, old: int) -> bool:
    """Whether `new` can join the picks, in the place of `old` unless that is -1."""
    classes, places, prices, funds, spares, (accounts, charges, balances) = limits
    for quota in range(classes.shape[1]):
        if places[classes[new, quota]] <= 0 and (old < 0 or classes[old, quota] != classes[new, quota]):
            freed = old >= 0 and places[classes[old, quota]] < 0
            if spares[quota] < 0 or places[spares[quota]] + freed <= 0:
                return False
    for budget in range(len(funds)):
        if prices[new, budget] - (prices[old, budget] if old >= 0 else 0.0) > funds[budget]:
            return False
    for budget in range(accounts.shape[1]):
        account = accounts[new, budget]
        refund = charges[old, budget] if old >= 0 and accounts[old, budget] == account else 0.0
        if charges[new, budget] - refund > balances[account]:
            return False
    return True


@inner
def _charge(limits: Any, node: int, times: int) -> None:
    classes, places, prices, funds, spares, (accounts, charges, balances) = limits
    for quota in range(classes.shape[1]):
        if spares[quota] >= 0 and places[classes[node, quota]] < (times > 0):
            places[spares[quota]] -= times
        places[classes[node, quota]] -= times
    for budget in range(len(funds)):
        funds[budget] -= times * prices[node, budget]
    for budget in range(accounts.shape[1]):
        balances[accounts[node, budget]] -= times * charges[node, budget]


@in_place
def _first_fit(places: Array, order: Array, limits: Any) -> int:
    count = 0
    for place in range(len(order)):
        if count == len(places):
            break
        if _fits(limits, order[place], np.int64(-1)):
            _charge(limits, order[place], np.int64(1))
            places[count] = place
            count += 1
    return count


@in_place
def _fit_bundles(
    taken: Array, order: Array, reaches: Array, counts: Array, quotas: Any, budgets: Any, most: int
) -> None:
    classes, spares, places = quotas
    payers, prices, rates, funds = budgets  # a payer is the entry of `funds` that pays a price
    for turn, bundle in enumerate(order):
        before, size = taken[bundle], counts[bundle]
        more = min(reaches[turn] - before, most)
        for quota in range(len(spares)):
            spare = max(places[spares[quota]], 0) if spares[quota] >= 0 else 0
            more = min(more, max(places[classes[bundle, quota]], 0) + spare)
        for budget in range(payers.shape[1]):
            price, rate = prices[bundle, budget], rates[bundle, budget]
            affordable = funds[payers[bundle, budget]] + _price_of(before, size, price, rate)
            if more > 0 and _price_of(before + more, size, price, rate) > affordable:
                more = int(min(before + more - 1, affordable / rate)) - before
        if more <= 0:
            continue
        for quota in range(len(spares)):
            if spares[quota] >= 0:
                places[spares[quota]] -= max(more - max(places[classes[bundle, quota]], 0), 0)
            places[classes[bundle, quota]] -= more
        for budget in range(payers.shape[1]):
            price, rate = prices[bundle, budget], rates[bundle, budget]
            charge = _price_of(before + more, size, price, rate) - _price_of(before, size, price, rate)
            funds[payers[bundle, budget]] = max(funds[payers[bundle, budget]] - charge, 0.0)
        taken[bundle] += more
        most -= more


@inner
def _price_of(count: int, size: int, price: float, rate: float) -> float:
    """Of the first rows of a bundle."""
    return price if count == size else min(price, count * rate)


@inner
def _sink(heap: Array, scores: Array, size: int, place: Any) -> None:
    """Restores a heap of candidates with the highest score on top, and of equals the lowest number."""
    node, score = heap[place], scores[place]
    while 2 * place + 1 < size:
        left, right = np.uint64(2 * place + 1), np.uint64(min(2 * place + 2, size - 1))
        child = left + np.uint64(_beats(scores[right], heap[right], scores[left], heap[left]))
        if not _beats(scores[child], heap[child], score, node):
            break
        heap[place], scores[place] = heap[child], scores[child]
        place = np.int64(child)
    heap[place], scores[place] = node, score


@inner
def _beats(score: float, node: int, other_score: float, other: int) -> bool:
    return (score > other_score) | ((score == other_score) & (node < other))


@inner
def _heapify(heap: Array, scores: Array) -> None:
    for place in range(len(heap) // 2 - 1, -1, -1):
        _sink(heap, scores, len(heap), place)


@inner
def _saved_by(graph: Any, node: int, paid: Array, weights: Array) -> Any:
    offsets, rows, costs = graph
    start, stop = offsets[node], offsets[node + 1]
    if len(rows) < len(costs):
        return np.float64(_dense_line_saves(costs[start:stop], paid, weights))
    total = 0.0
    for edge in range(np.uint64(start), np.uint64(stop)):
        total += weights[rows[edge]] * max(paid[rows[edge]] - costs[edge], np.float32(0))
    return total


@functools.partial(inner, fastmath=True)  # so that the sum can use vector instructions
def _dense_line_saves(costs: Array, paid: Array, weights: Array) -> Any:
    total = np.float32(0)
    for row in range(len(paid)):
        total += weights[row] * max(paid[row] - costs[row], np.float32(0))
    return total


@inner
def _pay(rows: Array, costs: Array, start: int, stop: int, paid: Array) -> None:
    line = costs[start:stop]
    if len(rows) < len(costs):
        for at in range(len(line)):
            paid[at] = min(paid[at], line[at])
        return
    for at in range(len(line)):
        row = rows[start + at]
        paid[row] = min(paid[row], line[at])


@in_place
def _lazy_greedy(
    picks: Array,
    graph: Any,
    paid: Array,
    weights: Array,
    nodes: Array,
    terms: Any,
    limits: Any,
    stopping: Any,
    scratch: Any,
) -> int:
    """A heap of all the nodes would miss the cache at every step. So it holds only those above a falling level.

    Gives the number of `picks` that it has filled in.
    """
    offsets, rows, costs = graph
    bonus, divisors = terms
    least, bar = stopping
    # A node's bound is NaN once it is out. `seen` says how many picks there were when the bound was computed.
    heap, scores, bounds, seen = scratch
    most, left = len(picks), len(nodes)
    count = 0
    while left and count < most:
        level = _high_among(bounds, nodes, left, scores) if left > _SMALL_HEAP else -np.inf
        remaining = nodes[:left]
        left = 0
        size = 0
        for node in remaining:  # each is written to both lists, and counted only where it belongs
            if bounds[node] >= level and seen[node] != count:
                bounds[node] = (_saved_by(graph, node, paid, weights) + bonus[node]) / divisors[node]
                seen[node] = count
            nodes[left] = node
            left += not np.isnan(bounds[node])
            heap[size] = node
            scores[size] = bounds[node]
            size += bounds[node] >= level
        _heapify(heap[:size], scores)
        while size and count < most:
            node = heap[0]
            if bounds[node] < bar and count >= least:
                return count
            if not _fits(limits, node, np.int64(-1)):
                bounds[node] = np.nan
            elif seen[node] != count:
                bounds[node] = (_saved_by(graph, node, paid, weights) + bonus[node]) / divisors[node]
                seen[node] = count
            else:
                _charge(limits, node, np.int64(1))
                _pay(rows, costs, offsets[node], offsets[node + 1], paid)
                bounds[node] = np.nan
                picks[count] = node
                count += 1
            if bounds[node] >= level:
                scores[0] = bounds[node]
            else:
                size -= 1
                heap[0], scores[0] = heap[size], scores[size]
            _sink(heap, scores, size, np.int64(0))
    return count


@inner
def _high_among(bounds: Array, nodes: Array, count: int, scratch: Array) -> float:
    """The bound that about a sixteenth of the first `count` nodes reach."""
    step = 1 + count // 256
    scores = scratch[: (count + step - 1) // step]
    for place in range(len(scores)):
        scores[place] = bounds[nodes[place * step]]
    high = -np.inf
    for score in scores:
        if score > high:
            above = 0
            for other in scores:
                above += other >= score
            high = score if 16 * above >= len(scores) else high
    return high


def pay_for(graph: Any, paid: Array, weights: Array, picks: Array) -> Array:
    """Lowers `paid` by the picks. Gives what each saves the rows beyond those before it."""
    savings = np.empty(len(picks))
    _fill_savings(savings, graph, paid, weights, picks, True)
    return savings


def savings_of(graph: Any, paid: Array, weights: Array, picks: Array) -> Array:
    return pay_for(graph, paid.copy(), weights, picks)


def savings_alone(graph: Any, paid: Array, weights: Array, nodes: Array) -> Array:
    """What each node would save the rows if it were the next pick."""
    savings = np.empty(len(nodes))
    _fill_savings(savings, graph, paid.copy(), weights, nodes, False)
    return savings


@in_place
def _fill_savings(
    savings: Array, graph: Any, paid: Array, weights: Array, nodes: Array, paying: bool
) -> None:
    offsets, rows, costs = graph
    for place, node in enumerate(nodes):
        savings[place] = _saved_by(graph, node, paid, weights)
        if paying:
            _pay(rows, costs, offsets[node], offsets[node + 1], paid)


@inner
def _serve(row: int, by_row: Any, base: Array, weights: Array, picked: Array, state: Any) -> None:
    """Finds a row's two nearest picks again, and keeps each pick's worth: what its rows would lose with it."""
    offsets, nodes, costs = by_row
    owners, paid, worth = state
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


@inner
def _offer(
    graph: Any, node: int, weights: Array, state: Any, gain: float, relief: Array, rivals: Array, near: Array
) -> Any:
    """Adds to the `gain` what the node saves, and to each pick's `relief` how much less its rows would then miss it.

    Those picks follow the first of the `rivals`. Gives the gain, and the number of rivals. `near` is scratch.
    """
    offsets, all_rows, all_costs = graph
    rows = all_rows[offsets[node] : offsets[node + 1]]
    costs = all_costs[offsets[node] : offsets[node + 1]]
    owners, paid, _ = state
    found = np.uint64(0)
    count = np.uint64(1)
    for at in range(len(rows)):  # without a branch, which would be a guess
        near[found] = at
        found += np.uint64(costs[at] < paid[rows[at], 1])
    for at in near[:found]:
        row, cost = rows[at], costs[at]
        gain += weights[row] * max(np.float64(paid[row, 0]) - cost, 0.0)
        spared = weights[row] * (np.float64(paid[row, 1]) - max(cost, paid[row, 0]))
        owner = owners[row]
        rivals[count] = owner
        count += np.uint64((spared > 0) & (relief[owner] == 0))
        relief[owner] += spared
    return gain, np.int64(count)


@in_place
def _sweep(
    graph: Any,
    served: Any,
    nodes: Array,
    bonus: Array,
    limits: Any,
    held: Any,
    state: Any,
    heap: Any,
    scratch: Any,
) -> int:
    """One sweep: each of `nodes` takes the place of the pick for which that gains the most, if any.

    The `held` picks are changed in place, and should list the weakest first. Gives the number of swaps.
    """
    offsets, rows, costs = graph
    by_row, base, weights = served
    picks, picked, places = held
    _, paid, worth = state
    weakest, ranked = heap
    relief, rivals, near = scratch
    for row in range(len(base)):
        _serve(row, by_row, base, weights, picked, state)
    for place in range(len(picks)):
        ranked[place] = -worth[picks[place]]
    _heapify(weakest, ranked)
    swaps = 0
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
            picked[old], picked[node] = False, True
            places[node] = places[old]
            picks[places[old]] = node
            swaps += 1
            for changed in (old, node):
                for edge in range(offsets[changed], offsets[changed + 1]):
                    if costs[edge] <= paid[rows[edge], 1]:
                        _serve(np.int64(rows[edge]), by_row, base, weights, picked, state)
    return swaps
