"""A dense system about an operating point: where it rests under a held input, and its Jacobians there.

A system x' = f(x, u) keeps each wᵀx for which wᵀA_i = 0 for all i. The constant state is such a quantity, in whatever
basis it is written. Each one fixes one state, so rest states are sought, and Jacobians taken, in the other states.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.estimation.dynamics import Dynamics
from sigbilinear.estimation.inference import Prior
from sigbilinear.kernels.signals import signals

if TYPE_CHECKING:
    from scipy.signal import StateSpace

_DETERMINED = 0.01  # the share by which rounding the parameters may move a rest state, at worst
_STARTS, _ITERATIONS = 128, 60  # of Newton's method, for a feedback system
_STEP_LENGTHS = 16  # that an iteration tries, each a third of the one before
_CONVERGED, _SAME = 1e-8, 1e-5  # distances between the arguments of the signals, which have no unit
_UNSEEN = 10.0  # standard deviations of a training output, beyond which the data say nothing of a rest state
_ABOUT_A_STATE = "To linearise about a state of your choice, such as model.s0 or the last of a run, pass state=."


class _Free(NamedTuple):
    """The states that conserved quantities leave free, and the change (r, free) of the whole state with each."""

    states: Tensor
    basis: Tensor


def _free_states(A: Tensor, rounding: float) -> _Free:
    rows = A.transpose(0, 1).flatten(1)
    (moving,) = rows.any(dim=1).nonzero().T
    basis = torch.eye(len(rows), dtype=A.dtype)[:, moving]
    if len(moving) == 0:
        return _Free(moving, basis)
    # Rows and columns are brought to one size, so that a slow state or a small unit does not pass for a constant.
    rows = rows[moving][:, rows.any(dim=0)]
    rows = rows / rows.abs().amax(dim=0)
    sizes = rows.norm(dim=1)
    U, values, _ = torch.linalg.svd(rows / sizes.unsqueeze(1), full_matrices=rows.shape[0] > rows.shape[1])
    rank = int((values > 4 * rounding * values.norm()).sum())
    conserved, free = U[:, rank:].T, torch.ones(len(moving), dtype=torch.bool)
    remaining = conserved
    for k in range(len(conserved)):  # elimination with pivoting: each quantity fixes the state that it holds most of
        fixed = int(remaining[k].abs().argmax())
        remaining = remaining - torch.outer(remaining[:, fixed], remaining[k] / remaining[k, fixed])
        free[fixed] = False
    basis[moving[~free]] = -sizes[~free].unsqueeze(1) * torch.linalg.solve(conserved[:, ~free], conserved) / sizes
    return _Free(moving[free], basis[:, free])


@dataclass(frozen=True)
class _Field:
    """f(x) = Σ v_i A_i x for v = (1, u, φ(K x + L u + b)) at a held u, in float64. States are (..., r)."""

    A: Tensor
    K: Tensor
    L: Tensor
    b: Tensor
    u: Tensor
    rectifying: int
    rounding: float  # of the system's parameters
    free: _Free

    def arguments(self, x: Tensor) -> Tensor:
        return x @ self.K.T + self.L @ self.u + self.b

    def weights(self, x: Tensor) -> Tensor:
        known = torch.cat([self.u.new_ones(1), self.u]).expand(*x.shape[:-1], -1)
        return torch.cat([known, signals(self.arguments(x), self.rectifying)], dim=-1)

    def slope(self, x: Tensor) -> Tensor:
        """f, in the free states."""
        return (self.weights(x).unsqueeze(-2) @ self._pushes(x)).squeeze(-2)

    def by_state(self, x: Tensor) -> Tensor:
        """∂f/∂x, (..., free, free)."""
        frozen = torch.einsum("...i,irs->...rs", self.weights(x), self.A[:, self.free.states])
        return (frozen + self._by_arguments(x) @ self.K) @ self.free.basis

    def by_input(self, x: Tensor) -> Tensor:
        """∂f/∂u, (..., free, m)."""
        return self._pushes(x)[..., 1 : 1 + len(self.u), :].mT + self._by_arguments(x) @ self.L

    def is_determined(self, x: Tensor) -> bool:
        """Whether a rest state (r,) is isolated, and would stay about where it is if the parameters were rounded.

        Both tests compare entry by entry, so that they hold in any units and do not take stiffness for singularity.
        """
        inverse = torch.linalg.inv_ex(self.by_state(x)).inverse
        sizes = torch.einsum("i,irs->rs", self.weights(x).abs(), self.A[:, self.free.states].abs())
        terms = (sizes + self._by_arguments(x).abs() @ self.K.abs()) @ self.free.basis.abs()
        growth = self.rounding * inverse.abs() @ terms
        if not growth.isfinite().all() or (torch.linalg.eigvals(growth).abs() > _DETERMINED).any():
            return False
        shift = self.rounding * (self.K @ self.free.basis @ inverse).abs() @ sizes @ x.abs()
        return bool(self.distance(shift, x) <= _DETERMINED)

    def distance(self, change: Tensor, x: Tensor) -> Tensor:
        """The size of a change (..., h) in the signals' arguments at x. It is zero for a bilinear system.

        While the arguments are held, f is linear. So they tell isolated rest states apart, and a Newton step that
        leaves them as they are ends at one.
        """
        return (change / (1 + self.arguments(x).abs())).norm(dim=-1)

    def _pushes(self, x: Tensor) -> Tensor:
        """A_i x, (..., 1 + m + h, free)."""
        return torch.einsum("irs,...s->...ir", self.A[:, self.free.states], x)

    def _by_arguments(self, x: Tensor) -> Tensor:
        """∂f/∂a, (..., free, h)."""
        a = self.arguments(x)
        root, saturates = (1 + a * a).sqrt(), torch.arange(len(self.b)) < len(self.b) - self.rectifying
        slopes = torch.where(saturates, root**-3, a / root)
        return self._pushes(x)[..., 1 + len(self.u) :, :].mT * slopes.unsqueeze(-2)


def _require_finite(name: str, value: Tensor) -> None:
    if not value.isfinite().all():
        raise ValueError(f"{name} must be finite; it holds {value[~value.isfinite()][0].item()}.")


def _vector(name: str, value: Tensor, size: int, entries: str) -> Tensor:
    if value.numel() != size or value.shape[-1:] not in ((size,), ()):
        raise ValueError(f"{name} must have shape ({size},), {entries}; got {tuple(value.shape)}.")
    _require_finite(name, value)
    return devices.on_cpu(value).reshape(size)


def held_input(u0: Tensor, inputs: int) -> Tensor:
    """The argument u0, checked, as the functions below take it."""
    return _vector("u0", u0, inputs, "one value for each input")


def _state(system: Dynamics, name: str, value: ArrayLike) -> Tensor:
    return _vector(name, checks.as_tensor(name, value), system.order, "a whole state of the model, as s0 is")


def _field(system: Dynamics, u: Tensor) -> _Field:
    for name in "ACKLb":
        _require_finite(f"The model's {name}", getattr(system, name))
    free = _free_states(system.A, system.rounding)
    return _Field(system.A, system.K, system.L, system.b, u, system.rectifying, system.rounding, free)


def _starts(field: _Field, start: Tensor) -> Tensor:
    """`start`, and states with its constants whose signals range from linear to deep in saturation, (k, r)."""
    draws = torch.randn(_STARTS, len(field.b), dtype=start.dtype, generator=torch.Generator().manual_seed(0))
    arguments = (draws * torch.linspace(0.5, 3, _STARTS).unsqueeze(1)).sinh()
    moves = (arguments - field.arguments(start)) @ torch.linalg.pinv(field.K @ field.free.basis).T
    return torch.cat([start.unsqueeze(0), start + moves[moves.any(dim=1)] @ field.free.basis.T])


def _roots(field: _Field, x: Tensor) -> Tensor:
    """Where Newton's method converges from the states x (k, r). A step is cut until the next one would be shorter."""
    lengths, found = 3.0 ** -torch.arange(_STEP_LENGTHS, dtype=x.dtype).unsqueeze(1), []
    for _ in range(_ITERATIONS):
        inverse = field.free.basis @ torch.linalg.inv_ex(field.by_state(x)).inverse
        step = -field.slope(x).unsqueeze(1) @ inverse.mT
        x = x.unsqueeze(1)
        size, trials = field.distance(step @ field.K.T, x), x + lengths * step
        shorter = field.distance(field.slope(trials) @ inverse.mT @ field.K.T, x) <= (1 - lengths.T / 2) * size
        converged = size.squeeze(1) <= _CONVERGED
        found.append(trials[converged, 0])
        x = trials[torch.arange(len(x)), shorter.int().argmax(dim=1)][shorter.any(dim=1) & ~converged]
        if len(x) == 0:
            break
    roots = torch.cat(found)
    return roots[roots.isfinite().all(dim=1)]


