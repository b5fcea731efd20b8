"""Each row's nearest exemplars in the cells that it visits: a quick look at all, and exact costs where it matters."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from beam_greedi.objectives.metrics import Metric
from beam_greedi.plans.nearby.edges import NODE, Nearest, costs_of, edges_of, narrowed
from beam_greedi.rows import Floats, Ints, by_group
from beam_greedi.threads import tiles
from beam_greedi.vectors import Matrix


class CellSearch:
    """Each cell has a run of the metric's exemplars. Edges name an exemplar by its place, and count costs in `unit`."""

    def __init__(self, metric: Metric, runs: Mapping[int, slice], unit: float, rounding: bool = True) -> None:
        self.metric, self._quick, self._runs, self._unit = metric, metric.quick(rounding), runs, unit

    def nearest(self, matrix: Matrix, visited: Ints, lists: Sequence[tuple[int, int | None]]) -> list[Ints]:
        """For each of the `lists`, sorted edges: so many, to the first so many exemplars of each cell, or to all."""
        quick, prepared = self._quick, self._quick.prepare(matrix)
        edges = self._listed(quick, prepared, visited, lists)
        unsure = costs_of(edges[0]) < narrowed(quick.resolution(prepared), self._unit)[:, None]
        if len(again := np.flatnonzero(unsure[:, -1])):  # nearer ones may have been passed over
            careful = self._listed(self.metric, self.metric.prepare(matrix[again]), visited[again], lists)
            for old, new in zip(edges, careful, strict=True):
                old[again] = new
            unsure[again] = False
        if len((places := np.nonzero(unsure))[0]):
            old = edges[0][places]
            exact = quick.corrected(prepared, places[0], old & NODE, costs_of(old))
            edges[0][places] = edges_of(narrowed(exact, self._unit), old & NODE)
            edges[0][unsure[:, 0]] = np.sort(edges[0][unsure[:, 0]], axis=1)
        return edges

    def _listed(
        self, metric: Metric, prepared: Matrix, visited: Ints, lists: Sequence[tuple[int, int | None]]
    ) -> list[Ints]:
        found = [Nearest(len(visited), size) for size, _ in lists]
        for cell, visitors in visits(visited):
            for some, costs in costs_in_tiles(metric, prepared, visitors, self._runs[cell]):
                costs = narrowed(costs, self._unit)
                for nearest, (_, width) in zip(found, lists, strict=True):
                    nearest.add(some, costs, self._runs[cell].start, width)
        return [each.edges() for each in found]


def costs_in_tiles(
    metric: Metric, prepared: Matrix, rows: Ints, exemplars: slice | Ints
) -> Iterator[tuple[Ints, Floats]]:
    """So few rows at a time that they and their costs stay in the cache."""
    count = exemplars.stop - exemplars.start if isinstance(exemplars, slice) else len(exemplars)
    for tile in tiles(len(rows), max(256, (1 << 18) // max(count, 1))) if count else ():
        yield rows[tile], metric.costs(prepared[rows[tile]], exemplars)


def visits(cells: Ints) -> Iterator[tuple[int, Ints]]:
    """Each cell with the rows whose line of `cells` names it."""
    places = np.flatnonzero(cells >= 0)
    return ((cell, places[part] // cells.shape[1]) for cell, part in by_group(cells.ravel()[places]))
