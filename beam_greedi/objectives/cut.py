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

from beam_greedi.data.ragged import offsets_of, runs
from beam_greedi.data.rows import Floats, Ints, Rows, column, is_list, missing, require
from beam_greedi.data.vectors import number_faults
from beam_greedi.errors import Fault, InputError
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.oracle import Oracle


@dataclass(frozen=True)
class Cut(Objective):
    """Picks nodes with the most edges to the rest. Without a column of `weights`, each edge weighs 1."""

    node: str = "node"
    neighbors: str = "neighbors"
    weights: str | None = None

    name = "cut"
    working_copies = 4.0  # 6 where every edge stays among the candidates, and 1.5 in one of many shards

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
        outgoing, among = self._edges(candidates)
        return CutOracle(outgoing, (among + among.T).tocsr())

    def _edges(self, candidates: Rows) -> tuple[Floats, Any]:
        """Each candidate's outgoing weight, and the matrix of the edges among them, which in a shard are few."""
        import pyarrow.compute as pc
        from scipy import sparse

        size, lists = len(candidates), column(candidates, self.neighbors)
        nodes, ends, offsets = column(candidates, self.node), lists.flatten(), offsets_of(lists)
        if ends.type != nodes.type:
            nodes, ends = nodes.cast(pa.string()), ends.cast(pa.string())
        found = pc.index_in(ends, nodes)
        given = column(candidates, self.weights).flatten() if self.weights else None
        outgoing, indptr = np.zeros(size), np.zeros(size + 1, offsets.dtype)
        indices, data = (
            np.empty(len(found) - found.null_count, np.int32),
            np.empty(len(found) - found.null_count),
        )
        for run in runs(offsets):
            count, edges = run.stop - run.start, slice(offsets[run.start], offsets[run.stop])
            tails = np.repeat(np.arange(count), np.diff(offsets[run.start : run.stop + 1]))
            heads = found[edges].fill_null(-1).to_numpy()
            weights = np.ones(len(tails)) if given is None else given[edges].cast(pa.float64()).to_numpy()
            weights = np.where(heads == tails + run.start, 0, weights)  # a loop never crosses the cut
            outgoing[run], inner = np.bincount(tails, weights, count), heads >= 0
            indptr[1:][run] = indptr[run.start] + np.cumsum(np.bincount(tails[inner], minlength=count))
            stored = slice(indptr[run.start], indptr[run.stop])
            indices[stored], data[stored] = heads[inner], weights[inner]
        among = sparse.csr_array((data, indices, indptr), shape=(size, size))
        among.sum_duplicates()
        return outgoing, among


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
