"""Hereditary constraints: every subset of a feasible set is feasible."""

from collections.abc import Callable

import numpy as np

from beam_greedi.constraints.base import Constraint, as_constraint
from beam_greedi.constraints.black_box import Hereditary
from beam_greedi.constraints.cardinality import Cardinality

as_constraint.register(int | np.integer, Cardinality)
as_constraint.register(Callable, Hereditary)  # type: ignore[call-overload]
as_constraint.register(Constraint, lambda constraint: constraint)  # even one that can be called
