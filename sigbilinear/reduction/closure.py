"""Making up for the states that a truncation drops.

Truncation sets them to zero, though along real inputs they follow the kept states closely. A signature's features are
products of one another, so what is lost in this way can be most of the dynamics. Here their effect on the kept states
is regressed on (1, u) ⊗ x, which gives a bilinear system again. This is operator inference (Peherstorfer and Willcox,
2016), with the truncation as its prior. The readout is then refitted too, to the states that the small system has.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.square_root import Balanced
from sigbilinear.reduction.standard_inputs import StandardInputs

_RIDGE = 1e-4  # it only has to settle directions that the rows leave open
_ROWS_PER_COEFFICIENT = 10


def _regression(features: Tensor, targets: Tensor) -> Tensor:
    """The weights (features, targets) by least squares, with a ridge that does not depend on the features' sizes."""
    norms = features.norm(dim=0)
    norms = norms.where(norms > 0, 1.0)
    features = features / norms
    gram = features.T @ features + _RIDGE * torch.eye(len(norms)).to(norms)
    return torch.linalg.solve_ex(gram, features.T @ targets).result / norms.unsqueeze(1)


@dataclass(frozen=True)
class Closure:
    """The model's `block` of drawn runs, and its rows' `letters` (1, v), balanced `states` and `rates` of change."""

    block: runs.Batch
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
        return cls(block, inputs, letters, states, rates)

    def can_correct(self, order: int) -> bool:
        """Whether any state is dropped at this order, and the rows are enough for the regression."""
        rows, rank = self.states.shape
        return order < rank and _ROWS_PER_COEFFICIENT * self.letters.shape[1] * order <= rows

    def with_fitted_dynamics(self, small: Realisation) -> Realisation:
        """A constant first state stays constant, since its rate is zero."""
        letters, order = len(small.A), len(small.s0)
        features = (self.letters.unsqueeze(2) * self.states[:, :order].unsqueeze(1)).flatten(1)
        residuals = self.rates[:, :order] - features @ self.inputs.for_v(small.A).mT.flatten(0, 1)
        change = _regression(features, residuals).unflatten(0, (letters, order)).mT
        return replace(small, A=small.A + self.inputs.for_u(change))

    def with_fitted_readout(self, small: Realisation) -> Realisation:
        block = self.block
        states = small.run(block.u, block.dt, small.s0, None)[0][block.dt > 0]
        change = _regression(states, block.y[block.dt > 0] - states @ small.C.T).T
        return replace(small, C=small.C + change) if change.isfinite().all() else small
