"""Units for the states of a dense system, in which its matrices and states have like sizes.

A companion form, as `scipy.signal.tf2ss` gives it, can have a norm of 1e20 and eigenvalues near one. The squarings of a
matrix exponential follow the norm, and each doubles the error. Units are powers of two, so a change of them is exact.

All is read off a matrix S ≥ 0 that bounds the entries of the generator. For σ above its spectral radius,

    r = Σ (S / σ)ʲ v    satisfies    S r ≤ σ r,

and is the size that each state can reach from the sizes v. No term is negative, so the smallest entries are accurate.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear import devices
from sigbilinear.arguments import checks

_UNEVEN = 64.0  # a system keeps its own units unless others could make its largest entry this much smaller
_RADIUS_SQUARINGS = 10  # the 512th root leaves less than a factor of two from units that are 1e150 apart
_SUM_DOUBLINGS = 8  # which sum 256 terms


def largest_finite(values: Tensor) -> Tensor:
    """The largest finite magnitude in each channel of (..., channels), in float64. Zero if there is none."""
    sizes = values.detach().abs().nan_to_num(0, 0).reshape(-1, values.shape[-1])
    return devices.float64(pad(sizes, (0, 0, 0, 1)).amax(dim=0))


def entry_bounds(A: Tensor, weights: Tensor) -> Tensor:
    """S (r, r) in float64, which bounds |Σ w_i A_i| for each finite w in `weights` (..., 1 + m)."""
    return (largest_finite(weights)[:, None, None] * devices.float64(A.detach()).abs()).sum(dim=0)


def spectral_radius(S: Tensor) -> Tensor:
    """By Gelfand's formula, ‖Sⁿ‖^(1/n). Unlike an eigenvalue solver it needs no balancing first."""
    logarithm = S.new_zeros(())
    for k in range(_RADIUS_SQUARINGS):
        largest = S.amax()
        logarithm = logarithm + largest.log() / 2**k
        S = S / largest.where(largest > 0, 1.0)
        S = S @ S
    return logarithm.exp()


def _geometric_sum(T: Tensor, v: Tensor) -> Tensor:
    """Σ Tʲ v, as the product (I + T)(I + T²)(I + T⁴) … v."""
    for _ in range(_SUM_DOUBLINGS):
        v = v + T @ v
        T = T @ T
    return v


def _powers_of_two(exponents: Tensor, like: Tensor) -> Tensor:
    """Limited so that the quotient of any two is finite in the dtype of `like`. NaN gives one."""
    limit = int(math.log2(torch.finfo(like.dtype).max)) // 2 - 1
    return devices.like(2.0 ** exponents.nan_to_num(0.0).round().clamp(-limit, limit), like)


def balancing_units(A: Tensor, w: Tensor) -> Tensor | None:
    """d (r,) that brings ‖D⁻¹ M D‖₂ down to about σ for all steps' M = Σ w_i A_i, or None if the units will do.

    With r as above for v = 1, and l likewise for Sᵀ, Schur's test shows that for d = √(r / l). Unlike Osborne's
    iteration this takes a fixed number of operations, so that it can be compiled, and serves triangular matrices too.
    """
    S = entry_bounds(A, w)
    # No units change S_ij S_ji, and a norm below one needs no squaring.
    unavoidable = (S * S.T).amax().sqrt().clamp(min=1)
    is_uneven = S.amax() > _UNEVEN * unavoidable
    if checks.is_readable(A, w) and not is_uneven:
        return None
    T = S / (2 * spectral_radius(S)).clamp(min=1)
    ones = torch.ones_like(S[0])
    exponents = (_geometric_sum(T, ones).log2() - _geometric_sum(T.T, ones).log2()) / 2
    return _powers_of_two(exponents.where(is_uneven & exponents.isfinite().all(), 0.0), A)


def reachable_sizes(S: Tensor, start: Tensor, rate: Tensor) -> Tensor:
    """Roughly how large each state gets in the time 1 / `rate` from `start` (r,). The rate must exceed S's radius."""
    return _geometric_sum(S / rate, devices.float64(start.detach()).abs())


def units_of_small_states(S: Tensor, states: Tensor, duration: Tensor) -> Tensor:
    """d (r,) ≤ 1, in which no state of runs from `states` (B, r) is so small that an absolute tolerance hides it."""
    rate = torch.maximum(2 * spectral_radius(S), 1 / devices.float64(duration.detach()))
    sizes = reachable_sizes(S, largest_finite(states), rate)
    is_small = (sizes > 0) & (sizes < 1 / _UNEVEN**2)
    # No unit exceeds one, so their quotients are finite over the whole range of the dtype.
    units = 2.0 ** sizes.log2().round().where(is_small, 0.0)
    return devices.like(units.clamp(min=torch.finfo(states.dtype).tiny), states)


def in_units(units: Tensor, state: Tensor, readout: Tensor | None, A: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """D⁻¹ x, C D and D⁻¹ A_i D."""
    return state / units, None if readout is None else readout * units, A * (units / units.unsqueeze(1))


def from_units(units: Tensor, readout: Tensor | None, y: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """The results of a run `in_units`, in the system's own. Without a readout, the outputs are states too."""
    return y * units if readout is None else y, last * units