def _has_constant(field: _Field, x: Tensor) -> bool:
    """Whether a conserved quantity keeps the state x away from zero."""
    basis, free = field.free.basis, x[field.free.states]
    return bool(((x - basis @ free).abs() > 100 * field.rounding * (basis.abs() @ free.abs())).any())


def _rest_states(field: _Field, starts: Tensor) -> list[Tensor]:
    """The distinct ones that these starts lead to. Zero is left out: no input acts there."""
    roots, found = _roots(field, starts), []

    def without(x: Tensor) -> Tensor:
        return roots[field.distance((roots - x) @ field.K.T, x) > _SAME]

    if not _has_constant(field, starts[0]):
        roots = without(torch.zeros_like(starts[0]))
    while len(roots):
        if field.is_determined(roots[0]):
            found.append(roots[0])
        roots = without(roots[0])
    return found


def _is_stable(field: _Field, x: Tensor, sample_time: float | None) -> bool:
    rates = torch.linalg.eigvals(field.by_state(x))
    return bool((rates.real < 0 if sample_time is None else (1 + sample_time * rates).abs() < 1).all())


def _listed(values: Tensor) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in values.tolist()) + "]"


def _rest_state(system: Dynamics, field: _Field, near: ArrayLike | None) -> Tensor:
    C = system.C
    start = _state(system, "The model's s0", system.s0) if near is None else _state(system, "near", near)
    found = _rest_states(field, _starts(field, start) if near is None else start.unsqueeze(0))
    held = f"u0 = {_listed(field.u)}"
    if not found and not _has_constant(field, start):
        raise ValueError(
            f"The system has no constant state, and no isolated rest state for {held} but zero, where inputs have no "
            f"effect. {_ABOUT_A_STATE} If it was reduced from a model that settles, reduce with keep_constant=True."
        )
    if not found:
        raise ValueError(
            f"No isolated rest state was found for {held}{'' if near is None else ' near the given state'}: to within "
            "rounding, the system drifts for ever or can rest anywhere on a line, as an integrator or a signature "
            f"without fading memory does. {_ABOUT_A_STATE}"
        )
    if len(found) == 1:
        return found[0]
    found.sort(key=lambda x: (C @ x).tolist())
    stable = [_is_stable(field, x, system.sample_time) for x in found]
    outputs = (
        f"{_listed(C @ x)} ({'stable' if holds else 'unstable'})" for x, holds in zip(found, stable, strict=True)
    )
    several = f"The system has several rest states for {held}, with the outputs {', '.join(outputs)}."
    advice = (
        "To choose, call operating_point(u0, near=...) with model.s0 or the last state of a run, and pass the state "
        "that it returns to linearize."
    )
    if sum(stable) != 1:
        raise ValueError(f"{several} {advice}")
    checks.warn(f"{several} The stable one is used. {advice}")
    return found[stable.index(True)]


