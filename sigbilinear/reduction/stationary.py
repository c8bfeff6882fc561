"""The Gramians of a stable system over all time.

A constant state holds the others at an equilibrium x̄ while the input is at its offset. The deviation from x̄ has no
constant. With the drift A at the offset, the couplings N_i, and b_i for what input i adds at x̄, its Gramians solve

    A P + P Aᵀ + Σ γ_i² (N_i P N_iᵀ + b_i b_iᵀ) + 2α (x0 − x̄)(x0 − x̄)ᵀ = 0,    Aᵀ Q + Q A + Σ γ_i² N_iᵀ Q N_i + CᵀC = 0.

These are the equations of Moore (1981) for a linear system, and of Benner and Damm (2011) for a bilinear one. The start
counts as one more input (Heinkenschloss, Reis and Antoulas, 2011). Its weight is set by the decay rate α of the slowest
mode, so that a start along that mode adds its own square to P, whatever the unit of time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.kernels.implicit.factors import Factors
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.kernels.implicit.threads import scipy_on_one_thread
from sigbilinear.reduction import dense_gramians, modes
from sigbilinear.reduction.low_rank import sylvester
from sigbilinear.reduction.low_rank.projected import NotSolvedError, Product, Projected
from sigbilinear.reduction.low_rank.roots import unlimited_roots
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.scaling import even_units, in_units
from sigbilinear.reduction.series import norm_bound

_WAY_OUT = "Give either horizon=T, the time over which the result should hold, or data=(u, dt)."
_MOST_HALVINGS = 40  # of the input scale
_NEGATIVE = 1e-6  # a negative eigenvalue of this relative size is more than a Gramian's rounding error
_UNEVEN = 1e3  # ‖R‖ ‖L‖ may be this much above the least that a diagonal scaling can make it
_MOST_RESCALINGS = 8
_NOISE = 1e-7  # of a factor's rows, relative to the whole factor


@dataclass(frozen=True)
class Stationary:
    """Factors of the Gramians of all states but a constant one.

    Attributes:
        R: (n, ·), with P = R Rᵀ.
        L: (n, ·), with Q = L Lᵀ.
        equilibrium: x̄ (n,), where the constant is 1. Without a constant state it is zero.
        residual: that of Gramians of low rank. It is None for full ones.
    """

    R: Tensor
    L: Tensor
    equilibrium: Tensor
    residual: float | None = None


# From a factor on the input scale to the Gramians. It raises an `OverflowError` if they do not exist.
_Solver = Callable[[float], Stationary]


@scipy_on_one_thread()
def stationary(system: System, S0: Tensor, scale: list[float], offset: list[float]) -> Stationary:
    """Noise that is strong enough makes a stable bilinear system grow. Its scale is then lowered, with a warning."""
    if isinstance(system, Realisation):
        solve = _dense_solver(system, S0, scale, offset)
    else:
        solve = _low_rank_solver(system, S0, scale, offset)
    for halvings in range(_MOST_HALVINGS):
        try:
            found = solve(0.5**halvings)
        except OverflowError:
            continue
        if halvings:
            lowered = ", ".join(f"{0.5**halvings * gain:.3g}" for gain in scale)
            checks.warn(
                "White noise of this input_scale would make the system grow without limit, so it is balanced for "
                f"input_scale=[{lowered}]. For stronger inputs, give horizon=T or data=(u, dt)."
            )
        return found
    raise ValueError(f"The Gramians over all time do not exist at this input_scale, or at a far lower one. {_WAY_OUT}")


def _require_decay(rate: float, offset: list[float]) -> None:
    if rate <= 0:
        held = f"input_offset={offset}" if any(offset) else "zero"
        raise ValueError(
            f"The model is not stable while its input is held at {held}: it has a mode that grows, or does not decay. "
            f"So it has no Gramians over all time. {_WAY_OUT}"
        )


def _departures(S0: Tensor, equilibrium: Tensor) -> Tensor:
    """The starts' deviations from the equilibrium. They have a row more than it if the first state is constant."""
    return S0 if len(S0) == len(equilibrium) else S0[1:] - torch.outer(equilibrium, S0[0])


