"""`integrate` and the ODE back end where they are easily wrong, against matrix exponentials."""

import copy
import math

import pytest
import torch
from oracles import exact_outputs, randn, random_system, relative_error
from torch import nn

import sigbilinear as sb

TIMES = torch.tensor([0.25, 0.5, 0.75, 1.0], dtype=torch.float64)


def under_held_input(system, u):
    return exact_outputs(system, u.expand(len(TIMES), -1), 0.25)


def test_integrate_under_autocast_is_computed_in_float32():
    system, network = random_system().float(), nn.Linear(1, 2)
    with torch.autocast("cpu", torch.bfloat16):
        y = system.integrate(lambda t: network(t[None]), TIMES.float())
    assert torch.equal(y, system.integrate(lambda t: network(t[None]), TIMES.float()))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_integrate_in_half_precision_rounds_the_result_only(dtype):
    system, times = random_system().to(dtype), [0.301, 1.003]
    expected = copy.deepcopy(system).float().integrate(lambda t: torch.cos(9 * t).expand(2), times)
    assert torch.equal(system.integrate(lambda t: torch.cos(9 * t).expand(2), times), expected.to(dtype))


def test_integrate_takes_an_input_network_that_is_in_half_precision_itself():
    system, network = random_system().bfloat16(), nn.Linear(1, 2).bfloat16().requires_grad_(False)
    network.weight.zero_()
    y = system.integrate(lambda t: network(t[None]), TIMES.tolist())
    assert relative_error(y, under_held_input(system.float(), network.bias)) < 1e-2


def growing(**options):
    """x' = (u − 1) x."""
    return sb.BilinearSystem([[[-1.0]], [[1.0]]], [[1.0]], [1.0], **options)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 500.0])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_run_that_breaks_down_in_integrate_is_spoilt_alone_and_from_there_on(bad, adjoint):
    system, levels = growing(), torch.tensor([[0.0], [0.5], [2.0]])
    later = torch.tensor([[0.0], [bad], [2.0]])
    y = system.integrate(lambda t: later if t > 0.5 else levels, TIMES.float(), adjoint=adjoint, rtol=1e-5)[..., 0]
    expected = ((levels - 1) * TIMES).exp().float()
    expected[1, 2:] = math.nan
    torch.testing.assert_close(y, expected, equal_nan=True, rtol=1e-3, atol=0)
    (gradient,) = torch.autograd.grad(y[0, -1], system.A)
    torch.testing.assert_close(gradient.flatten(), torch.tensor([1 / math.e, 0]), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("bad", [math.nan, -math.inf, 1000.0])
def test_a_run_that_breaks_down_on_the_ode_back_end_is_spoilt_alone_and_from_there_on(bad):
    u = randn(3, 4, 1, dtype=torch.float32)
    expected = (0.25 * (u - 1)).cumsum(1).exp()
    u[1, 2], expected[1, 2:] = bad, math.nan
    torch.testing.assert_close(growing(backend="ode")(u, 0.25), expected, equal_nan=True, rtol=1e-4, atol=0)


def test_the_solvers_other_complaints_are_passed_on():
    with pytest.raises(AssertionError, match="max_num_steps"):
        growing().integrate(lambda t: torch.cos(99 * t)[None], [9.0], options={"max_num_steps": 3})


@pytest.mark.parametrize("method", ["midpoint", "rk4"])
def test_a_fixed_step_method_asked_for_the_end_only(method):
    system, u = random_system(size=2.0), randn(2)
    y = system.integrate(lambda t: u, [1.0], method=method)
    assert relative_error(y, under_held_input(system, u)[-1:]) < 3e-3


def test_a_fixed_step_method_keeps_a_grid_that_is_fine_enough_and_a_given_step_size():
    system, times = growing().double(), torch.arange(1, 101, dtype=torch.float64) / 1000
    y = system.integrate(lambda t: t.new_zeros(1), times, method="euler")
    torch.testing.assert_close(y[-1, 0].item(), 0.999**100)
    y = system.integrate(lambda t: t.new_zeros(1), [1.0], method="euler", options={"step_size": 0.5})
    assert y.item() == 0.25


def test_a_fixed_step_method_that_does_not_converge_names_the_step_size(monkeypatch):
    monkeypatch.setattr("sigbilinear.kernels.backends.ode._MOST_GRID_STEPS", 64)
    with pytest.raises(ValueError, match="step_size"):
        growing().integrate(lambda t: t.new_zeros(1), [1.0], method="euler", rtol=1e-6)
