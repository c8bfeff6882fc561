"""Levenberg–Marquardt on the error of a predictor. For errors e in units of their root mean square, it minimises

    Σ e² + |(θ − centre) / size|² + Σ |s|²,

where s is each segment's starting state. The s are eliminated segment by segment.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.predictor import Predictor

_GAIN_SIZE = 1.0  # of an entry of G, for white states and outputs of unit size
_LAG_SIZE = 10.0  # of an entry of Γ, Φ or B
_FIRST_DAMPING, _ATTEMPTS = 1e-4, 8
_ROUNDING = 1e-13  # a damping that only keeps the equations regular


class _Equations(NamedTuple):
    """The normal equations of θ; each segment's block of its s; and its coupling to θ, with its right-hand side."""

    curvature: Tensor
    gradient: Tensor
    inner: Tensor
    cross: Tensor

    def reduced(self, damping: float) -> tuple[Tensor, Tensor, Tensor]:
        """The curvature and the gradient with the s eliminated, and `cross` divided by `inner`."""
        size = len(self.gradient)
        budget.spend_on_algebra(size**3 + 2 * self.cross.numel() * (size + self.inner.shape[1]), 60)
        damped = self.inner + torch.diag_embed(1 + damping**2 * self.inner.diagonal(dim1=1, dim2=2))
        solved = torch.linalg.solve_ex(damped, self.cross).result
        taken = self.cross.flatten(0, 1)[:, :-1].T @ solved.flatten(0, 1)
        curvature = self.curvature - taken[:, :-1] + damping * torch.diag(self.curvature.diagonal())
        return curvature, self.gradient - taken[:, -1], solved


class Marquardt:
    """Fits the disturbance, and with `sizes` for the system's parameters those too. The disturbance fades at `rate`."""

    def __init__(self, fit: Fit, rate: float, sizes: Tensor | None = None) -> None:
        self._rate, self._whole, self._damping = rate, sizes is not None, _FIRST_DAMPING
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

    def _equations(self) -> _Equations:
        fit, theta = self.fit, self._flattened(self.fit.predictor, self._whole)
        J = fit.predictor.observed(fit.segments, fit.starts, "all" if self._whole else "disturbance")[1]
        errors, J = (fit.run[0] / fit.rmse).flatten(1).unsqueeze(-1), J.div_(fit.rmse.unsqueeze(1)).flatten(1, 2)
        rows, of_start = J.flatten(0, 1)[:, : len(theta)], J[..., len(theta) :]
        return _Equations(
            rows.T @ rows + torch.diag(self._pull),
            errors.flatten() @ rows - self._pull * (theta - self._centre),
            of_start.mT @ of_start,
            torch.cat([of_start.mT @ J[..., : len(theta)], of_start.mT @ errors - fit.starts[:, 1:, None]], dim=-1),
        )

    def covariance(self) -> Tensor:
        """Of θ, if the model is right and its errors are independent."""
        return torch.linalg.inv_ex(self._equations().reduced(_ROUNDING)[0]).inverse

    def _iterate(self) -> float:
        """One step, if any lowers the cost. Gives the fall."""
        fit, cost, equations = self.fit, self._cost(self.fit), self._equations()
        for _ in range(_ATTEMPTS if all(part.isfinite().all() for part in equations) else 0):
            curvature, gradient, solved = equations.reduced(self._damping)
            step = torch.linalg.solve_ex(curvature, gradient).result
            starts = fit.starts + pad(solved[..., -1] - solved[..., :-1] @ step, (1, 0))
            new = self._at(self._flattened(fit.predictor, self._whole) + step, starts)
            # With a starting state to match, a predictor that runs away can fit this data, though no other.
            if (fall := cost - self._cost(new)) > 0 and new.predictor.radius <= max(1.0, fit.predictor.radius):
                self.fit, self._damping = new, self._damping / 10
                return fall
            self._damping = max(self._damping * 10, 1e-8)
        return 0.0

    def run(self, most: int, settled: float, goal: float = math.inf) -> Fit:
        """At most so many steps, until two in a row gain less than `settled`, or too little to reach the `goal`.

        Both are deviances. If the budget ends, `fit` is the last that was reached.
        """
        slow = 0
        while most and slow < 2 and math.isfinite(self.fit.deviance) and (fall := self._iterate()):
            most, slow = most - 1, slow + 1 if fall < max(settled, (self.fit.deviance - goal) / most) else 0
        return self.fit
