"""`step` on its short way, and wherever it must leave it."""

import math

import pytest
import torch
from oracles import LaunchCounter, exact_outputs, randn, random_feedback, random_system, relative_error

from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.identified import IdentifiedFeedbackSystem, IdentifiedSystem


def general(system, u, dt, state=None):
    y, last = system(u.unsqueeze(-2), dt, state, return_state=True)
    return y.squeeze(-2), last


@pytest.fixture
def short_way_only(monkeypatch):
    monkeypatch.delattr("sigbilinear.layers.base.BilinearModule.step")


@pytest.mark.usefixtures("short_way_only")
@pytest.mark.parametrize("order", [1, 7, 26, 64])
@pytest.mark.parametrize("dt", [1e-4, 0.1, 3.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-5), (torch.float64, 1e-11)], ids=str)
def test_steps_agree_with_the_matrix_exponential(order, dt, dtype, tolerance):
    system, u, state = random_system(order).to(dtype), randn(4, 2, dtype=dtype), None
    with torch.no_grad():
        for value in u.numpy():
            y, state = system.step(value, dt, state)
    assert (y.dtype, y.shape, state.shape) == (dtype, (2,), (order,))
    assert relative_error(y, exact_outputs(system, u, dt)[-1]) < tolerance


@pytest.mark.usefixtures("short_way_only")
@pytest.mark.parametrize(
    "system",
    [random_system(), random_system(sample_time=0.3), random_feedback(max_step=0.11), random_feedback(sample_time=0.3)],
    ids=["bilinear", "sampled", "feedback", "sampled feedback"],
)
@pytest.mark.parametrize("batch", [(), (2, 3)], ids=str)
def test_values_and_gradients_are_those_of_a_call(system, batch):
    u, state = randn(*batch, 2).requires_grad_(), randn(*batch, 5).requires_grad_()
    results, weights = [], [parameter for parameter in system.parameters() if parameter is not system.s0]
    for y, last in system.step(u, 0.3001, state), general(system, u, 0.3001, state):
        results.append([y, last, *torch.autograd.grad(y.square().sum() + last.sum(), [u, state, *weights])])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(
    ("u", "dt", "state"),
    [
        (randn(4)[::2], 0.1, randn(5)),
        (randn(3, 2), 0.1, randn(5)),
        (randn(2).float(), 0.1, randn(5).float()),
        (randn(2), torch.tensor(0.1), randn(5).numpy()),
        (randn(2), 500.0, randn(5)),
        (randn(2), 0, randn(5)),
        (randn(2) * math.inf, 0.1, randn(5)),
        (randn(0, 2), 0.1, randn(0, 5)),
    ],
    ids=["strided", "broadcast", "dtype", "containers", "stiff", "zero", "infinite", "empty"],
)
def test_unusual_steps_are_those_of_a_call(u, dt, state, gradients):
    system = random_system().requires_grad_(gradients)
    system.A.data = system.A.data - system.A.data.mT
    torch.testing.assert_close(system.step(u, dt, state), general(system, u, dt, state), equal_nan=True)


@pytest.mark.parametrize(
    ("kind", "plain"), [(IdentifiedSystem, random_system()), (IdentifiedFeedbackSystem, random_feedback(max_step=1))]
)
def test_errors_and_warnings_are_not_skipped(recwarn, kind, plain):
    system = kind(*plain.parameters(), sample_time=0.1)
    system.domain = Domain(input_range=((-1.0, 1.0), (2.0, 3.0)))
    u = torch.tensor([0.0, 2.5], dtype=torch.float64)
    system.step(u, 0.1)
    assert not recwarn
    with pytest.warns(UserWarning, match="Input 1 leaves"):
        system.step(u / 2, 0.1)
    for args, message in ((u, 0.2), "dt must be 0.1"), ((u[:1], 0.1), "u must"), ((u, 0.1, u), "state must"):
        with pytest.raises(ValueError, match=message):
            system.step(*args)
    with pytest.raises(ValueError, match="not negative"):
        plain.step(u, -0.1)
    with pytest.raises(ValueError, match="times the system's max_step"):
        random_feedback(max_step=1e-9).step(u, 0.1)


def test_transforms_and_modes_see_the_step():
    system, u = random_system(), randn(3, 2)
    expected = system.step(u, 0.1)
    torch.testing.assert_close(torch.vmap(lambda x: system.step(x, 0.1))(u), expected)
    compiled = torch.compile(system.step, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(u[1], 0.1)[0], expected[0][1])
    with LaunchCounter() as counter:
        system.step(u[0], 0.1)
    assert counter.calls > 5
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.functional.hessian(lambda x: system.step(x, 0.1)[0].sum(), u[0])
