"""A metric under which only rows with the same label are near each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.data.vectors import Matrix
from beam_greedi.space.metrics import Metric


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
        self.inner = inner
        self._apart = apart
        self.symmetric = inner.symmetric

    @property
    def dtype(self) -> Any:
        return self.inner.dtype

    def prepare(self, rows: Labelled) -> Labelled:
        return Labelled(self.inner.prepare(rows.rows), rows.labels)

    def costs(self, prepared: Labelled, exemplars: slice | Ints, out: Floats | None = None) -> Floats:
        costs = self.inner.costs(prepared.rows, exemplars, out)
        return self.separate(costs, prepared.labels[:, None], exemplars)

    def exact(self, rows: Labelled, exemplars: Ints, rough: Floats) -> Floats:
        return self.separate(self.inner.exact(rows.rows, exemplars, rough), rows.labels, exemplars)

    def separate(self, costs: Floats, labels: Ints, exemplars: slice | Ints) -> Floats:
        """Sets the costs to `apart`, in place, where these labels are not the exemplars' own."""
        np.copyto(costs, self._apart, where=labels != self.exemplars.labels[exemplars])
        return costs
