"""Levenberg–Marquardt on the free-run error, by multiple shooting.

The data is cut into segments, each with a starting state s of its own. For parameters θ, in units of their natural
size, and weighted errors e, it minimises

    Σ e² + rows · ridge · |θ − θ_start|² + Σ |s|²,

where the errors are in units of their root mean square and the states are whitened. The s are eliminated segment by
segment, so that their number costs nothing. A bilinear system also pays for modes that grow within the inputs' range.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.estimation import regression
from sigbilinear.identification import budget, settings
from sigbilinear.identification.candidate import STIFFEST, Candidate, moments_of, steps_in
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates, marquardt
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.boundedness import Boundedness, Price
from sigbilinear.kernels.cpu.gram import upper_gram
from sigbilinear.kernels.cpu.jacobian.products import Products, products

_SKETCH_ROWS = 5  # for each parameter: enough for the curvature to be right within a factor of three
_FLOAT32_RANGE = 1e5  # the largest curvature over the least, up to which a Gram matrix in float32 will do
_SETTLED = 0.01  # the relative gain below which an iteration has settled
_ITERATIONS = 4  # between two checks on held-out data
_RIDGE_STEP, _LEAST_RIDGE = 4.0, 1e-5
_START_DAMPING = 1e-5  # relative: what float32 cannot tell of a starting state is left alone
_LEAST_RMSE = 1e-9


@dataclass(frozen=True)
class _Point:
    """Parameters θ, the segments' own starting states (B, n), and what the model does with them."""

    theta: Tensor
    starts: Tensor
    candidate: Candidate
    states: Tensor
    errors: Tensor
    price: Price


def _free(model: Candidate) -> Price:
    return Price(0.0, model.A.new_zeros(0), model.A.new_zeros(0, *model.A.shape))


