"""Square-root balancing. With P = R Rᵀ, Q = L Lᵀ and Lᵀ R = U Σ Vᵀ, the system of order r is

    (Wᵀ A_i T,  C T,  Wᵀ s0),    T = R V_r Σ_r^{-1/2},    W = L U_r Σ_r^{-1/2}.

No Gramian is inverted, so singular ones are welcome.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, routes, samples
from sigbilinear.reduction.arguments import Channels, Inputs, Model
from sigbilinear.reduction.dense_gramians import MATRICES_ALIVE, square_root, time_limited
from sigbilinear.reduction.low_rank.galerkin import ACCEPTED
from sigbilinear.reduction.low_rank.roots import Roots, sampled_roots, time_limited_roots
from sigbilinear.reduction.realisation import Quotient, Realisation, compact_realisation
from sigbilinear.reduction.routes import System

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
        offset: for those, if they are time-limited, the input that they were found at.
        growth_limit: and a rate far above any at which the model grows there.
    """

    system: Realisation
    values: Tensor
    projection: Tensor
    dropped: Tensor | None = None
    residual: float | None = None
    offset: tuple[float, ...] = ()
    growth_limit: float = math.inf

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


def balanced_on_data(system: System, batches: list[runs.Batch], keep_constant: bool) -> Balanced:
    if isinstance(system, Realisation):
        return balanced(system, *samples.sampled(system, batches), keep_constant, centre=keep_constant)
    return balanced_by_roots(system, sampled_roots(system, batches, keep_constant), keep_constant, centre=keep_constant)


def _balanced_over(
    system: System, S0: Tensor, horizon: float, scale: list[float], offset: list[float], keep_constant: bool
) -> Balanced:
    system = routes.for_horizon(system, horizon, scale, offset)
    if isinstance(system, Realisation):
        return balanced(system, *time_limited(system, S0, horizon, scale, offset), keep_constant)
    roots = time_limited_roots(system.driven(scale, offset), S0, horizon, keep_constant)
    return within_growth(balanced_by_roots(system, roots, keep_constant), offset, roots.rate)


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
    _adds_constant: bool = field(default=False, repr=False)

    @property
    def residual(self) -> float:
        """For Gramians of low rank, the relative size of the correction that their residuals call for. Otherwise 0."""
        return self._balanced.residual or 0.0

    @property
    def _keeps_constant(self) -> bool:
        return self.rank > len(self._balanced.values)

    def _usable(self, order: int) -> int:
        order = checks.whole_number("order", order)
        if self.rank == 0:
            checks.warn("The model's output is zero for every input (numerical rank 0); returning a system of order 1.")
        elif order > self.rank and self._balanced.residual is not None:
            checks.warn(f"order={order} is above the rank that the Gramians resolve; using order {self.rank}.")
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
        W = self._balanced.projection
        x = devices.like(checks.as_tensor("state", state), W)
        size = W.shape[1] - self._adds_constant if self._quotient is None else self._quotient.C.shape[1]
        if x.ndim == 0 or x.shape[-1] != size:
            raise ValueError(f"state must have shape (..., {size}); got {tuple(x.shape)}.")
        x = torch.nn.functional.pad(x, (1, 0), value=1.0) if self._adds_constant else x
        return devices.like(self._projected(x, order), self.hankel_values)

    def _projected(self, x: Tensor, order: int) -> Tensor:
        W = self._balanced.projection[: self._usable(order)]
        return (x if self._quotient is None else self._quotient.project(x)) @ W.T


def _keeps_constant(model: Model, system: System, keep_constant: bool | None, on_data: bool) -> bool:
    if keep_constant is None:
        fades = isinstance(model, SignatureModel) and model.features._memory.fades
        wanted = fades or on_data or isinstance(model, IdentifiedSystem | SparseSystem)
        return wanted and system.has_constant_state
    if keep_constant and not system.has_constant_state:
        raise ValueError(
            "keep_constant=True needs a constant first state: row 0 of every A_i zero, and s0[0] not zero."
        )
    return bool(keep_constant)


def balance(
    model: Model,
    horizon: float | None = None,
    input_scale: Channels = 1.0,
    *,
    input_offset: Channels = 0.0,
    initial_states: ArrayLike | None = None,
    data: Inputs | None = None,
    keep_constant: bool | None = None,
    output_scale: Channels | None = None,
) -> Balancing:
    """Balance a `SignatureModel`, a `BilinearSystem` or a `SparseSystem`, in float64.

    The Gramians are time-limited or sampled. A large or stiff system's are of low rank, with a warning if they do not
    converge.

    Args:
        horizon: the length of time over which the reduced model should hold.
        input_scale: γ, a number or one an input; the Gramians use γ·A_i for i ≥ 1. It is the intensity of white noise
            like the inputs, and 1 gives the paper's method.
        input_offset: ū, the inputs' mean; the Gramians use A_0 + Σ ū_i A_i for A_0.
        initial_states: S0, (order, k), whose columns span the states to start from. By default the model's own.
        data: (u, dt), recordings as `fit` takes them, to sample the Gramians along. It replaces the four above.
        keep_constant: keep the first state, which must be constant, exactly, so that long runs do not drift. It counts
            towards the order. By default, for a fading memory, an identified or a sparse system, and with `data`.
        output_scale: the size of each output, which it is divided by. By default all count alike, in their own units.
    """
    arguments.check_model(model)
    if (horizon is None) == (data is None):
        raise ValueError("Give either horizon, for time-limited Gramians, or data=(u, dt), for sampled ones.")
    sizes, is_sparse = arguments.output_sizes(model, output_scale), isinstance(model, SparseSystem)
    system: System
    if isinstance(model, SparseSystem):
        system, quotient = routes.of_sparse(model), None
    else:
        system, quotient = compact_realisation(model, MATRICES_ALIVE + 3 * model.inputs, "Balancing")
    system = replace(system, C=system.C / sizes)
    keep_constant = _keeps_constant(model, system, keep_constant, data is not None)
    if horizon is not None:
        S0 = system.s0.unsqueeze(1)
        if initial_states is not None:
            S0 = arguments.initial_states_of(model, initial_states)
            S0 = S0 if quotient is None else quotient.project(S0.T).T
        settings = arguments.horizon_and_inputs(model, horizon, input_scale, input_offset)
        result = _balanced_over(system, S0, *settings, keep_constant)
    else:
        assert data is not None
        defaults = (input_scale, 1), (input_offset, 0)
        if initial_states is not None or any(not isinstance(a, int | float) or a != b for a, b in defaults):
            raise ValueError("data replaces input_scale, input_offset and initial_states; give those with a horizon.")
        batches = arguments.read_inputs("data", data, model)
        result = balanced_on_data(routes.for_runs(system, batches, sampling=True), batches, keep_constant)
    result = replace(result, system=replace(result.system, C=result.system.C * sizes))
    values = torch.nn.functional.pad(result.values, (0, model.order + is_sparse - keep_constant - len(result.values)))
    rank = len(result.values) + keep_constant
    return Balancing(devices.like(values, arguments.own_tensor(model)), rank, result, quotient, is_sparse)
