"""A matrix product of bytes, of which a processor with AVX2 multiplies four times as many as floats.

Sums are kept in 16 bits and may wrap around, so a product is right as long as it fits those in the end.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beam_greedi.compiling import Array, compiled, in_place, inlined, repeated

LARGEST = 90  # of the numbers. One side is stored with this added, and two products must fit 16 bits
_DOWN, _ACROSS = 6, 16  # the sums that stay in registers
_CACHED = 1 << 18  # bytes of columns that stay in the cache while all rows pass by


@compiled
def packed(matrix: Any, members: Array, starts: Array) -> Array:
    """The rows `members[starts[c]:starts[c + 1]]` of each cell c, in the order in which a product reads them.

    A matrix is `(words, facts)`. A word holds four of a row's bytes, each with `LARGEST` added. A row's facts
    are what one step of a byte stands for, its squared length, and the sum of its numbers.
    """
    (words, facts), count = matrix, 0
    for cell in range(len(starts) - 1):
        count += _parts(starts[cell + 1] - starts[cell], _ACROSS)
    width = words.shape[1]
    panels, count = np.zeros((count, width + 3, _ACROSS), np.int32), 0
    for cell in range(len(starts) - 1):
        for first in range(starts[cell], starts[cell + 1], _ACROSS):
            panel, count = panels[count], count + 1
            for column in range(min(_ACROSS, starts[cell + 1] - first)):
                own, (step, norm, total) = words[members[first + column]], facts[members[first + column]]
                for place in range(width):
                    panel[place, column] = own[place]
                panel[width, column] = np.float32(-2 * step).view(np.int32)
                panel[width + 1, column] = np.float32(norm).view(np.int32)
                panel[width + 2, column] = -LARGEST * np.int32(total) & 0xFFFF
            signed = panel[:width].view(np.int8).reshape(-1)
            for place in range(len(signed)):
                signed[place] -= LARGEST
    return panels


@compiled
def squared_distances(matrix: Any, visitors: Array, firsts: Array, panels: Array, starts: Array) -> Array:
    """Cell after cell, a line for each of its rows `visitors[firsts[c]:firsts[c + 1]]`, to its `packed` members."""
    (words, facts), size = matrix, 0
    for cell in range(len(starts) - 1):
        size += (firsts[cell + 1] - firsts[cell]) * (starts[cell + 1] - starts[cell])
    squared, done, panel = np.empty(size, np.float32), 0, 0
    for cell in range(len(starts) - 1):
        down, count = visitors[firsts[cell] : firsts[cell + 1]], starts[cell + 1] - starts[cell]
        if len(down):
            out = squared[done : done + len(down) * count].reshape(len(down), count)
            _multiply_all(words, facts, down, panels[panel:], out)
            done += out.size
        panel += _parts(count, _ACROSS)
    return squared


@in_place
def _multiply_all(words: Array, facts: Array, down: Array, panels: Array, out: Array) -> None:
    step = _ACROSS * max(1, _CACHED // panels.strides[0])
    for start in range(0, out.shape[1], step):
        for row in range(0, len(down), _DOWN):
            for first in range(start, min(start + step, out.shape[1]), _ACROSS):
                _multiply(words, facts, down, row, panels[first // _ACROSS], out, first)


@inlined
def _parts(count: int, size: int) -> int:
    return (count + size - 1) // size


@intrinsic
def _multiply(_: Any, words: Any, facts: Any, down: Any, row: Any, panel: Any, out: Any, first: Any) -> Any:
    """Fills a block of `out` from this `row` and this `first` column on, as far as `out` reaches.

    Numba does not find the vector instructions for this by itself, so it is written for LLVM.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = (
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        _Block(builder, "+avx2" in context.codegen().magic_tuple()[2]).write(*arguments)

    return types.void(words, facts, down, row, panel, out, first), generate


_WORD, _INDEX = ir.IntType(32), ir.IntType(64)
_WORDS, _FLOATS = ir.VectorType(_WORD, 8), ir.VectorType(ir.FloatType(), 8)
_SHORTS, _BYTES = ir.VectorType(ir.IntType(16), 16), ir.VectorType(ir.IntType(8), 32)
_HALVES = range(0, _ACROSS, 8)


class _Block:
    """Writes the instructions of `_multiply`."""

    def __init__(self, builder: Any, avx2: bool) -> None:
        self._builder, self._avx2 = builder, avx2

    def write(self, words: Any, facts: Any, down: Any, row: Any, panel: Any, out: Any, first: Any) -> None:
        builder = self._builder
        width, (height, count) = (
            builder.extract_value(words.shape, 1),
            cgutils.unpack_tuple(builder, out.shape),
        )
        last = builder.sub(height, _INDEX(1))
        rows = [builder.add(row, _INDEX(step)) for step in range(_DOWN)]
        rows = [builder.select(builder.icmp_signed("<", each, last), each, last) for each in rows]
        places = [builder.load(builder.gep(down.data, [each])) for each in rows]

        def line(number: Any, kind: Any) -> list[Any]:
            starts = (self._at(panel, number, _INDEX(_ACROSS), _INDEX(half)) for half in _HALVES)
            return [builder.load(builder.bitcast(start, kind.as_pointer()), align=4) for start in starts]

        offsets = line(builder.add(width, _INDEX(2)), _SHORTS)
        sums = [[cgutils.alloca_once_value(builder, offset) for offset in offsets] for _ in rows]
        with cgutils.for_range(builder, width) as loop:
            columns = line(loop.index, _BYTES)
            for place, totals in zip(places, sums, strict=True):
                own = builder.bitcast(self._repeated(self._at(words, place, width, loop.index)), _BYTES)
                for others, total in zip(columns, totals, strict=True):
                    builder.store(builder.add(builder.load(total), self._products(own, others)), total)

        steps, norms = (line(builder.add(width, _INDEX(more)), _FLOATS) for more in (0, 1))
        for each, place, totals in zip(rows, places, sums, strict=True):
            step, norm = (self._repeated(self._at(facts, place, _INDEX(3), _INDEX(at))) for at in (0, 1))
            for half, total, other_step, other_norm in zip(_HALVES, totals, steps, norms, strict=True):
                product = builder.fmul(builder.fmul(self._whole(builder.load(total)), step), other_step)
                column = builder.add(first, _INDEX(half))
                squares = builder.fadd(product, builder.fadd(norm, other_norm))
                self._store(squares, self._at(out, each, count, column), builder.sub(count, column))

    def _at(self, matrix: Any, row: Any, width: Any, column: Any) -> Any:
        return self._builder.gep(matrix.data, [self._builder.add(self._builder.mul(row, width), column)])

    def _repeated(self, pointer: Any) -> Any:
        return repeated(self._builder, self._builder.load(pointer), 8)

    def _products(self, unsigned: Any, signed: Any) -> Any:
        """The sums of neighbouring products."""
        builder = self._builder
        if self._avx2:
            kind = ir.FunctionType(_SHORTS, [_BYTES, _BYTES])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pmadd.ub.sw")
            return builder.call(function, [unsigned, signed])
        one, other, eight = builder.bitcast(unsigned, _SHORTS), builder.bitcast(signed, _SHORTS), _SHORTS(8)
        low = builder.mul(builder.and_(one, _SHORTS(255)), builder.ashr(builder.shl(other, eight), eight))
        return builder.add(low, builder.mul(builder.lshr(one, eight), builder.ashr(other, eight)))

    def _whole(self, sums: Any) -> Any:
        """Each column's two sums as one float."""
        builder = self._builder
        pairs = builder.bitcast(sums, _WORDS)
        return builder.sitofp(
            builder.ashr(builder.add(pairs, builder.shl(pairs, _WORDS(16))), _WORDS(16)), _FLOATS
        )

    def _store(self, floats: Any, start: Any, room: Any) -> None:
        builder = self._builder
        with builder.if_else(builder.icmp_signed(">=", room, _INDEX(8)), likely=True) as (whole, part):
            with whole:
                builder.store(floats, builder.bitcast(start, _FLOATS.as_pointer()), align=4)
            with part, cgutils.for_range(builder, room) as loop:
                builder.store(builder.extract_element(floats, loop.index), builder.gep(start, [loop.index]))
