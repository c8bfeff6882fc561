"""The time-limited Gramians of linear systems, which take a number of products that grows only with log(horizon)."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import relative_error
from sparse_oracles import as_dense, bordered, dense_gramians, hankel_values, random_sparse

import sigbilinear as sb
from experiments import linear_systems
from sigbilinear.reduction import series


@pytest.fixture(autouse=True)
def no_stepping(monkeypatch):
    for name in "_stepped", "_doubled", "summed":
        monkeypatch.delattr(series, name)


@pytest.mark.parametrize("growth", [-1.0, 0.0, 2.0])
@pytest.mark.parametrize("horizon", [1e-7, 0.3, 6.0])
def test_they_are_the_paper_s_for_any_growth_and_horizon(growth, horizon):
    plant = random_sparse(growth=growth, coupling=0.0)
    expected = dense_gramians(plant, horizon, 0.7, 0.4)
    for gramian, other in zip(sb.gramians(as_dense(plant), horizon, 0.7, input_offset=0.4), expected, strict=True):
        sizes = np.sqrt(np.outer(other.diagonal(), other.diagonal()))
        assert abs((gramian.numpy() - other) / sizes).max() < 1e-10


def test_every_state_of_a_chain_of_integrators_is_accurate():
    """State k is t^k / k!, so the last entry of P is below 1e-50 of the first."""
    n = 26
    system = sb.BilinearSystem(np.stack([np.eye(n, k=-1), np.zeros((n, n))]), np.ones((1, n)), np.eye(n)[0])
    k, factorials = np.arange(n), np.array([float(math.factorial(k)) for k in range(n)])
    expected = 1 / (np.add.outer(k, k) + 1) / np.outer(factorials, factorials)
    np.testing.assert_allclose(sb.gramians(system, 1.0)[0], expected, rtol=1e-10)


@pytest.mark.parametrize("steps", [1, 2, 7, 100])
def test_a_sampled_system_s_are_the_sums_over_its_steps(steps):
    (A, C, s0), h = bordered(random_sparse(growth=0.1, coupling=0.0)), 0.02
    gramians = sb.gramians(sb.BilinearSystem(A, C, s0, sample_time=h), steps * h)
    for gramian, (drift, *couplings), Z in zip(
        gramians, (A, A.swapaxes(1, 2)), (np.outer(s0, s0), C.T @ C), strict=True
    ):
        step, total = np.eye(len(Z)) + h * drift, 0
        for _ in range(steps):
            total = total + h * Z
            Z = step @ Z @ step.T + h * sum(N @ Z @ N.T for N in couplings)
        assert relative_error(gramian, torch.tensor(total)) < 1e-12


def test_a_damped_sparse_system_keeps_its_quicker_gramians_of_low_rank():
    A, B, C = linear_systems.convection()
    assert sb.balance(sb.SparseSystem(A, None, B, C), 1.0).residual > 0


@pytest.mark.parametrize("name", ["building", "space_station"])
def test_a_lightly_damped_system_over_many_periods(name):
    (A, B, C), horizon = linear_systems.SYSTEMS[name](), 200.0

    def integral(A, source):
        X, flow = scipy.linalg.solve_continuous_lyapunov(A, -source), scipy.linalg.expm(horizon * A)
        return X - flow @ X @ flow.T

    steady = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    expected = hankel_values(horizon * steady - integral(A, steady), integral(A.T, C.T @ C))
    balancing = sb.balance(sb.SparseSystem(A, None, B, C), horizon)
    torch.testing.assert_close(balancing.hankel_values[:30], expected[:30], rtol=1e-7, atol=0)


def test_an_unstable_truncation_of_a_large_system_is_said_on_this_route_too():
    """A delay line, whose alternating units hide that it is well damped."""
    n, units = 300, np.tile([1.0, 10.0], 150)
    A = n * (np.eye(n, k=-1) - np.eye(n)) * units / units[:, None]
    plant = sb.SparseSystem(A, None, n * np.eye(n, 1), np.eye(1, n, n - 1))
    with pytest.raises(ValueError, match="is unstable, though the model is stable"):
        sb.reduce(plant, 30, 0.9)
