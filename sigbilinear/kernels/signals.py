"""What every implementation of a feedback system shares: its signals, and how it steps in continuous time."""

import math

import torch
from torch import Tensor

# The classical Runge–Kutta method. Stage s starts RK4_LEADS[s] of a step along the slope of stage s − 1.
RK4_LEADS = 0.0, 0.5, 0.5, 1.0
RK4_WEIGHTS = 1 / 6, 1 / 3, 1 / 3, 1 / 6
STEP_SLACK = 0.999  # so that a step which rounding puts just over a multiple of `max_step` is not cut once more
MOST_SUBSTEPS = 2**16  # in one step; a longer one gives NaN


def substeps(dt: Tensor, max_step: float, euler: bool) -> Tensor:
    """Into how many parts each step is cut; NaN for one that cannot be taken."""
    counts = torch.ones_like(dt) if euler else (dt.detach().abs() / max_step * STEP_SLACK).ceil().clamp(min=1)
    return counts.masked_fill(counts > MOST_SUBSTEPS, math.nan)


def signals(a: Tensor, rectifying: int) -> Tensor:
    """z from a (..., h): a / √(1 + a²), which saturates, and in the last `rectifying` places √(1 + a²) − 1."""
    root = (1 + a * a).sqrt()
    saturates = torch.arange(a.shape[-1], device=a.device) < a.shape[-1] - rectifying
    return torch.where(saturates, a / root, a * (a / (root + 1)))


def vector_field(x: Tensor, u: Tensor, A: Tensor, K: Tensor, rectifying: int) -> Tensor:
    """Σ v_i A_i x for v = (1, u, z), where z are the signals of K (x, 1, u). x is (B, r) and u is (B, m)."""
    known = torch.nn.functional.pad(u, (1, 0), value=1.0)
    v = torch.cat([known, signals(torch.cat([x, known], dim=-1) @ K.T, rectifying)], dim=-1)
    return (v.unsqueeze(-2) @ (x @ A.flatten(0, 1).T).unflatten(-1, A.shape[:2])).squeeze(-2)


def runge_kutta_step(x: Tensor, u: Tensor, h: Tensor, A: Tensor, K: Tensor, rectifying: int) -> Tensor:
    """The state after one step of length h (B, 1) along `vector_field`."""
    slope, mean = torch.zeros_like(x), torch.zeros_like(x)
    for lead, weight in zip(RK4_LEADS, RK4_WEIGHTS, strict=True):
        slope = vector_field(x + lead * h * slope, u, A, K, rectifying)
        mean = mean + weight * slope
    return x + h * mean
