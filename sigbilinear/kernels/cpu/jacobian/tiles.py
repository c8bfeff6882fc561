"""A product of small float32 matrices, with a tile of its sums held in registers.

    multiply(out, out_stride, a, a_row, a_column, b, b_stride, rows, depth, vectors, add):
        out[i·out_stride + j] (+)= Σ_c a[i·a_row + c·a_column] · b[c·b_stride + j],    i < rows, j < vectors, c < depth.

`out` and `b` count in vectors, and `a` in numbers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.matvec import emit_once
from sigbilinear.kernels.cpu.simd import emit_address, emit_fma, emit_spread

_HEIGHTS = {3: 4, 2: 4, 1: 8}  # the rows of a tile of so many vectors: enough sums to hide their latency


def _emit_strip(builder: Any, args: Any, first: Any, width: int) -> None:
    """All rows of vectors `first` to `first + width`. A last tile that is too tall repeats the last row."""
    out, out_stride, a, a_row, a_column, b, b_stride, rows, depth, _, add = args
    number, last = rows.type, builder.sub(rows, rows.type(1))
    columns = [builder.add(first, number(j)) for j in range(width)]
    with cgutils.for_range_slice(builder, number(0), rows, number(_HEIGHTS[width])) as (top, _):
        wanted = [builder.add(top, number(i)) for i in range(_HEIGHTS[width])]
        taken = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in wanted]
        starts = [builder.gep(a, [builder.mul(row, a_row)]) for row in taken]
        targets = [
            emit_address(builder, out, builder.add(builder.mul(row, out_stride), j)) for row in taken for j in columns
        ]
        sums = [cgutils.alloca_once_value(builder, target.type.pointee(None)) for target in targets]
        with builder.if_then(add):
            for total, target in zip(sums, targets, strict=True):
                builder.store(builder.load(target, align=4), total)
        with cgutils.for_range(builder, depth) as loop:
            line, place = builder.mul(loop.index, b_stride), builder.mul(loop.index, a_column)
            vectors = [builder.load(emit_address(builder, b, builder.add(line, j)), align=4) for j in columns]
            for i, start in enumerate(starts):
                factor = emit_spread(builder, start, place)
                for vector, total in zip(vectors, sums[i * width :], strict=False):
                    builder.store(emit_fma(builder, factor, vector, builder.load(total)), total)
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=4)


def _emit_multiply(function: Any) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    vectors, widest = function.args[9], max(_HEIGHTS)
    with cgutils.for_range_slice(builder, vectors.type(0), vectors, vectors.type(widest)) as (first, _):
        left = builder.sub(vectors, first)
        for width in _HEIGHTS:
            with builder.if_then(builder.icmp_signed(">=" if width == widest else "==", left, left.type(width))):
                _emit_strip(builder, function.args, first, width)
    builder.ret_void()


@intrinsic
def multiply(
    typing: Any,
    out: Any,
    out_stride: Any,
    a: Any,
    a_row: Any,
    a_column: Any,
    b: Any,
    b_stride: Any,
    rows: Any,
    depth: Any,
    vectors: Any,
    add: Any,
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_once(builder, f"multiply_{out.dtype}", ir.VoidType(), args, _emit_multiply)

    size = types.intp
    return types.void(out, size, a, size, size, b, size, size, size, size, types.boolean), generate
