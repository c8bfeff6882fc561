"""Levenberg–Marquardt, for any sum of squares: Gauss–Newton steps, damped until they lower it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from sigbilinear.identification import budget

Point = TypeVar("Point")

_ATTEMPTS = 8  # at a step, each more damped than the last
_DAMPING = (0.6, 0.2), (0.25, 0.5), (0.0, 1.5)  # above this share of the expected gain, the damping changes so
_NEGLIGIBLE = 1e-5  # of the sum of squares


@dataclass(frozen=True)
class Quadratic(Generic[Point]):
    """A cost near a point: a step d of the parameters changes it by about 2 gradient·d + dᵀ curvature d.

    Attributes:
        metric: the diagonal that the damping multiplies.
        squares: the size of the sum of squares.
        moved: the point after a step. Its second argument is the share that variables outside d take of their own.
    """

    curvature: Tensor
    gradient: Tensor
    metric: Tensor
    squares: float
    moved: Callable[[Tensor, float], Point]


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
            change = -torch.cholesky_solve(near.gradient.unsqueeze(1), factor).squeeze(1)
            moved = near.moved(change, 0.5**attempt)
            if (fall := before - cost(moved)) > 0:
                expected = float(change @ (damping * near.metric * change - near.gradient))
                return moved, fall, damping * next(factor for share, factor in _DAMPING if fall > share * expected)
            if -float(change @ near.gradient) < _NEGLIGIBLE * near.squares:
                return point, 0.0, damping
        damping = max(least, 4 * damping) * 1.5**attempt
    return point, 0.0, least
