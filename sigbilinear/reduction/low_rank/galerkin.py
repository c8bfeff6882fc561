"""A time-limited Gramian as a factor of low rank, by projection on a subspace that grows until the residual is small.

The discounted Gramian X bounds the time-limited one, P ≤ exp(μT) X, so a subspace that holds X holds P. It is grown for
X, which is much less work. Then the time-limited equation is solved there, and its own residual is measured.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.reduction.low_rank import integration
from sigbilinear.reduction.low_rank.correction import correction
from sigbilinear.reduction.low_rank.discounted import TIGHTEST, Discounted, first_directions, grown
from sigbilinear.reduction.low_rank.projected import Product, Projected
from sigbilinear.reduction.low_rank.shifts import Shifts
from sigbilinear.reduction.low_rank.subspace import Subspace
from sigbilinear.reduction.low_rank.sylvester import slow_part

# μT at first. A lower one would follow waves far past the horizon. It is irrational, so as not to meet an eigenvalue.
DISCOUNT = 2 * math.e
MOST_DISCOUNT = 20 * DISCOUNT  # beside such growth, rounding leaves nothing of the rest of the system
MOST_VECTORS = 1000
ACCEPTED = 1e-4  # the largest residual that counts as converged
_TARGET = 1e-6  # the residual that is aimed at, and the relative error of the integration
_NEGLIGIBLE = 1e-13  # an eigenvalue of X, relative to the largest


@dataclass(frozen=True)
class Factor:
    """A Gramian of low rank.

    Attributes:
        root: R (n, rank), with P = R Rᵀ.
        residual: the size of the correction that the residual calls for, relative to P.
        rate: the discount μ, which is above the rate at which Z grows.
        coupled_growth: a lower limit on how much the couplings add to the logarithm of Z's growth over the horizon.
    """

    root: Tensor
    residual: float
    rate: float = 0.0
    coupled_growth: float = 0.0


def _time_limited(
    space: Subspace, drift: Tensor, couplings: list[Product], sizes: Tensor, start: Tensor, horizon: float, rate: float
) -> Tensor:
    """A factor of P in the subspace's coordinates, which are X's eigenvectors. `sizes` are its eigenvalues' roots."""
    # Where X is the identity, each direction of P gets the same relative accuracy.
    # A mode that outgrows the discount is the projection's own, since X has converged and is positive. It is left out.
    left, right = slow_part(drift * sizes / sizes.unsqueeze(1), rate / 2)
    left, right = left / sizes, sizes.unsqueeze(1) * right
    if not len(left):
        return right
    operator = Projected.of(left @ drift @ right, [A.between(left, right) for A in couplings])
    inside = operator.rotation.T @ left @ (space.V.T @ start)
    if space.pencil.is_linear:
        P = integration.of_linear(operator, inside @ inside.T, horizon)
    else:
        tolerance = max(
            _TARGET * math.exp(DISCOUNT - rate * horizon), 10 * _NEGLIGIBLE
        )  # growth must not hide the rest
        P = integration.of_bilinear(operator, inside @ inside.T, horizon, rate, tolerance)
    if not P.norm().isfinite():
        raise FloatingPointError
    values, vectors = torch.linalg.eigh(P)
    return right @ operator.rotation @ vectors[:, values > 0] * values[values > 0].sqrt()


def _factor_on(space: Subspace, X: Discounted, start: Tensor, horizon: float, shifts: Shifts, first: float) -> Factor:
    """P on the part of the subspace that X fills. `first` is the rate that the discount began at."""
    sizes = X.values.abs()
    kept = sizes > max(_NEGLIGIBLE, X.negative / 100) * sizes.max()
    space = space.part(X.vectors[:, kept])
    drift, couplings = space.projection()
    root = _time_limited(space, drift, couplings, sizes[kept].sqrt(), start, horizon, X.rate)
    if not root.any():
        raise FloatingPointError
    operator = Projected.of(drift, couplings)
    turned = operator.rotation.T @ root
    residual = correction(space, operator, turned @ turned.T, start, X.rate, shifts, TIGHTEST).size + X.negative
    # If the rate had to rise, Z grows faster than half of it.
    growth = X.rate / 2 - 2 * max(0.0, operator.eigenvalues.real.max()) if X.rate > first else 0.0
    return Factor(space.V @ root, residual, X.rate, growth * horizon)


def gramian_factor(pencil: Pencil, start: Tensor, horizon: float, rate: float, shifts: Shifts, room: int) -> Factor:
    """The Gramian of E x' = (A_0 + Σ u_i A_i) x from the states `start` (n, ·), over the horizon.

    The discount starts at `rate`, and the subspace has at most `room` vectors.

    Raises:
        OverflowError: it grows by more than 1e20.
        FloatingPointError: the solves break down at this discount.
    """
    if not start.any():
        return Factor(start[:, :0], 0.0)
    space, highest = Subspace(pencil, room), MOST_DISCOUNT / horizon
    X = grown(space, first_directions(start), start, (rate, highest), shifts, _TARGET / 10)
    factor = _factor_on(space, X, start, horizon, shifts, rate)
    if factor.residual <= _TARGET or X.error <= TIGHTEST or space.is_full:
        return factor
    X = grown(space, X.lacking.directions, start, (X.rate, highest), shifts, TIGHTEST)
    return min(factor, _factor_on(space, X, start, horizon, shifts, rate), key=lambda each: each.residual)


def discounted_factor(pencil: Pencil, start: Tensor, rate: float, shifts: Shifts, room: int) -> Factor:
    """The discounted Gramian itself, at exactly this rate. It raises an `OverflowError` if Z grows faster."""
    if not start.any():
        return Factor(start[:, :0], 0.0)
    space = Subspace(pencil, room)
    X = grown(space, first_directions(start), start, (rate, 2 * rate), shifts, _TARGET / 10)
    kept = X.values > 0
    return Factor(space.V @ (X.vectors[:, kept] * X.values[kept].sqrt()), X.lacking.size + X.negative)
