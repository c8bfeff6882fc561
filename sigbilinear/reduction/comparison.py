"""A model beside its reductions, under the settings that it was balanced with."""

from dataclasses import dataclass
from functools import cached_property

from sigbilinear import devices
from sigbilinear.checks import ArrayLike
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.balancing import Balancing
from sigbilinear.reduction.certificates import Reference, Started, energy_weights
from sigbilinear.reduction.gramians import Channels, initial_states_of, per_channel
from sigbilinear.reduction.optimisation import optimised
from sigbilinear.reduction.realisation import Model


@dataclass(frozen=True)
class Comparison:
    """The errors of reduced systems, as they are stored. Nothing is computed until one is asked for."""

    model: Model
    balancing: Balancing
    horizon: float
    input_scale: Channels
    input_offset: Channels
    initial_states: ArrayLike | None

    @cached_property
    def reference(self) -> Reference:
        offset = per_channel("input_offset", self.input_offset, self.model.inputs)
        return Reference(Started.of(self.model, self.initial_states), float(self.horizon), offset)

    @cached_property
    def _scale(self) -> list[float]:
        return per_channel("input_scale", self.input_scale, self.model.inputs)

    def _started(self, small: BilinearSystem) -> Started:
        if self.initial_states is None:
            return Started.of(small)
        S0 = initial_states_of(self.model, self.initial_states, devices.float64(small.s0))
        return Started.of(small, self.balancing.project(S0.T, small.order).T)

    def expected_error(self, small: BilinearSystem) -> float:
        return self.reference.expected_error(self._started(small), self._scale)[0]

    def error_bound(self, small: BilinearSystem, energy: Channels) -> float:
        return self.reference.error_bound(self._started(small), energy_weights(energy, self.model.inputs))

    def optimised(self, order: int, iterations: int) -> BilinearSystem:
        """The optimised system, if it is better than the truncation once rounded to the model's dtype."""
        start, constant = self.balancing.truncate(order), self.balancing._keeps_constant
        found = optimised(self.reference, self._started(start), self._scale, iterations, constant)
        return min(start, self.balancing._module(found.system), key=self.expected_error)
