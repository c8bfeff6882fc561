"""The matrix exponential of the torch twins: in float64, on any device, with derivatives of any order."""

import math
from typing import Any

import torch
from torch import Tensor

from sigbilinear import devices


def exponential(M: Tensor) -> Tensor:
    """exp(M) for a batch of matrices. One that is not finite gives NaN throughout."""
    # matrix_exp picks its squarings from the norm, and must not be shown one that is not finite.
    broken = ~M.abs().sum((-1, -2), keepdim=True).isfinite()
    return _of_finite(M.masked_fill(broken, 0)).masked_fill(broken, math.nan)


def _of_finite(M: Tensor) -> Tensor:
    if torch.compiler.is_compiling():  # which takes no Function with a forward-mode rule
        return _in_float64(M)
    return _Exponential.apply(M)


def _in_float64(M: Tensor) -> Tensor:
    """Each squaring doubles the error, which float32 cannot afford on a stiff step."""
    return devices.like(torch.linalg.matrix_exp(devices.float64(M).contiguous()), M)


def _derivative(M: Tensor, direction: Tensor) -> Tensor:
    """The derivative of exp at M: the upper right block of exp([[M, direction], [0, M]])."""
    size = direction.detach().abs().sum((-1, -2), keepdim=True)
    usable = size.isfinite()
    size = torch.where(usable & (size > 0), size, 1)
    top = torch.cat([M, direction.masked_fill(~usable, 0) / size], dim=-1)
    block = torch.cat([top, torch.cat([torch.zeros_like(M), M], dim=-1)], dim=-2)
    return _of_finite(block)[..., : M.shape[-1], M.shape[-1] :] * size.masked_fill(~usable, math.nan)


class _Exponential(torch.autograd.Function):
    """`torch.linalg.matrix_exp`, whose own backward pass loses digits when the incoming gradient is large."""

    generate_vmap_rule = True

    @staticmethod
    def forward(M: Tensor) -> Tensor:
        return _in_float64(M)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return _derivative(ctx.saved_tensors[0].mT, grads[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _derivative(ctx.saved_tensors[0], tangents[0])
