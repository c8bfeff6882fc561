"""The parts of the variance of a free run. All tensors are in float64 on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from sigbilinear.estimation.uncertainty import Uncertainty

FreeRuns = Callable[[Tensor, Tensor, Tensor], Tensor]  # u (B, L, m), dt (B, L) and states (B, r) → y (B, L, p)

_DRAWS = 8  # of an unknown starting state
_MEDIAN_SQUARE = 0.455  # of a standard normal number


def variance_of_model(outputs: FreeRuns, uncertainty: Uncertainty, u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
    """(B, L, p): what the training data left open about the runs from these states."""
    rows, ticks = uncertainty.clock(dt)
    u = u.take_along_dim(rows.unsqueeze(-1), dim=1)
    y = outputs(u, torch.full_like(u[..., 0], uncertainty.tick), states)
    return uncertainty.variance(u, y).take_along_dim(ticks.unsqueeze(-1), dim=1)


def variance_of_start(outputs: FreeRuns, s0: Tensor, spread: Tensor, u: Tensor, dt: Tensor, mean: Tensor) -> Tensor:
    """(B, L, p), of the runs `mean` from s0, where the plant may have been at s0 + spread · w for a normal w."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(_DRAWS, spread.shape[1], generator=generator, dtype=u.dtype, device="cpu")
    distances = torch.stack([outputs(u, dt, start.expand(len(u), -1)) - mean for start in s0 + draws @ spread.T])
    return distances.square().nanmedian(dim=0).values / _MEDIAN_SQUARE
