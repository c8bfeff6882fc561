"""A predictor on data: its errors, and the states that it goes through."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification.candidate import STIFFEST, moments_of
from sigbilinear.identification.data.dataset import Segments
from sigbilinear.identification.prediction.predictor import Predictor, errors_of

_LEAST_RMSE = 1e-9
_SHORTEST = 200  # rows to which a segment may be cut


@dataclass(frozen=True, eq=False)
class Fit:
    """A predictor on segments, each of which has a starting state (B, r + q) of its own."""

    predictor: Predictor
    segments: Segments
    starts: Tensor

    @cached_property
    def counts(self) -> Tensor:
        """(p,): the measured values of each output."""
        return (~self.segments.y.isnan()).sum(dim=(0, 1)).double()

    @cached_property
    def run(self) -> tuple[Tensor, Tensor]:
        """The errors (B, L, p) and the states (B, L + 1, r + q)."""
        if not self.predictor.model.stiffness <= STIFFEST:
            return torch.full_like(self.segments.y, math.inf), self.starts.unsqueeze(1)
        outputs, _, states = self.predictor.observed(self.segments, self.starts)
        return errors_of(outputs, self.segments), states

    @cached_property
    def rmse(self) -> Tensor:
        squares = self.run[0].square().sum(dim=(0, 1)) / self.counts.clamp(min=1)
        return squares.sqrt().nan_to_num(math.inf, math.inf).clamp(min=_LEAST_RMSE)

    @cached_property
    def deviance(self) -> float:
        """Twice the negative logarithm of the likelihood, less a constant."""
        return float(2 * self.counts @ self.rmse.log())

    def after(self, rows: int) -> "Fit":
        """The same without each segment's first rows, in which the predictor forgets how it was started."""
        old, kept = self.segments, self.segments.dt[:, rows] > 0
        early = replace(old, u=old.u[:, :rows], dt=old.dt[:, :rows], y=old.y[:, :rows])
        parts = (part[kept, rows:] for part in (old.u, old.dt, old.y))
        segments = Segments(old.first[kept] + rows, old.opens[kept] & (rows == 0), *parts)
        return Fit(self.predictor, segments, self.predictor.observed(early, self.starts)[2][kept, -1])

    def first(self, rows: int) -> "Fit":
        """The same on about so many rows: the beginning of each segment, or of some."""
        old, length = self.segments, max(min(_SHORTEST, rows), rows // len(self.starts))
        kept = slice(None, None, max(1, len(self.starts) * min(length, old.dt.shape[1]) // rows))
        parts = (part[kept, :length] for part in (old.u, old.dt, old.y))
        return Fit(self.predictor, Segments(old.first[kept], old.opens[kept], *parts), self.starts[kept])

    def with_predictor(self, predictor: Predictor) -> "Fit":
        """For one with more states of the system or more lags, which start at zero."""
        x, s = self.starts.split([self.predictor.model.order, len(self.predictor.recurrence)], dim=1)
        x, s = pad(x, (0, predictor.model.order - x.shape[1])), pad(s, (0, len(predictor.recurrence) - s.shape[1]))
        return Fit(predictor, self.segments, torch.cat([x, s], dim=1))

    def transformed(self, T: Tensor) -> "Fit":
        """In the coordinates w of x = T w."""
        x, s = self.starts.split([len(T), len(self.predictor.recurrence)], dim=1)
        x = pad(torch.linalg.solve(T, x.T).T[:, 1:], (1, 0), value=1.0)
        return Fit(self.predictor.transformed(T), self.segments, torch.cat([x, s], dim=1))

    def with_moments(self) -> "Fit":
        """With those of the states that the predictor goes through, if they are finite."""
        if not math.isfinite(self.deviance):
            return self
        model = self.predictor.model
        moments = moments_of(self.run[1][:, 1:, : model.order], self.segments.dt)
        return replace(self, predictor=replace(self.predictor, model=replace(model, moments=moments)))

    def whitened(self) -> "Fit":
        return self.transformed(self.predictor.model.whitening()) if self.predictor.model.order > 1 else self
