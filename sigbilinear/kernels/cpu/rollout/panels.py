"""The next term of a dense series, for a run in each lane, in one pass through memory.

A matrix is stored as panels of `height` rows, each column by column, so that it is read in order while the sums of a
panel stay in registers. Both functions set

    term = factor · M x,    change += term,

and give each run's 1-norm of the term. Term number 1 starts `change` afresh. `first_term` is that term for an
M = A_0 + u_1 A_1 + u_2 A_2 that it forms on the way. Odd terms go down the panels and even ones go up, so each begins
with the part of M that the last left in the cache.

A large M takes longer to fetch than to multiply. So with the 32 registers of AVX-512 a pass works ahead: the columns
for which this term is already known also go into the next term, whose sums wait in its place after `term`. The next
pass, going the other way, then skips that triangle of M.

A register of AVX-512 has room for two vectors of float32. It then holds two rows, interleaved, so that one load spreads
two entries of an A_i over the runs. `interleave` does the same to an M that was formed otherwise.
"""

from functools import cache, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.matvec import BLOCK, emit_once, has_avx512, most_sums
from sigbilinear.kernels.cpu.simd import LANES, emit_address, emit_fma, emit_magnitude, itemsize_of

FUSED_LETTERS = 3


def _rows_in_a_register(itemsize: int) -> int:
    return 2 if itemsize == 4 and has_avx512() else 1


