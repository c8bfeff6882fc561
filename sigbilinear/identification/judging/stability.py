"""A system's modes: how fast they grow or fade, and how to damp those that grow."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.reduction.stability import growing_modes

_FORGOTTEN = 0.05  # the share of a wrong starting state that is left after a model's memory


def continuous_poles(eigenvalues: Tensor, sampled: bool) -> Tensor:
    """The poles, per step, of a drift with these eigenvalues."""
    if not sampled:
        return eigenvalues
    return torch.complex((1 + eigenvalues).abs().clamp(min=1e-9).log(), (1 + eigenvalues).angle())


def slowest_rate(data: Dataset) -> float:
    """The least rate at which a mode must fade. The data cannot tell one this slow from an integrator."""
    return 1e-3 / data.longest


def damped(A: Tensor, sampled: bool, margin: float) -> Tensor:
    """A with each mode that grows at the mean input reflected, and each forgetting at least at the rate `margin`."""
    if A.shape[1] == 1 or not A.isfinite().all():
        return A
    budget.spend_on_algebra(200 * A.shape[1] ** 3, 15)
    values, vectors = torch.linalg.eig(A[0, 1:, 1:].double())
    growth = continuous_poles(values, sampled).real
    excess = (growth + growth.abs().clamp(min=margin)).clamp(min=0)
    if not excess.any():
        return A
    shift = (1 + values) * torch.expm1(-excess) if sampled else -excess
    A = A.clone()
    A[0, 1:, 1:] += ((vectors * shift) @ torch.linalg.pinv(vectors)).real.to(A.dtype)
    return A


def growth_rates(A: Tensor, sampled: bool, levels: Tensor, above: float) -> tuple[Tensor, Tensor]:
    """The rates (k,) over `above` at which modes grow under the held (1, u) of `levels`, and their gradients in A."""
    budget.spend_on_algebra(200 * len(levels) * A.shape[1] ** 3, 15)
    drifts = torch.einsum("li,irs->lrs", levels, A[:, 1:, 1:])
    rates, level, of_drift = growing_modes(drifts, 1.0 if sampled else None, above)
    return rates, pad(levels[level][..., None, None] * of_drift.unsqueeze(1), (1, 0, 1, 0))


def memory(linear: Candidate, limit: int) -> int:
    """The steps, at most `limit`, after which a linear model has forgotten a wrong starting state."""
    drift = linear.A[0, 1:, 1:]
    flow = torch.eye(len(drift), dtype=drift.dtype) + drift if linear.sampled else torch.linalg.matrix_exp(drift)
    response, spread = linear.C[:, 1:], linear.prior.directions[1:]
    steps, stride, last_large, first = 0, 1, 0, float((response @ spread).norm())
    while steps < limit:
        for _ in range(16):
            response, steps = response @ flow, steps + stride
            last_large = steps if not (response @ spread).norm() <= _FORGOTTEN * first else last_large
        flow, stride = flow @ flow, 2 * stride
    return min(limit, last_large + 1)
