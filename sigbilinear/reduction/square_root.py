"""Square-root balancing. With P = R Rᵀ, Q = L Lᵀ and Lᵀ R = U Σ Vᵀ, the system of order r is

    (Wᵀ A_i T,  C T,  Wᵀ s0),    T = R V_r Σ_r^{-1/2},    W = L U_r Σ_r^{-1/2}.

No Gramian is inverted, so singular ones are welcome.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import runs
from sigbilinear.reduction import routes, samples, scaling
from sigbilinear.reduction.dense_gramians import square_root, time_limited
from sigbilinear.reduction.low_rank.galerkin import ACCEPTED, DISCOUNT
from sigbilinear.reduction.low_rank.roots import Roots, sampled_roots, time_limited_roots
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.stationary import stationary

_ROUNDING = 4 * torch.finfo(torch.float64).eps
RESOLUTION = 1e-9  # the smallest Hankel value, relative to the largest, that factors of low rank show


@dataclass(frozen=True)
class Balanced:
    """A realisation in balanced coordinates.

    Attributes:
        values: the Hankel values.
        projection: Wᵀ, which takes states there.
        dropped: (len(values) + 1, outputs), the size of each output's part in all states but the first 0, 1, ...
        residual: that of Gramians of low rank. It is None for full ones.
        offset: the input that the Gramians were found at, if there is a `growth_limit`.
        growth_limit: a rate far above any at which the model grows there, or zero if the model is known to be stable.
        coupled_growth: the logarithm of what the inputs alone add to the growth of Gramians of low rank.
    """

    system: Realisation
    values: Tensor
    projection: Tensor
    dropped: Tensor | None = None
    residual: float | None = None
    offset: tuple[float, ...] = ()
    growth_limit: float = math.inf
    coupled_growth: float = 0.0

    @property
    def tails(self) -> Tensor:
        """For each Hankel value, the sum of it and all after it."""
        return self.values.flip(0).cumsum(0).flip(0)

    def truncated(self, order: int) -> Realisation:
        A, C, s0 = self.system.A, self.system.C, self.system.s0
        return replace(self.system, A=A[:, :order, :order].contiguous(), C=C[:, :order], s0=s0[:order])

    def outgrows_the_model(self, system: Realisation) -> bool:
        """Whether a truncation has an unstable mode of its own, which balancing over a horizon does not rule out."""
        return self.growth_limit < math.inf and system.growth(list(self.offset)) > self.growth_limit


@dataclass(frozen=True)
class _Constant:
    """A kept first state's entry of P, and the point about which the other states are balanced."""

    square: Tensor
    mean: Tensor


def _from_roots(system: System, R: Tensor, L: Tensor, constant: _Constant | None, residual: float | None) -> Balanced:
    U, values, Vh = devices.svd(L.T @ R)
    noise = _ROUNDING if residual is None else max(RESOLUTION, min(residual, ACCEPTED) / 100)
    rank = int((values > noise * (L.abs().T @ R.abs()).norm()).sum())
    T, W = R @ Vh[:rank].T / values[:rank].sqrt(), L @ U[:, :rank] / values[:rank].sqrt()
    outputs = system.C[:, constant is not None :] @ R
    kept = torch.nn.functional.pad((outputs @ Vh[:rank].T).square().cumsum(1), (1, 0))
    dropped = (outputs.square().sum(1) - kept.T).clamp(min=0).sqrt()
    if constant is not None:
        # The scale of the states follows that of the output; against the constant, the first should be about 1.
        unit = (values[0] / constant.square).sqrt() / system.s0[0].abs() if rank else 1.0
        one = R.new_ones(1, 1)
        T, W = torch.block_diag(one, T * unit), torch.block_diag(one, W / unit)
        T[1:, 0], W[0, 1:] = constant.mean, -constant.mean @ W[1:, 1:]
    elif rank == 0:
        T = W = R.new_zeros(len(R), 1)
    return Balanced(system.projected(W, T), values[:rank], W.T, dropped, residual)


def balanced(system: Realisation, P: Tensor, Q: Tensor, keep_constant: bool, centre: bool = False) -> Balanced:
    """With `keep_constant`, state 0 stays as it is and the rest are balanced, about their mean if `centre`."""
    if not keep_constant:
        return _from_roots(system, square_root(P), square_root(Q), None, None)
    mean = P[0, 1:] / P[0, 0] if centre else torch.zeros_like(P[0, 1:])
    R = square_root(P[1:, 1:] - P[0, 0] * torch.outer(mean, mean), P.diagonal()[1:].clamp(min=0).sqrt())
    return _from_roots(system, R, square_root(Q[1:, 1:]), _Constant(P[0, 0], mean), None)


