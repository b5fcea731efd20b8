"""Maximum cut.

    f(S) = the total weight of the edges from S to the other nodes

Each row is a node that carries its own outgoing edges, so any set of rows can be scored exactly without
the rest of the graph. In an undirected graph both ends carry the edge.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_greedi.errors import Fault, InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle
from beam_greedi.rows import Floats, Ints, Rows, column, is_list, missing, require
from beam_greedi.vectors import number_faults


@dataclass(frozen=True)
class Cut(Objective):
    """Picks nodes with the most edges to the rest. Without a column of `weights`, each edge weighs 1."""

    node: str = "node"
    neighbors: str = "neighbors"
    weights: str | None = None

    name = "cut"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.node, self.neighbors, *([self.weights] if self.weights else []))

    def resolve(self, rows: Rows, taken: Collection[str] = ()) -> Self:
        require(rows.schema, self.columns)
        for name in self.columns[1:]:
            if not is_list(rows.schema.field(name).type):
                raise InputError(f"column {name!r} holds {rows.schema.field(name).type}, not lists")
        return self

    def faults(self, rows: Rows) -> list[Fault]:
        faults = [fault for name in self.columns for fault in missing(rows, name)]
        if self.weights:
            ends, weights = (column(rows, name).value_lengths().fill_null(0) for name in self.columns[1:])
            uneven = np.flatnonzero(ends.to_numpy() != weights.to_numpy())
            faults += [Fault(int(row), self.weights, "there must be one weight a neighbor") for row in uneven]
            if weights.to_numpy().any():
                faults += number_faults(rows, self.weights, signed=False)
        return faults

    def bind(self, candidates: Rows, evaluation: Rows | None = None) -> "CutOracle":
        import pyarrow.compute as pc
        from scipy import sparse

        size, lists = len(candidates), column(candidates, self.neighbors)
        tails = np.repeat(np.arange(size), lists.value_lengths().to_numpy())
        nodes, ends = column(candidates, self.node), lists.flatten()
        if ends.type != nodes.type:
            nodes, ends = nodes.cast(pa.string()), ends.cast(pa.string())
        heads = pc.index_in(ends, nodes).fill_null(-1).to_numpy()
        weights = np.ones(len(tails))
        if self.weights:
            weights = column(candidates, self.weights).flatten().cast(pa.float64()).to_numpy()
        weights = np.where(heads == tails, 0, weights)  # a loop never crosses the cut
        inner = heads >= 0
        among = sparse.csr_array((weights[inner], (tails[inner], heads[inner])), shape=(size, size))
        return CutOracle(np.bincount(tails, weights, size).astype(np.float64), (among + among.T).tocsr())


class CutOracle(Oracle):
    """A node gains its outgoing weight, less its links with the picks in both directions."""

    eager = True

    def __init__(self, outgoing: Floats, links: Any) -> None:
        self._outgoing, self._links = outgoing, links
        super().__init__(len(outgoing))

    def _clear(self) -> None:
        self._totals = self._outgoing.copy()

    def _gains(self, indices: Ints) -> Floats:
        return self._totals[indices]

    def _add(self, index: int) -> float:
        return self._shift(index, -1)

    def _remove(self, index: int, place: int) -> float:
        return self._shift(index, 1)

    def _shift(self, index: int, sign: int) -> float:
        stored = slice(*self._links.indptr[index : index + 2])
        self._totals[self._links.indices[stored]] += sign * self._links.data[stored]
        return float(self._totals[index])
