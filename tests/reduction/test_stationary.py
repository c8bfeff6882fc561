"""Balancing with no horizon."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch
from large_routes import as_if_large, assert_leading_match, levels
from oracles import exact_outputs, randn, random_model, relative_error
from simulated_cuda import CUDA, SimulatedCuda
from sparse_oracles import as_dense, bordered, hankel_values, random_sparse

import sigbilinear as sb
from experiments import large_systems, linear_systems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUTES = pytest.mark.parametrize("route", [nullcontext, as_if_large], ids=["dense", "low rank"])


def kronecker_values(A, C, S0, scale=1.0, offset=0.0, h=0.0):
    """The Hankel values of a system whose first state is 1, with its equations solved as linear systems in vec(P)."""
    whole, same = A[0] + offset * A[1:].sum(0), np.eye(len(S0) - 1)
    drift, rest = whole[1:, 1:], np.r_[1, -np.linalg.solve(whole[1:, 1:], whole[1:, 0])]
    K = np.kron(drift, same) + np.kron(same, drift) + h * np.kron(drift, drift)
    K += scale**2 * sum(np.kron(N, N) for N in A[1:, 1:, 1:])
    modes = np.linalg.eigvals(drift)
    twice_the_decay = -(2 * modes.real + h * abs(modes) ** 2).max()
    sources = np.c_[scale * (A[1:] @ rest).T, twice_the_decay**0.5 * (S0 - np.outer(rest, S0[0]))][1:]
    P, Q = np.linalg.solve(K, -(sources @ sources.T).ravel()), np.linalg.solve(K.T, -(C.T @ C)[1:, 1:].ravel())
    return hankel_values(P.reshape(same.shape), Q.reshape(same.shape))


def linear_part(small):
    A, C = small.A.detach().numpy(), small.C.detach().numpy()
    return A[0, 1:, 1:], A[1:, 1:, 0].T, C[:, 1:]


@pytest.mark.parametrize("name", linear_systems.SYSTEMS)
def test_a_linear_system_gets_standard_balanced_truncation(name):
    A, B, C = linear_systems.SYSTEMS[name]()
    expected = hankel_values(*(scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T) for a, b in ((A, B), (A.T, C.T))))
    balancing = sb.balance(sb.SparseSystem(A, None, B, C))
    assert_leading_match(balancing.hankel_values, expected)
    frequencies = np.r_[0, np.geomspace(1e-2, 1e5, 40)]
    exact = linear_systems.response(A, B, C, frequencies)
    for order in 4, 9:
        gap = linear_systems.response(*linear_part(balancing.truncate(order + 1)), frequencies) - exact
        assert np.linalg.norm(gap, 2, axis=(1, 2)).max() <= 2.001 * expected[order:].sum()
    for order in [*range(2, min(40, balancing.rank)), balancing.rank]:
        assert np.linalg.eigvals(linear_part(balancing.truncate(order))[0]).real.max() < 0


@ROUTES
@pytest.mark.parametrize("coupling", [0.0, 0.3])
@pytest.mark.parametrize("plain", [True, False])
def test_hankel_values_are_those_of_the_generalised_equations(route, coupling, plain):
    plant = random_sparse(12, coupling=coupling, mass=not plain, started=not plain)
    (A, C, s0), (scale, offset) = bordered(plant), (1.0, 0.0) if plain else (0.6, 0.5)
    with route():
        balancing = sb.balance(plant, None, scale, input_offset=offset)
    assert_leading_match(balancing.hankel_values, kronecker_values(A, C, s0[:, None], scale, offset))
    u = levels(plant)
    assert relative_error(balancing.truncate(balancing.rank)(u, 0.1), exact_outputs(as_dense(plant), u, 0.1)) < 1e-6


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_a_sampled_system_solves_stein_s_equations(coupling):
    A, C, s0 = bordered(random_sparse(10, coupling=coupling))
    system = sb.BilinearSystem(A, C, s0, sample_time=0.05)
    balancing = sb.balance(system, input_offset=0.2, keep_constant=True)
    assert_leading_match(balancing.hankel_values, kronecker_values(A, C, s0[:, None], offset=0.2, h=0.05))
    u = randn(30, 2)
    assert relative_error(balancing.truncate(balancing.rank)(u, 0.05), system(u, 0.05)) < 1e-8


@pytest.mark.parametrize("options", [{"depth": 4, "decay": 2.0}, {"depth": 2, "poles": [-1 + 4j]}])
@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (0.3, 2.0), (30.0, 0.0), (1e-3, 0.0)])
def test_a_fading_signature(options, scale, offset):
    """Its readout is scaled so that each level counts, however weak or strong the inputs are."""
    model = random_model(1, **options)
    levels = torch.tensor([len(word) - word.count(0) for word in model.features.words])
    model.readout.weight.data /= scale ** levels.double()
    A, C = model.features.matrices().to_dense().numpy(), model.readout.weight.detach().numpy()
    balancing = sb.balance(model, input_scale=scale, input_offset=offset)
    units = scale ** levels.double().numpy()
    expected = kronecker_values(A * units / units[:, None], C * units, np.eye(model.order, 1), scale, offset)
    assert_leading_match(balancing.hankel_values, expected)
    u = offset + scale * randn(200, 1)
    assert relative_error(balancing.truncate(balancing.rank)(u, 0.1), model(u, 0.1)) < 1e-6


def test_a_system_with_no_constant_state_is_balanced_from_its_initial_states():
    A, C, _ = bordered(random_sparse(8))
    system, S0 = sb.BilinearSystem(A[:, 1:, 1:], C[:, 1:], np.ones(8)), randn(8, 2)
    balancing = sb.balance(system, initial_states=S0)
    A[:, :, 0] = 0
    assert_leading_match(balancing.hankel_values, kronecker_values(A, C, np.r_[np.zeros((1, 2)), S0.numpy()]))
    state, u = S0 @ randn(2), randn(20, 2)
    assert relative_error(balancing.truncate(8)(u, 0.1, balancing.project(state, 8)), system(u, 0.1, state)) < 1e-8


@ROUTES
def test_a_truncation_settles_where_the_model_does_and_takes_its_initial_states(route):
    plant, S0 = large_systems.plate(8), randn(64, 2).abs()
    with route():
        balancing = sb.balance(plant, input_offset=1.0, input_scale=0.3, initial_states=S0)
    held = torch.ones(5, 2, dtype=torch.float64)
    assert relative_error(balancing.truncate(2)(held, 10.0)[-1], plant(held, 10.0)[-1]) < 1e-8
    state, u = S0 @ randn(2), levels(plant)
    assert relative_error(balancing.truncate(16)(u, 0.05, balancing.project(state, 16)), plant(u, 0.05, state)) < 1e-3


def test_the_unit_of_time_does_not_matter():
    (A, C, s0), u = bordered(random_sparse(10)), randn(30, 2)
    slow, fast = (
        sb.reduce(sb.BilinearSystem(speed * A, C, s0), 4, input_scale=speed**-0.5, keep_constant=True)(u, 0.1 / speed)
        for speed in (1.0, 1e9)
    )
    assert relative_error(fast, slow) < 1e-8


def test_a_linear_system_of_thousands_of_states_against_its_modes():
    side, plant = 40, large_systems.plate(40)
    plant = sb.SparseSystem(plant.A, None, plant.B, plant.C)
    rates, modes = scipy.linalg.eigh_tridiagonal(np.r_[-1.0, np.full(side - 2, -2), -3], np.ones(side - 1))
    rates, modes = side**2 * np.add.outer(rates, rates).ravel(), np.kron(modes, modes)
    B, C, sums = modes.T @ plant.B.to_dense().numpy(), plant.C.to_dense().numpy() @ modes, np.add.outer(rates, rates)
    balancing = sb.balance(plant)
    assert_leading_match(balancing.hankel_values, hankel_values(-B @ B.T / sums, -C.T @ C / sums))
    assert 0 < balancing.residual < 1e-6


@ROUTES
def test_noise_that_is_too_strong_is_lowered_and_said(route):
    """The mean square of each state grows at the rate 9 γ² − 2 k, for k = 1, 2, ..."""
    plant = sb.SparseSystem(sparse.diags(-np.arange(1.0, 7)), [3 * sparse.identity(6)], np.ones(6), np.ones(6))
    with route(), pytest.warns(UserWarning, match=r"balanced for input_scale=\[0.25\]"):
        balancing = sb.balance(plant)
    k = np.arange(1, 7)
    Q = 1 / (np.add.outer(k, k) - 9 / 16)
    assert_leading_match(balancing.hankel_values, hankel_values(Q / 16, Q))


@ROUTES
@pytest.mark.parametrize(("growth", "offset", "held"), [(0.5, 0.0, "zero"), (0.0, 0.0, "zero"), (-0.1, 50.0, ".*50")])
def test_a_system_that_is_not_stable_is_refused(route, growth, offset, held):
    message = f"not stable while its input is held at {held}.*horizon=.*data="
    with route(), pytest.raises(ValueError, match=message):
        sb.reduce(random_sparse(growth=growth), 3, input_offset=offset)


def test_what_else_never_decays_is_refused():
    with pytest.raises(ValueError, match=r"plain signature never forgets.*horizon=.*data="):
        sb.reduce(random_model(), 3)
    with pytest.raises(ValueError, match=r"not stable"):
        sb.reduce(sb.SparseSystem(np.zeros((1, 1)), None, np.ones(1), np.ones(1)), 2, input_offset=1.0)
    with pytest.raises(ValueError, match=r"has to be kept. Give keep_constant=True"):
        sb.reduce(random_sparse(), 3, keep_constant=False)


@ROUTES
@pytest.mark.parametrize("silent", ["B", "C"])
def test_a_system_with_no_response_is_its_constant(route, silent):
    parts = {"B": np.ones(3), "C": np.ones(3), silent: np.zeros(3)}
    with route(), pytest.warns(UserWarning, match="using order 1"):
        assert not sb.reduce(sb.SparseSystem(-np.eye(3), None, **parts), 3)(randn(5, 1), 0.1).any()


def test_a_constant_alone_is_kept():
    system = sb.BilinearSystem(np.zeros((2, 1, 1)), np.array([[math.pi]]), np.ones(1))
    assert sb.reduce(system, 1, keep_constant=True)(randn(1, 1), 1.0).item() == math.pi


@ROUTES
@pytest.mark.parametrize("coupling", [0.0, 0.3])
@pytest.mark.parametrize("horizon", [None, 1.0])
def test_the_work_stays_on_the_model_s_device(route, coupling, horizon):
    plant, u = random_sparse(coupling=coupling), randn(3, 2)
    with route():
        expected = sb.reduce(plant, 4, horizon, input_offset=0.2)(u, 0.1)
        with SimulatedCuda():
            y = sb.reduce(plant.to(CUDA), 4, horizon, input_offset=0.2)(u.to(CUDA), 0.1)
            assert y.device.type == "cuda"
            torch.testing.assert_close(y.cpu(), expected)
