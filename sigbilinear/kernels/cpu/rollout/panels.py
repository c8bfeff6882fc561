"""The next term of a dense series, for a run in each lane, in one pass through memory.

A matrix is stored as panels of `height` rows, each column by column, so that it is read in order while the sums of a
panel stay in registers. Both functions set

    term = factor · M x,    change += term,

and give each run's 1-norm of the term. Term number 1 starts `change` afresh. `first_term` is that term for an
M = A_0 + u_1 A_1 + u_2 A_2 that it forms on the way. Odd terms go down the panels and even ones go up, so each begins
with the part of M that the last left in the cache.

A large M takes longer to fetch than to multiply. So where the registers allow, a pass works ahead: the columns
for which this term is already known also go into the next term, whose sums wait in its place after `term`. The next
pass, going the other way, then skips that triangle of M.
"""

from functools import cache, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu import processor
from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.matvec import BLOCK, emit_once
from sigbilinear.kernels.cpu.simd import emit_address, emit_fma, emit_magnitude, emit_spread

FUSED_LETTERS = 3
_LEAST_HEIGHT = BLOCK // 2 + 2  # of each of several panels: fewer sums would not hide their own latency
_MOST_IN_CACHE = 32  # the order up to which M fits the first-level cache


def _most_ahead() -> int:
    """The height up to which the registers hold two terms' sums. AVX-512 has 32 of them, and AVX2 has 16."""
    return BLOCK if processor.has_avx512() else 5


@cache
def panel_height(order: int) -> int:
    """The height that needs the fewest rows of padding. For a large M, it is one that can work ahead."""
    heights = range(BLOCK, min(order, _LEAST_HEIGHT) - 1, -1)
    if order > _MOST_IN_CACHE and _most_ahead() < _LEAST_HEIGHT:
        heights = range(_LEAST_HEIGHT // 2, _most_ahead() + 1)
    return min(heights, key=lambda height: -order % height)


def _mirrored(builder: Any, index: Any, last: Any, backwards: Any) -> Any:
    """index, or last − index, as a linear function that the compiler can turn into a running address."""
    start, step = builder.select(backwards, last, last.type(0)), builder.select(backwards, last.type(-1), last.type(1))
    return builder.add(start, builder.mul(step, index))


class _Panel:
    """Emits the code for the `height` rows that a pass comes to after `done` others."""

    def __init__(self, builder: Any, args: Any, done: Any, height: int) -> None:
        self.builder, self.done, self.height = builder, done, height
        self.term, self.change, self.M, self.x, self.size, _, self.factor, *rest = args
        self.forming = len(rest) > 1
        if self.forming:
            self.A, *self.weights = rest
        number = self.size.type(1) if self.forming else rest[0]
        self.is_first = builder.icmp_signed("==", number, number.type(1))
        self.backwards = builder.not_(builder.trunc(number, ir.IntType(1)))
        self.first = _mirrored(builder, done, self._plus(self.size, -height), self.backwards)

    def _plus(self, index: Any, count: int) -> Any:
        return self.builder.add(index, index.type(count))

    def _own(self, data: Any, i: int) -> Any:
        return emit_address(self.builder, data, self._plus(self.first, i))

    def _zeros(self) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, self.factor.type(None)) for _ in range(self.height)]

    def _entry(self, place: Any) -> Any:
        builder = self.builder
        if not self.forming:
            return builder.load(emit_address(builder, self.M, place), align=4)
        entry = emit_spread(builder, self.A, place)
        for a, weight in enumerate(self.weights, start=1):
            letter = builder.gep(self.A, [builder.mul(builder.mul(self.size, self.size), place.type(a))])
            entry = emit_fma(builder, emit_spread(builder, letter, place), weight, entry)
        builder.store(entry, emit_address(builder, self.M, place), align=4)
        return entry

    def _multiply(self, begin: Any, end: Any, *products: tuple[list[Any], Any]) -> None:
        """sums += M x over these columns, counted in the pass's direction, for each (sums, x) of `products`."""
        builder = self.builder
        with cgutils.for_range(builder, end, start=begin) as loop:
            index = _mirrored(builder, loop.index, self._plus(self.size, -1), self.backwards)
            values = [builder.load(emit_address(builder, x, index), align=4) for _, x in products]
            column = builder.add(builder.mul(self.first, self.size), builder.mul(index, index.type(self.height)))
            for i in range(self.height):
                entry = self._entry(self._plus(column, i))
                for (sums, _), value in zip(products, values, strict=True):
                    builder.store(emit_fma(builder, entry, value, builder.load(sums[i])), sums[i])

    def _sums(self) -> list[Any]:
        """The panel's rows of M x."""
        builder, sums, zero = self.builder, self._zeros(), self.size.type(0)
        if self.height > _most_ahead():
            self._multiply(zero, self.size, (sums, self.x))
            return sums
        end = builder.select(self.is_first, self.size, self._plus(self.done, self.height))
        with builder.if_then(builder.icmp_signed("<", end, self.size)):
            for i, total in enumerate(sums):
                builder.store(builder.load(self._own(self.term, i), align=4), total)
        with builder.if_then(builder.icmp_signed(">", self.done, zero)):
            ahead = self._zeros()
            following = builder.bitcast(emit_address(builder, self.term, self.size), self.term.type)
            self._multiply(zero, self.done, (sums, self.x), (ahead, self.term))
            for i, total in enumerate(ahead):
                builder.store(builder.load(total), self._own(following, i), align=4)
        self._multiply(self.done, end, (sums, self.x))
        return sums

    def emit(self) -> Any:
        """Set the panel's rows of the term, and give the sum of their magnitudes."""
        builder, magnitudes = self.builder, []
        for i, total in enumerate(self._sums()):
            value = builder.fmul(builder.load(total), self.factor)
            builder.store(value, self._own(self.term, i), align=4)
            change = self._own(self.change, i)
            added = builder.fadd(builder.load(change, align=4), value)
            builder.store(builder.select(self.is_first, value, added), change, align=4)
            magnitudes.append(emit_magnitude(builder, value))
        return reduce(builder.fadd, [reduce(builder.fadd, magnitudes[k::3]) for k in range(min(3, len(magnitudes)))])


def _emit_term(function: Any) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    size, height, factor = function.args[4:7]
    norm, finished = cgutils.alloca_once_value(builder, factor.type(None)), builder.append_basic_block()
    switch = builder.switch(height, finished)
    for case in range(1, BLOCK + 1):
        block = builder.append_basic_block()
        switch.add_case(height.type(case), block)
        builder.position_at_end(block)
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(case)) as (done, _):
            part = _Panel(builder, function.args, done, case).emit()
            builder.store(builder.fadd(builder.load(norm), part), norm)
        builder.branch(finished)
    builder.position_at_end(finished)
    builder.ret(builder.load(norm))


def _generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return emit_once(builder, f"term_{len(args)}_{signature.args[0].dtype}", args[6].type, args, _emit_term)


@intrinsic
def next_term(
    typing: Any, term: Any, change: Any, M: Any, x: Any, size: Any, height: Any, factor: Any, number: Any
) -> Any:
    return factor(term, change, M, x, types.intp, types.intp, factor, types.intp), _generate


@intrinsic
def first_term(
    typing: Any, term: Any, change: Any, M: Any, x: Any, size: Any, height: Any, factor: Any, A: Any, u1: Any, u2: Any
) -> Any:
    return factor(term, change, M, x, types.intp, types.intp, factor, A, u1, u2), _generate
