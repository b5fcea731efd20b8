"""Loops that Numba compiles. Importing it takes a while, so only large jobs reach this module.

A user waits for these loops in the first run after installing. Numba compiles every NumPy function that a loop calls,
which takes longer than the loop itself. So keep a loop plain, and let its caller make the arrays.
"""

from contextlib import suppress
from typing import Any, TypeAlias

import numba
import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]


def compiled(function: Any, **options: Any) -> Any:
    """Compiled at its first call, and kept on disk where some folder can be written."""
    options["no_cfunc_wrapper"] = True  # no function is passed as a value
    kernel: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    # Numba has no public way to give a function another cache. Where this way fails, it has none.
    with suppress(ImportError, AttributeError, TypeError):
        from beam_greedi.runtime.kernel_cache import KernelCache

        kernel._cache = KernelCache(kernel)
    return kernel


def in_place(function: Any, **options: Any) -> Any:
    """For one that makes no array. It then need not count the references to each slice, which is slow."""
    with suppress(AttributeError):  # the option is a private one
        kernel = compiled(function, _nrt=False, **options)
        if hasattr(kernel.targetdescr.options, "_nrt"):
            return kernel
    return compiled(function, **options)


def inner(function: Any, **options: Any) -> Any:
    """Like `in_place`, for a function that only other compiled functions call.

    It compiles faster without a wrapper for Python. Never call it from Python, since that can crash the process.
    """
    return in_place(function, no_cpython_wrapper=True, **options)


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
