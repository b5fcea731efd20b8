"""Submodular maximization on one machine. `beam_greedi.transforms` distributes it."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from beam_greedi._version import __version__ as __version__

# Python started in a checkout finds this folder first, and its two siblings must then be found beside it.
_root = os.path.dirname(__path__[0])
if os.path.exists(os.path.join(_root, "setup.py")):
    __path__.append(_root)

_MODULES = {
    "AtLeast": "constraints.at_least",
    "Cardinality": "constraints.cardinality",
    "Constraint": "constraints.base",
    "Coverage": "objectives.coverage",
    "Cut": "objectives.cut",
    "DPP": "objectives.dpp",
    "ExemplarClustering": "objectives.exemplar",
    "FeatureBased": "objectives.feature_based",
    "GraphCut": "objectives.graph_cut",
    "Hereditary": "constraints.black_box",
    "InformationGain": "objectives.information_gain",
    "InputError": "errors",
    "KCenter": "objectives.k_center",
    "Knapsack": "constraints.knapsack",
    "Limits": "constraints.base",
    "Matroid": "constraints.black_box",
    "MinDistance": "constraints.distance",
    "Objective": "objectives.base",
    "Oracle": "objectives.oracle",
    "PSystem": "constraints.black_box",
    "Per": "constraints.per",
    "Quota": "constraints.quota",
    "Radius": "constraints.distance",
    "Score": "objectives.score",
    "SetFunction": "objectives.set_function",
    "Solution": "solution",
    "Solver": "solvers",
    "Until": "constraints.until",
    "maximize": "solution",
}

if TYPE_CHECKING:
    from beam_greedi.constraints.at_least import AtLeast as AtLeast
    from beam_greedi.constraints.base import Constraint as Constraint
    from beam_greedi.constraints.base import Limits as Limits
    from beam_greedi.constraints.black_box import Hereditary as Hereditary
    from beam_greedi.constraints.black_box import Matroid as Matroid
    from beam_greedi.constraints.black_box import PSystem as PSystem
    from beam_greedi.constraints.cardinality import Cardinality as Cardinality
    from beam_greedi.constraints.distance import MinDistance as MinDistance
    from beam_greedi.constraints.distance import Radius as Radius
    from beam_greedi.constraints.knapsack import Knapsack as Knapsack
    from beam_greedi.constraints.per import Per as Per
    from beam_greedi.constraints.quota import Quota as Quota
    from beam_greedi.constraints.until import Until as Until
    from beam_greedi.errors import InputError as InputError
    from beam_greedi.objectives.base import Objective as Objective
    from beam_greedi.objectives.coverage import Coverage as Coverage
    from beam_greedi.objectives.cut import Cut as Cut
    from beam_greedi.objectives.dpp import DPP as DPP
    from beam_greedi.objectives.exemplar import ExemplarClustering as ExemplarClustering
    from beam_greedi.objectives.feature_based import FeatureBased as FeatureBased
    from beam_greedi.objectives.graph_cut import GraphCut as GraphCut
    from beam_greedi.objectives.information_gain import InformationGain as InformationGain
    from beam_greedi.objectives.k_center import KCenter as KCenter
    from beam_greedi.objectives.oracle import Oracle as Oracle
    from beam_greedi.objectives.score import Score as Score
    from beam_greedi.objectives.set_function import SetFunction as SetFunction
    from beam_greedi.solution import Solution as Solution
    from beam_greedi.solution import maximize as maximize
    from beam_greedi.solvers import Solver as Solver
else:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> Any:
        """Puts off importing NumPy and Arrow, so that `greedi --help` answers at once."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
