"""Loops that Numba compiles. Importing it takes a while, so only large jobs reach this module."""

from typing import Any, TypeAlias

import numba
import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]


def compiled(function: Any, **options: Any) -> Any:
    """Compiled at its first call, and kept on disk where some folder can be written."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


def in_place(function: Any) -> Any:
    """For one that makes no array. It then need not count the references to each slice, which is slow."""
    return compiled(function, _nrt=False)


def inlined(function: Any) -> Any:
    return compiled(function, inline="always")


def read_only(array: Array) -> Array:
    """Numba compiles apart for arrays that cannot be written, and those from another step may be either."""
    view = array.view()
    view.flags.writeable = False
    return view


def plain(array: Array) -> Array:
    """Contiguous and read-only, so that one compiled version serves all arrays of a number type."""
    return read_only(np.ascontiguousarray(array))
