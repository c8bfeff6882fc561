"""Square-root balancing. With P = R Rᵀ, Q = L Lᵀ and Lᵀ R = U Σ Vᵀ, the system of order r is

    (Wᵀ A_i T,  C T,  Wᵀ s0),    T = R V_r Σ_r^{-1/2},    W = L U_r Σ_r^{-1/2}.

No Gramian is inverted, so singular ones are welcome.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sigbilinear import checks, devices, runs
from sigbilinear.checks import ArrayLike, Steps
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import samples
from sigbilinear.reduction.gramians import MATRICES_ALIVE, Channels, initial_states_of, time_limited
from sigbilinear.reduction.realisation import Model, Quotient, Realisation, check_model, compact_realisation

Inputs = tuple[ArrayLike, Steps]

_EPS = torch.finfo(torch.float64).eps


def square_root(gramian: Tensor, size: Tensor | None = None) -> Tensor:
    """R with R Rᵀ = the Gramian, without the directions that are rounding error.

    The states' scales (`size`, by default from the diagonal) are divided out first. A signature's span many orders of
    magnitude, and the small ones would otherwise be lost.
    """
    size = gramian.diagonal().clamp(min=0).sqrt() if size is None else size
    inverse = torch.where(size > 0, 1 / size, 0.0)
    values, vectors = torch.linalg.eigh(gramian * inverse * inverse.unsqueeze(1))
    kept = values > 8 * _EPS * values.sum().clamp(min=1.0)
    return size.unsqueeze(1) * vectors[:, kept] * values[kept].sqrt()


@dataclass(frozen=True)
class Balanced:
    """A realisation in balanced coordinates, the Hankel values, and Wᵀ, which takes states there."""

    system: Realisation
    values: Tensor
    projection: Tensor

    def truncated(self, order: int) -> Realisation:
        A, C, s0 = self.system.A, self.system.C, self.system.s0
        return replace(self.system, A=A[:, :order, :order].contiguous(), C=C[:, :order], s0=s0[:order])


def balanced(system: Realisation, P: Tensor, Q: Tensor, keep_constant: bool, centre: bool = False) -> Balanced:
    """With `keep_constant`, state 0 stays as it is and the rest are balanced, about their mean if `centre`."""
    rest = slice(int(keep_constant), None)
    mean = P[0, 1:] / P[0, 0] if centre else torch.zeros_like(P[0, 1:])
    spread = P[1:, 1:] - P[0, 0] * torch.outer(mean, mean) if keep_constant else P
    R, L = square_root(spread, P.diagonal()[rest].clamp(min=0).sqrt()), square_root(Q[rest, rest])
    U, values, Vh = devices.svd(L.T @ R)
    rank = int((values > 4 * _EPS * (L.abs().T @ R.abs()).norm()).sum())
    T, W = R @ Vh[:rank].T / values[:rank].sqrt(), L @ U[:, :rank] / values[:rank].sqrt()
    if keep_constant:
        # The scale of the states follows that of the output; against the constant, the first should be about 1.
        unit = (values[0] / P[0, 0]).sqrt() / system.s0[0].abs() if rank else 1.0
        one = P.new_ones(1, 1)
        T, W = torch.block_diag(one, T * unit), torch.block_diag(one, W / unit)
        T[1:, 0], W[0, 1:] = mean, -mean @ W[1:, 1:]
    elif rank == 0:
        T = W = P.new_zeros(len(P), 1)
    A = torch.stack([W.T @ (system.A[i] @ T) for i in range(len(system.A))])
    return Balanced(Realisation(A, system.C @ T, W.T @ system.s0, system.sample_time), values[:rank], W.T)


def balanced_on_data(system: Realisation, batches: list[runs.Batch], keep_constant: bool) -> Balanced:
    P, Q = samples.state_moments(system, batches), samples.adjoint_moments(system, batches)
    if not (P.isfinite().all() and Q.isfinite().all()):
        raise ValueError("The model overflows on the inputs in data, so it cannot be balanced on them.")
    return balanced(system, P, Q, keep_constant, centre=keep_constant)


@dataclass(frozen=True)
class Balancing:
    """A model in balanced coordinates, ready to be cut to any order.

    Attributes:
        hankel_values: descending, one for each balanced state of the model. Those beyond its numerical rank are zero.
        rank: the highest useful order, a kept constant state included.
    """

    hankel_values: Tensor
    rank: int
    _balanced: Balanced = field(repr=False)
    _quotient: Quotient | None = field(repr=False)

    @property
    def _keeps_constant(self) -> bool:
        return self.rank > len(self._balanced.values)

    def _usable(self, order: int) -> int:
        order = checks.whole_number("order", order)
        if self.rank == 0:
            checks.warn("The model's output is zero for every input (numerical rank 0); returning a system of order 1.")
        elif order > self.rank:
            checks.warn(f"order={order} is above the model's numerical rank; using order {self.rank}, which is exact.")
        return max(1, min(order, self.rank))

    def truncate(self, order: int) -> BilinearSystem:
        """The system of the first `order` balanced states, in the model's dtype and on its device."""
        return self._module(self._balanced.truncated(self._usable(order)))

    def _module(self, small: Realisation) -> BilinearSystem:
        system = BilinearSystem(small.A, small.C, small.s0, sample_time=small.sample_time)
        return system.to(self.hankel_values.dtype).to(self.hankel_values.device)

    def project(self, state: ArrayLike, order: int) -> Tensor:
        """States of the model, (..., n), as states of `truncate(order)`."""
        W = self._balanced.projection[: self._usable(order)]
        x = devices.like(checks.as_tensor("state", state), W)
        size = W.shape[1] if self._quotient is None else self._quotient.C.shape[1]
        if x.ndim == 0 or x.shape[-1] != size:
            raise ValueError(f"state must have shape (..., {size}); got {tuple(x.shape)}.")
        return devices.like((x if self._quotient is None else self._quotient.project(x)) @ W.T, self.hankel_values)