@dataclass(frozen=True)
class _Deviation:
    """The dense system of x − x̄. `forcing` has the columns γ_i b_i, and `couplings` those γ_i N_i that are not zero."""

    drift: Tensor
    couplings: list[Tensor]
    forcing: Tensor
    starts: Tensor
    C: Tensor

    def in_units(self, units: Tensor) -> "_Deviation":
        column = units.unsqueeze(1)
        couplings = [in_units(N, units) for N in self.couplings]
        drift = in_units(self.drift, units)
        return _Deviation(drift, couplings, self.forcing / column, self.starts / column, self.C * units)

    def even_units(self) -> Tensor:
        # The square of a coupling is a rate, so it takes the root of another to stand beside the drift.
        weight = math.sqrt(norm_bound(self.drift)) if self.couplings else 0.0
        return even_units(sum((weight * N.abs() for N in self.couplings), self.drift.abs()))


def _dense_solver(system: Realisation, S0: Tensor, scale: list[float], offset: list[float]) -> _Solver:
    if system.nilpotent:
        raise ValueError(f"A plain signature never forgets, so it has no Gramians over all time. {_WAY_OUT}")
    dense_gramians.require_room(len(S0), S0.device)
    operator = dense_gramians.lyapunov_operator(system, scale, offset)
    whole, *couplings = (A.to_dense() for A in (operator.drift, *operator.couplings))
    rest = slice(int(system.has_constant_state), None)
    drift = whole[rest, rest]
    equilibrium, forcing = drift.new_zeros(len(drift)), drift[:, :0]
    if not len(drift):
        return lambda _: Stationary(drift, drift, equilibrium)
    if system.has_constant_state:
        if whole[:, 0].any():
            # A singular drift gives no equilibrium. It is refused below, where its eigenvalues come for free.
            units = even_units(drift)
            equilibrium = -units * torch.linalg.solve_ex(in_units(drift, units), whole[1:, 0] / units).result
        forcing = system.s0[0] * torch.stack([N[1:, 0] + N[1:, 1:] @ equilibrium for N in couplings], dim=1)
    couplings = [N[rest, rest] for N in couplings if N[rest, rest].any()]
    starts = _departures(S0, equilibrium)

    def solve(gain: float) -> Stationary:
        deviation = _Deviation(drift, [gain * N for N in couplings], gain * forcing, starts, system.C[:, rest])
        return Stationary(*_rescaled_roots(deviation, system.sample_time, offset), equilibrium)

    return solve


def _rescaled_roots(system: _Deviation, sample_time: float | None, offset: list[float]) -> tuple[Tensor, Tensor]:
    """(R, L), found in units in which each state is about as easy to reach as it is to see.

    The Schur form leaves errors in proportion to the largest state. Osborne's balancing is mostly enough to prevent
    harm, but it cannot compare states that do not act on each other. The Gramians show that, and give better units.
    """
    units = system.even_units()
    for _ in range(_MOST_RESCALINGS):
        R, L = _roots(system.in_units(units), sample_time, offset)
        found = R * units.unsqueeze(1), L / units.unsqueeze(1)
        reached, seen = R.norm(dim=1), L.norm(dim=1)
        if R.norm() * L.norm() <= _UNEVEN * (reached @ seen):
            break
        change = ((reached / R.norm() + _NOISE) / (seen / L.norm() + _NOISE)).sqrt()
        change *= system.in_units(units * change).even_units()
        if change.max() < math.sqrt(_UNEVEN) * change.min():
            break
        units = units * change
    return found


