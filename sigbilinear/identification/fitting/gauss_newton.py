"""Levenberg–Marquardt on the free-run error, by multiple shooting.

The data is cut into segments, each with a starting state s of its own. For parameters θ, in units of their natural
size, and weighted errors e, it minimises

    Σ e² + rows · ridge · |θ − θ_start|² + Σ |s|²,

where the errors are in units of their root mean square and the states are whitened. The s are eliminated segment by
segment, so that their number costs nothing. A bilinear system also pays for each mode that grows under a held input.
"""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear import regression
from sigbilinear.identification import budget, stability
from sigbilinear.identification.candidate import STIFFEST, Candidate, moments_of
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates
from sigbilinear.kernels.cpu.gram import upper_gram
from sigbilinear.kernels.cpu.jacobian.products import products

_SKETCH_ROWS = 5  # for each parameter: enough for the curvature to be right within a factor of three
_FLOAT32_RANGE = 1e5  # the largest curvature over the least, up to which a Gram matrix in float32 will do
_ATTEMPTS = 8
_SETTLED = 0.01  # the relative gain below which an iteration ends a round
_ITERATIONS = 4  # in a round
_RIDGE_STEP, _LEAST_RIDGE = 4.0, float(os.environ.get("LR", 1e-5))
_LEAST_RMSE = 1e-9


@dataclass(frozen=True)
class _Point:
    """Parameters θ, the segments' own starting states (B, n), and what the model does with them."""

    theta: Tensor
    starts: Tensor
    candidate: Candidate
    states: Tensor
    errors: Tensor
    growth: Tensor
    growth_gradients: Tensor


