"""Treat subnormal numbers as zero inside a kernel.

A state or an adjoint that dies away passes through them, and can stay among them for good. Many x86 processors take
a hundred times as long over each such operation. Others have no such penalty, and there these functions do nothing.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic

_MODE = ir.IntType(32)
_FLUSH_RESULTS_AND_OPERANDS = _MODE(0x8040)  # bits of the register MXCSR


def _exchange(builder: Any, instruction: str, mode: Any) -> Any:
    place = cgutils.alloca_once_value(builder, mode)
    if builder.module.triple.startswith("x86_64"):
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])
    return builder.load(place)


@intrinsic
def flush_subnormals(typing: Any) -> Any:
    """Start flushing in this thread, and give the mode to restore."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _exchange(builder, "stmxcsr", _MODE(0))
        _exchange(builder, "ldmxcsr", builder.or_(mode, _FLUSH_RESULTS_AND_OPERANDS))
        return mode

    return types.int32(), generate


@intrinsic
def restore_subnormals(typing: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _exchange(builder, "ldmxcsr", args[0])

    return types.void(types.int32), generate
