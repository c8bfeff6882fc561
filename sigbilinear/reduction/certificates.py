"""How far one system's output is from another's, with no data."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.reduction import routes
from sigbilinear.reduction.arguments import Channels, Model, check_model, initial_states_of, own_tensor, per_channel
from sigbilinear.reduction.errors.estimate import Surrogate
from sigbilinear.reduction.errors.exact import Reference, Started
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import Realisation, compact_realisation

_MATRICES_ALIVE = 7  # n × n arrays for each factor of a flow
_NO_BOUND = (
    "No bound can be given for a SparseSystem this large or stiff: its Gramians are of low rank, and their error is "
    "measured but not bounded. Use expected_error, or compare the two systems on inputs with tol and check=(u, dt)."
)


def _in_float64(model: Model, initial_states: ArrayLike | None) -> tuple[routes.System, Tensor | None]:
    """The model, and the states that it starts from in place of its own."""
    S0 = None if initial_states is None else initial_states_of(model, initial_states)
    if isinstance(model, SparseSystem):
        return routes.of_sparse(model), S0
    system, quotient = compact_realisation(model, _MATRICES_ALIVE * (model.inputs + 2), "Comparing")
    return system, S0 if S0 is None or quotient is None else quotient.project(S0.T).T


def started(small: Model, sizes: Tensor | float = 1.0) -> Started:
    """A system to measure, with its outputs divided by their sizes."""
    system, _ = _in_float64(small, None)
    if not isinstance(system, Realisation):
        raise ValueError(f"small is a SparseSystem of {small.order:,} states. Pass the larger system as model.")
    return Started(replace(system, C=system.C / sizes), None)


@dataclass(frozen=True)
class Yardstick:
    """A model to measure systems against: exactly where that is quick, and otherwise by its Gramians of low rank."""

    model: Model
    horizon: float
    offset: list[float]
    initial_states: ArrayLike | None = None
    sizes: Tensor | float = 1.0
    _surrogates: dict[tuple[float, ...], Surrogate] = field(default_factory=dict)

    @cached_property
    def _own(self) -> tuple[routes.System, Tensor | None]:
        system, S0 = _in_float64(self.model, self.initial_states)
        return replace(system, C=system.C / self.sizes), S0

    @cached_property
    def _reference(self) -> Reference | None:
        system, S0 = self._own
        return Reference(Started(system, S0), self.horizon, self.offset) if isinstance(system, Realisation) else None

    def exact(self, scale: list[float], held_noise: bool = True) -> Reference | None:
        """The exact measure, if it is quick or the only one."""
        reference = self._reference
        if reference is None or routes.has_one_route(reference.model.system):
            return reference
        return reference if reference.cost(scale, held_noise) <= routes.QUICK else None

    def expected_error(self, small: Started, scale: list[float]) -> tuple[float, bool]:
        """The error, and whether it is resolved. If it is not, an upper limit takes its place."""
        if (reference := self.exact(scale)) is not None:
            return reference.expected_error(small, scale)
        if tuple(scale) not in self._surrogates:
            system, S0 = self._own
            system = SparseRealisation.of(system) if isinstance(system, Realisation) else system
            self._surrogates[tuple(scale)] = Surrogate.of(system, S0, self.horizon, scale, self.offset)
        return self._surrogates[tuple(scale)].expected_error(small)

    def error_bound(self, small: Started, weights: list[float]) -> float:
        """The bound for every input with Σ ∫ (u_i − ū_i)² / weights_i ≤ 1."""
        is_sparse = isinstance(self.model, SparseSystem)
        reference = self.exact([weight**0.5 for weight in weights], False) if is_sparse else self._reference
        if reference is None:
            raise ValueError(_NO_BOUND)
        return reference.error_bound(small, weights)


def _not_negative(name: str, value: Channels, inputs: int) -> list[float]:
    values = per_channel(name, value, inputs)
    if min(values) < 0:
        raise ValueError(f"{name} must not be negative; got {value!r}.")
    return values


def energy_weights(energy: Channels, inputs: int) -> list[float]:
    """The w for which the inputs within `energy` have Σ ∫ u_i² / w_i ≤ 1."""
    limits = _not_negative("energy", energy, inputs)
    if checks.as_tensor("energy", energy).numel() == 1:
        return limits
    active = sum(limit > 0 for limit in limits)
    return [active * limit for limit in limits]


def _checked_pair(model: Model, small: Model, horizon: float, input_offset: Channels) -> tuple[Yardstick, Started]:
    check_model(model)
    check_model(small, "small")
    for name in "inputs", "outputs", "sample_time":
        ours, theirs = getattr(model, name, None), getattr(small, name, None)
        if ours != theirs:
            note = " (None is continuous time)" if None in (ours, theirs) else ""
            raise ValueError(f"model and small must have the same {name}; got {ours} and {theirs}{note}.")
    here, there = (own_tensor(module).device for module in (model, small))
    if here != there:
        raise ValueError(f"model is on {here} and small is on {there}; move one with .to(device).")
    horizon = checks.positive_number("horizon", horizon)
    offset = per_channel("input_offset", input_offset, model.inputs)
    return Yardstick(model, horizon, offset), started(small)


@torch.no_grad()
def error_bound(model: Model, small: Model, horizon: float, energy: Channels, *, input_offset: Channels = 0.0) -> float:
    """A number that (∫|y − y_small|² dt)^½ over the horizon cannot exceed, for any u with ∫|u − ū|² dt ≤ energy.

    Each system starts from its own initial state. For sampled systems the integrals are sums over the steps, times
    the sample time. The bound includes a margin for its own rounding, and is infinite if it overflows.

    Args:
        model: a `SignatureModel`, a `BilinearSystem`, or a `SparseSystem` that is small enough to be made dense.
        small: another, with the same inputs, outputs and sample time.
        horizon: the time up to which the integrals go.
        energy: a limit on all the inputs together, or a list with a limit on each.
        input_offset: ū, a number or one an input.
    """
    yardstick, other = _checked_pair(model, small, horizon, input_offset)
    return yardstick.error_bound(other, energy_weights(energy, model.inputs))


@torch.no_grad()
def expected_error(
    model: Model, small: Model, horizon: float, input_scale: Channels, *, input_offset: Channels = 0.0
) -> float:
    """(E ∫|y − y_small|² dt)^½ over the horizon, when u is ū plus white noise that is held over short steps.

    An error too small to tell from rounding gives a warning, and an upper limit in its place. Overflow gives infinity.
    For a large or stiff model it comes from Gramians of low rank, whose own error takes the place of rounding.

    Args:
        model: a `SignatureModel`, a `BilinearSystem` or a `SparseSystem`.
        small: another, with the same inputs, outputs and sample time.
        horizon: the time up to which the integral goes.
        input_scale: γ, a number or one an input. Samples that are held for dt have the standard deviation γ / √dt.
        input_offset: ū, a number or one an input.
    """
    yardstick, other = _checked_pair(model, small, horizon, input_offset)
    error, resolved = yardstick.expected_error(other, _not_negative("input_scale", input_scale, model.inputs))
    if not resolved:
        checks.warn(
            f"The expected error is too small to tell from rounding for these systems; returning {error:.3g}, which "
            "is an upper limit. To measure it, simulate both."
        )
    return error
