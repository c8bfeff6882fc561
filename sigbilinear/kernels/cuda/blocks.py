"""The blocks on the rollout's Triton kernels: each block of each run is a program, with the state (1, x).

Both functions take the module of kernels, and then the arguments of their twins in `block_twins`.
"""

from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.kernels.block_twins import block_generators


def _by_program(stream: Tensor) -> Tensor:
    """(L, B, H, ...) as (B·H, L, ...)."""
    return stream.flatten(1, 2).transpose(0, 1)


def _by_step(stream: Tensor, state: Tensor) -> Tensor:
    return _own_copy(stream.transpose(0, 1).unflatten(1, state.shape[:2]))


def _own_copy(view: Tensor) -> Tensor:
    return view.clone(memory_format=torch.contiguous_format)


def _problem(u: Tensor, dt: Tensor, state: Tensor, *system: Tensor) -> tuple:
    start = pad(state.flatten(0, 1), (1, 0), value=1.0)
    return _by_program(u), _by_program(dt), start, None, block_generators(*system), False


def forward(kernels: ModuleType, u: Tensor, dt: Tensor, state: Tensor, *system: Tensor) -> tuple[Tensor, Tensor]:
    y, last = kernels.rollout(*_problem(u, dt, state, *system))
    return _by_step(y[..., 1:], state), _own_copy(last[:, 1:].reshape(state.shape))


def backward(
    kernels: ModuleType, grad_y: Tensor, grad_last: Tensor, u: Tensor, dt: Tensor, state: Tensor, *system: Tensor
) -> tuple[Tensor, ...]:
    incoming = pad(_by_program(grad_y), (1, 0)), pad(grad_last.flatten(0, 1), (1, 0))
    grad_w, grad_start, _, grad_A = kernels.rollout_backward(*incoming, *_problem(u, dt, state, *system), True, True)
    grad_w, square = _by_step(grad_w, state), grad_A[..., 1:, 1:]
    row, column = torch.triu_indices(state.shape[2], state.shape[2], 1, device=u.device)
    grads = (
        grad_w[..., 1:] * dt.unsqueeze(-1),
        grad_w[..., 0] + (grad_w[..., 1:] * u).sum(-1),
        grad_start[:, 1:].reshape(state.shape),
        (square - square.mT)[..., row, column],
        -square[:, 0].diagonal(dim1=-2, dim2=-1),
        grad_A[..., 1:, 0],
    )
    return tuple(map(_own_copy, grads))
