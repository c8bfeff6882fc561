"""A model in balanced coordinates, to be cut to any order."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, routes
from sigbilinear.reduction.arguments import Channels, Inputs, Model
from sigbilinear.reduction.dense_gramians import MATRICES_ALIVE
from sigbilinear.reduction.realisation import Quotient, Realisation, compact_realisation
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.square_root import Balanced, balanced_on_data, balanced_over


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
    if horizon is not None and data is not None:
        raise ValueError("Give either horizon, for time-limited Gramians, or data=(u, dt), for sampled ones.")
    sizes, is_sparse = arguments.output_sizes(model, output_scale), isinstance(model, SparseSystem)
    system: System
    if isinstance(model, SparseSystem):
        system, quotient = routes.of_sparse(model), None
    else:
        system, quotient = compact_realisation(model, MATRICES_ALIVE + 3 * model.inputs, "Balancing")
    system = replace(system, C=system.C / sizes)
    keep_constant = _keeps_constant(model, system, keep_constant, data is not None)
    if data is None:
        S0 = system.s0.unsqueeze(1)
        if initial_states is not None:
            S0 = arguments.initial_states_of(model, initial_states)
            S0 = S0 if quotient is None else quotient.project(S0.T).T
        length, scale, offset = arguments.horizon_and_inputs(model, horizon or 1.0, input_scale, input_offset)
        result = balanced_over(system, S0, math.inf if horizon is None else length, scale, offset, keep_constant)
    else:
        defaults = (input_scale, 1), (input_offset, 0)
        if initial_states is not None or any(not isinstance(a, int | float) or a != b for a, b in defaults):
            raise ValueError("data replaces input_scale, input_offset and initial_states; give those with a horizon.")
        batches = arguments.read_inputs("data", data, model)
        result = balanced_on_data(routes.for_runs(system, batches, sampling=True), batches, keep_constant)
    result = replace(result, system=replace(result.system, C=result.system.C * sizes))
    values = torch.nn.functional.pad(result.values, (0, model.order + is_sparse - keep_constant - len(result.values)))
    rank = len(result.values) + keep_constant
    return Balancing(devices.like(values, arguments.own_tensor(model)), rank, result, quotient, is_sparse)
