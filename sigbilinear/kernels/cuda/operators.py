"""The operators on CUDA tensors: the Triton kernels where they are shown to work, the torch twins otherwise."""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import block_twins, reference
from sigbilinear.kernels.cuda import blocks as fused_blocks
from sigbilinear.kernels.cuda.trust import fused_feedback, fused_or_twin


def rollout(*problem: Any) -> tuple[Tensor, Tensor]:
    _, dt, state = problem[:3]
    return fused_or_twin(
        dt, state.shape[-1], lambda kernels: kernels.rollout(*problem), lambda: reference.rollout(*problem)
    )


def rollout_backward(*args: Any) -> tuple[Tensor, ...]:
    dt, state = args[3:5]
    return fused_or_twin(
        dt,
        state.shape[-1],
        lambda kernels: kernels.rollout_backward(*args),
        lambda: reference.backward(reference.rollout, *args[:-2]),
    )


def blocks(*problem: Tensor) -> tuple[Tensor, Tensor]:
    _, dt, state = problem[:3]
    if len(problem) > 6:  # with resets
        return block_twins.blocks(*problem)
    return fused_or_twin(
        dt,
        state.shape[-1] + 1,
        lambda kernels: fused_blocks.forward(kernels, *problem),
        lambda: block_twins.blocks(*problem),
    )


def blocks_backward(*args: Tensor) -> tuple[Tensor, ...]:
    dt, state = args[3:5]
    if len(args) > 8:
        return block_twins.blocks_backward(*args)
    return fused_or_twin(
        dt,
        state.shape[-1] + 1,
        lambda kernels: fused_blocks.backward(kernels, *args),
        lambda: block_twins.blocks_backward(*args),
    )


def cayley_blocks(*problem: Any) -> tuple[Tensor, Tensor]:
    return block_twins.cayley_blocks(*problem)


def cayley_blocks_backward(*args: Any) -> tuple[Tensor, ...]:
    with torch.autocast(args[0].device.type, enabled=False):
        return block_twins.cayley_blocks_backward(*args)


def feedback(*problem: Any) -> tuple[Tensor, Tensor]:
    _, dt, state = problem[:3]
    return fused_or_twin(
        dt, state.shape[-1], lambda _: fused_feedback(*problem), lambda: reference.feedback(*problem), feedback=True
    )


def feedback_backward(*args: Any) -> tuple[Tensor, ...]:
    with torch.autocast(args[0].device.type, enabled=False):
        return reference.feedback_backward(*args)
