"""What a search needs to know about the rows."""

from typing import Protocol

from beam_greedi.data.rows import Rows
from beam_greedi.data.vectors import Matrix
from beam_greedi.space.metrics import Metric


class Space(Protocol):
    """How rows become vectors, and the metric between those. A fitted `ExemplarClustering` is one."""

    def matrix(self, rows: Rows) -> Matrix:
        """The rows' vectors, normalized, as the metric takes them."""

    def coordinates(self, rows: Rows) -> Matrix:
        """Points whose Euclidean distance is small where the metric's cost is low."""

    def serving(self, exemplars: Matrix) -> Metric:
        """The costs from any row to these."""
