"""∫_0^T exp(t𝓛)(Z) dt for 𝓛(Z) = A_0 Z + Z A_0ᵀ + Σ A_i Z A_iᵀ, by its power series, which is exact to rounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels.reference import series_length
from sigbilinear.progress import progress_bar
from sigbilinear.reduction.scaling import even_units

STEP_NORM = 4.0  # of 𝓛, times a step of the series
TERMS = 25  # in the series of such a step
MAX_STEPS = 10**6
_MAX_DOUBLING_ORDER = 80  # its operator on symmetric matrices has 3,240² entries
_EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Lyapunov:
    drift: Tensor
    couplings: list[Any]  # tensors, or what multiplies one as they do

    def __call__(self, Z: Tensor) -> Tensor:
        """𝓛(Z) for symmetric Z. Only products with the A_i on the left are used, so they may be sparse."""
        half = self.drift @ Z
        for A in self.couplings:
            half.add_(A @ (A @ Z).mT, alpha=0.5)
        return half + half.mT  # exactly symmetric: nothing would damp an antisymmetric rounding error

    def norm(self) -> float:
        return 2 * norm_bound(self.drift) + sum(norm_bound(A) ** 2 for A in self.couplings)


Integrator = Callable[[Lyapunov, Tensor], Tensor]  # from 𝓛 and Z to the integral


def norm_bound(A: Tensor) -> float:
    """A bound on the norm of A after the diagonal scaling that suits it best, so that the states' units do not count.

    That norm is the spectral radius of |A|, which max_i (|A| v)_i / v_i bounds for any positive v. The power method
    improves v from Osborne's balancing, since from ones it would take far longer where the units are very unlike.
    """
    size = A.abs()
    v = even_units(size).unsqueeze(1)
    for _ in range(30):
        image = size @ v
        bound = (image / v).max()
        v = image + 0.5 * bound * v
        v = (v / v.max()).nan_to_num(1.0).clamp(min=1e-100)
    return float(bound)


def finite_series(operator: Lyapunov, Z: Tensor, horizon: float, degree: int) -> Tensor:
    """Σ_j T^{j+1}/(j+1)! 𝓛^j(Z), which ends at j = 2·degree."""
    term = horizon * Z
    total = term.clone()
    for j in range(1, 2 * degree + 1):
        term = operator(term).mul_(horizon / (j + 1))
        total += term
    return total


def _stepped(operator: Lyapunov, Z: Tensor, horizon: float, steps: int) -> Tensor:
    """Integrate Z' = 𝓛(Z) by its series over short steps, each summed until every state's own entry has converged."""
    if steps > MAX_STEPS:
        raise ValueError(
            f"horizon={horizon:g} is about {steps:.1e} of this model's fastest time constants, too many at order "
            f"{len(Z)}. Shorten it, or balance on recorded inputs with data=(u, dt)."
        )
    h, total = horizon / steps, torch.zeros_like(Z)
    with progress_bar("Gramian", steps) as bar:
        for _ in range(steps):
            term, integral = Z, Z.clone()
            for j in range(1, 2 * len(Z) + 200):
                term = operator(term).mul_(h / j)
                Z, integral = Z + term, integral.add_(term, alpha=1 / (j + 1))
                if j % 4 == 0:
                    scale = (Z.diagonal().abs() + total.diagonal().abs() / horizon).sqrt()
                    if not (term.abs() > _EPS * torch.outer(scale, scale)).any():
                        break
            total += h * integral
            bar.update()
    return total


def _doubled(operator: Lyapunov, Z: Tensor, horizon: float, steps: int) -> Tensor:
    """Scaling and squaring of 𝓛 as a matrix on upper triangles. Its cost grows with the logarithm of the stiffness."""
    rows, columns = torch.triu_indices(len(Z), len(Z), device=Z.device)
    entries = torch.arange(len(rows), device=Z.device)
    basis = Z.new_zeros(len(rows), *Z.shape)
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1
    dense = Lyapunov(operator.drift.to_dense(), [A.to_dense() for A in operator.couplings])
    # Enough halvings for the series to be short in the plain norm too, whatever the states' scales.
    K = dense(basis)[:, rows, columns].T
    doublings = max(0, math.ceil(math.log2(max(float(K.abs().sum(0).max()) * horizon, steps * STEP_NORM)))) + 3
    h = horizon / 2**doublings
    K, z = K * h, Z[rows, columns]
    # exp(hK) − I rather than exp(hK): next to the identity, the slow modes would be rounded away.
    change, integral = torch.zeros_like(K), z
    for j in range(series_length(1 / 8, _EPS), 0, -1):
        change, integral = (K + K @ change) / j, z + K @ integral / (j + 1)
    integral = h * integral
    for _ in range(doublings):
        integral, change = 2 * integral + change @ integral, torch.addmm(change, change, change, beta=2)
    result = torch.zeros_like(Z)
    result[rows, columns] = result[columns, rows] = integral
    return result


def sample_count(horizon: float, sample_time: float) -> int:
    return max(1, round(horizon / sample_time))


def summed(operator: Lyapunov, Z: Tensor, horizon: float, sample_time: float) -> Tensor:
    """The sampled counterpart, Z⁺ = Z + h 𝓛(Z) + h² A_0 Z A_0ᵀ."""
    steps, total = sample_count(horizon, sample_time), torch.zeros_like(Z)
    if steps > MAX_STEPS:
        raise ValueError(f"horizon={horizon:g} is {steps:,} samples, above the limit of {MAX_STEPS:,}; shorten it.")
    for _ in range(steps):
        total += sample_time * Z
        square = operator.drift @ (operator.drift @ Z).T
        Z = Z + sample_time * (operator(Z) + sample_time * (square + square.T) / 2)
    return total


def cheapest(order: int, matrices: int, steps: int, horizon: float) -> tuple[float, Integrator]:
    """Stepping or doubling, whichever takes less arithmetic, and about how much. 𝓛 has so many `matrices`."""
    stepping = steps * TERMS * term_cost(order, matrices)
    doubling = (math.log2(steps) + 16) * order**6 / 4 if order <= _MAX_DOUBLING_ORDER else math.inf
    method = _doubled if doubling < stepping else _stepped
    return min(stepping, doubling), partial(method, horizon=horizon, steps=steps)


def term_cost(order: int, matrices: int) -> float:
    """The arithmetic of applying 𝓛 once, with as much again as its calls take the time of."""
    return 4.0 * matrices * order**3 + 3e6