def _least_sums(itemsize: int) -> int:
    """In each of several panels. Fewer would not hide their own latency."""
    return (most_sums(itemsize) // 2 + 2) // _rows_in_a_register(itemsize)


@cache
def panel_height(order: int, itemsize: int) -> int:
    """The height that needs the fewest rows of padding, which cost more than sums that spill from the registers."""
    rows, most = _rows_in_a_register(itemsize), most_sums(itemsize)
    needed = -(-order // rows)
    counts = range(BLOCK, min(needed, _least_sums(itemsize)) - 1, -1)
    return rows * min(counts, key=lambda count: (-needed % count, count > most))


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _mirrored(builder: Any, index: Any, last: Any, backwards: Any) -> Any:
    """index, or last − index, as a linear function that the compiler can turn into a running address."""
    start, step = builder.select(backwards, last, last.type(0)), builder.select(backwards, last.type(-1), last.type(1))
    return builder.add(start, builder.mul(step, index))


class _Panel:
    """Emits the code for the `height` rows that a pass comes to after `done` others."""

    def __init__(self, builder: Any, args: Any, done: Any, height: int) -> None:
        self.builder, self.done, self.height = builder, done, height
        self.term, self.change, self.M, self.x, self.size, _, self.factor, *rest = args
        self.itemsize = itemsize_of(self.factor.type.element)
        self.rows = _rows_in_a_register(self.itemsize)
        self.register = ir.VectorType(self.factor.type.element, self.rows * LANES)
        self.forming = len(rest) > 1
        if self.forming:
            self.A, self.weights = rest[0], [self._for_each_row(u) for u in rest[1:]]
        number = self.size.type(1) if self.forming else rest[0]
        self.is_first = builder.icmp_signed("==", number, number.type(1))
        self.backwards = builder.not_(builder.trunc(number, ir.IntType(1)))
        self.first = _mirrored(builder, done, self._plus(self.size, -height), self.backwards)

    def _plus(self, index: Any, count: int) -> Any:
        return self.builder.add(index, index.type(count))

    def _address(self, data: Any, row: Any) -> Any:
        return self.builder.bitcast(emit_address(self.builder, data, row), self.register.as_pointer())

    def _own(self, data: Any, i: int) -> Any:
        return self._address(data, self._plus(self.first, i))

    def _for_each_row(self, vector: Any) -> Any:
        return _shuffled(self.builder, vector, [lane // self.rows for lane in range(self.register.count)])

    def _zeros(self) -> dict[int, Any]:
        return {
            i: cgutils.alloca_once_value(self.builder, self.register(None)) for i in range(0, self.height, self.rows)
        }

    def _entry(self, place: Any) -> Any:
        builder = self.builder
        if not self.forming:
            return builder.load(self._address(self.M, place), align=4)
        letters, entries = [], ir.VectorType(self.register.element, self.rows).as_pointer()
        for a in range(FUSED_LETTERS):
            letter = builder.gep(self.A, [builder.mul(builder.mul(self.size, self.size), place.type(a))])
            numbers = builder.load(builder.bitcast(builder.gep(letter, [place]), entries), align=4)
            letters.append(_shuffled(builder, numbers, [lane % self.rows for lane in range(self.register.count)]))
        entry = letters[0]
        for letter, weight in zip(letters[1:], self.weights, strict=True):
            entry = emit_fma(builder, letter, weight, entry)
        builder.store(entry, self._address(self.M, place), align=4)
        return entry

    def _multiply(self, begin: Any, end: Any, *products: tuple[dict[int, Any], Any]) -> None:
        """sums += M x over these columns, counted in the pass's direction, for each (sums, x) of `products`."""
        builder = self.builder
        with cgutils.for_range(builder, end, start=begin) as loop:
            index = _mirrored(builder, loop.index, self._plus(self.size, -1), self.backwards)
            values = [self._for_each_row(builder.load(emit_address(builder, x, index), align=4)) for _, x in products]
            column = builder.add(builder.mul(self.first, self.size), builder.mul(index, index.type(self.height)))
            for i in range(0, self.height, self.rows):
                entry = self._entry(self._plus(column, i))
                for (sums, _), value in zip(products, values, strict=True):
                    builder.store(emit_fma(builder, entry, value, builder.load(sums[i])), sums[i])

    def _sums(self) -> dict[int, Any]:
        """The panel's rows of M x."""
        builder, sums, zero = self.builder, self._zeros(), self.size.type(0)
        if not has_avx512() or self.height < self.rows * _least_sums(self.itemsize):
            self._multiply(zero, self.size, (sums, self.x))
            return sums
        end = builder.select(self.is_first, self.size, self._plus(self.done, self.height))
        with builder.if_then(builder.icmp_signed("<", end, self.size)):
            for i, total in sums.items():
                builder.store(builder.load(self._own(self.term, i), align=4), total)
        with builder.if_then(builder.icmp_signed(">", self.done, zero)):
            ahead, following = self._zeros(), builder.gep(self.term, [builder.mul(self.size, zero.type(LANES))])
            self._multiply(zero, self.done, (sums, self.x), (ahead, self.term))
            for i, total in ahead.items():
                builder.store(builder.load(total), self._own(following, i), align=4)
        self._multiply(self.done, end, (sums, self.x))
        return sums

    def emit(self) -> Any:
        """Set the panel's rows of the term, and give the sum of their magnitudes."""
        builder, magnitudes = self.builder, []
        row_by_row = [self.rows * run + row for row in range(self.rows) for run in range(LANES)]
        for i, total in self._sums().items():
            value = _shuffled(builder, builder.fmul(builder.load(total), self._for_each_row(self.factor)), row_by_row)
            builder.store(value, self._own(self.term, i), align=4)
            change = self._own(self.change, i)
            added = builder.fadd(builder.load(change, align=4), value)
            builder.store(builder.select(self.is_first, value, added), change, align=4)
            magnitudes.append(emit_magnitude(builder, value))
        both = reduce(builder.fadd, [reduce(builder.fadd, magnitudes[k::3]) for k in range(min(3, len(magnitudes)))])
        halves = [_shuffled(builder, both, [*range(k, k + LANES)]) for k in range(0, self.register.count, LANES)]
        return reduce(builder.fadd, halves)


def _emit_term(function: Any) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    size, height, factor = function.args[4:7]
    norm, finished = cgutils.alloca_once_value(builder, factor.type(None)), builder.append_basic_block()
    switch = builder.switch(height, finished)
    rows = _rows_in_a_register(itemsize_of(factor.type.element))
    for case in range(rows, rows * BLOCK + 1, rows):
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


@intrinsic
def interleave(typing: Any, M: Any, count: Any) -> Any:
    """Put the first `count` vectors of M in the order that `next_term` reads."""
    rows = _rows_in_a_register(M.dtype.bitwidth // 8)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data, end = args
        register, order = (
            ir.VectorType(data.type.pointee, rows * LANES),
            [row * LANES + run for run in range(LANES) for row in range(rows)],
        )
        with cgutils.for_range_slice(builder, end.type(0), end, end.type(rows)) as (index, _):
            address = builder.bitcast(emit_address(builder, data, index), register.as_pointer())
            builder.store(_shuffled(builder, builder.load(address, align=4), order), address, align=4)

    return types.void(M, types.intp), generate
