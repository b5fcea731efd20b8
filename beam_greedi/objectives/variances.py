"""Many rows' variances under a Gaussian process, in one compiled loop that stays in the cache.

With few features, NumPy spends more time on its passes over the kernel than on the products.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beam_greedi.runtime.compiling import Array, compiled
from beam_greedi.runtime.intrinsics import prefetch, repeated

_DOWN, _ACROSS = 6, 16  # the sums that stay in registers
_LOWEST = np.float32(-30)  # of a power of two: smaller numbers count for nothing, and denormal ones are slow
_POWERS = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))


def variances(sources: Array, targets: Array, chosen: Array, factor: Array, triangular: bool) -> Array:
    """1 − ‖factor · k‖² for each chosen target, where its kernel k is exp(sources · target)."""
    count, size = len(sources), len(sources) + -len(sources) % _DOWN
    exponents, square = np.zeros((size, sources.shape[1]), np.float32), np.zeros((size, size), np.float32)
    exponents[:count], square[:count, :count] = sources * np.float32(np.log2(np.e)), factor
    return np.asarray(_variances(exponents, targets, chosen, square, triangular))


@functools.partial(compiled, fastmath={"contract", "nnan", "nsz"})
def _variances(sources: Array, targets: Array, chosen: Array, factor: Array, triangular: bool) -> Array:
    (count, width), left = sources.shape, np.ones(len(chosen))
    panel, kernel = np.zeros((width, _ACROSS), np.float32), np.empty((count, _ACROSS), np.float32)
    explained, sums = np.empty((_DOWN, _ACROSS), np.float32), np.empty(_DOWN * _ACROSS, np.float32)
    flat, band = kernel.reshape(-1), explained.reshape(-1)
    for first in range(0, len(chosen), _ACROSS):
        size = min(_ACROSS, len(chosen) - first)
        for column in range(size):
            for place in range(width):
                panel[place, column] = targets[chosen[first + column], place]
        for place in chosen[first + _ACROSS : first + 2 * _ACROSS]:
            prefetch(targets, place * width)
        for row in range(0, count, _DOWN):
            _multiply(sources, row, width, panel, kernel, row)
        for at in range(len(flat)):  # 2ˣ as a power of two in the bits, times a polynomial of the rest
            exponent = min(max(flat[at], _LOWEST), np.float32(0))
            whole, power = np.rint(exponent), np.float32(0)
            for term in _POWERS:
                power = power * (exponent - whole) + term
            flat[at] = power * np.int32((np.int32(whole) + 127) << 23).view(np.float32)
        sums[:] = 0
        for row in range(0, count, _DOWN):
            _multiply(factor, row, row + _DOWN if triangular else count, kernel, explained, 0)
            for at in range(_DOWN * _ACROSS):
                sums[at] += band[at] * band[at]
        for at in range(_DOWN):
            for column in range(size):
                left[first + column] -= sums[at * _ACROSS + column]
    return left


@intrinsic
def _multiply(_: Any, matrix: Any, row: Any, depth: Any, panel: Any, out: Any, at: Any) -> Any:
    """out[at : at + _DOWN] = matrix[row : row + _DOWN, :depth] @ panel[:depth], with the sums in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        left, right, result = (
            context.make_array(signature.args[at])(context, builder, values[at]) for at in (0, 3, 4)
        )
        index, kind = ir.IntType(64), ir.VectorType(ir.FloatType(), _ACROSS)
        rows, width = (
            [builder.add(values[1], index(step)) for step in range(_DOWN)],
            builder.extract_value(left.shape, 1),
        )

        def line(array: Any, number: Any) -> Any:
            return builder.gep(builder.bitcast(array.data, kind.as_pointer()), [number])

        sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in rows]
        with cgutils.for_range(builder, values[2]) as loop:
            columns = builder.load(line(right, loop.index), align=4)
            for each, total in zip(rows, sums, strict=True):
                number = builder.gep(left.data, [builder.add(builder.mul(each, width), loop.index)])
                product = builder.fmul(
                    repeated(builder, builder.load(number), _ACROSS), columns, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for step, total in enumerate(sums):
            builder.store(builder.load(total), line(result, builder.add(values[5], index(step))), align=4)

    return types.void(matrix, row, depth, panel, out, at), generate
