"""Exemplar clustering in which a pick serves only the rows of its own class."""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from beam_greedi.constraints.classes import Classes
from beam_greedi.errors import InputError
from beam_greedi.objectives.base import Objective, Review, WeightedSum
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.metrics import CellCosts, Metric, cell_blocks
from beam_greedi.rows import Floats, Ints, Rows, by_group, take
from beam_greedi.threads import pmap
from beam_greedi.vectors import Matrix

_PICKS = 128  # of small classes that are reviewed together


@dataclass(frozen=True)
class Labelled:
    """A matrix, or rows as a metric has prepared them, with each row's class."""

    rows: Matrix
    labels: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rows.shape)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, chosen: slice | Ints) -> "Labelled":
        return Labelled(self.rows[chosen], self.labels[chosen])


class WithinLabels(Metric):
    """The `inner` metric between rows of one label. Any other pair costs `apart`."""

    def __init__(self, inner: Metric, labels: Ints, apart: float) -> None:
        super().__init__(Labelled(inner.exemplars, labels))
        self._inner, self._labels, self._apart = inner, labels, apart
        self.symmetric = inner.symmetric

    @property
    def dtype(self) -> Any:
        return self._inner.dtype

    def prepare(self, rows: Labelled) -> Labelled:
        return Labelled(self._inner.prepare(rows.rows), rows.labels)

    def costs(self, prepared: Labelled, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        return self._parted(self._inner.costs(prepared.rows, exemplars, out), prepared.labels, exemplars)

    def by_cell(self, members: Ints, starts: Ints) -> CellCosts:
        return partial(self._parted_cells, self._inner.by_cell(members, starts), members, starts)

    def _parted_cells(
        self, inner: CellCosts, members: Ints, starts: Ints, prepared: Labelled, visitors: Ints, firsts: Ints
    ) -> Floats:
        flat = inner(prepared.rows, visitors, firsts)
        for block, rows, own in cell_blocks(flat, members, starts, visitors, firsts):
            self._parted(block, prepared.labels[rows], own)
        return flat

    def quick(self, rounding: bool = True) -> Metric:
        return WithinLabels(self._inner.quick(rounding), self._labels, self._apart)

    def corrected(self, prepared: Labelled, rows: Ints, exemplars: Ints, rough: Floats) -> Floats:
        exact = self._inner.corrected(prepared.rows, rows, exemplars, rough)
        return np.where(prepared.labels[rows] == self._labels[exemplars], exact, self._apart)

    def resolution(self, prepared: Labelled) -> Floats:
        return self._inner.resolution(prepared.rows)

    def _parted(self, costs: Floats, labels: Ints, exemplars: slice | Ints) -> Floats:
        np.copyto(costs, self._apart, where=labels[:, None] != self._labels[exemplars])
        return costs

    def exact(self, rows: Labelled, exemplars: Ints, rough: Floats) -> Floats:
        exact = self._inner.exact(rows.rows, exemplars, rough)
        return np.where(rows.labels == self._labels[exemplars], exact, self._apart)


@dataclass(frozen=True, kw_only=True)
class PerClassClustering(ExemplarClustering):
    """A row without a pick in its class costs what the far phantom does."""

    whole: ExemplarClustering = field(repr=False)
    classes: Classes = field(repr=False)

    @property
    def across_classes(self) -> ExemplarClustering:
        return self.whole

    @property
    def unbounded(self) -> bool:
        return False

    def parameters(self) -> dict[str, Any]:
        return {**super().parameters(), "per": self.classes.column}

    def matrix(self, rows: Rows) -> Labelled:
        return Labelled(self.whole.matrix(rows), self.classes.of(rows))

    def coordinates(self, rows: Rows) -> Matrix:
        return self.whole.coordinates(rows)

    def serving(self, exemplars: Labelled) -> Metric:
        return WithinLabels(self.whole.serving(exemplars.rows), exemplars.labels, self._far)

    def _served(self, rows: Rows) -> Labelled:
        return Labelled(self.whole._served(rows), self.classes.of(rows))

    def review(self, picks: Rows, rows: Rows) -> Review:
        """A class at a time, or several small ones, so that few pairs of different classes are compared."""
        theirs = self.classes.of(picks)
        batches = np.cumsum(np.bincount(theirs.clip(0), minlength=len(self.classes.texts))) // _PICKS
        serving, served = dict(by_group(batches[theirs])), by_group(batches[self.classes.of(rows)])
        gains, nearest, costs = (
            np.zeros(len(picks)),
            np.full(len(rows), -1, np.int32),
            np.full(len(rows), self._far),
        )

        def review_batch(batch: tuple[int, Ints]) -> None:
            if (own := serving.get(batch[0])) is not None:
                found = ExemplarClustering.review(self, take(picks, own), take(rows, batch[1]))
                assert found.nearest is not None
                gains[own], costs[batch[1]] = found.gains * len(batch[1]) / len(rows), found.costs
                nearest[batch[1]] = np.where(found.nearest < 0, -1, own[found.nearest])

        pmap(review_batch, served)
        return Review(len(rows), gains, self._mean(rows, costs), nearest, costs)


def within_classes(objective: Objective, classes: Classes) -> Objective:
    """A fitted objective whose exemplar terms keep the classes apart."""
    if isinstance(objective, WeightedSum):
        return replace(objective, terms=tuple(within_classes(term, classes) for term in objective.terms))
    if not (isinstance(objective, ExemplarClustering) and objective.submodular):
        return objective
    if objective.phantom != "far" or objective.serves_columns:
        raise InputError("exemplars per class need the far phantom, and precomputed costs must be square")
    settled = {each.name: getattr(objective, each.name) for each in fields(objective)}
    # A power of two, which float32 holds exactly, above every cost within a class.
    settled |= {"_far": 2.0 ** np.ceil(np.log2(objective._far) + 0.01), "_finite": False}
    return PerClassClustering(**settled, whole=objective, classes=classes)
