"""Vector instructions and prefetches for compiled loops, where Numba would not find them by itself."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from beam_greedi.runtime.compiling import Array, inlined

MASK_WIDTH = 32


def repeated(builder: Any, value: Any, count: int) -> Any:
    """For the writers of intrinsics: a vector that holds this value so many times."""
    word = ir.IntType(32)
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, word(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(word, count)(None))


def fetch(builder: Any, address: Any) -> None:
    """For the writers of intrinsics: `prefetch`."""
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(2), word(1)])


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


@inlined
def lower(least: Array, place: int, numbers: Array, start: int, stop: int) -> None:
    """Lowers the whole numbers in `least` from this `place` on to the next `MASK_WIDTH` numbers before `stop`."""
    inside = min(stop - start, MASK_WIDTH)
    if start + MASK_WIDTH <= len(numbers):
        _lower(least, place, numbers, start, np.int32(inside))
    else:
        for step in range(inside):
            least[place + step] = min(least[place + step], numbers[start + step])


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Asks the processor to fetch this place of a flattened array into its cache. Any place is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        fetch(builder, builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:]))

    return numba.void(array, place), generate


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [place])
    return builder.bitcast(start, ir.VectorType(context.get_value_type(kind.dtype), MASK_WIDTH).as_pointer())


@intrinsic
def _lower(_: Any, least: Any, place: Any, numbers: Any, start: Any, inside: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = _vector_at(context, builder, least, *values[:2])
        old = builder.load(target, align=4)
        new = builder.load(_vector_at(context, builder, numbers, *values[2:4]), align=4)
        lanes = builder.icmp_signed(
            "<", old.type(list(range(MASK_WIDTH))), repeated(builder, values[4], MASK_WIDTH)
        )
        lower = builder.and_(lanes, builder.icmp_signed("<", new, old))
        builder.store(builder.select(lower, new, old), target, align=4)

    return numba.void(least, place, numbers, start, inside), generate


@intrinsic
def count_lower(_: Any, counts: Any, numbers: Any, start: Any, stop: Any) -> Any:
    """For each of `MASK_WIDTH` int64 numbers from the `start` on, counts those before `stop` that are lower."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        own = builder.load(_vector_at(context, builder, numbers, *values[1:3]), align=8)
        totals = cgutils.alloca_once_value(builder, own.type(None))
        data = context.make_array(numbers)(context, builder, values[1]).data
        with cgutils.for_range(builder, values[3]) as loop:
            other = repeated(builder, builder.load(builder.gep(data, [loop.index])), MASK_WIDTH)
            above = builder.zext(builder.icmp_signed("<", other, own), own.type)
            builder.store(builder.add(builder.load(totals), above), totals)
        builder.store(
            builder.load(totals), _vector_at(context, builder, counts, values[0], values[2]), align=8
        )

    return numba.void(counts, numbers, start, stop), generate


@intrinsic
def _compared(_: Any, numbers: Any, first: Any, bar: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_vector_at(context, builder, numbers, *values[:2]), align=4)
        bars = repeated(builder, values[2], MASK_WIDTH)
        compare = builder.icmp_signed if bar == numba.int32 else builder.fcmp_ordered
        return builder.bitcast(compare("<=", loaded, bars), ir.IntType(MASK_WIDTH))

    return (
        (numba.uint32(numbers, first, bar), generate)
        if numbers.layout == "C" and numbers.dtype == bar
        else None
    )
