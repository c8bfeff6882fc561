"""The flow of x' = M x + b by the shift-and-invert Krylov method, whose work does not grow with the stiffness of M.

With the resolvent S = (I − τM)⁻¹, an implicit Euler step of length τ changes x by w = S (x + τ b) − x. The exact change
over a time h is a bounded function of S times w:

    x(h) − x = (h / τ) φ(hM) S⁻¹ w,    φ(z) = (exp(z) − 1) / z.

Arnoldi's method puts a small matrix H in the place of S, and grows it until the result has settled.
"""

import math
from collections.abc import Callable

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from sigbilinear.kernels.implicit.units import are_alike

EulerStep = Callable[[Tensor, bool], Tensor]  # for each row of x (B, n): S (x + τ b) if forced, and otherwise S x
UnitsFor = Callable[[Tensor], Tensor]  # the states' units in a step, given their magnitudes (B, n)

# h / τ. About 10 converges fastest, and an irrational number will not meet an eigenvalue of M.
RATIO = 4 * math.e
MOST_VECTORS = 48
_BETWEEN_CHECKS = 3
_MOST_PARTS = 2**12
_HUGE = 1e100  # a larger state counts as overflow, which leaves room for the squares in its norm
_EPS = torch.finfo(torch.float64).eps
_DECAYED = 40.0  # −hλ of a mode of which nothing is left
_ABSURD = 1e6  # a larger hλ is that of a very fast mode, whose eigenvalue of H has strayed across zero
# exp(z) − 1 ≈ Re Σ weight · z / (z − pole): the approximant of degrees 2 and 3, with one of its conjugate poles.
_NUMERATOR, _DENOMINATOR = Polynomial([60, 24, 3]), Polynomial([60, -36, 9, -1])
_PADE = [
    (pole, complex((2 if pole.imag else 1) * _NUMERATOR(pole) / _DENOMINATOR.deriv()(pole) / pole))
    for pole in map(complex, _DENOMINATOR.roots().tolist())
    if pole.imag >= 0
]


class UnresolvedError(ValueError):
    """The state turns too often within the time asked for."""


