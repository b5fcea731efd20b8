"""Submodular maximization on one machine. `beam_greedi.transforms` distributes it."""

import os

# Python started in a checkout finds this folder first, and its two siblings must then be found beside it.
_root = os.path.dirname(__path__[0])
if os.path.exists(os.path.join(_root, "setup.py")):
    __path__.append(_root)
