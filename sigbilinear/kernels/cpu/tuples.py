"""A few vectors as a tuple, which stays in registers.

The tuple's length is part of its type, so every loop here is unrolled for it. `like` is any tuple of that length.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import Vector, emit_address, emit_fma, emit_run_address, emit_shuffle, vector_of

# Rows are transposed in squares of this side. Processors shuffle quickest within 16 bytes.
SQUARE = 4


def emit_place(builder: Any, data: Any, index: int) -> Any:
    return emit_address(builder, data, cgutils.intp_t(index))


@intrinsic
def load_block(typing: Any, data: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(
            builder, [builder.load(emit_place(builder, args[0], i), align=4) for i in range(len(like))]
        )

    return types.UniTuple(Vector(data.dtype), len(like))(data, like), generate


@intrinsic
def store_block(typing: Any, data: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, value in enumerate(cgutils.unpack_tuple(builder, args[1])):
            builder.store(value, emit_place(builder, args[0], i), align=4)

    return types.void(data, x), generate


def _piece_address(builder: Any, args: Any, lane: int, first: int, size: int) -> Any:
    """Of up to `SQUARE` of a lane's `size` numbers, from number `first` on."""
    start = builder.gep(emit_run_address(builder, args, lane), [cgutils.intp_t(first)])
    return builder.bitcast(start, ir.VectorType(start.type.pointee, min(SQUARE, size - first)).as_pointer())


def _joined(builder: Any, pieces: list[Any]) -> Any:
    """The pieces end to end, each filled up to `SQUARE` numbers."""
    if len(pieces) == 1:
        return emit_shuffle(builder, pieces[0], pieces[0], [i % pieces[0].type.count for i in range(SQUARE)])
    half = len(pieces) // 2
    first = _joined(builder, pieces[:half])
    return emit_shuffle(builder, first, _joined(builder, pieces[half:]), range(2 * first.type.count))


def _squares_transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Four vectors are a row of 4 × 4 squares. Transpose each square."""
    count = vectors[0].type.count

    def mixed(first: Any, second: Any, *pattern: int) -> Any:
        """In each square, places 0 to 3 of the pattern are the first vector's, and 4 to 7 the second's."""
        places = [start + k % SQUARE + k // SQUARE * count for start in range(0, count, SQUARE) for k in pattern]
        return emit_shuffle(builder, first, second, places)

    a, b, c, d = vectors
    columns = []
    for zipped in (0, 4, 1, 5), (2, 6, 3, 7):
        upper = mixed(a, b, *zipped)
        lower = mixed(c, d, *zipped)
        columns += [mixed(upper, lower, 0, 1, 4, 5), mixed(upper, lower, 2, 3, 6, 7)]
    return columns


@intrinsic
def load_rows(typing: Any, data: Any, stride: Any, runs: Any, like: Any) -> Any:
    """Lane j gets the numbers from data[j·stride] on. The lanes from `runs` on repeat the last."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = range(vector_of(args[0].type.pointee).count)
        vectors = []
        for first in range(0, len(like), SQUARE):
            pieces = [builder.load(_piece_address(builder, args, j, first, len(like)), align=4) for j in lanes]
            vectors += _squares_transposed(builder, [_joined(builder, pieces[i::SQUARE]) for i in range(SQUARE)])
        return cgutils.pack_array(builder, vectors[: len(like)])

    return types.UniTuple(Vector(data.dtype), len(like))(data, types.intp, types.intp, like), generate


@intrinsic
def store_rows(typing: Any, data: Any, stride: Any, runs: Any, x: Any) -> Any:
    """The inverse of `load_rows`, for the first `runs` lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = cgutils.unpack_tuple(builder, args[3])
        for first in range(0, len(x), SQUARE):
            rows = _squares_transposed(builder, (vectors[first:] * SQUARE)[:SQUARE])
            # The spare lanes land on the last run before its own values do.
            for j in reversed(range(vectors[0].type.count)):
                address = _piece_address(builder, args, j, first, len(x))
                places = range(j - j % SQUARE, j - j % SQUARE + address.type.pointee.count)
                builder.store(emit_shuffle(builder, rows[j % SQUARE], rows[j % SQUARE], places), address, align=4)

    return types.void(data, types.intp, types.intp, x), generate


def _parts(builder: Any, first: Any, second: Any) -> Any:
    return zip(cgutils.unpack_tuple(builder, first), cgutils.unpack_tuple(builder, second), strict=True)


@intrinsic
def plus_times(typing: Any, x: Any, factor: Any, y: Any) -> Any:
    """x + factor·y, for one vector `factor`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(
            builder, [emit_fma(builder, args[1], b, a) for a, b in _parts(builder, args[0], args[2])]
        )

    return x(x, factor, y), generate


@intrinsic
def scaled(typing: Any, factor: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [builder.fmul(args[0], a) for a in cgutils.unpack_tuple(builder, args[1])])

    return x(factor, x), generate


@intrinsic
def inner(typing: Any, start: Any, x: Any, y: Any) -> Any:
    """start + Σ x_i y_i."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return reduce(
            lambda total, pair: emit_fma(builder, pair[0], pair[1], total), _parts(builder, *args[1:]), args[0]
        )

    return start(start, x, y), generate
