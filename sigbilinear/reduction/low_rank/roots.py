"""Both Gramians of a large system, as factors of low rank: over a horizon, over all time, or along inputs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.kernels.implicit.krylov import UnresolvedError
from sigbilinear.kernels.implicit.pencil import Pencil
from sigbilinear.kernels.implicit.threads import scipy_on_one_thread
from sigbilinear.reduction import modes, samples
from sigbilinear.reduction.low_rank import galerkin
from sigbilinear.reduction.low_rank.correction import leading
from sigbilinear.reduction.low_rank.projected import NotSolvedError
from sigbilinear.reduction.low_rank.shifts import Shifts
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.low_rank.units import balanced_units, common_units, rough_sizes

_ENOUGH_ROWS = 512  # of the transposed system's runs, each of which takes dozens of solves
_SAMPLED = 1e-7  # the tolerance of those runs, and the smallest direction of their states that is kept


@dataclass(frozen=True)
class Roots:
    """R and L, (n, ·), with P = R Rᵀ and Q = L Lᵀ. The other fields are the larger of the two `Factor`s'."""

    R: Tensor
    L: Tensor
    residual: float
    rate: float
    coupled_growth: float


@dataclass(frozen=True)
class _Side:
    """The system or its transpose, and the states that it starts from, all for states divided by `units` (n, 1)."""

    pencil: Pencil
    start: Tensor
    units: Tensor


def _sides(
    system: SparseRealisation, S0: Tensor, rate: float, shifts: Shifts, keep_constant: bool, for_balancing: bool = True
) -> tuple[_Side, _Side]:
    """A kept constant state is not balanced, so the transposed system leaves it out."""
    forwards, C = system.pencil, system.C
    backwards = (forwards.without_sources() if keep_constant else forwards).transposed()
    if keep_constant:
        C = torch.nn.functional.pad(C[:, 1:], (1, 0))
    ends = backwards.over_mass(C.T)
    reached = rough_sizes(forwards, S0, rate, shifts)
    # With its sources, since they give the constant state its weight.
    seen = rough_sizes(forwards.transposed(), ends, rate, shifts)
    if for_balancing:
        first, second = balanced_units(forwards, reached, seen, rate), balanced_units(backwards, seen, reached, rate)
    else:
        first, second = (common_units(sizes, forwards.has_constant_state) for sizes in (reached, seen))
    return (
        _Side(forwards.in_units(first), S0 / first.unsqueeze(1), first.unsqueeze(1)),
        _Side(backwards.in_units(second), ends / second.unsqueeze(1), second.unsqueeze(1)),
    )


def _roots(system: SparseRealisation, sides: tuple[_Side, _Side], factors: list[galerkin.Factor]) -> Roots:
    R, L = (factor.root.mul_(side.units) for side, factor in zip(sides, factors, strict=True))
    worst = (max(getattr(factor, name) for factor in factors) for name in ("residual", "rate", "coupled_growth"))
    return Roots(R, system.pencil.transposed().times_mass(L), *worst)


def _for_balancing(
    system: SparseRealisation, sides: tuple[_Side, _Side], factors: list[galerkin.Factor], keep_constant: bool
) -> Roots:
    """With the residual relative to the largest Hankel value, which is small if what is reached is hardly seen."""
    sizes = math.prod(_norm(factor.root) for factor in factors)
    roots = _roots(system, sides, factors)
    largest = _norm(roots.L[keep_constant:].T @ roots.R[keep_constant:])
    return replace(roots, residual=roots.residual * sizes / largest) if largest else roots


def _norm(X: Tensor) -> float:
    return float(torch.linalg.eigvalsh(X.T @ X)[-1].clamp(min=0).sqrt()) if X.numel() else 0.0


def _factor(side: _Side, horizon: float, rate: float, shifts: Shifts, room: int) -> galerkin.Factor:
    try:
        return galerkin.gramian_factor(side.pencil, side.start, horizon, rate, shifts, room)
    except (UnresolvedError, NotSolvedError) as error:
        raise ValueError(
            f"The Gramians did not converge over horizon={horizon:g}. {error} Shorten it, or give data=(u, dt)."
        ) from None


@scipy_on_one_thread()
def factor_of(system: SparseRealisation, S0: Tensor, horizon: float) -> galerkin.Factor:
    """The reachability Gramian alone, of a driven system. It raises an `ArithmeticError` if it grows too fast."""
    shifts, rate = Shifts(), galerkin.DISCOUNT / horizon
    side, _ = _sides(system, S0, rate, shifts, keep_constant=False)
    factor = _factor(side, horizon, rate, shifts, _room(system, S0))
    return replace(factor, root=factor.root * side.units)


@scipy_on_one_thread()
def time_limited_roots(
    system: SparseRealisation, S0: Tensor, horizon: float, keep_constant: bool, for_balancing: bool = True
) -> Roots:
    """Those of a driven system. They are accurate in what matters `for_balancing`, or else each in its own norm.

    What happens after the horizon, such as growth or waves that travel on, can keep them from converging. A higher
    discount sees less of that, so the work is done again with one for as long as that helps.
    """
    rate, best = galerkin.DISCOUNT / horizon, None
    while rate * horizon < galerkin.MOST_DISCOUNT:
        shifts = Shifts()
        sides = _sides(system, S0, rate, shifts, keep_constant, for_balancing)
        try:
            factors = [_factor(side, horizon, rate, shifts, _room(system, S0)) for side in sides]
        except FloatingPointError:
            rate *= 2
            continue
        except OverflowError:
            break
        roots = (
            _for_balancing(system, sides, factors, keep_constant) if for_balancing else _roots(system, sides, factors)
        )
        if best is not None and best.residual <= min(roots.residual, 1):
            break
        best, rate = roots, max(2 * rate, roots.rate)
        if best.residual <= galerkin.ACCEPTED:
            break
    if best is None:
        raise ValueError(
            f"The Gramians overflow over horizon={horizon:g}: they grow by more than 1e20, which hides all but the "
            "fastest growth. Shorten it, lower input_scale, or give data=(u, dt)."
        )
    return best


