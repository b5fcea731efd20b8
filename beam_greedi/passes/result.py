"""The result of a selection among a caller's own rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beam_greedi.constraints.base import Constraint
from beam_greedi.constraints.distance import close_limit
from beam_greedi.data.rows import Floats, Ints, Rows
from beam_greedi.graph.saved.use import IndexUse
from beam_greedi.io import notebook
from beam_greedi.io.arrays import Slices
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.kernel import kernel_term
from beam_greedi.passes.picked import SHOWN_ROWS, Picked
from beam_greedi.solvers import Guarantee


@dataclass(frozen=True)
class Solution:
    ranking: Ints  # the numbers of the picked rows, in the order of their picking
    gains: Floats
    value: float
    loss: float | None  # for exemplar clustering: the mean cost of a row
    stop_reason: str
    solver: str
    guarantee: Guarantee | None
    exact: bool = True  # whether every row was compared with every pick
    warnings: tuple[str, ...] = ()
    objective: Objective | None = field(default=None, repr=False, compare=False)  # as fitted to the data
    dropped: Rows | None = field(default=None, repr=False, compare=False)  # rows that were barred, and why
    index: tuple[IndexUse, ...] = field(default=(), compare=False)  # whether each graph was built or used
    picked: Picked | None = field(default=None, repr=False, compare=False)
    # Whether its first picks are a selection too.
    ranked: bool = field(default=True, repr=False, compare=False)

    @property
    def rows(self) -> Any:
        """The picked rows, in the order of their picking and in the type of the data."""
        return self.picked and self.picked.rows

    @property
    def weights(self) -> Ints | Floats | None:
        """How many rows are nearest to each exemplar, or the sum of their weights. None for other objectives.

        They are computed on first use, by comparing every row with every pick.
        """
        return self.picked.weights if self.picked else None

    def _repr_html_(self) -> str:
        """The report that Jupyter shows."""
        among = f" of {self.picked.row_count:,}" if self.picked else ""
        parts = [
            notebook.paragraph(f"Picked {len(self.ranking):,}{among} rows", "h4"),
            notebook.paragraph(" ".join(self._findings())),
            *(notebook.paragraph(f"Warning: {warning}") for warning in self.warnings),
        ]
        if len(self.ranking):
            parts += [self._curve(), self._first_picks()]
        return f"<div>{''.join(parts)}</div>"

    def _findings(self) -> Iterator[str]:
        if self.loss is not None:
            yield f"The loss is {'' if self.exact else 'about '}{self.loss:.6g}."
        if not self._minimizes_loss:
            yield f"The value is {self.value:.6g}."
        yield f"It stopped there: {self.stop_reason}."
        if self.dropped:
            yield f"The table `dropped` lists {len(self.dropped):,} of the rows, with the reason for each."

    @property
    def _minimizes_loss(self) -> bool:
        """Whether the gains are what each pick takes off the loss."""
        term = self.objective
        return self.loss is not None and isinstance(term, ExemplarClustering) and term.phantom == "far"

    def _curve(self) -> str:
        if not self.ranked:
            return ""
        if self.loss is None or not self._minimizes_loss:
            return notebook.curve("value", np.cumsum(self.gains))
        # Add up from the last pick, since the first gain includes the phantom's large constant.
        return notebook.curve("loss", self.loss + np.append(np.cumsum(self.gains[:0:-1])[::-1], 0))

    def _first_picks(self) -> str:
        figures: dict[str, Any] = {"rank": np.arange(1, len(self.ranking) + 1), "row": self.ranking}
        if self.ranked:
            figures["gain"] = self.gains
        if self.picked and self.picked.is_quick_to_weigh and self.weights is not None:
            figures["weight"] = self.weights
        first = {name: values[:SHOWN_ROWS].tolist() for name, values in figures.items()}
        more = len(self.ranking) - SHOWN_ROWS
        rest = notebook.paragraph(f"`rows` has these and {more:,} more.") if more > 0 else ""
        return notebook.table(first, self.picked.first_rows if self.picked else None) + rest


def label_suspects(solution: Solution) -> Rows | None:
    """Those of the dropped rows that the label check left out."""
    if solution.dropped is None:
        return None
    import pyarrow.compute as pc

    return solution.dropped.filter(pc.equal(solution.dropped["reason"], "label"))


def with_rows(
    solution: Solution,
    constraint: Constraint,
    data: Any,
    table: Slices,
    kept: Ints | Rows,
    target: Slices | None,
) -> Solution:
    """The solution, told of the rows that it was picked from. `table` has those of `data`."""
    assert solution.objective is not None
    suspects = label_suspects(solution)
    left_out = suspects["id"].to_numpy() if suspects else None
    picked = Picked(data, table, solution.ranking, solution.objective, kept, target, left_out)
    ranked = close_limit(constraint) is None and kernel_term(solution.objective) is None
    return replace(solution, picked=picked, ranked=ranked)
