"""Time-limited Gramians, for systems that need be neither stable nor started at zero:

    P = ∫_0^T exp(t𝓛)(S0 S0ᵀ) dt,    𝓛(Z) = A_0 Z + Z A_0ᵀ + Σ_{i≥1} A_i Z A_iᵀ,

and Q likewise, with the A_i transposed and CᵀC in place of S0 S0ᵀ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear import checks, devices
from sigbilinear.checks import ArrayLike
from sigbilinear.kernels.reference import series_length
from sigbilinear.progress import progress_bar
from sigbilinear.reduction.realisation import Model, Realisation, check_model, full_realisation

Channels = float | Sequence[float] | ArrayLike

MATRICES_ALIVE = 10  # n × n arrays that Gramians and their factors take at once
STEP_NORM = 4.0
_MAX_DOUBLING_ORDER = 80  # its operator on symmetric matrices has 3,240² entries
MAX_STEPS = 10**6
_EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class _Lyapunov:
    drift: Tensor
    couplings: list[Tensor]

    def __call__(self, Z: Tensor) -> Tensor:
        """𝓛(Z) for symmetric Z. Only products with the A_i on the left are used, so they may be sparse."""
        half = self.drift @ Z
        for A in self.couplings:
            half.add_(A @ (A @ Z).mT, alpha=0.5)
        return half + half.mT  # exactly symmetric: nothing would damp an antisymmetric rounding error

    def norm(self) -> float:
        return 2 * norm_bound(self.drift) + sum(norm_bound(A) ** 2 for A in self.couplings)


def norm_bound(A: Tensor) -> float:
    """A bound on the norm of A after the diagonal scaling that suits it best, so that the states' units do not count.

    That norm is the spectral radius of |A|, which max_i (|A| v)_i / v_i bounds for any positive v.
    """
    size = A.abs()
    v = torch.ones(len(A), 1, dtype=A.dtype, device=A.device)
    for _ in range(30):
        image = size @ v
        bound = (image / v).max()
        v = image + 0.5 * bound * v
        v = (v / v.max()).nan_to_num(1.0).clamp(min=1e-100)
    return float(bound)


def _finite_series(operator: _Lyapunov, Z: Tensor, horizon: float, degree: int) -> Tensor:
    """Σ_j T^{j+1}/(j+1)! 𝓛^j(Z), which ends at j = 2·degree."""
    term = horizon * Z
    total = term.clone()
    for j in range(1, 2 * degree + 1):
        term = operator(term).mul_(horizon / (j + 1))
        total += term
    return total


def _stepped(operator: _Lyapunov, Z: Tensor, horizon: float, steps: int) -> Tensor:
    """Integrate Z' = 𝓛(Z) by its series over short steps, each summed until every state's own entry has converged."""
    h, total = horizon / steps, torch.zeros_like(Z)
    with progress_bar("Gramian", steps) as bar:
        for _ in range(steps):
            term, integral = Z, Z.clone()
            for j in range(1, 2 * len(Z) + 200):
                term = operator(term).mul_(h / j)
                Z, integral = Z + term, integral.add_(term, alpha=1 / (j + 1))
                if j % 4 == 0:
                    scale = (Z.diagonal().abs() + total.diagonal().abs() / horizon).sqrt()
                    if not (term.abs() > _EPS * torch.outer(scale, scale)).any():
                        break
            total += h * integral
            bar.update()
    return total


def _doubled(operator: _Lyapunov, Z: Tensor, horizon: float, steps: int) -> Tensor:
    """Scaling and squaring of 𝓛 as a matrix on upper triangles. Its cost grows with the logarithm of the stiffness."""
    rows, columns = torch.triu_indices(len(Z), len(Z), device=Z.device)
    entries = torch.arange(len(rows), device=Z.device)
    basis = Z.new_zeros(len(rows), *Z.shape)
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1
    dense = _Lyapunov(operator.drift.to_dense(), [A.to_dense() for A in operator.couplings])
    # Enough halvings for the series to be short in the plain norm too, whatever the states' scales.
    K = dense(basis)[:, rows, columns].T
    doublings = max(0, math.ceil(math.log2(max(float(K.abs().sum(0).max()) * horizon, steps * STEP_NORM)))) + 3
    h = horizon / 2**doublings
    K, z = K * h, Z[rows, columns]
    # exp(hK) − I rather than exp(hK): next to the identity, the slow modes would be rounded away.
    change, integral = torch.zeros_like(K), z
    for j in range(series_length(1 / 8, _EPS), 0, -1):
        change, integral = (K + K @ change) / j, z + K @ integral / (j + 1)
    integral = h * integral
    for _ in range(doublings):
        integral, change = 2 * integral + change @ integral, torch.addmm(change, change, change, beta=2)
    result = torch.zeros_like(Z)
    result[rows, columns] = result[columns, rows] = integral
    return result


def sample_count(horizon: float, sample_time: float) -> int:
    return max(1, round(horizon / sample_time))


def _summed(operator: _Lyapunov, Z: Tensor, horizon: float, sample_time: float) -> Tensor:
    """The sampled counterpart, Z⁺ = Z + h 𝓛(Z) + h² A_0 Z A_0ᵀ."""
    steps, total = sample_count(horizon, sample_time), torch.zeros_like(Z)
    if steps > MAX_STEPS:
        raise ValueError(f"horizon={horizon:g} is {steps:,} samples, above the limit of {MAX_STEPS:,}; shorten it.")
    for _ in range(steps):
        total += sample_time * Z
        square = operator.drift @ (operator.drift @ Z).T
        Z = Z + sample_time * (operator(Z) + sample_time * (square + square.T) / 2)
    return total


def _gramian(system: Realisation, factor: Tensor, horizon: float, scale: list[float], offset: list[float]) -> Tensor:
    drift, *couplings = (system.A[i] for i in range(len(system.A)))
    for mean, A in zip(offset, couplings, strict=True):
        drift = drift + mean * A if mean else drift
    operator = _Lyapunov(drift, [gain * A for gain, A in zip(scale, couplings, strict=True)])
    Z, order = factor @ factor.T, len(factor)
    if system.sample_time is not None:
        return _summed(operator, Z, horizon, system.sample_time)
    if system.nilpotent:
        return _finite_series(operator, Z, horizon, system.degree)
    norm = operator.norm()
    if system.A.is_sparse:  # block triangular: the blocks off the diagonal lengthen the series, not the number of steps
        norm = 2 * system.rate
    steps = max(1, math.ceil(min(norm * horizon / STEP_NORM, 1e300)))
    stepping_cost, doubling_cost = (
        25 * steps * (4 * len(system.A) * order**3 + 3e6),
        (math.log2(steps) + 16) * order**6 / 4,
    )
    if order <= _MAX_DOUBLING_ORDER and doubling_cost < stepping_cost:
        return _doubled(operator, Z, horizon, steps)
    if steps > MAX_STEPS:
        raise ValueError(
            f"horizon={horizon:g} is about {steps:.1e} of this system's fastest time constants, too many at order "
            f"{order}. Shorten it, lower input_scale, or balance on recorded inputs with data=(u, dt)."
        )
    return _stepped(operator, Z, horizon, steps)


def per_channel(name: str, value: Channels, inputs: int) -> list[float]:
    values = devices.float64(checks.as_tensor(name, value).detach()).flatten()
    if len(values) not in (1, inputs) or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite number, or {inputs} of them, one an input; got {value!r}.")
    return values.expand(inputs).tolist()


def initial_states_of(model: Model, initial_states: ArrayLike, like: Tensor) -> Tensor:
    """The checked S0, (order, k)."""
    S0 = devices.like(checks.as_tensor("initial_states", initial_states).detach(), like)
    S0 = S0.unsqueeze(1) if S0.ndim == 1 else S0
    if S0.ndim != 2 or len(S0) != model.order or S0.shape[1] == 0 or not S0.isfinite().all():
        raise ValueError(
            f"initial_states must be finite and of shape ({model.order}, k), a state in each column; "
            f"got {tuple(S0.shape)}."
        )
    return S0


def time_limited(
    system: Realisation, S0: Tensor, horizon: float, input_scale: Channels, input_offset: Channels
) -> tuple[Tensor, Tensor]:
    horizon, inputs, order = checks.positive_number("horizon", horizon), len(system.A) - 1, len(S0)
    scale, offset = per_channel("input_scale", input_scale, inputs), per_channel("input_offset", input_offset, inputs)
    if min(scale) <= 0:
        raise ValueError(f"input_scale must be above zero; got {input_scale!r}.")
    advice = "balance and reduce avoid them for a plain SignatureModel; otherwise use fewer features."
    checks.require_memory(MATRICES_ALIVE * 8 * order**2, f"Gramians of order {order:,}", advice, S0.device)
    P = _gramian(system, S0, horizon, scale, offset)
    Q = _gramian(system.transposed(), system.C.T, horizon, scale, offset)
    if not (P.isfinite().all() and Q.isfinite().all()):
        raise ValueError(f"The Gramians overflow over horizon={horizon:g}. Shorten it, or lower input_scale.")
    return (P + P.T) / 2, (Q + Q.T) / 2


def gramians(
    model: Model,
    horizon: float,
    input_scale: Channels = 1.0,
    *,
    input_offset: Channels = 0.0,
    initial_states: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """The reachability and observability Gramians (P, Q) in the model's own coordinates, each (order, order), float64.

    For a plain signature model this is the paper's finite series with sparse A_i. The arguments are `balance`'s.
    """
    check_model(model)
    system = full_realisation(model)
    S0 = system.s0.unsqueeze(1) if initial_states is None else initial_states_of(model, initial_states, system.s0)
    return time_limited(system, S0, horizon, input_scale, input_offset)
