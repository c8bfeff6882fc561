"""Vector arithmetic as plain Python, which runs while a kernel is compiled, and emits straight-line code."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import Vector, emit_address, emit_root


class Lanes:
    """A vector in the code that is being emitted. Arithmetic with it, or with a Python number, emits an instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _of(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else self.value.type([float(other)] * self.value.type.count)

    def _emit(self, instruction: Callable[..., Any], a: "Lanes | float", b: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, instruction(self._of(a), self._of(b), flags=("contract",)))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._emit(self.builder.fadd, self, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._emit(self.builder.fsub, self, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._emit(self.builder.fmul, self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._emit(self.builder.fdiv, other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    __radd__, __rmul__ = __add__, __mul__

    def constant(self, number: float) -> "Lanes":
        return Lanes(self.builder, self._of(number))

    def sqrt(self) -> "Lanes":
        return Lanes(self.builder, emit_root(self.builder, self.value))

    def choose(self, relation: str, other: "Lanes | float", then: "Lanes | float", otherwise: "Lanes") -> "Lanes":
        """`then` in the lanes where `self <relation> other`, which is false for NaN."""
        holds = self.builder.fcmp_ordered(relation, self.value, self._of(other))
        return Lanes(self.builder, self.builder.select(holds, self._of(then), otherwise.value))


class Memory:
    """The vectors from an address on."""

    def __init__(self, builder: Any, data: Any) -> None:
        self.builder, self.data = builder, data

    def __getitem__(self, index: int) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._address(index), align=4))

    def __setitem__(self, index: int, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._address(index), align=4)

    def _address(self, index: int) -> Any:
        return emit_address(self.builder, self.data, cgutils.intp_t(index))

    def read(self, count: int, first: int = 0, gap: int = 1) -> list[Lanes]:
        return [self[first + gap * i] for i in range(count)]

    def write(self, values: list[Lanes], first: int = 0) -> None:
        for i, value in enumerate(values):
            self[first + i] = value


def dot(a: list[Lanes], b: list[Lanes]) -> Lanes:
    """Σ a_i b_i. A long sum is taken in halves, which the processor can work on at once."""
    if len(a) > 4:
        half = len(a) // 2
        return dot(a[:half], b[:half]) + dot(a[half:], b[half:])
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def _in_python(builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.CPointer):
        return Memory(builder, value)
    if isinstance(kind, Vector):
        return Lanes(builder, value)
    if _holds_vectors(kind):
        return [Lanes(builder, each) for each in cgutils.unpack_tuple(builder, value)]
    return len(kind)


def _holds_vectors(kind: Any) -> bool:
    return isinstance(kind, types.UniTuple) and isinstance(kind.dtype, Vector)


def formula(function: Callable[..., list[Lanes] | None]) -> Any:
    """Let kernels call this function.

    It gets a pointer as a `Memory`, a vector as `Lanes`, a tuple of vectors as a list, and any other tuple as its
    length. If it is annotated to return a list, that must be as long as the first list that it gets.
    """
    returns = function.__annotations__["return"] is not None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True)
        result = function(*(_in_python(builder, kind, value) for kind, value in pairs))
        return None if result is None else cgutils.pack_array(builder, [each.value for each in result])

    def typed(typing: Any, *arguments: Any) -> Any:
        result = next(filter(_holds_vectors, arguments)) if returns else types.void
        return result(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(typed)
