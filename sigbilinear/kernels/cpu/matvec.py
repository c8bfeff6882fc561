"""The general matrix–vector product of the kernels, with its sums held in registers.

    product(out, matrix, x, rows, count, stride, x_stride, add):
        out[i] (+)= Σ_c matrix[c·stride + i] · x[c·x_stride],    i < rows, c < count.

`out` points to vectors. An operand holds vectors too, or numbers that are spread over the lanes. The product is
written in LLVM's own terms, because it must be unrolled once for each number of rows in a block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import emit_address, emit_fma, emit_spread

BLOCK = 13  # sums kept at once: with two operands they fill 15 of AVX2's 16 registers


def _emit_block(builder: Any, args: Any, first: Any, size: int, numbers: tuple[bool, bool]) -> None:
    """Rows `first` to `first + size` of the product."""
    out, matrix, x, _, count, stride, x_stride, add = args

    def read(data: Any, index: Any, holds_numbers: bool) -> Any:
        if holds_numbers:
            return emit_spread(builder, data, index)
        return builder.load(emit_address(builder, data, index), align=4)

    targets = [emit_address(builder, out, builder.add(first, first.type(i))) for i in range(size)]
    sums = [cgutils.alloca_once_value(builder, target.type.pointee(None)) for target in targets]
    with builder.if_then(add):
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(target, align=4), total)
    with cgutils.for_range(builder, count) as loop:
        factor = read(x, builder.mul(loop.index, x_stride), numbers[1])
        column = builder.add(first, builder.mul(loop.index, stride))
        for i, total in enumerate(sums):
            entry = read(matrix, builder.add(column, column.type(i)), numbers[0])
            builder.store(emit_fma(builder, entry, factor, builder.load(total)), total)
    for total, target in zip(sums, targets, strict=True):
        builder.store(builder.load(total), target, align=4)


def _emit_product(function: Any, numbers: tuple[bool, bool]) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    rows, most = function.args[3], BLOCK
    done = cgutils.alloca_once_value(builder, rows.type(0))
    again, finished = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(again)
    builder.position_at_end(again)
    first = builder.load(done)
    left = builder.sub(rows, first)
    # The last two blocks share their rows, since a thin block cannot hide the latency of its sums.
    many = builder.icmp_signed(">=", left, left.type(most + most // 2 + 2))
    size = builder.select(many, left.type(most), builder.ashr(left, left.type(1)))
    size = builder.select(builder.icmp_signed("<=", left, left.type(most)), left, size)
    builder.store(builder.add(first, size), done)
    switch = builder.switch(size, finished)
    for case in range(1, most + 1):
        block = builder.append_basic_block()
        switch.add_case(size.type(case), block)
        builder.position_at_end(block)
        _emit_block(builder, function.args, first, case, numbers)
        builder.branch(again)
    builder.position_at_end(finished)
    builder.ret_void()


def emit_once(builder: Any, name: str, result: Any, args: Any, emit_body: Callable[[Any], None]) -> Any:
    """Call the function of this name, whose body is emitted the first time that a module needs it."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"sigbilinear_{name}")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        function.attributes.add("optsize")  # it is unrolled already, and more would only slow compilation
        emit_body(function)
    return builder.call(function, args)


def _product(name: str, numbers: tuple[bool, bool]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        body = partial(_emit_product, numbers=numbers)
        emit_once(builder, f"{name}_{signature.args[0].dtype}", ir.VoidType(), args, body)

    @intrinsic
    def product(
        typing: Any, out: Any, matrix: Any, x: Any, rows: Any, count: Any, stride: Any, step: Any, add: Any
    ) -> Any:
        return types.void(out, matrix, x, *[types.intp] * 4, types.boolean), generate

    return product


numbers_times_vectors = _product("numbers_times_vectors", (True, False))
vectors_times_numbers = _product("vectors_times_numbers", (False, True))
vectors_times_vectors = _product("vectors_times_vectors", (False, False))
