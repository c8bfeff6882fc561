"""A model beside its reductions, under white noise like its inputs."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from sigbilinear.arguments.checks import Channels
from sigbilinear.reduction.arguments import Model, initial_states_of
from sigbilinear.reduction.balancing import Balancing, Reduced
from sigbilinear.reduction.certificates import Yardstick, energy_weights, started
from sigbilinear.reduction.errors.exact import Reference, Started
from sigbilinear.reduction.errors.optimisation import optimised
from sigbilinear.reduction.request import Request

_GUIDE = 0.1  # a guide drops this share of the Hankel values that the system to be optimised drops


@dataclass(frozen=True)
class Comparison:
    """The errors of reduced systems as they are stored, in outputs divided by any `sizes`, computed on demand."""

    model: Model
    balancing: Balancing
    request: Request
    sizes: Tensor | None

    @property
    def _divisors(self) -> Tensor | float:
        return 1.0 if self.sizes is None else self.sizes.unsqueeze(1)

    @cached_property
    def yardstick(self) -> Yardstick:
        request = self.request
        return Yardstick(self.model, request.horizon, request.offset, request.options.initial_states, self._divisors)

    def _started(self, reduced: Reduced) -> Started:
        own = started(reduced.system, self._divisors)
        if self.request.options.initial_states is None:
            return own
        S0 = initial_states_of(self.model, self.request.options.initial_states)
        return replace(own, starts=self.balancing._projected(S0.T, reduced).T)

    def expected_error(self, reduced: Reduced) -> float:
        return self.yardstick.expected_error(self._started(reduced), self.request.scale)[0]

    def error_bound(self, reduced: Reduced, energy: Channels) -> float:
        return self.yardstick.error_bound(self._started(reduced), energy_weights(energy, self.model.inputs))

    def _guide(self, order: int) -> Reference:
        """What to descend towards: the model, or if that is large or stiff, a truncation that is far closer to it."""
        if (exact := self.yardstick.exact(self.request.scale)) is not None:
            return exact
        tails = self.balancing._balanced.tails[order - self.balancing._keeps_constant :]
        closer = self.balancing._reduced(order + int((tails > _GUIDE * tails[:1]).sum()))
        return Reference(self._started(closer), self.yardstick.horizon, self.yardstick.offset)

    def optimised(self, order: int, iterations: int) -> Reduced:
        """The optimised system, if it is closer to the model than the truncation once it is stable and stored."""
        start, constant = self.balancing._reduced(order), self.balancing._keeps_constant
        found = optimised(self._guide(order), self._started(start), self.request.scale, iterations, constant).system
        improved = self.balancing._measured(self.balancing._stable(replace(found, C=found.C * self._divisors)))
        return min(start, improved, key=self.expected_error)
