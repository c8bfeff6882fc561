"""Making up for the states that a truncation drops.

Truncation sets them to zero, though along real inputs they follow the kept states closely. A signature's features are
products of one another, so what is lost in this way can be most of the dynamics. Here their effect on the kept states
is regressed on (1, u) ⊗ x, which gives a bilinear system again. This is operator inference (Peherstorfer and Willcox,
2016), with the truncation as its prior.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.square_root import Balanced
from sigbilinear.reduction.standard_inputs import StandardInputs

_RIDGES = 1e-4, 1e-7
_ROWS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class Closure:
    """Rows along drawn inputs: the `letters` (1, v), the balanced `states`, and their `rates` of change."""

    inputs: StandardInputs
    letters: Tensor
    states: Tensor
    rates: Tensor

    @classmethod
    def along(cls, block: runs.Batch, system: Realisation, balanced: Balanced) -> "Closure":
        ends = system.run(block.u, block.dt, system.s0, balanced.projection)[0]
        starts = torch.cat([balanced.system.s0.expand(len(ends), 1, -1), ends[:, :-1]], dim=1)
        # A sampled system moves by its state at the start of a step. A continuous one does so at either end.
        at_end = (torch.arange(ends.shape[1], device=ends.device) % 2 == 1) & (system.sample_time is None)
        states = torch.where(at_end.unsqueeze(-1), ends, starts)[block.dt > 0]
        inputs = StandardInputs.of(block.u[block.dt > 0])
        letters = inputs.letters(block.u[block.dt > 0])
        parts = zip(letters.T, inputs.for_v(balanced.system.A), strict=True)
        rates = torch.zeros_like(states)
        for letter, A in parts:
            rates += letter.unsqueeze(1) * (states @ A.T)
        return cls(inputs, letters, states, rates)

    def corrected(self, small: Realisation) -> Iterator[Realisation]:
        """The truncation with its matrices refitted, for each ridge. A constant first state stays constant."""
        letters, order = len(small.A), len(small.s0)
        if order == self.states.shape[1] or _ROWS_PER_COEFFICIENT * letters * order > len(self.states):
            return
        features = (self.letters.unsqueeze(2) * self.states[:, :order].unsqueeze(1)).flatten(1)
        residuals = self.rates[:, :order] - features @ self.inputs.for_v(small.A).mT.flatten(0, 1)
        norms = features.norm(dim=0)
        norms = norms.where(norms > 0, 1.0)
        features = features / norms
        gram, moments = features.T @ features, features.T @ residuals
        for ridge in _RIDGES:
            weights = torch.linalg.solve(gram + ridge * torch.eye(len(gram)).to(gram), moments)
            change = (weights / norms.unsqueeze(1)).unflatten(0, (letters, order)).mT
            yield replace(small, A=small.A + self.inputs.for_u(change))
