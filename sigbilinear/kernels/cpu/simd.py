"""A vector of `LANES` numbers as a Numba type.

The compiler vectorises loops but will not keep a block of sums in registers; this type lets the kernels say so.
It lowers to LLVM's portable vectors, so it runs on any processor. Memory is reached through bare pointers,
which cost one register where an array costs seven; `load` and `store` count in whole vectors.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from sigbilinear.kernels.cpu.jit import intrinsic

Pointer: TypeAlias = Any
Array: TypeAlias = Any

LANES = 8
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def itemsize_of(number: Any) -> int:
    return 4 if isinstance(number, ir.FloatType) else 8


def emit_address(builder: Any, data: Any, index: Any) -> Any:
    """Emit the address of vector number `index` of the numbers at `data`."""
    return builder.gep(builder.bitcast(data, ir.VectorType(data.type.pointee, LANES).as_pointer()), [index])


def emit_spread(builder: Any, data: Any, index: Any) -> Any:
    return _repeated(builder, builder.load(builder.gep(data, [index])))


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call_llvm(builder, "fmuladd", [a, b, c])


def emit_magnitude(builder: Any, a: Any) -> Any:
    return _call_llvm(builder, "fabs", [a])


def emit_root(builder: Any, a: Any) -> Any:
    return _call_llvm(builder, "sqrt", [a])


def _repeated(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def emit_transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """`LANES` vectors, with entry j of vector i moved to entry i of vector j."""
    half = LANES // 2
    zips = [ir.VectorType(_INDEX, LANES)([start + k // 2 + k % 2 * LANES for k in range(LANES)]) for start in (0, half)]
    for _ in range(half.bit_length()):
        vectors = [builder.shuffle_vector(vectors[i], vectors[half + i], order) for i in range(half) for order in zips]
    return vectors


def _call_llvm(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [value.type for value in args])
    bits = 8 * itemsize_of(args[0].type.element)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{args[0].type.count}f{bits}"), args
    )


def emit_run_address(builder: Any, args: Any, lane: int) -> Any:
    data, stride, runs = args[:3]
    last = builder.sub(runs, runs.type(1))
    run = builder.select(builder.icmp_signed("<", last, last.type(lane)), last, last.type(lane))
    return builder.gep(data, [builder.mul(run, stride)])


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The address of a contiguous array's first number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def pointer_at(typing: Any, address: Any, like: Any) -> Any:
    """An integer, such as a tensor's `data_ptr()`, as a pointer of the type of `like`."""
    return like(types.intp, like), lambda context, builder, _, args: builder.inttoptr(args[0], args[1].type)


@intrinsic
def skip(typing: Any, data: Any, count: Any) -> Any:
    """The address `count` numbers further on."""
    return data(data, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def prefetch(typing: Any, data: Any) -> Any:
    """Ask for an address to be brought into the cache. It need not be a valid one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, into_every_level, as_data = _INDEX(0), _INDEX(3), _INDEX(1)
        builder.call(function, [builder.bitcast(args[0], cgutils.voidptr_t), to_read, into_every_level, as_data])

    return types.void(data), generate


@intrinsic
def load(typing: Any, data: Any, index: Any) -> Any:
    """Vector number `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(emit_address(builder, *args), align=4)

    return Vector(data.dtype)(data, types.intp), generate


@intrinsic
def store(typing: Any, data: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], emit_address(builder, *args[:2]), align=4)

    return types.void(data, types.intp, value), generate


@intrinsic
def load_runs(typing: Any, data: Any, stride: Any, runs: Any) -> Any:
    """data[j·stride] in lane j. The lanes from `runs` on repeat the last run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.get_value_type(signature.return_type)(ir.Undefined)
        for j in range(LANES):
            value = builder.insert_element(value, builder.load(emit_run_address(builder, args, j)), _INDEX(j))
        return value

    return Vector(data.dtype)(data, types.intp, types.intp), generate


@intrinsic
def store_runs(typing: Any, data: Any, stride: Any, runs: Any, value: Any) -> Any:
    """data[j·stride] = lane j, for j < runs."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for j in reversed(range(LANES)):  # the spare lanes land on the last run before its own value does
            builder.store(builder.extract_element(args[3], _INDEX(j)), emit_run_address(builder, args, j))

    return types.void(data, types.intp, types.intp, value), generate


@intrinsic
def spread(typing: Any, data: Any, index: Any) -> Any:
    """Number `index`, in every lane."""
    return Vector(data.dtype)(data, types.intp), lambda context, builder, _, args: emit_spread(builder, *args)


@intrinsic
def full(typing: Any, data: Any, value: Any) -> Any:
    """A value in every lane, in the precision of `data`."""
    return Vector(data.dtype)(data, data.dtype), lambda context, builder, _, args: _repeated(builder, args[1])


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return a(a, b, c), lambda context, builder, _, args: emit_fma(builder, *args)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, _, args: emit_magnitude(builder, *args)


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """The larger of the two in each lane, and a where b is NaN."""
    return a(a, b), lambda context, builder, _, args: builder.select(builder.fcmp_ordered("<", *args), *args[::-1])


@intrinsic
def root(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, _, args: emit_root(builder, *args)


def _folded(builder: Any, value: Any, combine: Any) -> Any:
    """All lanes combined, in every lane."""
    for width in (LANES >> k for k in range(1, LANES.bit_length())):
        swap = ir.VectorType(_INDEX, LANES)([i ^ width for i in range(LANES)])
        value = combine(value, builder.shuffle_vector(value, value, swap))
    return value


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, in every lane."""
    return a(a), lambda context, builder, _, args: _folded(builder, args[0], builder.fadd)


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
        value = _folded(builder, args[0], lambda *pair: _call_llvm(builder, "maxnum", pair))
        return builder.extract_element(value, _INDEX(0))

    return a.dtype(a), generate


@intrinsic
def any_above(typing: Any, a: Any, b: Any) -> Any:
    """Whether a > b in some lane. A lane that holds NaN does not count."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), generate


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, _, args: builder.fadd(*args)


@intrinsic
def quotient(typing: Any, a: Any, b: Any) -> Any:
    """a / b, and a where b is zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", args[1], args[1].type(None)), args[0], builder.fdiv(*args))

    return a(a, b), generate


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, _, args: builder.fmul(*args)
