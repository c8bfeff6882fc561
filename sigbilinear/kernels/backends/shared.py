"""What the back ends share: the refusal of second derivatives, and the form of their results."""

from typing import Any

import torch
from torch import Tensor


class _Undifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, source: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError('This back end has no second derivatives. For those, build the module with backend="torch".')


class _FirstOrderOnly(torch.autograd.Function):
    """The identity, whose gradient refuses to be differentiated: the back end after it would be silently wrong."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return _Undifferentiable.apply(grads[0], ctx.saved_tensors[0])


first_order_only = _FirstOrderOnly.apply


def outputs_and_last(states: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]:
    return states if readout is None else states @ readout.T, states[:, -1]
