"""The next term of a dense series, for a run in each lane, in one pass through memory.

A matrix is stored as panels of `height` rows, each column by column, so that it is read in order while the sums of a
panel stay in registers. Both functions set

    term = factor · M x,    change += term,

and give each run's 1-norm of the term. `first_term` also forms M = A_0 + u_1 A_1 + u_2 A_2 on the way.
`next_term` can go `backwards`, so as to begin with the part of M that the last pass left in the cache.

A register of AVX-512 has room for two vectors of float32. It then holds two rows, interleaved, so that one load spreads
two entries of an A_i over the runs. `interleave` does the same to an M that was formed otherwise.
"""

from functools import cache, reduce
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.matvec import BLOCK, emit_once
from sigbilinear.kernels.cpu.simd import LANES, emit_address, emit_fma, emit_magnitude

FUSED_LETTERS = 3
_LEAST_SUMS = 7  # fewer would not hide their own latency


@cache
def _rows_in_a_register(itemsize: int) -> int:
    chosen = getattr(config, "CPU_FEATURES", None)  # by NUMBA_CPU_FEATURES or NUMBA_CPU_NAME
    features = get_host_cpu_features() if chosen is None else chosen
    return 2 if itemsize == 4 and "+avx512f" in features.split(",") else 1


@cache
def panel_height(order: int, itemsize: int) -> int:
    """The height that needs the fewest rows of padding."""
    rows = _rows_in_a_register(itemsize)
    needed = -(-order // rows)
    sums = needed if needed <= BLOCK else min(range(BLOCK, _LEAST_SUMS // rows, -1), key=lambda count: -needed % count)
    return rows * sums


def _rows_of(vector: Any) -> int:
    return _rows_in_a_register(4 if isinstance(vector.type.element, ir.FloatType) else 8)


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _mirrored(builder: Any, index: Any, last: Any, backwards: Any) -> Any:
    """index, or last − index, as a linear function that the compiler can turn into a running address."""
    start, step = builder.select(backwards, last, last.type(0)), builder.select(backwards, last.type(-1), last.type(1))
    return builder.add(start, builder.mul(step, index))


def _emit_panel(builder: Any, args: Any, first: Any, height: int, backwards: Any) -> Any:
    """Rows `first` to `first + height` of the term. Gives the sum of their magnitudes."""
    term, change, M, x, size, _, factor, *rest = args
    rows, number = _rows_of(factor), factor.type.element
    register = ir.VectorType(number, rows * LANES)

    def plus(index: Any, count: int) -> Any:
        return builder.add(index, index.type(count))

    def address(data: Any, row: Any) -> Any:
        return builder.bitcast(emit_address(builder, data, row), register.as_pointer())

    def for_each_row(vector: Any) -> Any:
        return _shuffled(builder, vector, [lane // rows for lane in range(register.count)])

    def for_each_run(data: Any, index: Any) -> Any:
        entries = builder.bitcast(builder.gep(data, [index]), ir.VectorType(number, rows).as_pointer())
        return _shuffled(builder, builder.load(entries, align=4), [lane % rows for lane in range(register.count)])

    forming = len(rest) > 1
    sums = {i: cgutils.alloca_once_value(builder, register(None)) for i in range(0, height, rows)}
    if forming:
        A, weights = rest[0], [for_each_row(u) for u in rest[1:]]
        letters = [builder.gep(A, [builder.mul(builder.mul(size, size), size.type(a))]) for a in range(FUSED_LETTERS)]
    with cgutils.for_range(builder, size) as loop:
        index = _mirrored(builder, loop.index, plus(size, -1), backwards)
        value = for_each_row(builder.load(emit_address(builder, x, index), align=4))
        column = builder.add(builder.mul(first, size), builder.mul(index, size.type(height)))
        for i, total in sums.items():
            place = plus(column, i)
            if forming:
                entry = for_each_run(letters[0], place)
                for letter, weight in zip(letters[1:], weights, strict=True):
                    entry = emit_fma(builder, for_each_run(letter, place), weight, entry)
                builder.store(entry, address(M, place), align=4)
            else:
                entry = builder.load(address(M, place), align=4)
            builder.store(emit_fma(builder, entry, value, builder.load(total)), total)
    magnitudes, row_by_row = [], [rows * run + row for row in range(rows) for run in range(LANES)]
    for i, total in sums.items():
        value = _shuffled(builder, builder.fmul(builder.load(total), for_each_row(factor)), row_by_row)
        builder.store(value, address(term, plus(first, i)), align=4)
        so_far = address(change, plus(first, i))
        builder.store(builder.fadd(builder.load(so_far, align=4), value), so_far, align=4)
        magnitudes.append(emit_magnitude(builder, value))
    both = reduce(builder.fadd, [reduce(builder.fadd, magnitudes[k::3]) for k in range(min(3, len(sums)))])
    return reduce(
        builder.fadd, [_shuffled(builder, both, [*range(k, k + LANES)]) for k in range(0, register.count, LANES)]
    )


def _emit_term(function: Any) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    size, height, factor = function.args[4:7]
    backwards = function.args[7] if len(function.args) == 8 else cgutils.false_bit
    norm, finished = cgutils.alloca_once_value(builder, factor.type(None)), builder.append_basic_block()
    switch = builder.switch(height, finished)
    for case in (_rows_of(factor) * sums for sums in range(1, BLOCK + 1)):
        block = builder.append_basic_block()
        switch.add_case(height.type(case), block)
        builder.position_at_end(block)
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(case)) as (done, _):
            first = _mirrored(builder, done, builder.sub(size, size.type(case)), backwards)
            part = _emit_panel(builder, function.args, first, case, backwards)
            builder.store(builder.fadd(builder.load(norm), part), norm)
        builder.branch(finished)
    builder.position_at_end(finished)
    builder.ret(builder.load(norm))


def _generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return emit_once(builder, f"term_{len(args)}_{signature.args[0].dtype}", args[6].type, args, _emit_term)


@intrinsic
def next_term(
    typing: Any, term: Any, change: Any, M: Any, x: Any, size: Any, height: Any, factor: Any, backwards: Any
) -> Any:
    return factor(term, change, M, x, types.intp, types.intp, factor, types.boolean), _generate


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
