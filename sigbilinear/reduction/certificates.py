"""How far one system's output is from another's, with no data.

The two side by side, with the readout [C, −C_small], form the error system. If P is its Gramian at the input scale γ,

    ∫|y − y_small|² ≤ exp(∫|u|² / γ²) · tr(C P Cᵀ)

for every input and every γ; `scales` makes the most of that. With the drift of held noise, the trace itself is the
expected squared error.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sigbilinear import checks
from sigbilinear.checks import ArrayLike
from sigbilinear.reduction.gramians import Channels, initial_states_of, per_channel, sample_count
from sigbilinear.reduction.overlaps import Driven, Margin, driven, overlap, rate
from sigbilinear.reduction.realisation import Model, Realisation, check_model, compact_realisation
from sigbilinear.reduction.scales import least_bound

_FLOAT = torch.finfo(torch.float64)
_SERIES_ROUNDING = 64  # in ε: the terms of a step's series can be e⁴ times their sum
_RESOLVED = 0.1  # the largest share of an expected squared error that may be margin for rounding
_MATRICES_ALIVE = 7  # n × n arrays for each factor of a flow


@dataclass(frozen=True)
class Started:
    """A system, and states (n, k) that it starts from in place of its s0. Squared errors are summed over them."""

    system: Realisation
    starts: Tensor | None

    @property
    def states(self) -> Tensor:
        return self.system.s0.unsqueeze(1) if self.starts is None else self.starts

    @staticmethod
    def of(model: Model, initial_states: ArrayLike | None = None) -> "Started":
        system, quotient = compact_realisation(model, _MATRICES_ALIVE * (model.inputs + 2), "Comparing")
        if initial_states is None:
            return Started(system, None)
        S0 = initial_states_of(model, initial_states, system.s0)
        return Started(system, S0 if quotient is None else quotient.project(S0.T).T)


@dataclass(frozen=True)
class Reference:
    """A model to measure systems against. Its overlaps with itself, the costly ones, are kept."""

    model: Started
    horizon: float
    offset: list[float]
    _own: dict[tuple, Tensor] = field(default_factory=dict)

    def _driven(self, side: Started, scale: list[float], held_noise: bool) -> Driven:
        return driven(side.system, side.states, scale, self.offset, held_noise)

    def rate(self, small: Started, scale: list[float]) -> float:
        """How fast the error system is under held noise, which sets the cost of its trace."""
        return self._rate(self._driven(self.model, scale, True), self._driven(small, scale, True))

    def _rate(self, a: Driven, b: Driven) -> float:
        return max(rate(a, a), rate(b, b), 1 / self.horizon)

    def squared_error(self, small: Started, scale: list[float], held_noise: bool, safe: bool = True) -> Tensor:
        """tr(C P Cᵀ), or infinity. If `safe`, with a margin that keeps rounding from making it too small."""
        a, b = self._driven(self.model, scale, held_noise), self._driven(small, scale, held_noise)
        infinity = b.C.new_full((), math.inf)
        # Rounded up to powers of two, so that systems of like size and speed share the model's overlap.
        fastest = _power_above(self._rate(a, b))
        size = (_SERIES_ROUNDING + _power_above(2 * max(len(a.starts), len(b.starts)))) * _FLOAT.eps
        margin = Margin(size, fastest) if safe else None
        total = overlap(b, b, self.horizon, margin)
        if not total.isfinite():
            return infinity
        key = (*scale, held_noise, margin)
        if key not in self._own:
            self._own[key] = overlap(a, a, self.horizon, margin)
        total = total + self._own[key] - 2 * overlap(a, b, self.horizon)
        if not total.isfinite() or (safe and total < 0):
            return infinity
        return total + _FLOAT.tiny if safe else total

    def expected_error(self, small: Started, scale: list[float]) -> tuple[float, bool]:
        """The error, and whether it stands clear of rounding. If it does not, an upper limit takes its place."""
        upper = float(self.squared_error(small, scale, held_noise=True))
        if upper == math.inf:
            return upper, True
        plain = float(self.squared_error(small, scale, held_noise=True, safe=False))
        resolved = abs(upper - plain) <= _RESOLVED * upper
        return math.sqrt(plain if resolved else upper), resolved

    def error_bound(self, small: Started, weights: list[float]) -> float:
        """The bound for every input with Σ ∫ (u_i − ū_i)² / weights_i ≤ 1."""

        def scale(exponent: float) -> list[float]:
            return [math.sqrt(weight / exponent) for weight in weights]

        def trace(exponent: float) -> float:
            return float(self.squared_error(small, scale(exponent), held_noise=False))

        if not any(weights):
            return math.sqrt(trace(1.0))
        # This is the best λ for a system that grows as exp(γ² ‖A‖² t).
        guess = math.sqrt(self.horizon) * math.hypot(*self._driven(small, scale(1.0), held_noise=False).norms[1:])
        h = small.system.sample_time
        return least_bound(trace, guess, None if h is None else sample_count(self.horizon, h))


def _power_above(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value)) if value < _FLOAT.max / 2 else math.inf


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


def _checked_pair(model: Model, small: Model, horizon: float, input_offset: Channels) -> tuple[Reference, Started]:
    check_model(model)
    check_model(small, "small")
    for name in "inputs", "outputs", "sample_time":
        ours, theirs = getattr(model, name, None), getattr(small, name, None)
        if ours != theirs:
            note = " (None is continuous time)" if None in (ours, theirs) else ""
            raise ValueError(f"model and small must have the same {name}; got {ours} and {theirs}{note}.")
    here, there = (next(module.parameters()).device for module in (model, small))
    if here != there:
        raise ValueError(f"model is on {here} and small is on {there}; move one with .to(device).")
    horizon = checks.positive_number("horizon", horizon)
    offset = per_channel("input_offset", input_offset, model.inputs)
    return Reference(Started.of(model), horizon, offset), Started.of(small)


@torch.no_grad()
def error_bound(model: Model, small: Model, horizon: float, energy: Channels, *, input_offset: Channels = 0.0) -> float:
    """A number that (∫|y − y_small|² dt)^½ over the horizon cannot exceed, for any u with ∫|u − ū|² dt ≤ energy.

    Each system starts from its own initial state. For sampled systems the integrals are sums over the steps, times
    the sample time. The bound includes a margin for its own rounding, and is infinite if it overflows.

    Args:
        model: a `SignatureModel` or a `BilinearSystem`.
        small: another, with the same inputs, outputs and sample time.
        horizon: the time up to which the integrals go.
        energy: a limit on all the inputs together, or a list with a limit on each.
        input_offset: ū, a number or one an input.
    """
    reference, other = _checked_pair(model, small, horizon, input_offset)
    return reference.error_bound(other, energy_weights(energy, model.inputs))


@torch.no_grad()
def expected_error(
    model: Model, small: Model, horizon: float, input_scale: Channels, *, input_offset: Channels = 0.0
) -> float:
    """(E ∫|y − y_small|² dt)^½ over the horizon, when u is ū plus white noise that is held over short steps.

    An error too small to tell from rounding gives a warning, and an upper limit in its place. Overflow gives infinity.

    Args:
        model: a `SignatureModel` or a `BilinearSystem`.
        small: another, with the same inputs, outputs and sample time.
        horizon: the time up to which the integral goes.
        input_scale: γ, a number or one an input. Samples that are held for dt have the standard deviation γ / √dt.
        input_offset: ū, a number or one an input.
    """
    reference, other = _checked_pair(model, small, horizon, input_offset)
    error, resolved = reference.expected_error(other, _not_negative("input_scale", input_scale, model.inputs))
    if not resolved:
        checks.warn(
            f"The expected error is too small to tell from rounding for these systems; returning {error:.3g}, which "
            "is an upper limit. To measure it, simulate both."
        )
    return error
