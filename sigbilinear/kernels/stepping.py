"""The short way through one step of a dense system on the CPU, which skips the dispatcher.

It serves only what is plainly in order. Everything else, errors and warnings included, is left to the general way.
"""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import ops
from sigbilinear.kernels.registration import are_plain, on_use

_MOST_ENTRIES = 2**15  # of all the runs' matrices; above it, the general way's vectors over runs win
_bilinear_step, _feedback_step = on_use("cpu.rollout.step", "step"), on_use("cpu.feedback.step", "step")


class _Declined(Exception):
    """The kernel left the step to the general way."""


def _step(limits: Tensor | None, dt: float, options: Any, u: Tensor, state: Tensor, *parts: Tensor) -> Any:
    if len(parts) == 2:
        return _bilinear_step(u, state, *parts, limits, dt, options)
    return _feedback_step(u, state, parts, limits, dt, options)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> tuple[Tensor, Tensor]:
        results = _step(*args)
        if results is None:
            raise _Declined
        ctx.dt, ctx.options = args[1:3]
        ctx.save_for_backward(*args[3:])
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        u, state, A, C, *signals = ctx.saved_tensors
        grad_y, grad_last = grads[0].reshape(-1, 1, len(C)), grads[1].reshape(-1, C.shape[1])
        problem = u.reshape(len(grad_y), 1, -1), u.new_full((len(grad_y), 1), ctx.dt), state.view_as(grad_last), C, A
        if signals:
            K, L, b = signals
            grad_u, _, grad_state, grad_C, grad_A, grad_weights = ops.feedback_backward(
                grad_y, grad_last, *problem, torch.cat([K, b.unsqueeze(1), L], dim=1), *ctx.options
            )
            grad_K, grad_b, grad_L = grad_weights.split([K.shape[1], 1, L.shape[1]], dim=1)
            of_signals = [grad_K, grad_L, grad_b[:, 0]]
        else:
            need_u, _, need_A = ctx.needs_input_grad[3:6]
            grad_w, grad_state, grad_C, grad_A = ops.rollout_backward(
                grad_y, grad_last, *problem, ctx.options, need_u, need_A
            )
            grad_u, of_signals = ctx.dt * grad_w[..., 1:], []
        return None, None, None, grad_u.reshape(u.shape), grad_state.view_as(state), grad_A, grad_C, *of_signals


def quick_step(
    u: Any, state: Any, parts: tuple[Tensor, ...], limits: Tensor | None, dt: float, options: Any
) -> tuple[Tensor, Tensor] | None:
    """(y, state) after one step, or None if the general way must take it.

    `parts` is (A, C), or with feedback (A, C, K, L, b). `options` are the last arguments of the system's operator.
    The caller has made sure that nothing `is_watched`.
    """
    tensors = u, state, *parts
    if not are_plain(tensors if limits is None else (*tensors, limits), parts[0].dtype):
        return None
    A, C, *signals = parts
    shape, order, h = u.shape, C.shape[-1], signals[2].numel() if signals else 0
    if not shape or C.ndim != 2 or A.shape != (shape[-1] + 1 + h, order, order) or state.shape != (*shape[:-1], order):
        return None
    if signals and [part.shape for part in signals] != [(h, order), (h, shape[-1]), (h,)]:
        return None
    if not 0 < state.numel() * order <= _MOST_ENTRIES or (limits is not None and limits.shape != (2, shape[-1])):
        return None
    if torch.is_grad_enabled() and any(part.requires_grad for part in tensors):
        try:
            return _Step.apply(limits, dt, options, *tensors)
        except _Declined:
            return None
    return _step(limits, dt, options, *tensors)
