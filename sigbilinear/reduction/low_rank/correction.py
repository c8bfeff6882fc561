"""What a Gramian on a subspace lacks: its residual, and the correction that this calls for.

For X = V X̂ Vᵀ, the residual of μX − 𝓛(X) = S has two parts that the subspace does not absorb. One is G Vᵀ and its
transpose. In the Schur coordinates of the projected drift, with the eigenvalues θ_j, its correction has about the
columns (μ − θ_j − F_0)⁻¹ g_j. The other is a source L Lᵀ outside the subspace, whose correction is its own Gramian.

The residual itself would overstate the error of a stiff system, whose fast modes make it large and change little.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear.reduction.low_rank.projected import Projected
from sigbilinear.reduction.low_rank.shifts import Shifts
from sigbilinear.reduction.low_rank.subspace import Subspace

_NEW_SHIFTS = 8  # in one round, since each takes a factorisation
_SPREAD = 1e-4  # directions that are this much smaller than the largest wait for a later round


@dataclass(frozen=True)
class Correction:
    """Orthogonal directions (n, ·) outside the subspace, the largest first, and their size relative to the Gramian."""

    directions: Tensor
    size: float


def leading(X: Tensor, least: float, spread: float = _SPREAD) -> Tensor:
    """Orthogonal columns Y with Y Yᵀ = X Xᵀ, but for those below `least`, or below this share of the largest."""
    if X.shape[1] == 0:
        return X
    gram = X.T @ X
    if not gram.isfinite().all():
        raise FloatingPointError
    squares, vectors = torch.linalg.eigh(gram)
    return X @ vectors[:, squares > max(least**2, spread**2 * float(squares[-1]))].flip(1)


def _across(
    space: Subspace, operator: Projected, X: Tensor, start: Tensor, rate: float, shifts: Shifts, least: float
) -> tuple[list[Tensor], float]:
    """The correction's columns for G Vᵀ, and a bound on those whose shifts have to wait."""
    pencil, U = space.pencil, operator.rotation
    inside = U.T @ (space.V.T @ start)
    absorbed = operator.drift @ X + operator.coupled(X) + inside @ inside.T
    G = space.images(U @ X, [U @ (A @ X).T for A in operator.couplings])
    G.addmm_(start, inside.T).addmm_(space.V, U @ absorbed, alpha=-1)

    groups, lengths = shifts.groups(operator.eigenvalues, rate), G.norm(dim=0).cpu()
    decays = {shift: shift.real - rate / 2 for shift in groups}
    bounds = {shift: float(lengths[places].norm()) / decays[shift] for shift, places in groups.items()}
    wanted = sorted((shift for shift in groups if bounds[shift] > least), key=lambda shift: -bounds[shift])
    new = [shift for shift in wanted if shift not in shifts.used]
    shifts.used += new[:_NEW_SHIFTS]
    waiting, columns = new[_NEW_SHIFTS:], []
    for shift in wanted:
        if shift not in waiting:
            solved = pencil.solver(shift)(pencil.times_mass(leading(G[:, groups[shift]], least * decays[shift])))
            columns += [solved.real, solved.imag] if solved.is_complex() else [solved]
    return columns, math.hypot(*(bounds[shift] for shift in waiting))


def _beyond(space: Subspace, source: Tensor, rate: float, shifts: Shifts, least: float) -> Tensor:
    """The correction's columns for the source L Lᵀ, by the ADI iteration."""
    pencil, source, columns = space.pencil, leading(source, math.sqrt(least * rate), math.sqrt(_SPREAD)), []
    target = max(least * rate, _SPREAD * float(source.norm()) ** 2)
    for shift in shifts.ladder(rate):
        if float(source.norm()) ** 2 * rate / shift <= target:
            break
        gain = math.sqrt(2 * shift - rate)
        columns.append(gain * pencil.solver(shift)(pencil.times_mass(source)))
        source = source - gain * columns[-1]
    root = leading(space.outside(torch.cat([source[:, :0], *columns], dim=1)), math.sqrt(least), math.sqrt(_SPREAD))
    return root * root.norm(dim=0)


def correction(
    space: Subspace, operator: Projected, X: Tensor, start: Tensor, rate: float, shifts: Shifts, least: float
) -> Correction:
    """That of the Gramian X, in the operator's coordinates, whose source is start · startᵀ. `least` is negligible."""
    values, vectors = torch.linalg.eigh(X)
    size = float(values.abs().max())
    X, start = X / size, start / math.sqrt(size)
    root = operator.rotation @ vectors * (values.abs() / size).sqrt()
    columns, waiting = _across(space, operator, X, start, rate, shifts, least)
    columns.append(_beyond(space, space.outside(torch.cat([start, space.coupled(root)], dim=1)), rate, shifts, least))
    outside = space.outside(torch.cat(columns, dim=1))
    return Correction(leading(outside, least), math.hypot(float(outside.norm()), waiting))
