"""Lowering a reduced system's expected error by moving its matrices, with L-BFGS."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sigbilinear.progress import progress_bar
from sigbilinear.reduction.dense_gramians import time_limited
from sigbilinear.reduction.errors.exact import Reference, Started

_MEMORY = 50  # past steps that shape the next
_MOST_STIFFENING = 16  # a trial system that is this much faster than the start is too costly to try
_REFUSED = 10.0  # the loss that stands for infinity, which a line search cannot interpolate; the start's is 0


def _units(reference: Reference, start: Started, scale: list[float], keep_constant: bool) -> list[Tensor]:
    """For each entry of A, C and s0, about the change that moves the output by 1. It is zero for one that must stay.

    Entry (j, k) of A_i passes state k, of size √P_kk, to state j, which the output sees with the gain √Q_jj.
    """
    gramians = time_limited(start.system, start.states, reference.horizon, scale, reference.offset)
    reached, seen = (torch.where(G.diagonal() > 0, G.diagonal().rsqrt(), 0.0) for G in gramians)
    if keep_constant:
        seen[0] = 0
    gains = seen.new_tensor([math.sqrt(reference.horizon), *scale])
    A, C = torch.outer(seen, reached) / gains.view(-1, 1, 1), reached.expand_as(start.system.C)
    return [A, C, seen if start.starts is None else torch.zeros_like(seen)]


def _moved(start: Started, offset: list[float], A: Tensor, C: Tensor, s0: Tensor) -> Started:
    """The system plus these changes. A[0] is that of the drift at the offset, A_0 + Σ ū_i A_i."""
    drift, own = A[0] - sum(mean * change for mean, change in zip(offset, A[1:], strict=True)), start.system
    A = torch.cat([drift.unsqueeze(0), A[1:]])
    return replace(start, system=replace(own, A=own.A + A, C=own.C + C, s0=own.s0 + s0))


@torch.inference_mode(False)
@torch.enable_grad()
def optimised(
    reference: Reference, start: Started, scale: list[float], iterations: int, keep_constant: bool
) -> Started:
    """The system of least expected error that the descent meets. It is `start` if that has no error to measure.

    What is minimised includes the margin for rounding, so nothing is gained by making the error hard to compute.
    """
    from scipy.optimize import minimize

    error, resolved = reference.expected_error(start, scale)
    if not resolved or error == math.inf:
        return start
    units = [error * unit for unit in _units(reference, start, scale, keep_constant)]
    sizes = [unit.numel() for unit in units]
    fastest = _MOST_STIFFENING * reference.rate(start, scale)

    def system_at(point: Tensor) -> Started:
        changes = (unit * part.view(unit.shape) for unit, part in zip(units, point.split(sizes), strict=True))
        return _moved(start, reference.offset, *changes)

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        point = units[0].new_tensor(values).requires_grad_()
        trial = system_at(point)
        if reference.rate(trial, scale) <= fastest:
            loss = reference.squared_error(trial, scale, held_noise=True).log() - 2 * math.log(error)
            if loss.isfinite() and (gradient := torch.autograd.grad(loss, point)[0]).isfinite().all():
                return loss.item(), gradient.cpu().numpy()
        return _REFUSED, np.zeros_like(values)

    with progress_bar("Optimising", iterations) as bar:
        result = minimize(
            loss_and_gradient,
            np.zeros(sum(sizes)),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: bar.update(),
            options={"maxiter": iterations, "maxfun": 4 * iterations, "maxcor": _MEMORY},
        )
    return system_at(units[0].new_tensor(result.x))
