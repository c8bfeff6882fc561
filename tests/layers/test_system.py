import math

import numpy as np
import pytest
import torch
from oracles import exact_outputs, randn, random_system, relative_error

import sigbilinear as sb


@pytest.mark.parametrize("order", [1, 7, 14, 26, 41, 100])
@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize("dt", [1e-4, 0.1, 3.0])
def test_agrees_with_the_matrix_exponential(order, batch, dt):
    system, u = random_system(order), randn(batch, 4, 2)
    expected = exact_outputs(system, u[-1], dt)
    assert relative_error(system(u, dt)[-1], expected) < 1e-11
    assert relative_error(system.float()(u.float(), dt)[-1], expected) < 5e-5


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("stiffness", [50.0, 1e4, 1e8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stiff_drift_and_large_inputs(backend, stiffness, dtype):
    skew = randn(4, 4) - randn(4, 4).T
    A = torch.stack([-torch.diag(torch.tensor([0.01, 1.0, stiffness / 7, stiffness])).double(), skew / 100])
    system = sb.BilinearSystem(A.to(dtype), torch.eye(4, dtype=dtype), torch.ones(4, dtype=dtype), backend)
    u = (100 * randn(5, 1)).to(dtype)
    assert relative_error(system(u, 1.0), exact_outputs(system, u, 1.0)) < (1e-4 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize("inputs", [1, 3, 6])
@pytest.mark.parametrize("order", [3, 17, 30, 64])
def test_any_number_of_inputs_with_runs_in_the_lanes(inputs, order):
    system, u, dt = random_system(order, inputs), randn(9, 3, inputs), torch.tensor([0.1, 0.0, 2.0])
    expected = exact_outputs(system, u[-1], dt)
    assert relative_error(system(u, dt)[-1], expected) < 1e-11
    assert relative_error(system.float()(u.float(), dt)[-1], expected) < 5e-5


@pytest.mark.parametrize("inputs", [1, 4])
@pytest.mark.parametrize("order", [17, 59])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)], ids=str)
def test_gradients_at_an_order_that_is_padded_to_whole_panels(order, inputs, dtype, tolerance):
    gradients = []
    for backend in "auto", "torch":
        system, u = random_system(order, inputs, backend=backend).to(dtype), randn(9, 3, inputs, dtype=dtype)
        dt = torch.tensor([0.1, 0.0, 1.0], dtype=dtype)
        leaves = [u.requires_grad_(), dt.requires_grad_(), *system.parameters()]
        gradients.append(torch.autograd.grad(system(u, dt).square().sum(), leaves))
    for ours, twin in zip(*gradients, strict=True):
        assert relative_error(ours, twin) < tolerance


@pytest.mark.parametrize("dt", [1e-3, 3.0])
def test_the_spectral_bound_of_a_large_call_keeps_the_digits(dt, monkeypatch):
    monkeypatch.setattr("sigbilinear.kernels.cpu.rollout.packing._STEPS_WORTH_AN_SVD", 1)
    system, u = random_system(41), randn(9, 4, 2)
    expected = exact_outputs(system, u[-1], dt)
    assert relative_error(system(u, dt)[-1], expected) < 1e-11
    assert relative_error(system.float()(u.float(), dt)[-1], expected) < 5e-5
    system.A.data[1, 2, 3] = math.nan
    assert system(u.float(), dt).isnan().all()


def test_a_million_short_steps_in_float32_keep_an_oscillator_on_its_circle():
    system = sb.BilinearSystem([[[0.0, 1.0], [-1.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]]], torch.eye(2), [1.0, 0.0])
    y = system(torch.zeros(10**6, 1), 2e-4)[-1]
    torch.testing.assert_close(y, torch.tensor([math.cos(200), -math.sin(200)]), atol=2e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.3}, {"backend": "torch"}])
@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize("size", [1.0, 15.0])
def test_gradcheck(options, batch, size):
    system = random_system(9, **options)
    A = size * (system.A - system.A.mT).detach()
    dt = torch.full((batch, 3), 0.3, dtype=torch.float64).requires_grad_("sample_time" not in options)

    def run(u, dt, A, C, s0):
        return torch.func.functional_call(system, {"A": A, "C": C, "s0": s0}, (u, dt), {"return_state": True})

    args = randn(batch, 3, 2).requires_grad_(), dt, A.requires_grad_(), system.C, system.s0
    assert torch.autograd.gradcheck(run, args, fast_mode=True)


@pytest.mark.parametrize(("length", "dt"), [(700, 1e-2), (3, 500.0)])
def test_long_and_stiff_backward_passes_match_the_twin(length, dt, monkeypatch):
    monkeypatch.setattr("sigbilinear.kernels.cpu.launch._HISTORY_BYTES", 2**18)
    gradients = []
    for backend in "auto", "torch":
        system, u = random_system(24, inputs=1, backend=backend), randn(5, length, 1).requires_grad_()
        system.A.data = system.A.data - system.A.data.mT
        gradients.append(torch.autograd.grad(system(u, dt).square().sum(), [u, *system.parameters()]))
    for ours, twin in zip(*gradients, strict=True):
        assert relative_error(ours, twin) < 1e-8