class Shooting:
    """One fit, on about `rows` rows in segments of at most `horizon`."""

    def __init__(
        self,
        start: Candidate,
        data: Dataset,
        horizon: int,
        rows: float,
        ridge: float,
        boundedness: Boundedness,
        price: float,
        random: np.random.Generator,
    ) -> None:
        self._data, self._random, self.ridge = data, random, ridge
        self._boundedness = boundedness
        self._most_price = price
        self.settled = False
        self._segments = segments = data.segments(horizon, rows)
        self.has_all_data = int(segments.dt.count_nonzero()) < rows or rows >= data.fitted_rows
        self._shared = segments.opens & data.shared_start
        self._measured = ~segments.y.isnan()
        self._rows = float(self._measured.sum())
        self._start, starts, speeds = coordinates.natural(start, data, segments)
        self._scales = coordinates.scales(self._start, speeds)
        self._origin = coordinates.flattened(self._start)
        self._point = self._at(torch.zeros_like(self._origin), starts[:, 1:].masked_fill(self._shared.unsqueeze(1), 0))
        self._damping, self._is_scaled = self._rows * ridge, False
        self._checked, self._busy = self._rmse(), 0

    def _at(self, theta: Tensor, starts: Tensor) -> _Point:
        candidate, segments = coordinates.unflattened(self._start, self._origin + self._scales * theta), self._segments
        if candidate.stiffness > STIFFEST:
            return _Point(theta, starts, candidate, starts, torch.full_like(segments.y, math.inf), _free(candidate))
        first = torch.where(self._shared.unsqueeze(1), candidate.start, pad(starts, (1, 0), value=1.0))
        states = torch.cat([first.unsqueeze(1), candidate.run(segments.u, segments.dt, first, None)[0]], dim=1)
        budget.spend_on_algebra(60 * states.numel(), 25)
        errors = torch.where(self._measured, (states @ candidate.C.T)[:, 1:] - segments.y, 0.0)
        return _Point(theta, starts, candidate, states, errors, self._price(candidate))

    def _price(self, model: Candidate) -> Price:
        """It falls with the ridge: both settle what the data leaves open, and would bias what it determines."""
        if model.signals or model.stiffness > STIFFEST:
            return _free(model)
        return self._boundedness.price(model, min(self._most_price, settings.RANGE_PRICE * self.ridge))

    def _with_best_readout(self, point: _Point, weights: Tensor, pull: float) -> _Point:
        """The outputs are linear in C, so least squares gives the best C at once.

        That straightens the cost's curved valleys, as variable projection does (Golub and Pereyra, 1973).
        """
        if not point.errors.isfinite().all():
            return point
        model = point.candidate
        states = point.states[:, 1:].flatten(0, 1)
        budget.spend_on_algebra(states.numel() * (model.order + 20) * len(model.C), 20)
        of_readout = slice(model.size - model.C.numel(), model.size)
        scales = self._scales[of_readout].view_as(model.C)
        # Each output has its own small problem, on the rows where it is measured.
        seen = self._measured.flatten(0, 1).T.unsqueeze(-1) * states
        slopes = weights.unsqueeze(1) * scales
        curvature = slopes.unsqueeze(2) * (seen.mT @ states) * slopes.unsqueeze(1) + pull * torch.eye(model.order)
        gradient = slopes * ((point.errors * weights).flatten(0, 1).T @ states)
        gradient += pull * point.theta[of_readout].view_as(model.C)
        change = -torch.linalg.solve_ex(curvature, gradient).result.nan_to_num(0, 0, 0)

        theta = point.theta.clone()
        theta[of_readout] += change.flatten()
        errors = point.errors + self._measured * (point.states[:, 1:] @ (scales * change).T)
        return replace(point, theta=theta, candidate=replace(model, C=model.C + scales * change), errors=errors)

    def _rmse(self) -> Tensor:
        squares = self._point.errors.square().sum(dim=(0, 1)) / self._measured.sum(dim=(0, 1)).clamp(min=1)
        return squares.sqrt().clamp(min=_LEAST_RMSE)

    def _cost(self, point: _Point, weights: Tensor, pull: float) -> float:
        parts = point.errors * weights, math.sqrt(pull) * point.theta, point.starts
        squares = torch.stack([part.square().sum() for part in parts]).sum()
        return float(squares.nan_to_num(math.inf, math.inf)) + self._rows * point.price.cost

    def _products(self, weights: Tensor) -> Products:
        point, segments, model = self._point, self._segments, self._point.candidate
        n, size = model.order - 1, len(point.theta)
        model = replace(model, max_step=coordinates.jacobian_step(model))
        compression = max(1.0, segments.y.numel() / (_SKETCH_ROWS * size))
        adjoints = n + 8 * len(model.C) / compression
        budget.spend(steps_in(segments.dt) * model.stages**0.85 * (3e-7 + 1.5e-10 * adjoints * size))
        W = coordinates.of_matrices(model, model.A).view(n, -1)
        K = model.K if model.signals else model.K.new_zeros(0, model.order + model.inputs)
        system = W, model.terms, K, model.C, model.rectifying, None if model.sampled else model.max_step
        runs = segments.u, segments.dt, point.states, self._measured * weights, point.errors * weights
        return products(system, runs, compression, not self._shared.all(), self._random)

    def _without_starts(self, found: Products) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Rows Z with ZᵀZ the curvature, and the gradient, with each start at its best: s − shift − follow · step."""
        starts, own, sketch, gradients = self._point.starts, ~self._shared, found.sketch, found.gradient
        n = starts.shape[1]
        budget.spend_on_algebra(sketch.numel() * (n + 40), 60)
        shift, follow = torch.zeros_like(starts), gradients.new_zeros(len(own), n, gradients.shape[1])
        if own.any():
            cross = found.cross[own].double()
            inner = cross[..., -n:]
            inner = (inner + inner.mT) / 2 + torch.diag_embed(1 + _START_DAMPING * inner.diagonal(dim1=1, dim2=2))
            pulls = (gradients[own, -n:] + starts[own]).unsqueeze(-1)
            solved = torch.linalg.solve_ex(inner, torch.cat([cross[..., :-n], pulls], dim=-1)).result
            shift[own], follow[own, :, :-n] = solved[..., -1], solved[..., :-1]
            gradients[own, :-n] -= (solved[..., :-1] * pulls).sum(dim=1)
            sketch = sketch - sketch[..., -n:] @ follow.float()
            sketch[own, :, -n:], gradients[own, -n:] = 0, 0
        return torch.cat([sketch.flatten(0, 1), follow[own].flatten(0, 1).float()]), gradients.sum(dim=0), shift, follow

    def _linearised(self, found: Products, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The results of `_without_starts`, in θ."""
        rows, gradient, shift, follow = self._without_starts(found)
        if not self._is_scaled:  # a unit of θ should not move the outputs by more than their spread either
            effects = rows.square().sum(dim=0).double() / (self._rows * weights.square().mean())
            self._scales, self._is_scaled = (self._scales**-2 + effects.nan_to_num(0, 0)).rsqrt(), True
        return rows * self._scales.float(), gradient * self._scales, shift, follow * self._scales

    def _bend(self, new: _Point, found: Products, rows: Tensor, weights: Tensor) -> Tensor:
        """Jᵀ times the change of the errors that J did not foresee. The sketch stands in for J."""
        old, own = self._point, ~self._shared
        budget.spend_on_algebra(20 * rows.numel() + 50 * new.errors.numel(), 20)
        steps = (self._scales * (new.theta - old.theta)).repeat(len(own), 1)
        steps[own, -new.starts.shape[1] :] = (new.starts - old.starts)[own]
        foreseen = (found.sketch.double() @ steps.unsqueeze(-1)).squeeze(-1)
        unforeseen = (found.sketched((new.errors - old.errors) * weights) - foreseen).flatten()
        return unforeseen @ rows[: len(unforeseen)].double()

    def _hinges(self, point: _Point) -> marquardt.Hinges:
        """The price on growth, in θ."""
        price = point.price
        slopes = coordinates.of_matrices(point.candidate, price.gradients)
        slopes = pad(slopes, (0, len(self._scales) - slopes.shape[1])) * self._scales
        return marquardt.Hinges(math.sqrt(self._rows) * price.values, math.sqrt(self._rows) * slopes)

    def _iterate(self, weights: Tensor, pull: float) -> float:
        """One step, if any lowers the cost. Gives the relative gain."""
        point, cost = self._point, partial(self._cost, weights=weights, pull=pull)
        found = self._products(weights)
        rows, gradient, shift, follow = self._linearised(found, weights)
        precise = float(rows.square().sum(dim=0).max()) > _FLOAT32_RANGE * (pull + self._damping)
        budget.spend_on_algebra((0.4 if precise else 0.2) * len(rows) * len(gradient) ** 2, 10)
        curvature = regression.symmetric(upper_gram(rows.double() if precise else rows)).double()
        curvature.diagonal().add_(pull)

        def moved(change: Tensor, share: float) -> _Point:
            new = self._at(point.theta + change, point.starts - share * shift - follow @ change)
            return self._with_best_readout(new, weights, pull)

        near = marquardt.Quadratic(
            curvature,
            gradient + pull * point.theta,
            metric=torch.ones_like(gradient),
            squares=cost(point),
            moved=moved,
            hinges=self._hinges(point),
            hinges_at=self._hinges,
            bend=partial(self._bend, found=found, rows=rows, weights=weights),
        )
        self._point, fall, self._damping = marquardt.step(point, cost, near, self._damping, 2 * pull)
        return fall / near.squares if fall else 0.0

    def _model(self) -> Candidate:
        model, states = self._point.candidate, self._point.states
        if not model.signals:
            model = replace(model, A=stability.damped(model.A, model.sampled, stability.slowest_rate(self._data)))
        if not self._data.shared_start and self._segments.opens.any():
            model = replace(model, start=states[self._segments.opens, 0].mean(dim=0))
        return replace(model, moments=moments_of(states[:, 1:], self._segments.dt), noise=self._rmse())

    def step(self, gaining: bool) -> Candidate | None:
        """An iteration, and the model if its error has fallen noticeably. The ridge falls whenever the fit settles."""
        if not self._checked.isfinite().all():
            self.settled = True
            return self._start
        # The weights are those of the sum of the outputs' RMSEs, so that a noisy one does not drown the others.
        weights = (self._checked * self._checked.mean()).rsqrt()
        gain = self._iterate(weights, self._rows * self.ridge)
        resting, at_floor = gain <= _SETTLED, self.ridge == _LEAST_RIDGE
        self.settled = at_floor and gain < _SETTLED / 100
        self._busy += at_floor or not resting
        if resting:
            self.ridge, self._damping = max(_LEAST_RIDGE, self.ridge / _RIDGE_STEP), self._damping / _RIDGE_STEP
            self._point = replace(self._point, price=self._price(self._point.candidate))
        fell = resting and not at_floor and self._rmse().sum() < (1 - _SETTLED) * self._checked.sum()
        if not (fell or self.settled or self._busy >= _ITERATIONS):
            return None
        self._checked, self._busy = self._rmse(), 0
        return self._model()
