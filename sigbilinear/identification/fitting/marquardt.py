"""Levenberg–Marquardt, for any sum of squares: Gauss–Newton steps, damped until they lower it.

A precise fit lies in a narrow valley that bends, and a straight step soon runs up its side. So a step that gains too
little is first brought back to the valley's floor, much as by geodesic acceleration (Transtrum and Sethna, 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from scipy.optimize import nnls
from torch import Tensor

from sigbilinear.identification import budget

Point = TypeVar("Point")

_ATTEMPTS = 8  # at a step, each more damped than the last
_GOOD = 0.6  # of the expected gain: a step that has so much needs no correction
_DAMPING = (_GOOD, 0.2), (0.25, 0.5), (0.0, 1.5)  # above this share of the expected gain, the damping changes so
_CORRECTIONS = 6  # the most of one step. Each costs a run of the model, but no Jacobian
_ACROSS = 1000.0  # times the step's damping: a correction moves across the valley only, or it would bend again
_WORTHWHILE = 0.3  # of what a step falls short by: a correction that promises less is not tried
_NEGLIGIBLE = 1e-5  # of the sum of squares
_ROUNDING = 1e-10  # relative: keeps hinges apart that are equal but for rounding


@dataclass(frozen=True)
class Hinges:
    """The cost Σ max(0, values + slopes @ d)² of a step d, for values (k,) and slopes (k, parameters)."""

    values: Tensor
    slopes: Tensor

    def cost(self, step: Tensor) -> float:
        return float((self.values + self.slopes @ step).clamp(min=0).square().sum())

    def with_cuts(self, there: "Hinges", step: Tensor) -> "Hinges":
        """These, and the hinges that bind `there`, after the `step`. Those are made steep enough not to bind before."""
        rises = there.slopes @ step
        kept = (there.values > 0) & (rises > 0)
        slopes = there.slopes[kept] * (there.values / rises)[kept].clamp(min=1).unsqueeze(1)
        return Hinges(torch.cat([self.values, there.values[kept] - slopes @ step]), torch.cat([self.slopes, slopes]))


@dataclass(frozen=True)
class Quadratic(Generic[Point]):
    """A cost near a point: a step d of the parameters changes it by about 2 gradient·d + dᵀ curvature d.

    Attributes:
        metric: the diagonal that the damping multiplies.
        squares: the size of the sum of squares.
        moved: the point after a step. Its second argument is the share that variables outside d take of their own.
        hinges: a further cost, which the curvature and the gradient leave out.
        bend: Jᵀ times the part of the residuals' change, on the way to a point, that the Jacobian J did not foresee.
        hinges_at: the hinges about another point.
    """

    curvature: Tensor
    gradient: Tensor
    metric: Tensor
    squares: float
    moved: Callable[[Tensor, float], Point]
    hinges: Hinges | None = None
    bend: Callable[[Point], Tensor] | None = None
    hinges_at: Callable[[Point], Hinges] | None = None

    def fall(self, step: Tensor) -> float:
        """By how much the step is expected to lower the cost."""
        fall = -float(step @ (2 * self.gradient + self.curvature @ step))
        if self.hinges is not None:
            fall += self.hinges.cost(0 * step) - self.hinges.cost(step)
        return fall

    def factor(self, damping: float) -> Tensor | None:
        """The Cholesky factor of the damped curvature, if rounding has left that positive."""
        size = len(self.gradient)
        budget.spend_on_algebra(size**3 / 6 + 30 * size**2, 10)
        factor, failed = torch.linalg.cholesky_ex(self.curvature + torch.diag(damping * self.metric))
        return None if failed else factor

    def best_step(self, factor: Tensor) -> Tensor:
        """The minimum, given the `factor` for some damping.

        A hinge that is slack now may bind after the step. If it were left out, the step would overshoot and fail.
        The hinges' values after the step solve the dual problem: least squares in numbers that are not negative.
        """
        free = -torch.cholesky_solve(self.gradient.unsqueeze(1), factor).squeeze(1)
        if self.hinges is None or self.hinges.cost(free) == 0:
            return free
        slopes = self.hinges.slopes
        budget.spend_on_algebra(2 * len(slopes) * len(free) ** 2 + 10 * len(slopes) ** 3, 20)
        responses = torch.cholesky_solve(slopes.T, factor)
        overlaps = slopes @ responses
        overlaps.diagonal().mul_(1 + _ROUNDING).add_(1)
        root = torch.linalg.cholesky(overlaps)
        target = torch.linalg.solve_triangular(root, (self.hinges.values + slopes @ free).unsqueeze(1), upper=False)
        binding = nnls(root.T.numpy(), target[:, 0].numpy(), maxiter=50 * len(slopes))[0]
        return free - responses @ torch.from_numpy(binding)


def _corrected(
    near: Quadratic[Point], cost: Callable[[Point], float], change: Tensor, share: float, damping: float, goal: float
) -> tuple[Point, float]:
    """The point after the step `change`, corrected for the bend until its cost is down to the `goal`; and that cost."""
    point = near.moved(change, share)
    lowest = cost(point)
    if near.bend is None or not goal < lowest < math.inf or (factor := near.factor(_ACROSS * damping)) is None:
        return point, lowest
    correction = torch.zeros_like(change)
    for _ in range(_CORRECTIONS):
        previous = correction
        correction = -torch.cholesky_solve(near.bend(point).unsqueeze(1), factor).squeeze(1)
        promise = float((factor.T @ (correction - previous)).square().sum())
        if not _WORTHWHILE * (lowest - goal) < promise < math.inf:
            break
        other = near.moved(change + correction, share)
        if not (others := cost(other)) < lowest:
            break
        point, lowest = other, others
        if lowest <= goal:
            break
    return point, lowest


def _warned(near: Quadratic[Point], moved: Point, change: Tensor, shortfall: float) -> Quadratic[Point]:
    """After a step that failed mostly for the hinges, the next also minds those that it met, as in a bundle method.

    Where two modes meet, their rates have a kink. Damping alone would shrink the steps to nothing there.
    """
    if near.hinges is None or near.hinges_at is None:
        return near
    there = near.hinges_at(moved)
    if there.cost(0 * change) - near.hinges.cost(change) > shortfall / 2:
        return replace(near, hinges=near.hinges.with_cuts(there, change))
    return near


def step(
    point: Point, cost: Callable[[Point], float], near: Quadratic[Point], damping: float, least: float
) -> tuple[Point, float, float]:
    """A point of lower cost, the cost's fall, and the next damping; or the same point and no fall.

    After a step that fails, the damping is at least `least`.
    """
    before = cost(point)
    for attempt in range(_ATTEMPTS if math.isfinite(near.gradient.sum() + near.curvature.sum()) else 0):
        if (factor := near.factor(damping)) is not None:
            change = near.best_step(factor)
            expected = near.fall(change)
            moved, after = _corrected(near, cost, change, 0.5**attempt, damping, goal=before - _GOOD * expected)
            if (fall := before - after) > 0:
                return moved, fall, damping * next(factor for share, factor in _DAMPING if fall > share * expected)
            if expected < _NEGLIGIBLE * near.squares:
                return point, 0.0, damping
            near = _warned(near, moved, change, shortfall=expected - fall)
        damping = max(least, 4 * damping) * 1.5**attempt
    return point, 0.0, least
