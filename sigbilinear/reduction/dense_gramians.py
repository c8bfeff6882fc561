"""The time-limited Gramians in full, of a signature, or a system that is sampled, linear, small or not stiff."""

import math

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.reduction import doubling, scaling, series
from sigbilinear.reduction.realisation import Realisation

MATRICES_ALIVE = 10  # n × n arrays that Gramians and their factors take at once


def require_room(order: int, device: torch.device) -> None:
    advice = "balance and reduce avoid them for a plain SignatureModel; otherwise use fewer features."
    checks.require_memory(MATRICES_ALIVE * 8 * order**2, f"Gramians of order {order:,}", advice, device)


def lyapunov_operator(system: Realisation, scale: list[float], offset: list[float]) -> series.Lyapunov:
    drift, *couplings = (system.A[i] for i in range(len(system.A)))
    for mean, A in zip(offset, couplings, strict=True):
        drift = drift + mean * A if mean else drift
    return series.Lyapunov(drift, [gain * A for gain, A in zip(scale, couplings, strict=True)])


def is_linear(system: Realisation) -> bool:
    """Whether the inputs multiply no state but a constant one. A signature does not count: it has its own methods."""
    if system.A.is_sparse or system.nilpotent:
        return False
    return not system.A[1:, :, int(system.has_constant_state) :].any()


def _evened(system: Realisation, horizon: float, scale: list[float], offset: list[float]) -> tuple[Realisation, Tensor]:
    sizes = [abs(mean) + gain / math.sqrt(horizon) for gain, mean in zip(scale, offset, strict=True)]
    return scaling.evened(system, sizes, horizon)


def _plan(system: Realisation, operator: series.Lyapunov, horizon: float) -> tuple[float, series.Integrator]:
    # A signature is block triangular: the blocks off the diagonal lengthen the series, not the number of steps.
    norm = 2 * system.rate if system.A.is_sparse else operator.norm()
    steps = max(1, math.ceil(min(norm * horizon / series.STEP_NORM, 1e200)))
    return series.cheapest(len(system.s0), len(system.A), steps, horizon)


def cost(system: Realisation, horizon: float, scale: list[float], offset: list[float]) -> float:
    """About the arithmetic that one Gramian of a continuous system takes."""
    system, _ = _evened(system, horizon, scale, offset)
    operator = lyapunov_operator(system, scale, offset)
    return doubling.cost(operator.drift, horizon) if is_linear(system) else _plan(system, operator, horizon)[0]


def _gramian(system: Realisation, factor: Tensor, horizon: float, scale: list[float], offset: list[float]) -> Tensor:
    operator, Z = lyapunov_operator(system, scale, offset), factor @ factor.T
    if system.sample_time is not None:
        return series.summed(operator, Z, horizon, system.sample_time)
    if system.nilpotent:
        return series.finite_series(operator, Z, horizon, system.degree)
    return _plan(system, operator, horizon)[1](operator, Z)


def time_limited(
    system: Realisation, S0: Tensor, horizon: float, scale: list[float], offset: list[float]
) -> tuple[Tensor, Tensor]:
    require_room(len(S0), S0.device)
    system, units = _evened(system, horizon, scale, offset)
    S0 = S0 / units.unsqueeze(1)
    if is_linear(system):
        P, Q = doubling.gramians(lyapunov_operator(system, scale, offset), S0, system.C, horizon, system.sample_time)
    else:
        P = _gramian(system, S0, horizon, scale, offset)
        Q = _gramian(system.transposed(), system.C.T, horizon, scale, offset)
    P, Q = scaling.in_own_units(P, Q, units)
    if not (P.isfinite().all() and Q.isfinite().all()):
        raise ValueError(f"The Gramians overflow over horizon={horizon:g}. Shorten it, or lower input_scale.")
    return (P + P.T) / 2, (Q + Q.T) / 2


def square_root(gramian: Tensor, size: Tensor | None = None) -> Tensor:
    """R with R Rᵀ = the Gramian, without the directions that are rounding error.

    The states' scales (`size`, by default from the diagonal) are divided out first. A signature's span many orders of
    magnitude, and the small ones would otherwise be lost.
    """
    size = gramian.diagonal().clamp(min=0).sqrt() if size is None else size
    inverse = torch.where(size > 0, 1 / size, 0.0)
    values, vectors = torch.linalg.eigh(gramian * inverse * inverse.unsqueeze(1))
    kept = values > 8 * torch.finfo(torch.float64).eps * values.sum().clamp(min=1.0)
    return size.unsqueeze(1) * vectors[:, kept] * values[kept].sqrt()
