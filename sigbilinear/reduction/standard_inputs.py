"""A system's matrices for standardised inputs, so that what is done to them does not depend on the inputs' units."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

_ROUNDING = 1e-12


@dataclass(frozen=True)
class StandardInputs:
    """u = centre + unit · v, for each input."""

    centre: Tensor
    unit: Tensor

    @classmethod
    def of(cls, u: Tensor) -> "StandardInputs":
        """Those in which these rows (·, inputs) have the mean 0 and the spread 1. A constant input keeps its unit."""
        moves = u.amax(dim=0) - u.amin(dim=0) > _ROUNDING * u[0].abs()
        return cls(u.mean(dim=0).where(moves, u[0]), u.std(dim=0, correction=0).where(moves, 1.0))

    def letters(self, u: Tensor) -> Tensor:
        """(1, v) for each row of u."""
        return pad((u - self.centre) / self.unit, (1, 0), value=1.0)

    def for_v(self, A: Tensor) -> Tensor:
        """The matrices that v drives as u drives A."""
        drift = A[0] + torch.tensordot(self.centre, A[1:], dims=1)
        return torch.cat([drift.unsqueeze(0), A[1:] * self.unit[:, None, None]])

    def for_u(self, A: Tensor) -> Tensor:
        """The inverse of `for_v`."""
        return StandardInputs(-self.centre / self.unit, 1 / self.unit).for_v(A)
