"""A vector of numbers as a Numba type. `processor` says how many lanes it has, and in a kernel `lanes` does.

The compiler vectorises loops but will not keep a block of sums in registers; this type lets the kernels say so.
It lowers to LLVM's portable vectors, so it runs on any processor. Memory is reached through bare pointers,
which cost one register where an array costs seven; `load` and `store` count in whole vectors.
"""

from itertools import accumulate
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.processor import CACHE_LINE, lane_count

Pointer: TypeAlias = Any
Array: TypeAlias = Any

_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector_of(manager.lookup(vector.dtype).get_value_type()))


def itemsize_of(number: Any) -> int:
    return 4 if isinstance(number, ir.FloatType) else 8


def vector_of(number: Any) -> Any:
    """LLVM's type for a vector of these numbers."""
    return ir.VectorType(number, lane_count(itemsize_of(number)))


def emit_shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """The entries at these places of the two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(places))(list(places)))


def emit_address(builder: Any, data: Any, index: Any) -> Any:
    """Emit the address of vector number `index` of the numbers at `data`."""
    return builder.gep(builder.bitcast(data, vector_of(data.type.pointee).as_pointer()), [index])


def emit_spread(builder: Any, data: Any, index: Any) -> Any:
    return _repeated(builder, builder.load(builder.gep(data, [index])))


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call_llvm(builder, "fmuladd", [a, b, c])


def emit_magnitude(builder: Any, a: Any) -> Any:
    return call_llvm(builder, "fabs", [a])


def emit_root(builder: Any, a: Any) -> Any:
    return call_llvm(builder, "sqrt", [a])


def _repeated(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(vector_of(scalar.type)(ir.Undefined), scalar, _INDEX(0))
    return emit_shuffle(builder, first, first, [0] * first.type.count)


def call_llvm(builder: Any, name: str, args: Any) -> Any:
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
def address_of(typing: Any, data: Any) -> Any:
    """The inverse of `pointer_at`."""
    return types.intp(data), lambda context, builder, _, args: builder.ptrtoint(args[0], cgutils.intp_t)


@intrinsic
def array_at(typing: Any, data: Any, shape: Any) -> Any:
    """A contiguous array on this memory. Numba's `carray` does the same, but not in a bare kernel."""
    kind = types.Array(data.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, sizes = context.make_array(kind)(context, builder), cgutils.unpack_tuple(builder, args[1])
        itemsize = cgutils.intp_t(data.dtype.bitwidth // 8)
        strides = list(accumulate(reversed(sizes[1:]), builder.mul, initial=itemsize))[::-1]
        context.populate_array(array, data=args[0], shape=sizes, strides=strides, itemsize=itemsize, meminfo=None)
        return array._getvalue()

    return kind(data, types.UniTuple(types.intp, len(shape))), generate


@intrinsic
def skip(typing: Any, data: Any, count: Any) -> Any:
    """The address `count` numbers further on."""
    return data(data, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def vector_at(typing: Any, data: Any, index: Any) -> Any:
    """The address of vector number `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(emit_address(builder, *args), args[0].type)

    return data(data, types.intp), generate


@intrinsic
def lanes(typing: Any, data: Any) -> Any:
    """The lanes of a vector of the numbers in this array or at this address. It is a constant."""
    count = lane_count(data.dtype.bitwidth // 8)
    return types.intp(data), lambda *_: cgutils.intp_t(count)


@intrinsic
def carved(typing: Any, room: Any, worker: Any) -> Any:
    """The addresses of a worker's parts of a `launch.room`. The first is aligned to a cache line."""
    memory, sizes = room

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, counts = cgutils.unpack_tuple(builder, args[0])
        array = context.make_array(memory)(context, builder, rows)
        row = builder.gep(array.data, [builder.mul(args[1], builder.extract_value(array.shape, 1))])
        beyond = builder.add(builder.ptrtoint(row, cgutils.intp_t), cgutils.intp_t(CACHE_LINE - 1))
        parts = [builder.inttoptr(builder.and_(beyond, cgutils.intp_t(-CACHE_LINE)), row.type)]
        for count in cgutils.unpack_tuple(builder, counts)[:-1]:
            parts.append(builder.bitcast(emit_address(builder, parts[-1], count), row.type))
        return cgutils.pack_array(builder, parts)

    return types.UniTuple(types.CPointer(memory.dtype), len(sizes))(room, types.intp), generate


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
        for j in range(value.type.count):
            value = builder.insert_element(value, builder.load(emit_run_address(builder, args, j)), _INDEX(j))
        return value

    return Vector(data.dtype)(data, types.intp, types.intp), generate


@intrinsic
def store_runs(typing: Any, data: Any, stride: Any, runs: Any, value: Any) -> Any:
    """data[j·stride] = lane j, for j < runs."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # The spare lanes land on the last run before its own value does.
        for j in reversed(range(args[3].type.count)):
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