def orthogonalise(v: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The part of v (B, n) that is orthogonal to the rows of basis (B, j, n), and the coordinates of the other part."""
    v, coordinates = v.unsqueeze(1), 0.0 * basis[..., 0]
    for _ in range(2):
        part = v @ basis.mT
        v, coordinates = v - part @ basis, coordinates + part.squeeze(1)
    return v.squeeze(1), coordinates


def _coordinates(H: Tensor) -> tuple[Tensor, float]:
    """Those of the change in Arnoldi's basis, for a unit w, and the relative error that rounding leaves in them.

    Bordered by w, H is the Euler step in that basis. Its flow is found by scaling and squaring an L-stable Padé
    approximant, which needs no inverse of H, and so no more squarings for the fastest modes than for those that last.
    """
    size = H.shape[-1]
    identity = torch.eye(size + 1, dtype=H.dtype, device=H.device)
    step = identity.repeat(len(H), 1, 1)
    step[:, :size, :size], step[:, 0, size] = H.nan_to_num(0.0, 0.0, 0.0), 1
    exponents = RATIO * (1 - 1 / torch.linalg.eigvals(step))
    lasting = (exponents.real > -_DECAYED) & (exponents.real < _ABSURD)
    squarings = math.ceil(math.log2(1 + float(exponents.abs().where(lasting, 0.0).max()))) + 6
    short = (RATIO / 2**squarings * (step - identity)).to(torch.complex128)
    # The change rather than the flow: next to the identity, the slow modes would be rounded away.
    fractions = [weight * torch.linalg.solve_ex(short - pole * step, short).result for pole, weight in _PADE]
    change = torch.stack(fractions).sum(0).real
    for _ in range(squarings):
        change = torch.baddbmm(change, change, change, beta=2)
    return change[:, :size, size], _EPS * 2**squarings


def _change(euler: EulerStep, x: Tensor, w: Tensor, units: Tensor, tolerance: float) -> Tensor | None:
    """x(h) − x by Arnoldi's method on the states divided by `units`, or None if a run does not settle."""
    w = w / units
    length, size = w.norm(dim=1, keepdim=True), (x / units).norm(dim=1)
    done = torch.zeros_like(size, dtype=torch.bool)
    basis = x.new_empty(len(x), MOST_VECTORS + 1, x.shape[1])
    basis[:, 0] = (w / length).where(length > 0, 0.0)
    H, best = x.new_zeros(len(x), MOST_VECTORS + 1, MOST_VECTORS), x.new_zeros(len(x), MOST_VECTORS)
    for j in range(1, MOST_VECTORS + 1):
        v, H[:, :j, j - 1] = orthogonalise(euler(basis[:, j - 1] * units, False) / units, basis[:, :j])
        # Where the space has closed, its further vectors are zero, and H goes on as the identity.
        rest, closed = v.norm(dim=1), ~basis[:, j - 1].any(dim=1)
        is_new = rest > 8 * _EPS * H[:, :j, j - 1].norm(dim=1)
        H[:, j - 1, j - 1] += closed
        H[:, j, j - 1] = rest * is_new
        basis[:, j] = (v / rest.unsqueeze(1)).where(is_new.unsqueeze(1), 0.0)
        if j % _BETWEEN_CHECKS:
            continue
        coordinates, rounding = _coordinates(H[:, :j, :j])
        change = length * coordinates
        moved, extent = (change - best[:, :j]).norm(dim=1), change.norm(dim=1)
        settled = (moved <= tolerance * (size + extent) + rounding * extent) & (j > _BETWEEN_CHECKS)
        usable = ~done & extent.isfinite()
        best[:, :j] = change.where(usable.unsqueeze(1), best[:, :j])
        done |= (settled | ~is_new) & usable
        if done.all():
            return (best[:, None, :j] @ basis[:, :j]).squeeze(1) * units
    return None


def _after(euler: EulerStep, x: Tensor, units_for: UnitsFor, tolerance: float) -> Tensor | None:
    """The states after the time h, or None if one of them does not settle."""
    w = euler(x, True) - x
    overflowed = ~(w.norm(dim=1, keepdim=True) + x.norm(dim=1, keepdim=True) < _HUGE)
    x = x.masked_fill(overflowed, 0)
    w = w.masked_fill(overflowed, 0)
    sizes = torch.maximum(x.abs(), w.abs())
    expected = units_for(sizes)
    change = _change(euler, x, w, expected, tolerance)
    if change is not None:
        # A state can outgrow the others within the step, which the short Euler step does not foretell.
        found = units_for(torch.maximum(sizes, change.abs()))
        if not are_alike(expected, found):
            change = _change(euler, x, w, found, tolerance)
    return None if change is None else (x + change).masked_fill(overflowed, math.nan)


def flow(
    euler_for: Callable[[float], EulerStep],
    x: Tensor,
    h: float,
    tolerance: float,
    units_for: UnitsFor = torch.ones_like,
) -> Tensor:
    """The states x (B, n) after the time h. A state that overflows is NaN.

    `euler_for(τ)` gives the step of length τ. The time is cut into equal parts where one Krylov space cannot span it.
    Each part's estimated error is at most `tolerance` times the norms of the state and of its change, in those units.
    """
    parts, left = 1, 1
    while left and parts <= _MOST_PARTS:
        euler = euler_for(h / parts / RATIO)
        while left and (after := _after(euler, x, units_for, tolerance)) is not None:
            x, left = after, left - 1
        parts, left = 2 * parts, 2 * left
    if left:
        raise UnresolvedError(
            f"The system oscillates or grows too fast to be followed, even in {_MOST_PARTS:,} parts of the time."
        )
    return x
