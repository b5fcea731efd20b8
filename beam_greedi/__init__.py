"""Submodular maximization on one machine. `beam_greedi.transforms` distributes it."""

import os

import lazy_loader

from beam_greedi._version import __version__ as __version__

# Python started in a checkout finds this folder first, and its two siblings must then be found beside it.
_root = os.path.dirname(__path__[0])
if os.path.exists(os.path.join(_root, "setup.py")):
    __path__.append(_root)

# The public names are listed in __init__.pyi. Each is imported on first use, so that `greedi --help` answers at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
