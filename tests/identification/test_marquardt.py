"""Levenberg–Marquardt on small problems whose minima are known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from oracles import randn

from sigbilinear.identification.fitting import marquardt


def along_rosenbrock_s_valley(start, steepness, steps, corrects):
    def residuals(x):
        return torch.stack([steepness * (x[1] - x[0] ** 2), 1 - x[0]])

    x, damping = torch.tensor(start, dtype=torch.float64), 1.0
    for _ in range(steps):
        J = torch.autograd.functional.jacobian(residuals, x)
        near = marquardt.Quadratic(J.T @ J, J.T @ residuals(x), torch.ones_like(x), 0.0, lambda d, _, x=x: x + d)
        if corrects:
            near = replace(near, bend=lambda new, x=x, J=J: J.T @ (residuals(new) - residuals(x) - J @ (new - x)))
        x, _, damping = marquardt.step(x, lambda x: float(residuals(x).square().sum()), near, damping, 1e-3)
    return x.tolist()


def test_it_reaches_the_end_of_rosenbrock_s_valley():
    assert along_rosenbrock_s_valley([-1.2, 1.0], 10, 40, corrects=False) == pytest.approx([1, 1], abs=1e-6)


def test_corrected_steps_soon_get_through_a_valley_that_is_too_narrow_for_straight_ones():
    on_the_floor = [-1.2, 1.44]
    assert along_rosenbrock_s_valley(on_the_floor, 1e4, 30, corrects=True) == pytest.approx([1, 1], abs=1e-6)
    assert along_rosenbrock_s_valley(on_the_floor, 1e4, 30, corrects=False)[0] < 0


def test_a_step_allows_for_hinges_that_are_slack_before_it():
    root, gradient = randn(6, 6), 3 * randn(6, seed=1)
    hinges = marquardt.Hinges(-0.1 * torch.ones(4, dtype=root.dtype), 5 * randn(4, 6, seed=2))
    near = marquardt.Quadratic(root @ root.T + torch.eye(6), gradient, torch.ones_like(gradient), 1.0, None, hinges)
    F, g, v, J = (part.numpy() for part in (near.curvature, gradient, hinges.values, hinges.slopes))
    best = scipy.optimize.minimize(lambda d: 2 * g @ d + d @ F @ d + ((v + J @ d).clip(min=0) ** 2).sum(), np.zeros(6))
    step = near.best_step(torch.linalg.cholesky(near.curvature))
    assert hinges.cost(step) > 0
    np.testing.assert_allclose(step, best.x, atol=1e-4)
    assert near.fall(step) == pytest.approx(-best.fun)


def test_a_step_goes_along_a_steep_hinge_that_only_a_failed_step_has_shown():
    """|x − (1, 1)|² with a wall at x[0] = 0, which is not seen from x = 0."""
    x, target = torch.zeros(2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
    wall = 1e4 * torch.eye(2, dtype=x.dtype)[:1]

    def hinges_at(point):
        seen = wall[: int(point[0] > 0)]
        return marquardt.Hinges(seen @ point, seen)

    def cost(point):
        return float((point - target).square().sum()) + hinges_at(point).cost(x)

    near = marquardt.Quadratic(torch.diag(target), -target, target, 2.0, lambda d, _: d, hinges_at(x))
    assert marquardt.step(x, cost, replace(near, hinges_at=hinges_at), 1e-3, 1e-3)[0].tolist() == pytest.approx(
        [0, 1], abs=0.01
    )
    assert marquardt.step(x, cost, near, 1e-3, 1e-3)[0][1] < 0.01
