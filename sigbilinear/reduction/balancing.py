"""A model in balanced coordinates, to be cut to any order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Channels
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, routes
from sigbilinear.reduction.arguments import Inputs, Model
from sigbilinear.reduction.closure import Closure
from sigbilinear.reduction.dense_gramians import MATRICES_ALIVE
from sigbilinear.reduction.excitation import noise_levels
from sigbilinear.reduction.low_rank import verdict
from sigbilinear.reduction.realisation import Quotient, Realisation, compact_realisation
from sigbilinear.reduction.request import Options, Request, request_for
from sigbilinear.reduction.routes import System
from sigbilinear.reduction.square_root import Balanced, balanced_on_data, balanced_over  # pickles name Balanced here
from sigbilinear.reduction.stability import Stability
from sigbilinear.reduction.trial import Distance, Trial

_CLEARLY = 0.9  # times the error of the plain truncation
_FAR_WORSE = 5.0  # times that error
_NOTABLE = 0.02  # of an output's spread


def _joint_error(own: float, added: float) -> float:
    """That of a reduced system against the plant, from the model's own and what the reduction added to the model.

    Were the two unrelated, their squares would add. But the dropped states also hold what the model overfitted, and if
    they held all of its error, the larger would count alone. The 4-norm is within a fifth of either.
    """
    return math.sqrt(math.hypot(own * own, added * added))


@dataclass(frozen=True)
class Reduced:
    """A reduced system.

    Attributes:
        distance: from the model, if there were inputs to measure that on.
        projection: what takes the states that were balanced to this system's.
        spoilt: its relative error, if that is due to making it stable and no domain states it. Otherwise zero.
        is_unstable: whether it was left unstable, though the model is stable, since no small change would mend that.
    """

    system: BilinearSystem
    distance: Distance | None
    projection: Tensor
    spoilt: float = 0.0
    is_unstable: bool = False

    @property
    def relative_error(self) -> float:
        """Infinite for a system that was left unstable, so that no limit chooses it."""
        assert self.distance is not None
        return math.inf if self.is_unstable else self.distance.relative


@dataclass(frozen=True)
class Balancing:
    """A model in balanced coordinates, ready to be cut to any order.

    It keeps any `data` that it was balanced on, to measure its truncations. They hold none of it.

    Attributes:
        hankel_values: descending, one for each balanced state of the model. Those beyond its numerical rank are zero.
        rank: the highest useful order, a kept constant state included.
    """

    hankel_values: Tensor
    rank: int
    _balanced: Balanced = field(repr=False)
    _quotient: Quotient | None = field(repr=False)
    _adds_constant: bool = field(default=False, repr=False)
    _domain: Domain | None = field(default=None, repr=False)
    _trial: Trial | None = field(default=None, repr=False)
    _closure: Closure | None = field(default=None, repr=False)
    _stability: Stability | None = field(default=None, repr=False)
    _noise: tuple[float, list[float], list[float]] | None = field(default=None, repr=False)  # horizon, scale, offset
    _rival: "Balancing | None" = field(default=None, repr=False)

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
        """The system of the first `order` balanced states, in the model's dtype and on its device.

        It has the model's domain, with what the reduction adds to the error. It is stable where the model is, unless
        the model has no domain and that would cost far more than the cut. `reduce` refuses such an order.
        """
        return self._reduced(order).system

    def _candidates(self, order: int) -> Iterator[Reduced]:
        """The truncation, its corrections, and the rival's."""
        small = self._balanced.truncated(order)
        stable = self._stable(small)
        is_unwatched = stable is not small and not (self._domain and self._domain.describes_data)
        yield self._unless_spoilt(small, stable) if is_unwatched else self._measured(stable)
        if self._closure is not None and self._closure.can_correct(order):
            for each in stable, self._stable(self._closure.with_fitted_dynamics(small)):
                yield self._measured(self._closure.with_fitted_readout(each))
        if self._rival is not None and order <= self._rival.rank and order < self.rank:
            yield from self._rival._candidates(order)

    @torch.no_grad()
    def _reduced(self, order: int) -> Reduced:
        """The plain truncation, unless another candidate is clearly closer to the model."""
        best, *others = self._candidates(self._usable(order))
        if others:
            other = min(others, key=lambda each: each.relative_error)
            if other.relative_error < _CLEARLY * best.relative_error:
                return other
        return best

    def _stable(self, small: Realisation) -> Realisation:
        """A system in the balanced coordinates, made stable where the model is."""
        if self._stability is None:
            return small
        return self._stability.restored(small, self._balanced.values[: len(small.s0) - self._keeps_constant])

    @cached_property
    def _own_trial(self) -> Trial | None:
        """Without check data, the system of the highest order stands in for the model, under the Gramians' noise."""
        if self._trial is not None or self._noise is None:
            return self._trial
        whole = self._balanced.system
        inputs, _ = noise_levels(*self._noise, whole.sample_time)
        block = runs.padded([inputs], whole.A.device)
        y = whole.run(block.u, block.dt, whole.s0, whole.C)[0]
        return Trial.of([replace(block, y=y)], None) if y.isfinite().all() else None

    def _unless_spoilt(self, small: Realisation, stable: Realisation) -> Reduced:
        """A mode that grows may be the response itself, as where a delayed output has not peaked by the horizon."""
        before, after = self._measured(small), self._measured(stable)
        if self._own_trial is None:
            return after
        error_before, error = (self._own_trial.distance(each.system).relative for each in (before, after))
        if error <= _FAR_WORSE * error_before:
            return after
        return replace(after, spoilt=error) if error < _NOTABLE else replace(before, is_unstable=True)

    def _measured(self, small: Realisation) -> Reduced:
        """It is measured as it is stored, so the rounding of the model's dtype counts."""
        system = BilinearSystem(small.A, small.C, small.s0, sample_time=small.sample_time)
        system = system.to(self.hankel_values.dtype).to(self.hankel_values.device)
        distance = None if self._trial is None else self._trial.distance(system)
        if self._domain is not None:
            added = () if distance is None else distance.errors.tolist()
            errors = tuple(map(_joint_error, self._domain.output_error, added))
            system.domain = replace(self._domain, output_error=errors)
        return Reduced(system, distance, self._balanced.projection[: system.order])

    def project(self, state: ArrayLike, order: int) -> Tensor:
        """States of the model, (..., n), as states of `truncate(order)`."""
        W = self._balanced.projection
        x = devices.like(checks.as_tensor("state", state), W)
        size = W.shape[1] - self._adds_constant if self._quotient is None else self._quotient.C.shape[1]
        if x.ndim == 0 or x.shape[-1] != size:
            raise ValueError(f"state must have shape (..., {size}); got {tuple(x.shape)}.")
        x = torch.nn.functional.pad(x, (1, 0), value=1.0) if self._adds_constant else x
        return devices.like(self._projected(x, self._reduced(order)), self.hankel_values)

    def _projected(self, x: Tensor, reduced: Reduced) -> Tensor:
        return (x if self._quotient is None else self._quotient.project(x)) @ reduced.projection.T


