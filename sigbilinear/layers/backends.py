"""The signatory back end, and what it shares with the ODE one. Both take and return what the twins do."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels.reference import increments

_SIGNATORY_INSTALL = "pip install setuptools wheel && pip install --no-build-isolation --no-deps signatory==1.2.6.1.9.0"


def import_signatory() -> ModuleType:
    try:
        import signatory
    except ImportError as error:
        raise ImportError(
            'backend="signatory" needs the signatory package, which builds from source with a C++ compiler in a few '
            f'minutes, after torch is installed:\n    {_SIGNATORY_INSTALL}\nThe default backend="auto" needs neither.'
        ) from error
    return signatory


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


def signatory_signature(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, depth: int
) -> tuple[Tensor, Tensor]:
    path = first_order_only(increments(u, dt).cumsum(dim=1))
    start = first_order_only(state[:, 1:].contiguous())
    stream = readout is None or len(readout) > 0
    levels = import_signatory().signature(path, depth, stream=stream, basepoint=True, initial=start)
    levels = levels if stream else levels.unsqueeze(1)
    y, last = outputs_and_last(torch.cat([torch.ones_like(levels[..., :1]), levels], dim=-1), readout)
    return y.expand(-1, u.shape[1], -1), last
