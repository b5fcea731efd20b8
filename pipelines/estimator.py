"""Subset selection in the style of scikit-learn."""

from collections.abc import Collection, Sequence
from typing import Any, Self

from beam_greedi.constraints.base import Constraint, Intersection, Test, as_constraint
from beam_greedi.constraints.cardinality import Cardinality
from beam_greedi.errors import InputError, unknown
from beam_greedi.io.arrays import Slices
from beam_greedi.objectives.base import Objective
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.set_function import as_objective
from beam_greedi.solution import in_order_for, maximize, row_numbers
from beam_greedi.solvers import Solver

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import _safe_indexing  # public and documented, despite its name
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("SubsetSelector needs scikit-learn: pip install 'beam-greedi[sklearn]'") from error

_ENGINES = ("auto", "memory", "beam")
# The most rows that `auto` solves in one piece: where the work grows as their square, and where it does not.
_QUADRATIC_ROWS, _LINEAR_ROWS = 10_000, 200_000


class SubsetSelector(BaseEstimator):
    """Picks rows of an array, a sparse matrix or a DataFrame.

    `k` is a count, a share such as `"10%"`, or None where `constraint` alone limits the picks. The default
    `objective` is `ExemplarClustering()`. `engine` is `memory` for `maximize`, `beam` for the `GreeDi`
    pipeline, or `auto` to choose by size. `beam_args` are the pipeline's options, such as `--runner=...`.
    `memory`, such as `"2GB"`, caps what the pipeline holds, so that `X` can be a mapped file of any size.
    `exact=True` compares every row with every pick for the loss, where the picks' vectors fit 512 MB.

    `fit` sets `ranking_` (the positions of the picks, in order), `gains_`, `value_`, `loss_`, `exact_` and
    `stop_reason_`.

    >>> SubsetSelector(2).fit_transform([[0.0], [1.0], [2.0], [50.0]])
    [[1.0], [50.0]]
    """

    def __init__(
        self,
        k: int | str | None = 10,
        objective: Objective | None = None,
        *,
        constraint: Constraint | Test | None = None,
        solver: Solver | str = "auto",
        refine: bool = True,
        seed: int | None = 0,
        engine: str = "auto",
        beam_args: Sequence[str] = (),
        memory: str | int | None = None,
        exact: bool | None = None,
    ) -> None:
        self.k = k
        self.objective = objective
        self.constraint = constraint
        self.solver = solver
        self.refine = refine
        self.seed = seed
        self.engine = engine
        self.beam_args = beam_args
        self.memory = memory
        self.exact = exact

    def fit(self, X: Any, y: Any = None, *, keep: Collection[int] = (), target: Any = None) -> Self:
        """`keep` holds the positions of rows picked earlier, and `target` other rows to represent."""
        if self.engine not in _ENGINES:
            raise unknown("engine", self.engine, _ENGINES)
        objective = ExemplarClustering() if self.objective is None else as_objective(self.objective)
        rows, constraint = Slices(in_order_for(objective, X)), self._limits()
        keep = row_numbers(keep, len(rows)).tolist()
        target = None if target is None else Slices(target)
        largest = _QUADRATIC_ROWS if objective.decomposable else _LINEAR_ROWS
        how: dict[str, Any] = {
            "solver": self.solver,
            "refine": self.refine,
            "seed": self.seed,
            "exact": self.exact,
        }
        if self.engine == "memory" or (
            self.engine == "auto" and len(rows) <= largest and not self.beam_args and self.memory is None
        ):
            solution = maximize(
                rows.rows(),
                objective,
                constraint,
                keep=keep,
                target=None if target is None else target.rows(),
                **how,
            )
        else:
            from beam_greedi.pipelines.tables import maximize_on_beam

            solution = maximize_on_beam(
                rows, objective, constraint, keep, target, self.beam_args, memory=self.memory, **how
            )
        self.ranking_, self.gains_, self.value_ = solution.ranking, solution.gains, solution.value
        self.loss_, self.stop_reason_, self.n_samples_fit_ = solution.loss, solution.stop_reason, len(rows)
        self.exact_ = solution.exact
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """The picked rows of `X`, which lines up with what was fitted; with `y`, the pair of both's."""
        check_is_fitted(self)
        return self._picked(X) if y is None else (self._picked(X), self._picked(y))

    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        return self.fit(X, y, **arguments).transform(X, y)

    def _limits(self) -> Constraint:
        limits: list[Constraint] = [] if self.k is None else [Cardinality(self.k)]
        limits += () if self.constraint is None else as_constraint(self.constraint).parts
        if not limits:
            raise InputError("say how much to pick with k or a constraint")
        return limits[0] if len(limits) == 1 else Intersection(tuple(limits))

    def _picked(self, data: Any) -> Any:
        count = data.shape[0] if hasattr(data, "shape") else len(data)
        if count != self.n_samples_fit_:
            raise InputError(
                f"the picks are among the {self.n_samples_fit_} rows that were fitted, not {count}"
            )
        if hasattr(data, "tocsr"):
            return data.tocsr()[self.ranking_]
        return data.take(self.ranking_) if hasattr(data, "schema") else _safe_indexing(data, self.ranking_)
