"""Levenberg–Marquardt, for any sum of squares: Gauss–Newton steps, damped until they lower it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from scipy.optimize import nnls
from torch import Tensor

from sigbilinear.identification import budget

Point = TypeVar("Point")

_ATTEMPTS = 8  # at a step, each more damped than the last
_DAMPING = (0.6, 0.2), (0.25, 0.5), (0.0, 1.5)  # above this share of the expected gain, the damping changes so
_NEGLIGIBLE = 1e-5  # of the sum of squares
_ROUNDING = 1e-10  # relative: keeps hinges apart that are equal but for rounding


@dataclass(frozen=True)
class Hinges:
    """The cost Σ max(0, values + slopes @ d)² of a step d, for values (k,) and slopes (k, parameters)."""

    values: Tensor
    slopes: Tensor

    def cost(self, step: Tensor) -> float:
        return float((self.values + self.slopes @ step).clamp(min=0).square().sum())


@dataclass(frozen=True)
class Quadratic(Generic[Point]):
    """A cost near a point: a step d of the parameters changes it by about 2 gradient·d + dᵀ curvature d.

    Attributes:
        metric: the diagonal that the damping multiplies.
        squares: the size of the sum of squares.
        moved: the point after a step. Its second argument is the share that variables outside d take of their own.
        hinges: a further cost, which the curvature and the gradient leave out.
    """

    curvature: Tensor
    gradient: Tensor
    metric: Tensor
    squares: float
    moved: Callable[[Tensor, float], Point]
    hinges: Hinges | None = None

    def fall(self, step: Tensor) -> float:
        """By how much the step is expected to lower the cost."""
        fall = -float(step @ (2 * self.gradient + self.curvature @ step))
        if self.hinges is not None:
            fall += self.hinges.cost(0 * step) - self.hinges.cost(step)
        return fall

    def best_step(self, factor: Tensor) -> Tensor:
        """The minimum, given the Cholesky factor of the damped curvature.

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


def step(
    point: Point, cost: Callable[[Point], float], near: Quadratic[Point], damping: float, least: float
) -> tuple[Point, float, float]:
    """A point of lower cost, the cost's fall, and the next damping; or the same point and no fall.

    After a step that fails, the damping is at least `least`.
    """
    before, size = cost(point), len(near.gradient)
    for attempt in range(_ATTEMPTS if math.isfinite(near.gradient.sum() + near.curvature.sum()) else 0):
        budget.spend_on_algebra(size**3 / 6 + 30 * size**2, 10)
        factor, failed = torch.linalg.cholesky_ex(near.curvature + torch.diag(damping * near.metric))
        if not failed:
            change = near.best_step(factor)
            expected = near.fall(change)
            moved = near.moved(change, 0.5**attempt)
            if (fall := before - cost(moved)) > 0:
                return moved, fall, damping * next(factor for share, factor in _DAMPING if fall > share * expected)
            if expected < _NEGLIGIBLE * near.squares:
                return point, 0.0, damping
        damping = max(least, 4 * damping) * 1.5**attempt
    return point, 0.0, least
