"""The state at the start of a window that explains its outputs best."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear import devices

Responses = Callable[[Tensor, int], Tensor]  # states (B, S, r) and a number of steps → the outputs (B, S, steps, p)

_NUDGE = 1e-6  # for finite differences in float64
_HUGE = 1e150  # its square is still finite
_GUESSES = 16
_STEP_SHARES = 0.0, 1.0, 0.5, 0.2, 0.05  # of a Gauss–Newton step, all tried at once
_SETTLED = 1e-3  # the relative fall of the misfit below which an iteration is the last
_MOST_ITERATIONS = 12


@dataclass(frozen=True)
class Prior:
    """States are centre + directions @ z. Given the outputs' errors `noise` (p,), z is standard normal; else free.

    A free z may have `sizes`: roughly how large each entry gets in a run, in any common unit.
    """

    centre: Tensor
    directions: Tensor
    noise: Tensor | None
    sizes: Tensor | None = None

    def states(self, z: Tensor) -> Tensor:
        return self.centre + z @ self.directions.T

    def weighted(self, values: Tensor, y: Tensor) -> Tensor:
        """Values (B, S, L, p) in units of the noise, as (B, S, L·p), and zero where y (B, L, p) is not measured."""
        values = values if self.noise is None else values / self.noise
        return values.masked_fill(y.isnan().unsqueeze(1), 0).flatten(2)


def _is_above_rounding(responses: Tensor) -> Tensor:
    """Which of the norms (B, k, 1) would not be lost in their sum."""
    return responses > 1e-14 * responses.sum(1, keepdim=True)


def _least_squares(design: Tensor, target: Tensor, prior: Prior, precision: float) -> Tensor:
    """z (B, 1, k) with z @ design (B, k, rows) near target (B, 1, rows), and no part that is not determined."""
    design, target = (part.nan_to_num(0).clamp(-_HUGE, _HUGE) for part in (design, target))
    if prior.noise is not None:
        identity = torch.eye(design.shape[1], dtype=design.dtype, device=design.device).expand(len(design), -1, -1)
        Q, R = torch.linalg.qr(torch.cat([design, identity], dim=2).mT)
        return torch.linalg.solve_triangular(R, (target @ Q[:, : design.shape[2]]).mT, upper=True).mT
    # Without a prior the states' units are arbitrary, so they must not decide which directions are dropped.
    scale = design.norm(dim=2, keepdim=True)
    is_seen = _is_above_rounding(scale)
    if prior.sizes is not None:  # a large state shows in the outputs even if a unit of it does not
        is_seen |= _is_above_rounding(scale * prior.sizes.unsqueeze(1))
    scale = torch.where(is_seen, scale, math.inf)
    U, values, Vh = devices.svd((design / scale).mT)
    gain = torch.where(values > max(precision, 1e-14) * values[:, :1], 1 / values, 0.0)
    return (target @ U * gain.unsqueeze(1)) @ Vh / scale.mT


def linear_states(responses: Responses, y: Tensor, prior: Prior, precision: float = 0.0) -> Tensor:
    """The states (B, r) for outputs y (B, L, p) that are linear in them. NaN where the system overflows."""
    starts = torch.cat([prior.centre.unsqueeze(0), prior.directions.T])
    outputs = responses(starts.expand(len(y), -1, -1), y.shape[1])
    finite = outputs.isfinite().flatten(1).all(dim=1, keepdim=True)
    design, target = prior.weighted(outputs[:, 1:], y), prior.weighted(y.unsqueeze(1) - outputs[:, :1], y)
    z = _least_squares(design, target, prior, precision)
    return prior.states(z.squeeze(1)).masked_fill(~finite, math.nan)


def nonlinear_states(responses: Responses, y: Tensor, prior: Prior, precision: float = 0.0) -> Tensor:
    """As `linear_states`, by Gauss–Newton from the best of some guesses.

    The window's first quarter is fitted first, since a shorter one has fewer false minima.
    """
    count, size = len(y), prior.directions.shape[1]

    def best(options: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The option (B, S, k) of least misfit for each window, as (B, 1, k), and all the misfits."""
        errors = prior.weighted(responses(prior.states(options), y.shape[1]) - y.unsqueeze(1), y)
        misfits = errors.square().sum(-1) + (0 if prior.noise is None else options.square().sum(-1))
        misfits = misfits.nan_to_num(math.inf, math.inf)
        return options.take_along_dim(misfits.argmin(dim=1)[:, None, None], dim=1), misfits

    guesses = torch.randn(_GUESSES, size, generator=torch.Generator().manual_seed(0), dtype=y.dtype, device="cpu")
    guesses[0] = 0
    guesses = guesses[: 1 if prior.noise is None else None].to(y.device)  # without a prior there is no scale to guess
    nudges = _NUDGE * torch.eye(size + 1, dtype=y.dtype, device=y.device)[:, 1:]
    shares, beginning = y.new_tensor(_STEP_SHARES).unsqueeze(1), y[:, : -(-y.shape[1] // 4)]
    z, misfits = best(guesses.expand(count, -1, -1), beginning)
    for part, iterations in (beginning, _MOST_ITERATIONS // 4), (y, _MOST_ITERATIONS):
        for _ in range(iterations):
            outputs = responses(prior.states(z + nudges), part.shape[1])
            design = prior.weighted((outputs[:, 1:] - outputs[:, :1]) / _NUDGE, part)
            target = prior.weighted(part.unsqueeze(1) - outputs[:, :1], part) + z @ design
            step = _least_squares(design, target, prior, max(precision, _NUDGE)) - z
            z, misfits = best(z + shares * step, part)
            if not (misfits.amin(dim=1) < (1 - _SETTLED) * misfits[:, 0]).any():
                break
    return prior.states(z.squeeze(1)).masked_fill(misfits.amin(dim=1, keepdim=True).isinf(), math.nan)