def _settling_rate(system: SparseRealisation, decay: float) -> float:
    """Roughly the slowest rate in a response. In a delay line it is far below the `decay` rate of any mode."""
    E, A = system.pencil.on_host()
    return min(decay, modes.slowest_speed(E, A[0]))


def unlimited_units(system: SparseRealisation, sources: Tensor, decay: float) -> Tensor:
    """The units (n,) that suit the Gramians of `unlimited_roots`."""
    forwards, _ = _sides(system, sources, 2 * _settling_rate(system, decay), Shifts(), keep_constant=False)
    return forwards.units[:, 0]


def unlimited_roots(system: SparseRealisation, sources: Tensor, decay: float) -> Roots:
    """Those over all time, of a driven system with no constant state, whose slowest mode has this `decay` rate.

    The drift is raised by the settling rate, and the Gramians are discounted by twice as much. The two cancel, and the
    discount tells the iteration where its shifts begin. It raises an `OverflowError` if the Gramians do not exist.
    """
    from scipy.sparse import identity

    E, (drift, *couplings) = system.pencil.on_host()
    rate = _settling_rate(system, decay)
    raised = drift + rate * (identity(drift.shape[0]) if E is None else E)
    system = replace(system, pencil=Pencil.of(E, [raised, *couplings], system.pencil.device))
    shifts, room = Shifts(), _room(system, sources)
    sides = _sides(system, sources, 2 * rate, shifts, keep_constant=False)
    factors = [galerkin.discounted_factor(side.pencil, side.start, 2 * rate, shifts, room) for side in sides]
    return _for_balancing(system, sides, factors, keep_constant=False)


def _room(system: SparseRealisation, S0: Tensor) -> int:
    """The most vectors of a subspace: all, for a system that takes as much room itself."""
    order, entries = system.pencil.order, sum(A.nnz for A in system.pencil.on_host()[1])
    given = entries // order + 2 * max(len(system.C), S0.shape[1])
    return min(order, galerkin.MOST_VECTORS + given)


class _RootOfMoments:
    """A factor of Σ x xᵀ, which is kept thin."""

    def __init__(self, like: Tensor, room: int) -> None:
        self._parts, self._room, self._dropped = [like[:, :0]], room, 0.0

    def add(self, rows: Tensor) -> None:
        self._parts.append(rows.T)
        if sum(part.shape[1] for part in self._parts[1:]) >= max(64, self._parts[0].shape[1]):
            self._compress()

    def _compress(self) -> Tensor:
        whole = torch.cat(self._parts, dim=1)
        if not whole.norm().isfinite():
            raise ValueError(samples.OVERFLOW)
        root = leading(whole, 0.0, _SAMPLED)
        self._parts = [root[:, : self._room]]
        self._dropped += float(root[:, self._room :].norm()) ** 2
        return self._parts[0]

    def factor(self, total: Tensor) -> galerkin.Factor:
        """That of the sum over `total`."""
        root = self._compress()
        largest = float(root[:, :1].norm()) ** 2
        return galerkin.Factor(root / total.sqrt(), _SAMPLED + (self._dropped / largest if largest else 0.0))


def _rescaled(system: SparseRealisation, units: Tensor) -> SparseRealisation:
    """The system for the states divided by `units` (n,). Unlike a pencil's view in units, it has factors of its own."""
    from scipy.sparse import diags

    E, A = system.pencil.on_host()
    sizes = units.cpu().numpy()
    left, right = diags(1 / sizes), diags(sizes)
    pencil = Pencil.of(None if E is None else left @ E @ right, [left @ each @ right for each in A], units.device)
    return replace(system, pencil=pencil, C=system.C * units, s0=system.s0 / units)


@scipy_on_one_thread()
def sampled_roots(system: SparseRealisation, batches: list[runs.Batch], keep_constant: bool) -> Roots:
    """Those of `samples`, from implicit runs."""
    duration = max(float(batch.dt.sum(1).max()) for batch in batches if batch.dt.numel())
    rate = galerkin.DISCOUNT / duration
    # The pivots of a factorisation go by size. In very unlike units they lose the small states of a short step.
    units = _sides(system, system.s0.unsqueeze(1), rate, Shifts(), keep_constant)[0].units.log2().round().exp2()
    scaled = _rescaled(system, units[:, 0])
    S0 = scaled.s0.unsqueeze(1)
    sides = _sides(scaled, S0, rate, Shifts(), keep_constant)
    forwards, backwards = (
        replace(scaled, pencil=side.pencil, s0=side.start[:, 0], tolerance=_SAMPLED) for side in sides
    )
    P, Q = (_RootOfMoments(S0, _room(system, S0)) for _ in sides)
    time = samples.add_states(P.add, forwards, batches, cut=True)
    pulses = samples.add_adjoints(Q.add, backwards, sides[1].start.T, batches, cut=True, enough=_ENOUGH_ROWS)
    roots = _for_balancing(scaled, sides, [P.factor(time), Q.factor(pulses)], keep_constant)
    return replace(roots, R=roots.R.mul_(units), L=roots.L / units)
