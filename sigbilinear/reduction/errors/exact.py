"""How far one system's output is from another's, from their dense matrices.

The two side by side, with the readout [C, −C_small], form the error system. If P is its Gramian at the input scale γ,

    ∫|y − y_small|² ≤ exp(∫|u|² / γ²) · tr(C P Cᵀ)

for every input and every γ; `scales` makes the most of that. With the drift of held noise, the trace itself is the
expected squared error.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sigbilinear.reduction.errors.overlaps import Driven, Margin, driven, overlap, plan, rate
from sigbilinear.reduction.errors.scales import least_bound
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.series import sample_count

_FLOAT = torch.finfo(torch.float64)
_SERIES_ROUNDING = 64  # in ε: the terms of a step's series can be e⁴ times their sum
RESOLVED = 0.1  # the largest share of an expected squared error that may be margin for rounding


@dataclass(frozen=True)
class Started:
    """A system, and states (n, k) that it starts from in place of its s0. Squared errors are summed over them."""

    system: Realisation
    starts: Tensor | None

    @property
    def states(self) -> Tensor:
        return self.system.s0.unsqueeze(1) if self.starts is None else self.starts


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

    def cost(self, scale: list[float], held_noise: bool) -> float:
        """About the arithmetic of the model's overlap with itself."""
        model = self._driven(self.model, scale, held_noise)
        how = plan(model, model, self.horizon)
        return 0.0 if how is None else how.cost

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
        resolved = abs(upper - plain) <= RESOLVED * upper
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