def _keeps_constant(model: Model, system: System, request: Request) -> bool:
    keep_constant = request.options.keep_constant
    if keep_constant is None:
        fades = isinstance(model, SignatureModel) and model.features._memory.fades
        is_for_long_runs = request.samples is not None or request.horizon == math.inf
        wanted = fades or is_for_long_runs or isinstance(model, IdentifiedSystem | SparseSystem)
        return wanted and system.has_constant_state
    if keep_constant and not system.has_constant_state:
        raise ValueError(
            "keep_constant=True needs a constant first state: row 0 of every A_i zero, and s0[0] not zero."
        )
    return bool(keep_constant)


def _stability(model: Model, system: System, request: Request) -> Stability | None:
    if isinstance(model, SignatureModel) and not model.features._memory.fades:
        return None
    # A fading signature is triangular, so no input moves its poles.
    return Stability(None if isinstance(model, SignatureModel) else system, request.levels, request.duration)


def _closure(system: System, request: Request, found: Balanced) -> Closure | None:
    """A linear system needs none, and is to stay linear."""
    is_linear = not found.system.A[1:, :, int(found.system.has_constant_state) :].any()
    if request.drawn is None or is_linear or not isinstance(system, Realisation):
        return None
    return Closure.along(request.drawn, system, found)


