"""The fit of a predictor. For errors e in units of their root mean square, Levenberg–Marquardt minimises

    Σ e² + |(θ − centre) / size|² + Σ |s|²,

where s is each segment's starting state. The s are eliminated segment by segment.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.fitting import coordinates, marquardt
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.predictor import Predictor

_GAIN_SIZE = 1.0  # of an entry of G, for white states and outputs of unit size
_LAG_SIZE = 10.0  # of an entry of Γ, Φ or B
_DAMPINGS = 1e-4, 1e-8  # the first, and the least after a step that fails
_ROUNDING = 1e-13  # a damping that only keeps the equations regular


class Likelihood:
    """Fits the disturbance, and with `sizes` for the system's parameters those too. The disturbance fades at `rate`."""

    def __init__(self, fit: Fit, rate: float, sizes: Tensor | None = None) -> None:
        self._rate, self._whole, self._damping = rate, sizes is not None, _DAMPINGS[0]
        predictor, theta = fit.predictor, self._flattened(fit.predictor, sizes is not None)
        self._centre = pad(theta[predictor.size :], (predictor.size, 0))
        own = torch.full((predictor.size,), _LAG_SIZE, dtype=theta.dtype)
        own[: predictor.gains[1 : predictor.model.order].numel()] = _GAIN_SIZE
        self._pull = torch.cat([own, own[:0] if sizes is None else sizes]) ** -2
        self.fit = fit

    @staticmethod
    def _flattened(predictor: Predictor, whole: bool) -> Tensor:
        system = coordinates.flattened(predictor.model)[: predictor.model.size if whole else 0]
        return torch.cat(
            [predictor.gains[1:].flatten(), predictor.recurrence.flatten(), predictor.drive.flatten(), system]
        )

    def _at(self, theta: Tensor, starts: Tensor) -> Fit:
        old = self.fit.predictor
        parts = old.gains[1:], old.recurrence, old.drive
        *values, system = theta.split([*(part.numel() for part in parts), len(theta) - old.size])
        gains, recurrence, drive = (value.view_as(part) for value, part in zip(values, parts, strict=True))
        model = (
            coordinates.unflattened(old.model, torch.cat([system, old.model.start[1:]])) if self._whole else old.model
        )
        new = Predictor(model, pad(gains, (0, 0, 1, 0)), recurrence, drive)
        return replace(self.fit, predictor=new.fading(self._rate), starts=starts)

    def _cost(self, fit: Fit) -> float:
        theta = self._flattened(fit.predictor, self._whole)
        return fit.deviance + float(self._pull @ (theta - self._centre).square() + fit.starts[:, 1:].square().sum())

    def _quadratic(self) -> marquardt.Quadratic[Fit]:
        """With each segment's s at its best for any θ."""
        fit, theta = self.fit, self._flattened(self.fit.predictor, self._whole)
        J = fit.predictor.observed(fit.segments, fit.starts, "all" if self._whole else "disturbance")[1]
        errors, J = (fit.run[0] / fit.rmse).flatten(1).unsqueeze(-1), J.div_(fit.rmse.unsqueeze(1)).flatten(1, 2)
        of_theta, of_start = J[..., : len(theta)], J[..., len(theta) :]
        budget.spend_on_algebra(2 * len(J) * of_start.shape[-1] * len(theta) ** 2, 60)
        inner, cross = of_start.mT @ of_start, of_start.mT @ of_theta
        inner += torch.diag_embed(1 + _ROUNDING * inner.diagonal(dim1=1, dim2=2))
        pulls = fit.starts[:, 1:, None] - of_start.mT @ errors
        follow, shift = torch.linalg.solve_ex(inner, torch.cat([cross, pulls], dim=-1)).result.split(len(theta), dim=-1)
        rows, cross = of_theta.flatten(0, 1), cross.flatten(0, 1)
        whole = rows.T @ rows + torch.diag(self._pull)
        gradient = self._pull * (theta - self._centre) - errors.flatten() @ rows - shift.flatten() @ cross

        def moved(change: Tensor, share: float) -> Fit:
            new = self._at(theta + change, fit.starts - pad(share * shift[..., 0] + follow @ change, (1, 0)))
            # With a starting state to match, a predictor that runs away can fit this data, though no other.
            return new if new.predictor.radius <= max(1.0, fit.predictor.radius) else fit

        curvature = whole - cross.T @ follow.flatten(0, 1) + _ROUNDING * torch.diag(whole.diagonal())
        return marquardt.Quadratic(curvature, gradient, whole.diagonal(), 1.0, moved)

    def covariance(self) -> Tensor:
        """Of θ, if the model is right and its errors are independent."""
        return torch.linalg.inv_ex(self._quadratic().curvature).inverse

    def iterate(self) -> float:
        """One step, if any lowers the cost. Gives the fall."""
        self.fit, fall, self._damping = marquardt.step(
            self.fit, self._cost, self._quadratic(), self._damping, _DAMPINGS[1]
        )
        return fall

    def run(self, most: int, settled: float) -> Fit:
        """At most so many steps, until two in a row lower the deviance by less than `settled`."""
        slow = 0
        while most and slow < 2 and math.isfinite(self.fit.deviance) and (fall := self.iterate()):
            most, slow = most - 1, slow + 1 if fall < settled else 0
        return self.fit