def test_a_long_gap_among_short_steps():
    dt = torch.full((300,), 0.01, dtype=torch.float64)
    dt[170], results = 1e3, []
    for backend in "auto", "torch":
        system, u = random_system(4, backend=backend), randn(2, 300, 2).requires_grad_()
        system.A.data = system.A.data - system.A.data.mT
        y = system(u, dt)
        results.append([y, *torch.autograd.grad(y.square().sum(), [u, *system.parameters()])])
    assert relative_error(results[0][0][1], exact_outputs(system, u[1], dt)) < 1e-9
    for ours, twin in zip(*results, strict=True):
        assert relative_error(ours, twin) < 1e-8


def test_the_gradient_is_right_where_the_state_is_zero():
    system, u = random_system(), randn(3, 2)
    state = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: system(u, 1.0, state=x), state)


def test_second_derivatives_are_right_or_name_the_back_end():
    u = randn(3, 2).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda u: random_system(3, backend="torch")(u, 0.3), u)
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.functional.hessian(lambda u: random_system(3)(u, 0.3).sum(), u)


@pytest.mark.parametrize("options", [{"backend": "ode"}, {"backend": "ode", "adjoint": True}])
def test_the_ode_back_end_agrees_on_values_and_gradients(options):
    results = []
    for system in random_system(), random_system(**options):
        u = randn(2, 4, 2).requires_grad_()
        y = system(u, 0.2)
        results.append([y, *torch.autograd.grad(y.square().sum(), [u, *system.parameters()])])
    for ours, theirs in zip(*results, strict=True):
        assert relative_error(ours, theirs) < 1e-6


@pytest.mark.parametrize("backend", ["auto", "torch", "ode"])
def test_a_one_sample_pulse(backend):
    system, u = random_system(3, inputs=1, backend=backend), torch.zeros(1000, 1, dtype=torch.float64)
    u[600] = 500.0
    assert relative_error(system(u, 1e-3), exact_outputs(system, u, 1e-3)) < 1e-7


@pytest.mark.parametrize("batch", [1, 9])
def test_a_sampled_system_follows_its_recurrence_and_refuses_another_step(batch):
    system, u = random_system(sample_time=0.1), randn(batch, 6, 2)
    x = system.s0
    for value in u[0]:
        x = x + 0.1 * (system.A[0] + value[0] * system.A[1] + value[1] * system.A[2]) @ x
    torch.testing.assert_close(system(u, 0.1)[0, -1], system.C @ x)
    padded = system(torch.cat([u, u], dim=1), torch.tensor([0.1] * 6 + [0.0] * 6))
    torch.testing.assert_close(padded[0, -1], system.C @ x)
    for dt in 0.05, torch.tensor([0.1] * 5 + [0.05]):
        with pytest.raises(ValueError, match=r"dt must be 0\.1, .* got 0\.05"):
            system(u, dt)


def test_infer_state_recovers_the_state_despite_gaps():
    system, u, states = random_system(), randn(2, 3, 30, 2), randn(2, 3, 5, seed=4)
    y = system(u, 0.1, state=states).detach()
    y[0, 1, ::2] = y[1, :, 5:9, 0] = math.nan
    torch.testing.assert_close(system.infer_state(u, y, 0.1), states)
    torch.testing.assert_close(system.infer_state(u[0, 0].numpy(), y[0, 0].numpy(), 0.1), states[0, 0])


def test_infer_state_on_a_window_that_is_too_short_still_explains_it():
    system, u = random_system(9, outputs=1), randn(2, 2)
    state = system.infer_state(u, randn(2, 1, seed=1), 0.1)
    torch.testing.assert_close(system(u, 0.1, state=state), randn(2, 1, seed=1))
    with pytest.raises(ValueError, match="no measured value"):
        system.infer_state(u, torch.full((2, 1), math.nan), 0.1)


def test_the_constructor_copies_and_checks_its_matrices():
    A, C, s0 = np.zeros((2, 3, 3)), np.ones((1, 3)), np.ones(3)
    system = sb.BilinearSystem(A, C, s0)
    C[:] = 7
    assert (system.C == 1).all()
    assert (system.order, system.A.dtype, list(system.state_dict())) == (3, torch.float64, ["A", "C", "s0"])
    assert "order=3" in repr(system)
    for args, message in ((A[0], C, s0), "A must"), ((A, C.T, s0), "C must"), ((A, C, s0 * math.nan), r"s0\[0\]"):
        with pytest.raises(ValueError, match=message):
            sb.BilinearSystem(*args)
