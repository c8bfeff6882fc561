"""A block's state as a tuple of n vectors, one block in each lane, and its products with a packed generator.

A generator is M = S − Sᵀ − diag(d) with an additive term b. It is stored as the n(n−1)/2 entries of S above the
diagonal, row by row, then d, then b. The tuple's length is part of its type, so every loop here is unrolled for it and
the state stays in registers. `like` is any tuple of that length.
"""

from functools import reduce
from itertools import combinations
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import (
    LANES,
    Vector,
    emit_address,
    emit_fma,
    emit_run_address,
    emit_transposed,
)


def _at(builder: Any, data: Any, index: int) -> Any:
    return emit_address(builder, data, cgutils.intp_t(index))


def _pairs(size: int) -> list[tuple[int, tuple[int, int]]]:
    """(place, (row, column)) of each entry of S, diagonal by diagonal, so that neighbours add to different sums."""
    return sorted(enumerate(combinations(range(size), 2)), key=lambda pair: pair[1][1] - pair[1][0])


@intrinsic
def load_block(typing: Any, data: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [builder.load(_at(builder, args[0], i), align=4) for i in range(len(like))])

    return types.UniTuple(Vector(data.dtype), len(like))(data, like), generate


@intrinsic
def store_block(typing: Any, data: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, value in enumerate(cgutils.unpack_tuple(builder, args[1])):
            builder.store(value, _at(builder, args[0], i), align=4)

    return types.void(data, x), generate


def _row_address(builder: Any, args: Any, lane: int, first: int, size: int) -> Any:
    """Of up to `LANES` of a lane's `size` numbers, from number `first` on."""
    start = builder.gep(emit_run_address(builder, args, lane), [cgutils.intp_t(first)])
    return builder.bitcast(start, ir.VectorType(start.type.pointee, min(LANES, size - first)).as_pointer())


def _resized(builder: Any, vector: Any, count: int) -> Any:
    lanes = [lane % vector.type.count for lane in range(count)]
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), count)(lanes))


@intrinsic
def load_rows(typing: Any, data: Any, stride: Any, runs: Any, like: Any) -> Any:
    """Lane j gets the numbers from data[j·stride] on. The lanes from `runs` on repeat the last."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = []
        for first in range(0, len(like), LANES):
            rows = [builder.load(_row_address(builder, args, j, first, len(like)), align=4) for j in range(LANES)]
            vectors += emit_transposed(builder, [_resized(builder, row, LANES) for row in rows])
        return cgutils.pack_array(builder, vectors[: len(like)])

    return types.UniTuple(Vector(data.dtype), len(like))(data, types.intp, types.intp, like), generate


@intrinsic
def store_rows(typing: Any, data: Any, stride: Any, runs: Any, x: Any) -> Any:
    """The inverse of `load_rows`, for the first `runs` lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = cgutils.unpack_tuple(builder, args[3])
        for first in range(0, len(x), LANES):
            rows = emit_transposed(builder, (vectors[first:] * LANES)[:LANES])
            for j in reversed(range(LANES)):  # the spare lanes land on the last run before its own values do
                address = _row_address(builder, args, j, first, len(x))
                builder.store(_resized(builder, rows[j], address.type.pointee.count), address, align=4)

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


def _product(transposed: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        M, x = args[0], cgutils.unpack_tuple(builder, args[1])
        pairs = _pairs(len(x))
        damping = [builder.load(_at(builder, M, len(pairs) + i), align=4) for i in range(len(x))]
        negated = [builder.fmul(d, value) for d, value in zip(damping, x, strict=True)]  # the sums of −M x
        for place, pair in pairs:
            i, j = pair[::-1] if transposed else pair
            entry = builder.load(_at(builder, M, place), align=4)
            negated[i] = emit_fma(builder, builder.fneg(entry), x[j], negated[i])
            negated[j] = emit_fma(builder, entry, x[i], negated[j])
        return cgutils.pack_array(builder, [builder.fneg(value) for value in negated])

    @intrinsic
    def product(typing: Any, M: Any, x: Any) -> Any:
        return x(M, x), generate

    return product


generator_times, transposed_times = _product(False), _product(True)


@intrinsic
def add_outer(typing: Any, G: Any, z: Any, x: Any) -> Any:
    """G += the gradient of zᵀ M x in the entries of S and d."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        left, right = (cgutils.unpack_tuple(builder, arg) for arg in args[1:])
        pairs = _pairs(len(left))
        for place, (i, j) in [*pairs, *((len(pairs) + i, (i, i)) for i in range(len(left)))]:
            address = _at(builder, args[0], place)
            value = emit_fma(builder, builder.fneg(left[j]), right[i], builder.load(address, align=4))
            builder.store(value if i == j else emit_fma(builder, left[i], right[j], value), address, align=4)

    return types.void(G, z, x), generate
