"""The short way through one step of a dense system on the CPU, which skips the dispatcher.

It serves only what is plainly in order. Everything else, errors and warnings included, is left to the general way.
"""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import ops
from sigbilinear.kernels.registration import on_use

_MOST_ENTRIES = 2**15  # of all the runs' matrices; above it, the general way's vectors over runs win
_PLAIN = Tensor, torch.nn.Parameter
_step = on_use("cpu.rollout.step", "step")


def _is_watched() -> bool:
    """Whether a compiler, a transform or a mode must see every operation."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch.autograd.forward_ad._current_level >= 0
    )


class _Declined(Exception):
    """The kernel left the step to the general way."""


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> tuple[Tensor, Tensor]:
        results = _step(*args)
        if results is None:
            raise _Declined
        ctx.save_for_backward(*args[:4])
        ctx.dt, ctx.euler = args[5:]
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        u, state, A, C = ctx.saved_tensors
        grad_y, grad_last = grads[0].reshape(-1, 1, len(C)), grads[1].reshape(-1, C.shape[1])
        problem = u.reshape(len(grad_y), 1, -1), u.new_full((len(grad_y), 1), ctx.dt), state.view_as(grad_last), C, A
        need_u, _, need_A = ctx.needs_input_grad[:3]
        grad_w, grad_state, grad_C, grad_A = ops.rollout_backward(
            grad_y, grad_last, *problem, ctx.euler, need_u, need_A
        )
        return ctx.dt * grad_w[..., 1:].reshape(u.shape), grad_state.view_as(state), grad_A, grad_C, None, None, None


def quick_step(
    u: Any, state: Any, A: Tensor, C: Tensor, limits: Tensor | None, dt: float, euler: bool
) -> tuple[Tensor, Tensor] | None:
    """(y, state) after one step, or None if the general way must take it."""
    if _is_watched():
        return None
    dtype = A.dtype
    for part in (u, state, A, C) if limits is None else (u, state, A, C, limits):
        if type(part) not in _PLAIN or part.dtype != dtype or not part.is_cpu or not part.is_contiguous():
            return None
    shape, order = u.shape, C.shape[-1]
    if not shape or C.ndim != 2 or A.shape != (shape[-1] + 1, order, order) or state.shape != (*shape[:-1], order):
        return None
    if dtype not in (torch.float32, torch.float64) or not 0 < state.numel() * order <= _MOST_ENTRIES:
        return None
    if limits is not None and limits.shape != (2, shape[-1]):
        return None
    if torch.is_grad_enabled() and (A.requires_grad or C.requires_grad or u.requires_grad or state.requires_grad):
        try:
            return _Step.apply(u, state, A, C, limits, dt, euler)
        except _Declined:
            return None
    return _step(u, state, A, C, limits, dt, euler)
