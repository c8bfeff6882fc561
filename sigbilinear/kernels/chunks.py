"""A linear recurrence, parallel in time. The twin and the Triton kernels share what is here.

Given its input, a bilinear system is linear in its state. So the steps are cut into chunks, and in three passes
1. each chunk is multiplied out to one matrix, all chunks side by side;
2. a scan takes the first state through those matrices, which gives the state at the start of every chunk;
3. each chunk's states are filled in from its start, again side by side.
"""

import math

import torch
from torch import Tensor

# Three passes and their check take some thirty launches more than one pass, so short runs gain nothing.
SHORTEST_RUN = 128


def chunk_length(length: int) -> int:
    """The c that makes the chain of dependent steps, 2 c + length / c, shortest. A short run is one chunk."""
    return length if length < SHORTEST_RUN else math.ceil(math.sqrt(length / 2))


def went_wrong(starts: Tensor, ends: Tensor, steps: int) -> Tensor:
    """For each run, whether the scan failed it, so that it must be taken step by step.

    `starts` (..., chunks, order) are from the scan, and `ends` from filling in chunks of so many steps.
    A chunk's matrix can overflow, or cancel, along a direction in which the state has no part. The next chunk then does
    not start where this one ends. A state that is itself no longer finite is no fault of the scan.
    """
    limits = torch.finfo(ends.dtype)
    start, end, next_start = starts[..., :-1, :], ends[..., :-1, :], starts[..., 1:, :]
    size = torch.maximum(start.abs(), end.abs()).amax(-1, keepdim=True)
    rounding = (steps + ends.shape[-1]) * (4 * limits.eps * size + limits.tiny)
    agree = ((end - next_start).abs() <= rounding).all(-1)
    end_is_finite, next_is_finite = end.isfinite().all(-1), next_start.isfinite().all(-1)
    return torch.where(end_is_finite, ~agree, next_is_finite).any(-1)
