"""Algorithms for one machine, one to a file."""

from beam_greedi.errors import InputError, unknown
from beam_greedi.solvers.auto import Auto
from beam_greedi.solvers.base import Guarantee, Instance, Solver
from beam_greedi.solvers.cost_benefit import CostBenefit
from beam_greedi.solvers.density_threshold import DensityThreshold
from beam_greedi.solvers.exhaustive import Exhaustive
from beam_greedi.solvers.fantom import Fantom
from beam_greedi.solvers.greedy import Greedy
from beam_greedi.solvers.partial_enumeration import PartialEnumeration
from beam_greedi.solvers.random_greedy import RandomGreedy
from beam_greedi.solvers.repeated_greedy import RepeatedGreedy
from beam_greedi.solvers.stochastic_greedy import StochasticGreedy

__all__ = [
    "SOLVERS",
    "Auto",
    "CostBenefit",
    "DensityThreshold",
    "Exhaustive",
    "Fantom",
    "Greedy",
    "Guarantee",
    "Instance",
    "PartialEnumeration",
    "RandomGreedy",
    "RepeatedGreedy",
    "Solver",
    "StochasticGreedy",
]

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        Auto(),
        Greedy(),
        StochasticGreedy(),
        RandomGreedy(),
        CostBenefit(),
        PartialEnumeration(),
        DensityThreshold(),
        RepeatedGreedy(),
        Fantom(),
        Exhaustive(),
    )
}


def as_solver(solver: Solver | str) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str):
        raise InputError(f"expected a Solver or a solver's name, not {solver!r}")
    if solver not in {*SOLVERS, "greedy"}:
        raise unknown("solver", solver, SOLVERS)
    return SOLVERS.get(solver, Greedy())
