"""The operator `rollout` on the Triton kernels. The arguments are those of its twin, and `chunk` that of `Runs`."""

from typing import Any

from torch import Tensor

from sigbilinear.kernels.cuda.bilinear import Runs
from sigbilinear.kernels.reference import increments


def _runs(
    chunk: int | None, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool
) -> Runs:
    return Runs(increments(u, dt)[None], state[None], A[None], readout=readout, euler=euler, chunk=chunk)


def forward(*problem: Any, chunk: int | None = None) -> tuple[Tensor, ...]:
    y, last = _runs(chunk, *problem).outputs()
    return y[0], last[0]


def backward(grad_y: Tensor, grad_last: Tensor, *problem: Any, chunk: int | None = None) -> tuple[Tensor, ...]:
    grad_w, grad_state, grad_readout, grad_A, _ = _runs(chunk, *problem).gradients(grad_y[None], grad_last[None])
    return grad_w[0], grad_state[0], grad_readout, grad_A[0]
