"""A matrix product of bytes, which is several times as fast as one of floats. Every processor gives the same result.

Without AVX-512, sums are kept in 16 bits and may wrap around, so a product must fit those in the end.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from beam_greedi.data.rows import empty_array
from beam_greedi.runtime.compiling import Array, in_place, inner
from beam_greedi.runtime.intrinsics import fetch, repeated

LARGEST = 90  # of the numbers. One side is stored with this added, and two products must fit 16 bits
_ACROSS = 16  # the columns of a panel
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
_WIDE = "+avx512vnni" in _FEATURES
LARGEST_PRODUCT = 2**31 - 1 if _WIDE else 2**15 - 1  # of two rows, on this processor
_DOWN, _PANELS = (8, 2) if _WIDE else (6, 1)  # the rows and panels whose sums stay in registers
_CACHED = 1 << 18  # bytes of columns that stay in the cache while all rows pass by


def packed(matrix: Any, members: Array, starts: Array) -> Array:
    """The rows `members[starts[c]:starts[c + 1]]` of each cell c, in the order in which a product reads them.

    A matrix is `(words, facts)`. A word holds four of a row's bytes, each with `LARGEST` added. A row's facts
    are what one step of a byte stands for, its squared length, and the sum of its numbers.
    """
    count = int(((starts[1:] - starts[:-1] + _ACROSS - 1) // _ACROSS).sum())
    panels = np.zeros((count, matrix[0].shape[1] + 3, _ACROSS), np.int32)
    _pack(panels, panels.view(np.int8).reshape(-1), matrix, members, starts)
    return panels


@in_place
def _pack(panels: Array, signed: Array, matrix: Any, members: Array, starts: Array) -> None:
    """`signed` is the same memory as bytes."""
    words, facts = matrix
    width = words.shape[1]
    count = 0
    for cell in range(len(starts) - 1):
        for first in range(starts[cell], starts[cell + 1], _ACROSS):
            panel = panels[count]
            for column in range(min(_ACROSS, starts[cell + 1] - first)):
                row = members[first + column]
                own = words[row]
                for place in range(width):
                    panel[place, column] = own[place]
                panel[width, column] = np.float32(-2 * facts[row, 0]).view(np.int32)
                panel[width + 1, column] = np.float32(facts[row, 1]).view(np.int32)
                panel[width + 2, column] = -LARGEST * np.int32(facts[row, 2])
            numbers = signed[count * panels.strides[0] :]
            for place in range(4 * width * _ACROSS):
                numbers[place] -= LARGEST
            count += 1


def squared_distances(matrix: Any, probing: Array, firsts: Array, panels: Array, starts: Array) -> Array:
    """Cell after cell, a line for each of its rows `probing[firsts[c]:firsts[c + 1]]`, to its `packed` members."""
    squared = empty_array((int((firsts[1:] - firsts[:-1]) @ (starts[1:] - starts[:-1])),), np.float32)
    _fill(squared, matrix, probing, firsts, panels, starts)
    return squared


@in_place
def _fill(squared: Array, matrix: Any, probing: Array, firsts: Array, panels: Array, starts: Array) -> None:
    words, facts = matrix
    cells = len(starts) - 1
    done = panel = cell = 0
    while cell < cells:
        following, further = cell + 1, _parts(starts[cell + 1] - starts[cell], _ACROSS)
        while following < cells and firsts[following] == firsts[following + 1]:  # which no row probes
            further += _parts(starts[following + 1] - starts[following], _ACROSS)
            following += 1
        down, count = probing[firsts[cell] : firsts[cell + 1]], starts[cell + 1] - starts[cell]
        out = squared[done : done + len(down) * count].reshape(len(down), count)
        _multiply_all(words, facts, down, panels[panel:], out, further if following < cells else 0)
        done += out.size
        panel += further
        cell = following


@inner
def _multiply_all(words: Array, facts: Array, down: Array, panels: Array, out: Array, following: int) -> None:
    """It also fetches the panels from `following` on into the cache, so that the next cell need not wait for them."""
    count, cached = _parts(out.shape[1], _ACROSS), max(1, _CACHED // panels.strides[0] // _PANELS) * _PANELS
    ahead = following
    for start in range(0, count, cached):
        for row in range(0, len(down), _DOWN):
            for first in range(start, min(start + cached, count), _PANELS):
                if _PANELS > 1 and first == count - 1:
                    _multiply(words, facts, down, row, panels, first, ahead, out, 1)
                else:
                    _multiply(words, facts, down, row, panels, first, ahead, out, _PANELS)
                ahead += ahead < following + cached


@inner
def _parts(count: int, size: int) -> int:
    return (count + size - 1) // size


@intrinsic(prefer_literal=True)
def _multiply(
    _: Any,
    words: Any,
    facts: Any,
    down: Any,
    row: Any,
    panels: Any,
    first: Any,
    ahead: Any,
    out: Any,
    count: Any,
) -> Any:
    """Fills a block of `out` from this `row` on, for `count` panels from the `first` on, as far as `out` reaches.

    The panel `ahead` is fetched into the cache.
    Numba does not find the vector instructions for this by itself, so it is written for LLVM.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        *arguments, _ = (
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        _Block(builder, count.literal_value).write(*arguments)

    return types.void(words, facts, down, row, panels, first, ahead, out, count), generate


_WORD, _INDEX, _LANES = ir.IntType(32), ir.IntType(64), 16 if _WIDE else 8
_WORDS, _FLOATS = ir.VectorType(_WORD, _LANES), ir.VectorType(ir.FloatType(), _LANES)
_SHORTS, _BYTES = ir.VectorType(ir.IntType(16), 2 * _LANES), ir.VectorType(ir.IntType(8), 4 * _LANES)


class _Block:
    """Writes the instructions of `_multiply`. A lane of a vector is one column."""

    def __init__(self, builder: Any, panels: int) -> None:
        self._builder, self._columns = builder, range(0, panels * _ACROSS, _LANES)

    def write(
        self, words: Any, facts: Any, down: Any, row: Any, panels: Any, first: Any, ahead: Any, out: Any
    ) -> None:
        builder = self._builder
        width, lines = builder.extract_value(words.shape, 1), builder.extract_value(panels.shape, 1)
        height, count = cgutils.unpack_tuple(builder, out.shape)
        last = builder.sub(height, _INDEX(1))
        rows = [builder.add(row, _INDEX(step)) for step in range(_DOWN)]
        rows = [builder.select(builder.icmp_signed("<", each, last), each, last) for each in rows]
        places = [builder.load(builder.gep(down.data, [each])) for each in rows]

        def line(number: Any, kind: Any) -> Iterator[Any]:
            for panel, column in (divmod(each, _ACROSS) for each in self._columns):
                at = builder.add(builder.mul(builder.add(first, _INDEX(panel)), lines), number)
                start = self._at(panels, at, _INDEX(_ACROSS), _INDEX(column))
                yield builder.load(builder.bitcast(start, kind.as_pointer()), align=4)

        offsets = list(map(self._begun, line(builder.add(width, _INDEX(2)), _WORDS)))
        sums = [[cgutils.alloca_once_value(builder, offset) for offset in offsets] for _ in rows]
        with cgutils.for_range(builder, width) as loop:
            columns = list(line(loop.index, _WORDS))
            fetch(
                builder,
                self._at(
                    panels, builder.add(builder.mul(ahead, lines), loop.index), _INDEX(_ACROSS), _INDEX(0)
                ),
            )
            for place, totals in zip(places, sums, strict=True):
                own = self._repeated(self._at(words, place, width, loop.index))
                for others, total in zip(columns, totals, strict=True):
                    builder.store(self._added(builder.load(total), own, others), total)

        steps, norms = (list(line(builder.add(width, _INDEX(more)), _FLOATS)) for more in (0, 1))
        for each, place, totals in zip(rows, places, sums, strict=True):
            step, norm = (self._repeated(self._at(facts, place, _INDEX(3), _INDEX(at))) for at in (0, 1))
            for more, total, other_step, other_norm in zip(self._columns, totals, steps, norms, strict=True):
                product = builder.fmul(builder.fmul(self._whole(builder.load(total)), step), other_step)
                column = builder.add(builder.mul(first, _INDEX(_ACROSS)), _INDEX(more))
                squares = builder.fadd(product, builder.fadd(norm, other_norm))
                self._store(squares, self._at(out, each, count, column), builder.sub(count, column))

    def _at(self, matrix: Any, row: Any, width: Any, column: Any) -> Any:
        return self._builder.gep(matrix.data, [self._builder.add(self._builder.mul(row, width), column)])

    def _repeated(self, pointer: Any) -> Any:
        return repeated(self._builder, self._builder.load(pointer), _LANES)

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self._builder.call(cgutils.get_or_insert_function(self._builder.module, kind, name), arguments)

    def _begun(self, offsets: Any) -> Any:
        """A column has one sum of 32 bits with AVX-512, and else two of 16."""
        builder = self._builder
        return offsets if _WIDE else builder.bitcast(builder.and_(offsets, _WORDS(0xFFFF)), _SHORTS)

    def _added(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """With the products of each column's four bytes."""
        builder = self._builder
        if _WIDE:
            return self._call("llvm.x86.avx512.vpdpbusd.512", _WORDS, sums, unsigned, signed)
        if "+avx2" in _FEATURES:
            pair = (builder.bitcast(each, _BYTES) for each in (unsigned, signed))
            return builder.add(sums, self._call("llvm.x86.avx2.pmadd.ub.sw", _SHORTS, *pair))
        one, other, eight = builder.bitcast(unsigned, _SHORTS), builder.bitcast(signed, _SHORTS), _SHORTS(8)
        low = builder.mul(builder.and_(one, _SHORTS(255)), builder.ashr(builder.shl(other, eight), eight))
        high = builder.mul(builder.lshr(one, eight), builder.ashr(other, eight))
        return builder.add(sums, builder.add(low, high))

    def _whole(self, sums: Any) -> Any:
        """Each column's sum as a float."""
        builder = self._builder
        if not _WIDE:
            pairs = builder.bitcast(sums, _WORDS)
            sums = builder.ashr(builder.add(pairs, builder.shl(pairs, _WORDS(16))), _WORDS(16))
        return builder.sitofp(sums, _FLOATS)

    def _store(self, floats: Any, start: Any, room: Any) -> None:
        builder, start = self._builder, self._builder.bitcast(start, _FLOATS.as_pointer())
        with builder.if_else(builder.icmp_signed(">=", room, _INDEX(_LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(floats, start, align=4)
            with part:
                left = repeated(builder, builder.trunc(room, _WORD), _LANES)
                inside = builder.icmp_signed("<", _WORDS(list(range(_LANES))), left)
                self._call(
                    f"llvm.masked.store.v{_LANES}f32.p0", ir.VoidType(), floats, start, _WORD(4), inside
                )
