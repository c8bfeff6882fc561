"""Operations that combine a vector's lanes, or tell them apart."""

from typing import Any

from llvmlite import ir
from numba import types

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import call_llvm, emit_shuffle

_INDEX = ir.IntType(32)


def _folded(builder: Any, value: Any, combine: Any) -> Any:
    """All lanes combined, in every lane."""
    count = value.type.count
    for width in (count >> k for k in range(1, count.bit_length())):
        value = combine(value, emit_shuffle(builder, value, value, [i ^ width for i in range(count)]))
    return value


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, in every lane."""
    return a(a), lambda context, builder, _, args: _folded(builder, args[0], builder.fadd)


def _scanned(builder: Any, value: Any, direction: int) -> Any:
    """In each lane, the sum of the lanes before it in this direction. Nothing else reaches it, not even NaN."""
    count = value.type.count

    def moved(vector: Any, distance: int) -> Any:
        sources = [lane - direction * distance for lane in range(count)]
        return emit_shuffle(builder, vector, vector.type(None), [i if 0 <= i < count else count for i in sources])

    value = moved(value, 1)
    for power in range(count.bit_length() - 1):
        value = builder.fadd(value, moved(value, 2**power))
    return value


@intrinsic
def sums_before(typing: Any, a: Any) -> Any:
    """In lane j, the sum of the lanes below j."""
    return a(a), lambda context, builder, _, args: _scanned(builder, args[0], 1)


@intrinsic
def sums_after(typing: Any, a: Any) -> Any:
    """In lane j, the sum of the lanes above j."""
    return a(a), lambda context, builder, _, args: _scanned(builder, args[0], -1)


@intrinsic
def first_lanes(typing: Any, a: Any, count: Any) -> Any:
    """The vector with zero in the lanes from `count` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, kind = args[0], ir.VectorType(_INDEX, args[0].type.count)
        limit = builder.insert_element(kind(ir.Undefined), builder.trunc(args[1], _INDEX), _INDEX(0))
        limits = emit_shuffle(builder, limit, limit, [0] * kind.count)
        return builder.select(builder.icmp_signed("<", kind(list(range(kind.count))), limits), value, value.type(None))

    return a(a, types.intp), generate


@intrinsic
def summed(typing: Any, a: Any) -> Any:
    """The sum of the lanes, as a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_folded(builder, args[0], builder.fadd), _INDEX(0))

    return a.dtype(a), generate


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    """The largest lane that is not NaN, as a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _folded(builder, args[0], lambda *pair: call_llvm(builder, "maxnum", pair))
        return builder.extract_element(value, _INDEX(0))

    return a.dtype(a), generate


@intrinsic
def any_above(typing: Any, a: Any, b: Any) -> Any:
    """Whether a > b in some lane. A lane that holds NaN does not count."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(args[0].type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), generate
