"""The torch twin, parallel in time."""

import math

import pytest
import torch
from oracles import LaunchCounter, exact_states, randn, with_gradients

from sigbilinear.kernels import chunks, ops, reference


def problem(length=301, order=4):
    A = randn(3, order, order) / order
    A[0] -= torch.eye(order)
    dt = 0.05 * randn(2, length, seed=1).abs()
    dt[:, 12:27] = 0
    return [randn(2, length, 2, seed=2), dt, randn(2, order, seed=3), randn(2, order, seed=4), A]


@pytest.mark.parametrize("euler", [False, True])
def test_outputs_and_gradients_match_the_cpu_kernel_at_a_length_that_no_chunk_divides(euler):
    assert 301 % chunks.chunk_length(301)
    ours = with_gradients(lambda *given: reference.rollout(*given, euler), problem())
    torch.testing.assert_close(ours, with_gradients(lambda *given: ops.rollout(*given, euler), problem()))


def test_the_states_match_scipy():
    u, dt, state, _, A = problem()
    y, _ = reference.rollout(u, dt, state, None, A, False)
    torch.testing.assert_close(y[1], torch.as_tensor(exact_states(A, state[1], u[1], dt[1])))


@pytest.mark.parametrize("spoilt", [False, True])
def test_launches_grow_with_the_root_of_the_length_and_nan_stays_in_its_run(spoilt):
    launches = []
    for length in 200, 3200:
        arguments = [part.float() for part in problem(length)]
        expected, _ = ops.rollout(*arguments, True)
        if spoilt:
            arguments[0][0, 150], expected[0, 150:] = math.nan, math.nan
        with LaunchCounter() as counter:
            y, _ = reference.rollout(*arguments, True)
        torch.testing.assert_close(y, expected, equal_nan=True, rtol=1e-4, atol=1e-5)
        launches.append(counter.calls)
    assert launches[1] < 4 * launches[0]


def test_a_mode_that_overflows_within_a_chunk_does_no_harm_if_the_state_has_no_part_in_it():
    A = torch.diag(torch.tensor([10.0, -0.01]))[None].requires_grad_()
    state, readout = torch.tensor([[0.0, 1.0]]), torch.tensor([[0.0, 1.0]])
    y, _ = reference.rollout(torch.zeros(1, 200, 0), torch.ones(1, 200), state, readout, A, False)
    torch.testing.assert_close(y.flatten(), (-0.01 * torch.arange(1.0, 201)).exp())
    y[0, -1].backward()
    assert A.grad[0, 1, 1].item() == pytest.approx(200 * math.exp(-2), rel=1e-4)


def test_a_state_that_decays_to_nothing_is_no_reason_for_a_repair():
    u, dt, state, _, A = (part.float() for part in problem(2000))
    A[0] -= 5 * torch.eye(4)
    with LaunchCounter() as counter:
        y, _ = reference.rollout(u, dt, state, None, A, True)
    assert y[:, -1].abs().max() < 1e-40
    assert counter.calls < 2000
