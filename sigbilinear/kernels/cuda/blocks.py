"""The operator `blocks` on the Triton kernels. The arguments are those of its twin, and `chunk` that of `Runs`."""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels.block_twins import block_generators
from sigbilinear.kernels.cuda.bilinear import Runs
from sigbilinear.kernels.reference import increments


def _swapped(stream: Tensor) -> Tensor:
    """(L, B, H, ...) as (H, B, L, ...), and back."""
    return stream.transpose(0, 2)


def _runs(
    chunk: int | None,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    skew: Tensor,
    damping: Tensor,
    drive: Tensor,
    reset: Tensor | None = None,
) -> Runs:
    w = _swapped(increments(u, dt)).contiguous()
    A = block_generators(skew, damping, drive)[..., 1:, 1:]
    return Runs(w, state.transpose(0, 1), A, drive, reset=None if reset is None else reset.T, chunk=chunk)


def forward(*problem: Any, chunk: int | None = None) -> tuple[Tensor, ...]:
    y, last = _runs(chunk, *problem).outputs()
    return _swapped(y), last.transpose(0, 1)


def backward(grad_y: Tensor, grad_last: Tensor, *problem: Any, chunk: int | None = None) -> tuple[Tensor, ...]:
    u, dt, state = problem[:3]
    incoming = _swapped(grad_y), grad_last.transpose(0, 1)
    grad_w, grad_state, _, grad_A, grad_drive = _runs(chunk, *problem).gradients(*incoming)
    grad_w = _swapped(grad_w)
    row, column = torch.triu_indices(state.shape[2], state.shape[2], 1, device=u.device)
    return (
        grad_w[..., 1:] * dt.unsqueeze(-1),
        grad_w[..., 0] + (grad_w[..., 1:] * u).sum(-1),
        grad_state.transpose(0, 1),
        (grad_A - grad_A.mT)[..., row, column],
        -grad_A[:, 0].diagonal(dim1=-2, dim2=-1),
        grad_drive,
    )