def _roots(system: _Deviation, sample_time: float | None, offset: list[float]) -> tuple[Tensor, Tensor]:
    """(R, L), by the method of Bartels and Stewart. One Schur form serves both, and shows whether the modes decay."""
    T, U, eigenvalues = sylvester.schur(system.drift)
    rate = modes.slowest_decay(eigenvalues, sample_time)
    _require_decay(rate, offset)
    sources = torch.cat([system.forcing, math.sqrt(2 * rate) * system.starts], dim=1)
    forwards = Projected(T, [Product(U.T @ N @ U) for N in system.couplings], U, eigenvalues)
    return _root(forwards, sources, sample_time), _root(forwards.transposed(), system.C.T, sample_time)


def _root(operator: Projected, sources: Tensor, sample_time: float | None) -> Tensor:
    """A factor of the X with 𝓛(X) + sources · sourcesᵀ = 0, or of that of the sampled counterpart."""
    sources = operator.rotation.T @ sources
    if sample_time is not None:
        # Stein's equation has the further term h A X Aᵀ. It is Lyapunov's for the mass matrix I + hA/2.
        mass = sample_time / 2 * operator.drift
        mass.diagonal().add_(1)
        couplings = [Product(torch.linalg.solve(mass, N.to_dense())) for N in operator.couplings]
        operator = replace(operator, drift=torch.linalg.solve(mass, operator.drift), couplings=couplings)
        sources = torch.linalg.solve(mass, sources)
    try:
        X = operator.discounted(sources @ sources.T, 0.0)
    except NotSolvedError:
        raise OverflowError from None
    if not X.isfinite().all():
        raise OverflowError
    # Cholesky's method is far quicker than the eigenvalues, which only a Gramian that is singular to rounding needs.
    root, failed = torch.linalg.cholesky_ex(X)
    if not failed:
        return operator.rotation @ root
    values, vectors = torch.linalg.eigh(X)
    if operator.couplings and values[0] < -_NEGATIVE * values[-1]:
        raise OverflowError
    # The most negative eigenvalue shows how large the rounding errors are.
    kept = values > (-values[0]).clamp(min=0)
    return operator.rotation @ (vectors[:, kept] * values[kept].sqrt())


def _low_rank_solver(system: SparseRealisation, S0: Tensor, scale: list[float], offset: list[float]) -> _Solver:
    rate = modes.decay_rate(system, offset)
    _require_decay(rate, offset)
    pencil = system.driven(scale, offset).pencil
    E, (whole, *couplings) = pencil.on_host()
    rest = slice(int(system.has_constant_state), None)
    mass, drift = None if E is None else E[rest, rest], whole[rest, rest]
    equilibrium, forcing = S0.new_zeros(drift.shape[0]), S0[rest, :0]
    if system.has_constant_state:
        if whole[:, 0].nnz:
            equilibrium = -Factors(drift).solve(S0.new_tensor(whole[1:, 0].toarray()))[:, 0]
        state = system.s0[0] * torch.cat([S0.new_ones(1), equilibrium]).unsqueeze(1)
        forcing = pencil.over_mass(torch.cat([N @ state for N in pencil.A[1:]], dim=1))[1:]
    starts = math.sqrt(2 * rate) * _departures(S0, equilibrium)
    slowest = min(rate, modes.settling_rate(mass, drift))

    def solve(gain: float) -> Stationary:
        matrices = [drift, *(gain * N[rest, rest] for N in couplings)]
        deviation = SparseRealisation(Pencil.of(mass, matrices, pencil.device), system.C[:, rest], starts[:, 0])
        try:
            roots = unlimited_roots(deviation, torch.cat([gain * forcing, starts], dim=1), slowest)
        except ArithmeticError as error:
            if isinstance(error, OverflowError) and not pencil.is_linear:
                raise
            raise ValueError(
                f"The Gramians over all time did not converge. The model may be unstable, or barely damped. {_WAY_OUT}"
            ) from None
        return Stationary(roots.R, roots.L, equilibrium, roots.residual)

    return solve
