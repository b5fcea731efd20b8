"""Loops that Numba compiles. Importing it takes a while, so only large jobs reach this module."""

from typing import Any, TypeAlias

import numba
import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Array: TypeAlias = npt.NDArray[Any]

MASK_WIDTH = 32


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


def repeated(builder: Any, value: Any, count: int) -> Any:
    """For the writers of intrinsics: a vector that holds this value so many times."""
    word = ir.IntType(32)
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, word(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(word, count)(None))


@inlined
def at_most(numbers: Array, start: int, stop: int, bar: Any) -> Any:
    """A bit for each of the next `MASK_WIDTH` numbers before `stop`: whether it is no more than the `bar`."""
    inside = min(stop - start, MASK_WIDTH)
    if start + MASK_WIDTH <= len(numbers):
        return np.uint32(_compared(numbers, start, bar) & ((1 << inside) - 1))
    mask = np.uint32(0)
    for place in range(inside):
        mask = np.uint32(mask | np.uint32(numbers[start + place] <= bar) << place)
    return mask


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Asks the processor to fetch this place of a flattened array into its cache. Any place is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, word = context.make_array(array)(context, builder, values[0]).data, ir.IntType(32)
        address = builder.gep(data, values[1:])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(2), word(1)])

    return numba.void(array, place), generate


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    return mask(mask), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def _compared(_: Any, numbers: Any, first: Any, bar: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, word = context.make_array(numbers)(context, builder, values[0]).data, ir.IntType(32)
        kind = ir.VectorType(values[2].type, MASK_WIDTH)
        loaded = builder.load(builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer()), align=4)
        bars = repeated(builder, values[2], MASK_WIDTH)
        compare = builder.icmp_signed if bar == numba.int32 else builder.fcmp_ordered
        return builder.bitcast(compare("<=", loaded, bars), word)

    return (
        (numba.uint32(numbers, first, bar), generate)
        if numbers.layout == "C" and numbers.dtype == bar
        else None
    )
