"""Each row's nearest exemplars in the cells that it visits: a quick look at all, and exact costs where it matters."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints, by_group
from beam_greedi.data.vectors import Matrix
from beam_greedi.runtime.compiling import read_only
from beam_greedi.runtime.sizes import sizes
from beam_greedi.space.cheapest import arranged, cheapest, no_lists
from beam_greedi.space.edges import NODE, costs_of, edges_of, narrowed
from beam_greedi.space.leads import leads_in, merge_leads, no_leads
from beam_greedi.space.metrics import CellCosts, Metric


class CellSearch:
    """Each of the `cells` has some of the metric's exemplars, in rising order. A visit to any other finds nothing."""

    def __init__(self, metric: Metric, cells: Mapping[int, Ints], rounding: bool = True) -> None:
        self.metric, self._quick = metric, metric.quick(rounding)
        self._members = np.concatenate([np.zeros(0, np.int64), *cells.values()])
        self._starts = np.cumsum([0, *map(len, cells.values())])
        self._numbers = np.full(max(cells, default=0) + 2, -1, np.int32)
        self._numbers[list(cells)] = np.arange(len(cells))
        self._quickly = self._quick.by_cell(self._members, self._starts)
        self._carefully = (
            self._quickly if self._quick is metric else metric.by_cell(self._members, self._starts)
        )

    def nearest(self, matrix: Matrix, visited: Ints, size: int, unit: float, leaders: int = 0) -> list[Ints]:
        """The lists of `cheapest`. Edges name an exemplar by its place, and count costs in `unit`."""

        def listed(by: CellCosts, prepared: Matrix, visited: Ints) -> list[Ints]:
            lists = no_lists(len(visited), size)
            for rows, costs, layout in self._tiles(by, prepared, visited):
                cheapest(lists, rows, narrowed(costs, unit), *layout, leaders)
                del costs  # so that the next ones get their place in the cache
            return list(lists[: 3 if leaders else 1])

        quick, prepared = self._quick, self._quick.prepare(matrix)
        edges = listed(self._quickly, prepared, visited)
        unsure = costs_of(edges[0]) < narrowed(quick.resolution(prepared), unit)[:, None]
        if len(again := np.flatnonzero(unsure[:, -1])):  # nearer ones may have been passed over
            careful = listed(self._carefully, self.metric.prepare(matrix[again]), visited[again])
            for old, new in zip(edges, careful, strict=True):
                old[again] = new
            unsure[again] = False
        if len((places := np.nonzero(unsure))[0]):
            old = edges[0][places]
            exact = quick.corrected(prepared, places[0], old & NODE, costs_of(old))
            edges[0][places] = edges_of(narrowed(exact, unit), old & NODE)
            edges[0][unsure[:, 0]] = np.sort(edges[0][unsure[:, 0]], axis=1)
        return edges

    def leads(self, matrix: Matrix, visited: Ints) -> tuple[Ints, Floats]:
        """For each row, the exemplars that are nearer than all before them, and their exact costs."""
        quick, prepared, everyone = self._quick, self._quick.prepare(matrix), np.arange(len(visited))
        exemplars, paid = no_leads(len(visited))

        def find(by: CellCosts, some: Matrix, numbers: Ints) -> None:
            for rows, costs, layout in self._tiles(by, some, visited[numbers]):
                exemplars[numbers[rows]], paid[numbers[rows]] = leads_in(costs, *layout)
                del costs
            down, across = np.nonzero(paid[numbers] < np.inf)
            pairs = numbers[down], across
            paid[pairs] = quick.corrected(prepared, pairs[0], exemplars[pairs], paid[pairs])

        find(self._quickly, prepared, everyone)
        least = np.where(paid[:, 0] > 0, paid[:, :2].min(axis=1), paid[:, 1])  # nothing beats a cost of 0
        if len(again := np.flatnonzero(least < quick.resolution(prepared))):
            find(self._carefully, self.metric.prepare(matrix[again]), again)
        merge_leads(*(exact := no_leads(len(visited))), everyone, exemplars, paid)
        return exact

    def _tiles(
        self, by: CellCosts, prepared: Matrix, visited: Ints
    ) -> Iterator[tuple[Ints, Floats, tuple[Ints, Ints, Any]]]:
        """Some rows at a time, their costs, and where those lie. Rows go together if their first cell is the same."""
        visited = self._numbers[np.minimum(visited, len(self._numbers) - 1)]
        first = np.take_along_axis(visited, (visited >= 0).argmax(axis=1)[:, None], axis=1)[:, 0]
        order, cells = np.argsort(first, kind="stable"), (read_only(self._members), read_only(self._starts))
        ends = np.cumsum(np.append(np.diff(self._starts), 0)[visited].sum(axis=1)[order])
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(ends // sizes().search_costs))):
            visitors, firsts, places = arranged(some := visited[rows], cells[1])
            yield rows, by(prepared, rows[visitors], firsts), (places, some, cells)


def visits(cells: Ints) -> Iterator[tuple[int, Ints]]:
    """Each cell with the rows whose line of `cells` names it."""
    places = np.flatnonzero(cells >= 0)
    return ((cell, places[part] // cells.shape[1]) for cell, part in by_group(cells.ravel()[places]))