def balancing_for(model: Model, request: Request) -> Balancing:
    system: System
    if isinstance(model, SparseSystem):
        system, quotient = routes.of_sparse(model), None
    else:
        system, quotient = compact_realisation(model, MATRICES_ALIVE + 3 * model.inputs, "Balancing")
    sizes = 1.0 if request.sizes is None else request.sizes.unsqueeze(1)
    weighted = replace(system, C=system.C / sizes)
    keep_constant = _keeps_constant(model, system, request)
    if request.samples is not None:
        weighted = routes.for_runs(weighted, request.samples, sampling=True)
        found = balanced_on_data(weighted, request.samples, keep_constant)
    else:
        S0 = system.s0.unsqueeze(1)
        if request.options.initial_states is not None:
            S0 = arguments.initial_states_of(model, request.options.initial_states)
            S0 = S0 if quotient is None else quotient.project(S0.T).T
        found = balanced_over(weighted, S0, request.horizon, request.scale, request.offset, keep_constant)
    is_measured = request.trial is not None
    verdict.require_fitting_noise(found.coupled_growth, is_measured or request.options.input_scale is not None)
    verdict.require_convergence(found.residual or 0.0, is_measured)
    found = replace(found, system=replace(found.system, C=found.system.C * sizes))

    rival = None
    if request.samples is None and request.drawn is not None:
        # For a plain signature either kind of Gramian can be far better than the other, depending on the order.
        rival = balancing_for(model, replace(request, samples=[request.drawn]))
    domain = model.domain
    if domain is not None and domain.horizon is not None:
        domain = replace(domain, horizon=min(domain.horizon, request.horizon))
    is_sparse = isinstance(model, SparseSystem)
    values = torch.nn.functional.pad(found.values, (0, model.order + is_sparse - keep_constant - len(found.values)))
    return Balancing(
        devices.like(values, arguments.own_tensor(model)),
        len(found.values) + keep_constant,
        found,
        quotient,
        is_sparse,
        domain,
        request.trial,
        _closure(weighted, request, found),
        _stability(model, system, request),
        (request.horizon, request.scale, request.offset) if request.horizon < math.inf else None,
        rival,
    )


@torch.no_grad()
def balance(
    model: Model,
    horizon: float | None = None,
    input_scale: Channels | None = None,
    *,
    input_offset: Channels | None = None,
    initial_states: ArrayLike | None = None,
    data: Inputs | None = None,
    keep_constant: bool | None = None,
    output_scale: Channels | None = None,
) -> Balancing:
    """Balance a `SignatureModel`, a `BilinearSystem` or a `SparseSystem`, in float64.

    A fitted model needs no other argument: its `domain` stands in for each one that is left out. A model without a
    domain is balanced as in the paper, for white noise of unit intensity. A large or stiff system's Gramians are of low
    rank, and are refused if they stay far from converging.

    Args:
        horizon: the length of time over which the reduced model should hold. A stable system needs none.
        input_scale: γ, a number or one an input; the Gramians use γ·A_i for i ≥ 1. It is the intensity of white noise
            like the inputs, and 1 gives the paper's method.
        input_offset: ū, the inputs' mean; the Gramians use A_0 + Σ ū_i A_i for A_0.
        initial_states: S0, (order, k), whose columns span the states to start from. By default the model's own.
        data: (u, dt), recordings as `fit` takes them, to sample the Gramians along. It replaces the four above.
        keep_constant: keep the first state, which must be constant, exactly, so that long runs do not drift. It counts
            towards the order. By default, for a fading memory, an identified or a sparse system, with `data`, and
            without a horizon.
        output_scale: the size of each output, which it is divided by. By default its spread, in the domain or on
            `data`.
    """
    arguments.check_model(model)
    options = Options(horizon, input_scale, input_offset, initial_states, data, keep_constant, output_scale)
    return balancing_for(model, request_for(model, options))
