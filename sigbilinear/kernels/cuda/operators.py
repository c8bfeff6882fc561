"""The operators on CUDA tensors: the Triton kernels where they are shown to work, the torch twins otherwise."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels.cuda.self_check import OPERATORS
from sigbilinear.kernels.cuda.trust import fused_or_twin


def _forward(operator: str, *problem: Any) -> tuple[Tensor, ...]:
    _, dt, state = problem[:3]
    twin = partial(OPERATORS[operator].twin, *problem)
    return fused_or_twin(operator, dt, state.shape[-1], lambda kernels: kernels.forward(*problem), twin)


def _backward(operator: str, *args: Any) -> tuple[Tensor, ...]:
    dt, state = args[3:5]
    twin = partial(OPERATORS[operator].twin_backward, *args)
    return fused_or_twin(operator, dt, state.shape[-1], lambda kernels: kernels.backward(*args), twin)


rollout = partial(_forward, "rollout")
feedback = partial(_forward, "feedback")
blocks = partial(_forward, "blocks")
cayley_blocks = partial(_forward, "cayley_blocks")
blocks_backward = partial(_backward, "blocks")
cayley_blocks_backward = partial(_backward, "cayley_blocks")


def rollout_backward(*args: Any) -> tuple[Tensor, ...]:
    """The last two arguments allow gradients to be left out. They come from the same sums here, so none is."""
    return _backward("rollout", *args[:-2])


def feedback_backward(*args: Any) -> tuple[Tensor, ...]:
    with torch.autocast(args[0].device.type, enabled=False):
        return OPERATORS["feedback"].twin_backward(*args)