def rest_state(system: Dynamics, u: Tensor, near: ArrayLike | None, prior: Prior) -> Tensor:
    """The state (r,) at which the system rests while u (m,) is held.

    Unless it was sought `near` a state, one that is far from those of the `prior` is refused. A fitted integrator has
    such a rest state, which the plant lacks.
    """
    x = _rest_state(system, _field(system, u), near)
    if near is not None or prior.noise is None:
        return x
    centre, directions, noise = map(devices.on_cpu, (prior.centre, prior.directions, prior.noise))
    spreads = (system.C @ directions).norm(dim=1) + noise
    if ((system.C @ (x - centre)).abs() > _UNSEEN * spreads).any():
        raise ValueError(
            f"The rest output {_listed(system.C @ x)} is far from the outputs that this system was fitted on, so the "
            f"data say nothing of it; the plant may be an integrator. {_ABOUT_A_STATE} To get this rest state "
            "regardless, call operating_point(u0, near=model.s0)."
        )
    return x


def linearised(system: Dynamics, u: Tensor, state: ArrayLike) -> "StateSpace":
    """The Jacobians at the input u (m,) and the state (r,), in the free states."""
    from scipy.signal import StateSpace

    field, x = _field(system, u), _state(system, "state", state)
    A, B, h = field.by_state(x), field.by_input(x), system.sample_time
    if h is not None:
        A, B = torch.eye(len(A), dtype=A.dtype) + h * A, h * B
    C, D = system.C @ field.free.basis, system.C.new_zeros(system.outputs, system.inputs)
    matrices = (part.numpy() for part in (A, B, C, D))
    return StateSpace(*matrices) if h is None else StateSpace(*matrices, dt=h)
