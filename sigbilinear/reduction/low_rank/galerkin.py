"""A time-limited Gramian as a factor of low rank, on a subspace that grows until the residual is small.

The subspace is grown for the discounted Gramian X = ∫_0^∞ exp(−μt) Z dt, whose equation μX − 𝓛(X) = Z(0) is algebraic.
It bounds the time-limited one, P ≤ exp(μT) X, so a subspace that holds X holds P. The rate μ starts at a few
times 1 / T. It doubles while X is not positive, which is to say that Z grows faster.

Each round solves the projected equation, and adds the correction that the residual calls for to the subspace. Then the
time-limited equation is solved there, and its own residual is measured in the same way.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.progress import progress_bar
from sigbilinear.reduction.low_rank import integration
from sigbilinear.reduction.low_rank.correction import correction, leading
from sigbilinear.reduction.low_rank.projected import NotSolvedError, Projected, transformed
from sigbilinear.reduction.low_rank.shifts import Shifts
from sigbilinear.reduction.low_rank.subspace import Subspace
from sigbilinear.reduction.low_rank.sylvester import schur

# μT at first. A lower one would follow waves far past the horizon. It is irrational, so as not to meet an eigenvalue.
DISCOUNT = 2 * math.e
_MOST_DISCOUNT = 20 * DISCOUNT  # beside such growth, rounding leaves nothing of the rest of the system
MOST_VECTORS = 1000
_WHOLE = 256  # up to this order, the subspace is the whole space at once
_TOLERANCE = 1e-9  # of the correction, relative to X
_INTEGRATED = 1e-7  # of P, where X is the identity
_NEGLIGIBLE = 1e-13  # an eigenvalue of X, relative to the largest
# Until the subspace fits, the projection may be unstable though the system is not. A negative part of X counts as
# growth only if it is this many times the correction.
_CLEARLY = 1e4
_EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Factor:
    """A Gramian of low rank.

    Attributes:
        root: R (n, rank), with P = R Rᵀ.
        residual: the size of the correction that the residual calls for, relative to P.
        coupled_growth: a lower limit on how much the couplings add to the logarithm of Z's growth over the horizon.
    """

    root: Tensor
    residual: float
    coupled_growth: float = 0.0


@dataclass(frozen=True)
class _Discounted:
    """X, by its eigenvalues in ascending order and its eigenvectors in the subspace's coordinates."""

    values: Tensor
    vectors: Tensor
    rate: float


def _grow(space: Subspace, start: Tensor, horizon: float, shifts: Shifts, room: int) -> _Discounted:
    rate, order = DISCOUNT / horizon, len(start)
    directions = torch.eye(order, dtype=start.dtype, device=start.device) if order <= _WHOLE else leading(start, 0.0)
    with progress_bar("Gramian", None, unit=" vectors") as bar:
        while rate * horizon < _MOST_DISCOUNT:
            if directions.shape[1]:
                space.extend(directions[:, : room - len(space)])
                bar.update(len(space) - bar.n)
                operator = Projected.of(*space.projection())
            inside = operator.rotation.T @ (space.V.T @ start)
            try:
                X = operator.discounted(inside @ inside.T, rate)
            except NotSolvedError:
                rate, directions = 2 * rate, start[:, :0]
                continue
            values, vectors = torch.linalg.eigh(X)
            lacking = correction(space, operator, X, start, rate, shifts, _TOLERANCE / 10)
            rounding = _EPS * float(operator.drift.norm()) / rate
            directions = lacking.directions
            if -values[0] > _CLEARLY * max(lacking.size, rounding, _NEGLIGIBLE) * values.abs().max():
                rate, directions = 2 * rate, start[:, :0]
            elif lacking.size <= max(_TOLERANCE, rounding) or len(space) == room or not directions.shape[1]:
                return _Discounted(values, operator.rotation @ vectors, rate)
    raise OverflowError


def _restrict(space: Subspace, X: _Discounted) -> Tensor:
    """Keep the span of X's leading eigenvectors, and return the roots of their eigenvalues.

    On such a span the projection grows no faster than the discount, but for eigenvectors that are lost in X's error.
    """
    drift = X.vectors.T @ space.projection()[0] @ X.vectors
    floor = max(_NEGLIGIBLE * X.values[-1], -X.values[0])
    kept = X.values > floor
    while (X.values > 10 * floor).any() and 2 * schur(drift[kept][:, kept])[2].real.max() > X.rate:
        floor = 10 * floor
        kept = X.values > floor
    kept[-1] = True
    space.restrict(X.vectors[:, kept])
    return X.values[kept].abs().sqrt()


def gramian_factor(pencil: Pencil, start: Tensor, horizon: float, shifts: Shifts, room: int) -> Factor:
    """The Gramian of E x' = (A_0 + Σ u_i A_i) x from the states `start` (n, ·), over the horizon.

    The subspace has at most `room` vectors.

    Raises:
        OverflowError: it grows by more than 1e20.
    """
    if not start.any():
        return Factor(start[:, :0], 0.0)
    space = Subspace(pencil)
    X = _grow(space, start, horizon, shifts, room)
    sizes = _restrict(space, X)
    drift, couplings = space.projection()

    # Where X is the identity, each direction of P gets the same relative accuracy.
    shrink, stretch = torch.diag(1 / sizes), torch.diag(sizes)
    scaled = Projected.of(shrink @ drift @ stretch, [transformed(A, shrink, stretch) for A in couplings])
    inside = scaled.rotation.T @ shrink @ (space.V.T @ start)
    tolerance = max(_INTEGRATED * math.exp(DISCOUNT - X.rate * horizon), 10 * _NEGLIGIBLE)
    if pencil.is_linear:
        P = integration.of_linear(scaled, inside @ inside.T, horizon)
    else:
        P = integration.of_bilinear(scaled, inside @ inside.T, horizon, X.rate, tolerance)
    if not P.norm().isfinite():
        raise OverflowError
    values, vectors = torch.linalg.eigh(P)
    positive = values > tolerance * values[-1]
    root = stretch @ scaled.rotation @ vectors[:, positive] * values[positive].sqrt()

    operator = Projected.of(drift, couplings)
    turned = operator.rotation.T @ root
    residual = correction(space, operator, turned @ turned.T, start, X.rate, shifts, _TOLERANCE / 10).size
    # Z outgrew half the rate, if that was ever tried.
    growth = X.rate / 2 - 2 * max(0.0, operator.eigenvalues.real.max()) if X.rate * horizon > 1.5 * DISCOUNT else 0.0
    return Factor(space.V @ root, residual, growth * horizon)
