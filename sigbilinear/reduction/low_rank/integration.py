"""The time-limited Gramian of a projected system: P = ∫_0^T Z dt, for Z' = 𝓛(Z)."""

import math

import torch
from torch import Tensor

from sigbilinear.kernels.implicit import krylov
from sigbilinear.reduction import doubling, series
from sigbilinear.reduction.low_rank.projected import Projected

_STEP_NORM = 3 * series.STEP_NORM  # longer steps take fewer terms in all, and lose digits that are not needed here
# What the implicit method costs, in terms of the series: at the least, and for each radian that a lasting mode turns.
_IMPLICIT_TERMS, _IMPLICIT_TERMS_A_RADIAN = 500, 50


def of_linear(operator: Projected, Z: Tensor, horizon: float) -> Tensor:
    """P where the couplings read a constant state only, and so add the same at all times."""
    P = doubling.span(operator.drift, Z, operator.coupled(Z), horizon).gramian
    return (P + P.T) / 2


def _implicitly(operator: Projected, Z: Tensor, horizon: float, growth: float, tolerance: float) -> Tensor:
    """P solves P' = 𝓛(P) + Z(0), from zero."""

    def euler_for(tau: float) -> krylov.EulerStep:
        def step(P: Tensor, forced: bool) -> Tensor:
            return operator.discounted(P.view_as(Z) / tau + forced * Z, 1 / tau, tolerance / 10).reshape(1, -1)

        return step

    parts = int(growth * horizon / krylov.RATIO) + 1  # an implicit step must be shorter than the time of growth
    P = Z.new_zeros(1, Z.numel())
    for _ in range(parts):
        P = krylov.flow(euler_for, P, horizon / parts, tolerance)
    return P.view_as(Z)


def _rate(A: Tensor) -> float:
    """‖A^16‖^(1/16), which sets the length of a power series. It can be far below ‖A‖."""
    norm = float(A.norm())
    return norm * float(torch.linalg.matrix_power(A / norm, 16).norm()) ** (1 / 16) if norm else 0.0


def of_bilinear(operator: Projected, Z: Tensor, horizon: float, growth: float, tolerance: float) -> Tensor:
    """P if Z grows more slowly than the rate `growth`: implicitly, unless the series is less work."""
    couplings = operator.couplings
    drift, gains = _rate(operator.drift), [_rate(A.to_dense()) for A in couplings]
    steps = max(1, math.ceil((2 * drift + sum(gain**2 for gain in gains)) * horizon / _STEP_NORM))
    cost, by_series = series.cheapest(len(Z), 1 + len(couplings), steps, horizon)
    lasting = operator.eigenvalues[operator.eigenvalues.real * horizon > math.log(tolerance)]
    radians = 2 * horizon * abs(lasting.imag).max(initial=0)
    if cost < (_IMPLICIT_TERMS + _IMPLICIT_TERMS_A_RADIAN * radians) * series.term_cost(len(Z), 1 + len(couplings)):
        return by_series(series.Lyapunov(operator.drift, couplings), Z)
    return _implicitly(operator, Z, horizon, growth, tolerance)
