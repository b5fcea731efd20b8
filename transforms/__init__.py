"""GreeDi and its parts, as Beam transforms."""

import importlib
from typing import TYPE_CHECKING, Any

_MODULES = {
    "Assign": "scoring",
    "AssignKeys": "keying",
    "Certify": "scoring",
    "EstimateChance": "scoring",
    "FetchPicks": "fetching",
    "GreeDi": "greedi",
    "KeepBest": "scoring",
    "MergeSolutions": "solving",
    "PlanJob": "keying",
    "ReadRows": "reading",
    "Refine": "scoring",
    "ShardRandomly": "sharding",
    "SolveNearby": "on_graph",
    "SolveShards": "solving",
    "TakeSample": "sharding",
    "ToSources": "batching",
}

if TYPE_CHECKING:
    from beam_greedi.transforms.batching import ToSources as ToSources
    from beam_greedi.transforms.fetching import FetchPicks as FetchPicks
    from beam_greedi.transforms.greedi import GreeDi as GreeDi
    from beam_greedi.transforms.keying import AssignKeys as AssignKeys
    from beam_greedi.transforms.keying import PlanJob as PlanJob
    from beam_greedi.transforms.on_graph import SolveNearby as SolveNearby
    from beam_greedi.transforms.reading import ReadRows as ReadRows
    from beam_greedi.transforms.scoring import Assign as Assign
    from beam_greedi.transforms.scoring import Certify as Certify
    from beam_greedi.transforms.scoring import EstimateChance as EstimateChance
    from beam_greedi.transforms.scoring import KeepBest as KeepBest
    from beam_greedi.transforms.scoring import Refine as Refine
    from beam_greedi.transforms.sharding import ShardRandomly as ShardRandomly
    from beam_greedi.transforms.sharding import TakeSample as TakeSample
    from beam_greedi.transforms.solving import MergeSolutions as MergeSolutions
    from beam_greedi.transforms.solving import SolveShards as SolveShards
else:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> Any:
        """Puts off importing Beam, so that options and inputs are checked before that second is spent."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
