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
from contextlib import suppress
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
from sigbilinear.reduction.low_rank.roots import unlimited_roots, unlimited_units
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.scaling import even_units, in_units

_WAY_OUT = "Give either horizon=T, the time over which the result should hold, or data=(u, dt)."
_MOST_HALVINGS = 40  # of the input scale
_NEGATIVE = 1e-6  # a negative eigenvalue of this relative size is more than a Gramian's rounding error
_UNEVEN = 1e4  # ‖R‖ ‖L‖ may be this much above the least that a diagonal scaling can make it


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
    is_linear = dense_gramians.is_linear(system) if isinstance(system, Realisation) else system.pencil.is_linear
    for halvings in range(1 if is_linear else _MOST_HALVINGS):
        try:
            found = solve(0.5**halvings)
        except OverflowError:
            continue
        except FloatingPointError:
            break
        if halvings:
            lowered = ", ".join(f"{0.5**halvings * gain:.3g}" for gain in scale)
            checks.warn(
                "White noise of this input_scale would make the system grow without limit, so it is balanced for "
                f"input_scale=[{lowered}]. For stronger inputs, give horizon=T or data=(u, dt)."
            )
        return found
    raise ValueError(
        "The Gramians over all time did not converge. The model may be unstable after all, barely damped, or in "
        f"coordinates that are too ill-conditioned. {_WAY_OUT}"
    )


def _decay_rate(system: System, offset: list[float]) -> float:
    rate = modes.decay_rate(system, offset)
    if not rate:
        held = f"input_offset={offset}" if any(offset) else "zero"
        raise ValueError(
            f"The model is not stable while its input is held at {held}: it has a mode that grows, or decays too "
            f"slowly to tell from rounding. So it has no Gramians over all time. {_WAY_OUT}"
        )
    return rate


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
    sample_time: float | None

    def sources(self, rate: float) -> Tensor:
        return torch.cat([self.forcing, math.sqrt(2 * rate) * self.starts], dim=1)

    def roots(self, units: Tensor, rate: float | None = None) -> tuple[Tensor, Tensor]:
        """(R, L) for the states divided by `units`, by the method of Bartels and Stewart.

        One Schur form serves both, and shows the slowest mode's decay `rate` if that is not given.
        """
        T, U, eigenvalues = sylvester.schur(in_units(self.drift, units))
        rate = rate or modes.slowest_decay(eigenvalues, self.sample_time)
        if not rate:
            raise OverflowError
        forwards = Projected(T, [Product(U.T @ in_units(N, units) @ U) for N in self.couplings], U, eigenvalues)
        R = _root(forwards, self.sources(rate) / units.unsqueeze(1), self.sample_time)
        return R, _root(forwards.transposed(), (self.C * units).T, self.sample_time)

    def balanced_units(self, rate: float) -> Tensor:
        """Those in which each state is about as easy to reach as it is to see."""
        A = torch.stack([self.drift, *(self.couplings or [torch.zeros_like(self.drift)])])
        system = SparseRealisation.of(Realisation(A, self.C, self.starts[:, 0]))
        return unlimited_units(system, self.sources(rate), rate)


def _deviation(system: Realisation, S0: Tensor, scale: list[float], offset: list[float]) -> tuple[_Deviation, Tensor]:
    """The system of x − x̄, and x̄. Neither means anything unless the system is stable."""
    operator = dense_gramians.lyapunov_operator(system, scale, offset)
    whole, *couplings = (A.to_dense() for A in (operator.drift, *operator.couplings))
    rest = slice(int(system.has_constant_state), None)
    drift = whole[rest, rest]
    equilibrium, forcing = drift.new_zeros(len(drift)), drift[:, :0]
    if system.has_constant_state:
        if whole[:, 0].any():
            units = even_units(drift)
            equilibrium = -units * torch.linalg.solve_ex(in_units(drift, units), whole[1:, 0] / units).result
        forcing = system.s0[0] * torch.stack([N[1:, 0] + N[1:, 1:] @ equilibrium for N in couplings], dim=1)
    couplings = [N[rest, rest] for N in couplings if N[rest, rest].any()]
    starts = _departures(S0, equilibrium)
    return _Deviation(drift, couplings, forcing, starts, system.C[:, rest], system.sample_time), equilibrium


def _dense_solver(system: Realisation, S0: Tensor, scale: list[float], offset: list[float]) -> _Solver:
    """The Schur form leaves errors in proportion to the largest state, so the states' units matter.

    For most linear systems Osborne's balancing is enough, and the Gramians show whether it was. Better units and a
    separate look at the modes would take longer than all the rest.
    """
    if system.nilpotent:
        raise ValueError(f"A plain signature never forgets, so it has no Gramians over all time. {_WAY_OUT}")
    dense_gramians.require_room(len(S0), S0.device)
    deviation, equilibrium = _deviation(system, S0, scale, offset)

    def in_own_units(R: Tensor, L: Tensor, units: Tensor) -> Stationary:
        return Stationary(R * units.unsqueeze(1), L / units.unsqueeze(1), equilibrium)

    if not len(equilibrium):
        return lambda _: Stationary(deviation.drift, deviation.drift, equilibrium)
    if not deviation.couplings:
        with suppress(OverflowError):
            units = even_units(deviation.drift)
            R, L = deviation.roots(units)
            if R.norm() * L.norm() <= _UNEVEN * (R.norm(dim=1) @ L.norm(dim=1)):
                return lambda _: in_own_units(R, L, units)
    rate = _decay_rate(system, offset)

    def solve(gain: float) -> Stationary:
        weaker = replace(deviation, couplings=[gain * N for N in deviation.couplings], forcing=gain * deviation.forcing)
        units = weaker.balanced_units(rate)
        return in_own_units(*weaker.roots(units, rate), units)

    return solve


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
    if values[0] < -_NEGATIVE * values[-1]:
        raise OverflowError
    # The most negative eigenvalue shows how large the rounding errors are.
    kept = values > (-values[0]).clamp(min=0)
    return operator.rotation @ (vectors[:, kept] * values[kept].sqrt())


def _low_rank_solver(system: SparseRealisation, S0: Tensor, scale: list[float], offset: list[float]) -> _Solver:
    rate = _decay_rate(system, offset)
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

    def solve(gain: float) -> Stationary:
        matrices = [drift, *(gain * N[rest, rest] for N in couplings)]
        deviation = SparseRealisation(Pencil.of(mass, matrices, pencil.device), system.C[:, rest], starts[:, 0])
        roots = unlimited_roots(deviation, torch.cat([gain * forcing, starts], dim=1), rate)
        return Stationary(roots.R, roots.L, equilibrium, roots.residual)

    return solve
