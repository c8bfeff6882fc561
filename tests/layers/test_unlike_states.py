"""The units of a dense system's states must not matter."""

import numpy as np
import pytest
import scipy.signal
import torch
from oracles import exact_outputs, randn, random_system, relative_error
from scaled_systems import BEYOND_FLOAT32, CASES, STIFF, Scaled, U

import sigbilinear as sb
from sigbilinear.kernels import ops, reference, scaling

ALL = CASES | {"long steps": STIFF, "1 MHz filter": BEYOND_FLOAT32}
FILTER = CASES["1 kHz filter"]


def step_by_step(system, dt):
    state, outputs = None, []
    for u in U:
        y, state = system.step(u, dt, state)
        outputs.append(y)
    return torch.stack(outputs)


ROUTES = {
    "one run": lambda system, dt: system(U, dt),
    "a batch": lambda system, dt: system(np.stack([U] * 9), dt)[-1],
    "step": step_by_step,
    "forecast": lambda system, dt: system.forecast(U, None, dt, noise_std=1.0)[0],
}


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_runs_are_scipys(name, route, backend):
    case = ALL[name]
    system = case.dense(backend=backend)
    assert relative_error(ROUTES[route](system, case.dt), case.outputs()) < 1e-12
    if case is not BEYOND_FLOAT32:
        assert relative_error(ROUTES[route](system.float(), case.dt), case.outputs()) < 5e-5


def test_the_matrices_of_tf2ss_itself():
    A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(6, 6283.0, analog=True))
    system = Scaled(A, B, C, np.ones(6), FILTER.dt).dense()
    expected = scipy.signal.dlsim(scipy.signal.cont2discrete((A, B, C, D), FILTER.dt), np.r_[U, [[0]]])[1][1:]
    assert relative_error(system(U, FILTER.dt), torch.tensor(expected)) < 1e-9


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_the_ode_solvers_follow_the_smallest_state(name, dtype, tolerance):
    case = CASES[name]
    system = case.dense(backend="ode").to(dtype)
    assert relative_error(system(U[:4], case.dt), case.outputs(U[:4])) < tolerance
    y = system.integrate(lambda t: torch.ones(1), case.dt * np.arange(1, 5))
    assert relative_error(y, case.outputs(np.ones((4, 1)))) < tolerance


@pytest.mark.parametrize("name", ALL)
def test_an_inferred_state_continues_the_run(name):
    case = ALL[name]
    system, y = case.dense(), case.outputs()
    state = system.infer_state(U[7:], y[7:], case.dt)
    assert relative_error(system(U[7:], case.dt, state), y[7:]) < 1e-9


def test_the_linearisation_has_the_filters_response():
    linear, frequency = FILTER.dense().linearize(1.0), 6283.0
    response = linear.C @ np.linalg.solve(1j * frequency * np.eye(6) - linear.A, linear.B)
    assert abs(response.item()) == pytest.approx(0.5**0.5, rel=1e-9)


@pytest.mark.parametrize("rollout", [ops.rollout, reference.rollout], ids=["kernel", "twin"])
@pytest.mark.parametrize("step", [0.3, 500.0], ids=["short", "stiff"])
@pytest.mark.parametrize("outputs", [0, 2], ids=["states", "outputs"])
def test_a_bilinear_systems_gradients_do_not_depend_on_the_units(rollout, step, outputs):
    A = randn(3, 5, 5)
    A = A - A.mT  # so that long steps neither grow nor forget
    sizes = 10 ** (6 * randn(5, seed=1))
    given = randn(2, 4, 2), step * randn(2, 4, seed=2).abs(), randn(2, 5, seed=3), randn(2, 5, seed=4), A

    def plain(u, dt, x, C, A):
        states = []
        for M in torch.einsum("bki,irs->kbrs", reference.increments(u, dt), A):
            x = (torch.linalg.matrix_exp(M) @ x.unsqueeze(-1)).squeeze(-1)
            states.append(x @ C.T if outputs else x)
        return torch.stack(states, dim=1), x

    def scaled(u, dt, x, C, A):
        y, last = rollout(u, dt, x * sizes, C / sizes if outputs else None, A * sizes.unsqueeze(1) / sizes, False)
        return y if outputs else y / sizes, last / sizes

    results = []
    for function in plain, scaled:
        leaves = [part.clone().requires_grad_() for part in given]
        y, last = function(*leaves)
        results.append([y, last, *torch.autograd.grad(y.sin().sum() + last.sin().sum(), leaves, allow_unused=True)])
    for expected, found in zip(*results, strict=True):
        assert expected is None or relative_error(found, expected) < 1e-8


def test_the_gradient_of_a_single_step():
    system = FILTER.dense()
    system.step(torch.ones(1).double(), FILTER.dt)[0].backward()
    # The output is linear in the one entry of B, which is one.
    expected = FILTER.outputs(np.ones((1, 1))).item()
    assert system.A.grad[1, 1, 0].item() == pytest.approx(expected, rel=1e-10)


def test_the_twin_finds_its_units_without_reading_values():
    system, u = FILTER.dense(backend="torch"), torch.tensor(U[:3])
    mapped = torch.func.vmap(lambda u: system(u, FILTER.dt))(u[None])[0]
    compiled = torch.compile(system, backend="eager", fullgraph=True)(u, FILTER.dt)
    for y in mapped, compiled:
        assert relative_error(y, FILTER.outputs(U[:3])) < 1e-12


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_run_that_is_not_finite_does_not_choose_the_units(backend):
    u = np.stack([U, np.full_like(U, np.nan), np.full_like(U, np.inf)])
    assert relative_error(FILTER.dense(backend=backend)(u, FILTER.dt)[0], FILTER.outputs()) < 1e-12


def test_bad_units_do_not_send_a_run_the_slow_way(monkeypatch):
    monkeypatch.setattr(reference, "rollout", None)
    FILTER.dense()(U, FILTER.dt).sum().backward()


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e6])
def test_a_well_scaled_system_keeps_its_units(size):
    assert scaling.balancing_units(random_system(size=size).A, randn(2, 4, 3)) is None


def test_a_large_drive_does_not_cost_digits():
    A = torch.tensor([[[0, 0], [0, -1.0]], [[0, 0], [1e18, 0.5]]], dtype=torch.float64)
    y = sb.BilinearSystem(A, [[0, 1e-18]], [1.0, 0])(U, 0.1)
    A[1, 1, 0] = 1
    assert relative_error(y, exact_outputs(sb.BilinearSystem(A, [[0, 1.0]], [1.0, 0]), torch.tensor(U), 0.1)) < 1e-13
