"""Sharing work among torch's threads from within a kernel.

`threads.run_blocks` starts each share from Python, and the threads' turns at the GIL cost about 80 µs. That is as long
as a batch of signatures or a short call of the layer takes, so their kernels call `torch_parallel_for` themselves.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu import threads
from sigbilinear.kernels.cpu.jit import intrinsic

_COST_OF_A_THREAD = 2e5  # arithmetic operations that take about as long as handing work to a thread in this way
_INDEX = ir.IntType(64)
_CALLBACK = ir.FunctionType(ir.VoidType(), [_INDEX, _INDEX, cgutils.voidptr_t])
_PARALLEL_FOR = ir.FunctionType(ir.IntType(32), [_INDEX, _INDEX, _INDEX, _CALLBACK.as_pointer(), cgutils.voidptr_t])


class Team(NamedTuple):
    """So many `items` are cut into `pieces`, and each of the `workers` takes the next piece when it is free."""

    items: int
    pieces: int
    workers: int
    parallel_for: int  # its address


def team(items: int, cost: float, few_pieces: bool = False) -> Team:
    """For items that take `cost` operations in all. With `few_pieces` there is one for each worker."""
    shares = int(min(items, cost / _COST_OF_A_THREAD))
    workers = min(shares, torch.get_num_threads()) if shares > 1 and _parallel_for() else 1
    if workers == 1:
        return Team(items, 1, 1, 0)
    pieces = workers if few_pieces else min(shares, threads.PIECES_PER_THREAD * workers)
    return Team(items, pieces, workers, _parallel_for())


@cache
def _parallel_for() -> int:
    """Its address, or zero in a build of torch that lacks it."""
    return ctypes.cast(threads.parallel_for(), ctypes.c_void_p).value or 0


def _emit_callback(function: Any, shared: Any, call_task: Any) -> None:
    """What a thread runs. `shared` is the type of what it is pointed to: the arguments, the team and a count."""
    builder = ir.IRBuilder(function.append_basic_block())
    worker, _, address = function.args
    fields = builder.bitcast(address, shared.as_pointer())
    arguments, numbers, taken = (cgutils.gep_inbounds(builder, fields, 0, i) for i in range(3))
    items, pieces, *_ = cgutils.unpack_tuple(builder, builder.load(numbers))
    asking, working, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(asking)
    builder.position_at_end(asking)
    piece = builder.atomic_rmw("add", taken, _INDEX(1), "monotonic")
    builder.cbranch(builder.icmp_signed("<", piece, pieces), working, done)
    builder.position_at_end(working)
    bounds = [builder.sdiv(builder.mul(items, k), pieces) for k in (piece, builder.add(piece, _INDEX(1)))]
    call_task(builder, [builder.load(arguments), worker, piece, *bounds])
    builder.branch(asking)
    builder.position_at_end(done)
    builder.ret_void()


def shared_out(task: Any) -> Any:
    """Turn `task(arguments, worker, piece, begin, end)` into a function `(arguments, team)` that does all the pieces.

    The team comes as a plain tuple. The task is a compiled function that cannot raise.
    """

    def share(typing: Any, arguments: Any, numbers: Any) -> Any:
        kinds = types.unliteral(arguments), *[types.int64] * 4
        task.compile(kinds)
        compiled = task.overloads[kinds]

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def call_task(builder: Any, values: list) -> None:
                context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)

            context.add_linking_libs([compiled.library])
            fields = cgutils.make_anonymous_struct(builder, [*args, _INDEX(0)])
            address = builder.bitcast(cgutils.alloca_once_value(builder, fields), cgutils.voidptr_t)
            callback = ir.Function(builder.module, _CALLBACK, builder.module.get_unique_name("sigbilinear_share"))
            callback.linkage = "internal"
            callback.attributes.add("noinline")
            _emit_callback(callback, fields.type, call_task)
            *_, workers, parallel_for = cgutils.unpack_tuple(builder, args[1])
            with builder.if_else(builder.icmp_signed(">", workers, _INDEX(1))) as (together, alone):
                with together:
                    function = builder.inttoptr(parallel_for, _PARALLEL_FOR.as_pointer())
                    builder.call(function, [_INDEX(0), workers, _INDEX(1), callback, address])
                with alone:
                    builder.call(callback, [_INDEX(0), _INDEX(1), address])

        return types.void(kinds[0], numbers), generate

    return intrinsic(share)