def read_inputs(name: str, pair: Inputs, model: Model) -> list[runs.Batch]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (u, dt); got {type(pair).__name__}.")
    batches = runs.read_batches(pair[0], None, pair[1], model.inputs)
    if not any((batch.dt > 0).any() for batch in batches):
        raise ValueError(f"{name} has no step of positive length.")
    if isinstance(model, BilinearSystem):
        for batch in batches:
            BilinearSystem._inspect(model, batch.u, batch.dt, None)
    return batches


def balance(
    model: Model,
    horizon: float | None = None,
    input_scale: Channels = 1.0,
    *,
    input_offset: Channels = 0.0,
    initial_states: ArrayLike | None = None,
    data: Inputs | None = None,
    keep_constant: bool | None = None,
) -> Balancing:
    """Balance a `SignatureModel` or a `BilinearSystem`, in float64, by time-limited or by sampled Gramians.

    Args:
        horizon: the length of time over which the reduced model should hold.
        input_scale: γ, a number or one an input; the Gramians use γ·A_i for i ≥ 1. It is the intensity of white noise
            like the inputs, and 1 gives the paper's method.
        input_offset: ū, the inputs' mean; the Gramians use A_0 + Σ ū_i A_i for A_0.
        initial_states: S0, (order, k), whose columns span the states to start from. By default the model's own.
        data: (u, dt), recordings as `fit` takes them, to sample the Gramians along. It replaces the four above.
        keep_constant: keep the first state, which must be constant, exactly, so that long runs do not drift. It counts
            towards the order. By default, for a fading memory, an identified system, and with `data`.
    """
    check_model(model)
    if (horizon is None) == (data is None):
        raise ValueError("Give either horizon, for time-limited Gramians, or data=(u, dt), for sampled ones.")
    system, quotient = compact_realisation(model, MATRICES_ALIVE + 3 * model.inputs, "Balancing")
    if keep_constant is None:
        fades = isinstance(model, SignatureModel) and model.features._memory.fades
        wanted = fades or data is not None or isinstance(model, IdentifiedSystem)
        keep_constant = wanted and system.has_constant_state
    elif keep_constant and not system.has_constant_state:
        raise ValueError(
            "keep_constant=True needs a constant first state: row 0 of every A_i zero, and s0[0] not zero."
        )
    if horizon is not None:
        S0 = system.s0.unsqueeze(1)
        if initial_states is not None:
            S0 = initial_states_of(model, initial_states, S0)
            S0 = S0 if quotient is None else quotient.project(S0.T).T
        result = balanced(system, *time_limited(system, S0, horizon, input_scale, input_offset), keep_constant)
    else:
        assert data is not None
        defaults = (input_scale, 1), (input_offset, 0)
        if initial_states is not None or any(not isinstance(a, int | float) or a != b for a, b in defaults):
            raise ValueError("data replaces input_scale, input_offset and initial_states; give those with a horizon.")
        result = balanced_on_data(system, read_inputs("data", data, model), keep_constant)
    values = torch.nn.functional.pad(result.values, (0, model.order - keep_constant - len(result.values)))
    values, rank = devices.like(values, next(model.parameters())), len(result.values) + keep_constant
    return Balancing(values, rank, result, quotient)
