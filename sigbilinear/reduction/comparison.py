"""A model beside its reductions, under the settings that it was balanced with."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.arguments import Channels, Model, initial_states_of, per_channel
from sigbilinear.reduction.balancing import Balancing
from sigbilinear.reduction.certificates import Yardstick, energy_weights, started
from sigbilinear.reduction.errors.exact import Reference, Started
from sigbilinear.reduction.errors.optimisation import optimised

_GUIDE = 0.1  # a guide drops this share of the Hankel values that the system to be optimised drops


@dataclass(frozen=True)
class Comparison:
    """The errors of reduced systems as they are stored, in outputs divided by their `sizes`, computed on demand."""

    model: Model
    balancing: Balancing
    horizon: float
    input_scale: Channels
    input_offset: Channels
    initial_states: ArrayLike | None
    sizes: Tensor

    @cached_property
    def yardstick(self) -> Yardstick:
        offset = per_channel("input_offset", self.input_offset, self.model.inputs)
        return Yardstick(self.model, float(self.horizon), offset, self.initial_states, self.sizes)

    @cached_property
    def _scale(self) -> list[float]:
        return per_channel("input_scale", self.input_scale, self.model.inputs)

    def _started(self, small: BilinearSystem) -> Started:
        if self.initial_states is None:
            return started(small, self.sizes)
        S0 = initial_states_of(self.model, self.initial_states)
        return replace(started(small, self.sizes), starts=self.balancing._projected(S0.T, small.order).T)

    def expected_error(self, small: BilinearSystem) -> float:
        return self.yardstick.expected_error(self._started(small), self._scale)[0]

    def error_bound(self, small: BilinearSystem, energy: Channels) -> float:
        return self.yardstick.error_bound(self._started(small), energy_weights(energy, self.model.inputs))

    def _guide(self, order: int) -> Reference:
        """What to descend towards: the model, or if that is large or stiff, a truncation that is far closer to it."""
        if (exact := self.yardstick.exact(self._scale)) is not None:
            return exact
        tails = self.balancing._balanced.tails[order - self.balancing._keeps_constant :]
        closer = self.balancing.truncate(order + int((tails > _GUIDE * tails[:1]).sum()))
        return Reference(self._started(closer), self.yardstick.horizon, self.yardstick.offset)

    def optimised(self, order: int, iterations: int) -> BilinearSystem:
        """The optimised system, if it is closer to the model than the truncation once rounded to the model's dtype."""
        start, constant = self.balancing.truncate(order), self.balancing._keeps_constant
        found = optimised(self._guide(order), self._started(start), self._scale, iterations, constant).system
        return min(start, self.balancing._module(replace(found, C=found.C * self.sizes)), key=self.expected_error)