class GaussNewton:
    """One fit, on about `rows` rows in segments of at most `horizon`."""

    def __init__(
        self, start: Candidate, data: Dataset, horizon: int, rows: float, ridge: float, probe: stability.Probe, random: np.random.Generator
    ) -> None:
        self._data, self._random, self.ridge = data, random, ridge
        self._probe, self.settled, self._lower = probe, False, 1.0
        self._segments = segments = data.segments(horizon, rows)
        self.has_all_data = int(segments.dt.count_nonzero()) < rows or rows >= data.fitted_rows
        self._shared = segments.opens & data.shared_start
        self._measured = ~segments.y.isnan()
        self._rows = float(self._measured.sum())
        self._start, starts, speeds = coordinates.natural(start, data, segments)
        self._scales = coordinates.scales(self._start, speeds)
        self._origin = coordinates.flattened(self._start)
        self._point = self._at(torch.zeros_like(self._origin), starts[:, 1:].masked_fill(self._shared.unsqueeze(1), 0))
        self._damping = math.nan
        self._rescale = os.environ.get("SC", "1")

    def _at(self, theta: Tensor, starts: Tensor) -> _Point:
        candidate, segments = coordinates.unflattened(self._start, self._origin + self._scales * theta), self._segments
        growth, gradients = theta[:0], candidate.A.new_zeros(0, *candidate.A.shape)
        if candidate.stiffness > STIFFEST:
            return _Point(theta, starts, candidate, starts, torch.full_like(segments.y, math.inf), growth, gradients)
        first = torch.where(self._shared.unsqueeze(1), candidate.start, pad(starts, (1, 0), value=1.0))
        states = torch.cat([first.unsqueeze(1), candidate.run(segments.u, segments.dt, first, None)[0]], dim=1)
        budget.spend_on_algebra(60 * states.numel(), 25)
        errors = torch.where(self._measured, (states @ candidate.C.T)[:, 1:] - segments.y, 0.0)
        if not candidate.signals:
            excess, gradients = self._probe.excess_growth(candidate)
            price = float(os.environ.get("PR", 2)) * math.sqrt(self._rows)
            growth, gradients = price * excess, price * gradients
        return _Point(theta, starts, candidate, states, errors, growth, gradients)

    def _rmse(self) -> Tensor:
        squares = self._point.errors.square().sum(dim=(0, 1)) / self._measured.sum(dim=(0, 1)).clamp(min=1)
        return squares.sqrt().clamp(min=_LEAST_RMSE)

    def _cost(self, point: _Point, weights: Tensor, pull: float) -> float:
        parts = point.errors * weights, math.sqrt(pull) * point.theta, point.starts, point.growth
        return float(sum(part.square().sum() for part in parts).nan_to_num(math.inf, math.inf))  # type: ignore[union-attr]

    def _linearised(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Rows Z with ZᵀZ the curvature in θ, and the gradient, once the best starts s − shift − follow·δθ are put in."""
        point, segments, model = self._point, self._segments, self._point.candidate
        n, size, own = model.order - 1, len(point.theta), ~self._shared
        compression = max(1.0, segments.y.numel() / (_SKETCH_ROWS * size))
        adjoints = n + model.C.shape[0] / compression * 8
        budget.spend(segments.dt.numel() * model.stages * (3e-7 + 1.5e-10 * adjoints * size))
        W = model.A[model.terms[:, 0], 1:, model.terms[:, 1]].T
        K = model.K if model.signals else model.K.new_zeros(0, model.order + model.inputs)
        system = W, model.terms, K, model.C, model.rectifying, None if model.sampled else model.max_step
        runs = segments.u, segments.dt, point.states, self._measured * weights, point.errors * weights
        found = products(system, runs, compression, bool(own.any()), self._random)
        budget.spend_on_algebra(found.sketch.numel() * (n + 40), 60)
        sketch, gradients = found.sketch, found.gradient
        shift, follow = torch.zeros_like(point.starts), gradients.new_zeros(len(own), n, size)
        if own.any():
            cross = found.cross[own].double()
            inner = cross[..., -n:]
            inner = (inner + inner.mT) / 2 + torch.diag_embed(1 + 1e-5 * inner.diagonal(dim1=1, dim2=2))
            pulls = (gradients[own, -n:] + point.starts[own]).unsqueeze(-1)
            solved = torch.linalg.solve_ex(inner, torch.cat([cross[..., :-n], pulls], dim=-1)).result
            shift[own], follow[own, :, :-n] = solved[..., -1], solved[..., :-1]
            gradients[own, :-n] -= (solved[..., :-1] * pulls).sum(dim=1)
            sketch = sketch - sketch[..., -n:] @ follow.float()
            sketch[own, :, -n:], gradients[own, -n:] = 0, 0
        of_growth = pad(coordinates.of_matrices(model, point.growth_gradients), (0, size - W.numel()))
        rows = torch.cat([sketch.flatten(0, 1), follow[own].flatten(0, 1).float()])
        if self._rescale != "0":
            diagonal = rows.square().sum(0).double() / (self._rows * weights.square().mean())
            self._scales = (self._scales**-2 + float(self._rescale) * diagonal).rsqrt()
            self._rescale = "0"
        gradient = gradients.sum(dim=0) + point.growth @ of_growth
        return rows * self._scales.float(), of_growth * self._scales, gradient * self._scales, shift, follow * self._scales

    def _iterate(self, weights: Tensor, pull: float) -> float:
        """One step, if any lowers the cost. Gives the relative gain."""
        point, cost = self._point, self._cost(self._point, weights, pull)
        rows, stiff, gradient, shift, follow = self._linearised(weights)
        largest, size = float(rows.square().sum(dim=0).max()), len(gradient)
        if not math.isfinite(largest + float(gradient.sum())):
            return 0.0
        if math.isnan(self._damping):
            self._damping = pull
        precise = largest > _FLOAT32_RANGE * (pull + self._damping)
        budget.spend_on_algebra((0.4 if precise else 0.2) * len(rows) * size**2, 10)
        curvature = regression.symmetric(upper_gram(rows.double() if precise else rows)).double() + stiff.T @ stiff
        gradient = gradient + pull * point.theta
        for attempt in range(_ATTEMPTS):
            budget.spend_on_algebra(size**3 / 6 + 30 * size**2, 10)
            factor, failed = torch.linalg.cholesky_ex(curvature + (pull + self._damping) * torch.eye(size))
            if not failed:
                step = -torch.cholesky_solve(gradient.unsqueeze(1), factor).squeeze(1)
                trial = self._at(point.theta + step, point.starts - shift / 2**attempt - follow @ step)
                gain = cost - self._cost(trial, weights, pull)
                if gain > 0:
                    expected = float(step @ (self._damping * step - gradient))
                    self._damping *= 0.2 if gain > 0.6 * expected else 0.5 if gain > 0.25 * expected else 1.5
                    self._point = trial
                    return gain / cost
                if -float(step @ gradient) < 1e-5 * cost:
                    return 0.0
            self._damping = max(self._damping, pull / 2) * 4 * 1.5**attempt
        self._damping = math.nan
        return 0.0

    def round(self, gained: bool) -> Candidate:
        """The model once its error has fallen noticeably. The ridge is lowered whenever the fit has settled under it."""
        rmse = self._rmse()
        if not rmse.isfinite().all():
            self.settled = True
            return self._start
        weights, busy = (rmse * rmse.mean()).rsqrt(), 0  # as in the sum of the outputs' RMSEs, so that none drowns others
        while busy < _ITERATIONS and not self.settled:
            self.ridge, self._damping = max(_LEAST_RIDGE, self.ridge / self._lower), self._damping / self._lower
            gain = self._iterate(weights, self._rows * self.ridge)
            self._lower = 1.0 if gain > _SETTLED else _RIDGE_STEP
            at_floor = self.ridge == _LEAST_RIDGE
            busy, self.settled = busy + (gain > _SETTLED or at_floor), at_floor and gain < _SETTLED / 100
            if gain <= _SETTLED and not at_floor and self._rmse().sum() < (1 - _SETTLED) * rmse.sum():
                break
        model, states = self._point.candidate, self._point.states
        if not model.signals:
            model = replace(model, A=stability.damped(model.A, model.sampled, stability.slowest_rate(self._data)))
        if not self._data.shared_start and self._segments.opens.any():
            model = replace(model, start=states[self._segments.opens, 0].mean(dim=0))
        return replace(model, moments=moments_of(states[:, 1:], self._segments.dt), noise=self._rmse())
