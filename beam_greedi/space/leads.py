"""A row's leads: the picks that are nearer than all before them in rank, the nearest first.

Unused places have an infinite cost.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from beam_greedi.runtime.compiling import Array, in_place
from beam_greedi.runtime.intrinsics import MASK_WIDTH, at_most

_LEADS = 12  # of a row. With more, the earliest pick's saving goes to the next


def no_leads(count: int) -> tuple[Array, Array]:
    """Ranks and costs."""
    return np.zeros((count, _LEADS), np.int32), np.full((count, _LEADS), np.inf)


def leads_in(costs: Array, places: Array, visited: Array, cells: Any) -> tuple[Array, Array]:
    """From the costs of some visits, as in `visiting`. The members' numbers stand for their ranks."""
    _keep_all(*(leads := no_leads(len(visited))), costs, places, visited, cells)
    return leads


@in_place
def _keep_all(ranks: Array, paid: Array, costs: Array, places: Array, visited: Array, cells: Any) -> None:
    members, starts = cells
    for row in range(len(visited)):
        for probe in range(visited.shape[1]):
            cell = visited[row, probe]
            if cell < 0:
                continue
            first, least = places[row, probe], costs.dtype.type(np.inf)
            stop = first + starts[cell + 1] - starts[cell]
            for start in range(first, stop, MASK_WIDTH):
                mask = at_most(costs, start, stop, least)
                while mask:
                    at, mask = start + trailing_zeros(mask), np.uint32(mask & (mask - 1))
                    if costs[at] < least:
                        least, rank = costs[at], np.int32(members[starts[cell] + at - first])
                        _keep(ranks[row], paid[row], rank, max(np.float64(least), 0.0))


@in_place
def merge_leads(ranks: Array, costs: Array, rows: Array, new_ranks: Array, new_costs: Array) -> None:
    """The new ones are other leads of the `rows`."""
    for at in range(len(rows)):
        for place in range(new_costs.shape[1]):
            if new_costs[at, place] < np.inf:
                _keep(ranks[rows[at]], costs[rows[at]], new_ranks[at, place], new_costs[at, place])


@in_place
def _keep(held: Array, paid: Array, rank: Any, cost: float) -> None:
    size, place = len(held), 0
    while place < size and (paid[place] < cost or (paid[place] == cost and held[place] <= rank)):
        if held[place] <= rank:
            return
        place += 1
    moving_rank, moving_cost = rank, cost
    for source in range(place, size):
        next_rank, next_cost = held[source], paid[source]
        paid[source] = np.inf
        if moving_cost < np.inf:
            held[place], paid[place] = moving_rank, moving_cost
            place += 1
        if next_cost == np.inf:
            return
        moving_rank, moving_cost = next_rank, np.float64(next_cost if next_rank < rank else np.inf)
    if place < size:
        held[place], paid[place] = moving_rank, moving_cost