def balanced_by_roots(system: System, roots: Roots, keep_constant: bool, centre: bool = False) -> Balanced:
    """`balanced`, for Gramians of low rank."""
    if not keep_constant:
        return _from_roots(system, roots.R, roots.L, None, roots.residual)
    first, R = roots.R[0], roots.R[1:]
    square = first.square().sum()
    mean = R @ first / square if centre else R.new_zeros(len(R))
    return _from_roots(system, R.addr_(mean, first, alpha=-1), roots.L[1:], _Constant(square, mean), roots.residual)


def within_growth(found: Balanced, offset: list[float], rate: float) -> Balanced:
    """Without the last states, if they are so much error that the whole realisation outgrows the discount `rate`."""
    found, order = replace(found, offset=tuple(offset), growth_limit=rate), len(found.system.s0)
    constants = order - len(found.values)
    while order > 1 and found.outgrows_the_model(found.truncated(order)):
        order -= 1
    values, projection = found.values[: order - constants], found.projection[:order]
    return replace(found, system=found.truncated(order), values=values, projection=projection)


def _sampled_gramians(system: Realisation, batches: list[runs.Batch]) -> tuple[Tensor, Tensor]:
    """Those of `samples`, from runs in units that suit the states."""
    filled = [batch for batch in batches if batch.dt.numel()]
    strongest = torch.stack([batch.u.abs().flatten(0, 1).amax(0) for batch in filled]).amax(0)
    duration = max(float(batch.dt.sum(1).max()) for batch in filled)
    system, units = scaling.evened(system, strongest.tolist(), duration)
    return scaling.in_own_units(*samples.sampled(system, batches), units)


def balanced_on_data(system: System, batches: list[runs.Batch], keep_constant: bool) -> Balanced:
    if isinstance(system, Realisation):
        return balanced(system, *_sampled_gramians(system, batches), keep_constant, centre=keep_constant)
    return balanced_by_roots(system, sampled_roots(system, batches, keep_constant), keep_constant, centre=keep_constant)


def _balanced_for_ever(
    system: System, S0: Tensor, scale: list[float], offset: list[float], keep_constant: bool
) -> Balanced:
    """A stable system, about its equilibrium. Its truncations are stable too, but for errors in the Gramians."""
    found = stationary(system, S0, scale, offset)
    if system.has_constant_state and not keep_constant:
        raise ValueError(
            "A constant first state never decays, so with no horizon it has to be kept. Give keep_constant=True, or "
            "else either horizon=T or data=(u, dt)."
        )
    constant = _Constant(system.s0[0] ** 2, found.equilibrium) if keep_constant else None
    result = _from_roots(system, found.R, found.L, constant, found.residual)
    # Checking the whole realisation takes its eigenvalues, which is needless if all its states are well resolved.
    if found.residual is None and (result.values > RESOLUTION * result.values[:1]).all():
        return replace(result, offset=tuple(offset), growth_limit=0.0)
    return within_growth(result, offset, 0.0)


def balanced_over(
    system: System, S0: Tensor, horizon: float, scale: list[float], offset: list[float], keep_constant: bool
) -> Balanced:
    """Over the horizon, which for a stable system may be infinite."""
    routed = routes.for_horizon(system, horizon, scale, offset)
    if horizon == math.inf:
        return _balanced_for_ever(routed, S0, scale, offset, keep_constant)
    if isinstance(routed, SparseRealisation):
        roots = time_limited_roots(routed.driven(scale, offset), S0, horizon, keep_constant)
        found = replace(balanced_by_roots(routed, roots, keep_constant), coupled_growth=roots.coupled_growth)
        return within_growth(found, offset, roots.rate)
    found = balanced(routed, *time_limited(routed, S0, horizon, scale, offset), keep_constant)
    if isinstance(system, SparseRealisation):
        # A large system's truncations are held to the same limit on either route.
        return replace(found, offset=tuple(offset), growth_limit=max(DISCOUNT / horizon, 4 * routed.growth(offset)))
    return found
