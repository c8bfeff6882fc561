"""Large and stiff systems. Small ones are sent the same way, where dense formulas can check the result."""

import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from large_routes import as_if_large, assert_leading_match, levels
from oracles import exact_outputs, randn, random_system, relative_error
from sparse_oracles import as_dense, bordered, dense_gramians, hankel_values, random_sparse, stepped_gramian

import sigbilinear as sb
from experiments import large_systems
from sigbilinear.kernels.implicit.factors import to_scipy
from sigbilinear.reduction.low_rank import discounted, galerkin, verdict

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RAIL = Path(__file__).parents[3] / "shared" / "data" / "rail" / "rail_1357.mat"


@pytest.mark.parametrize("route", ["dense", "series", "implicit"])
@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    order=st.integers(2, 16),
    growth=st.sampled_from([-2.0, 0.0, 1.0, 3.0]),
    mass=st.booleans(),
    started=st.booleans(),
    coupling=st.sampled_from([0.0, 0.3, 0.6]),
    inputs=st.sampled_from([(1.0, 0.0), (0.4, 0.5)]),
    keep=st.booleans(),
)
def test_hankel_values_are_the_paper_s(route, seed, order, growth, mass, started, coupling, inputs, keep):
    plant = random_sparse(order, seed=seed, growth=growth, mass=mass, started=started, coupling=coupling)
    P, Q = (each[keep:, keep:] for each in dense_gramians(plant, 1.3, *inputs))
    with warnings.catch_warnings() if route == "dense" else as_if_large(route == "implicit"):
        balancing = sb.balance(plant, 1.3, inputs[0], input_offset=inputs[1], keep_constant=keep)
    assert_leading_match(balancing.hankel_values, hankel_values(P, Q))
    assert balancing.residual < 1e-5


HARD = {
    "stiff": (lambda: large_systems.plate(8), 1.0, 1.0),
    "unstable": (lambda: large_systems.plate(8, reaction=9.0), 1.0, 0.5),
    "singular": (lambda: large_systems.fokker_planck(9, temperature=2.0), 2.0, 0.5),
    "oscillating": (lambda: large_systems.chain(45, stiffness=1.0), 20.0, 1.0),
    "undamped": (lambda: large_systems.chain(45, damping=0.0, stiffness=1.0), 20.0, 1.0),
    "non-symmetric": (lambda: large_systems.channel(9), 0.03, 0.02),
    "triangular": (lambda: large_systems.carleman_ladder(8), 0.3, 0.1),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_drifts_on_a_subspace(name):
    build, horizon, scale = HARD[name]
    plant = build()
    P, Q = dense_gramians(plant, horizon, scale, gramian=stepped_gramian)
    with as_if_large():
        balancing = sb.balance(plant, horizon, scale)
        R, L = sb.gramians(plant, horizon, scale, factors=True)
    assert_leading_match(balancing.hankel_values, hankel_values(P[1:, 1:], Q[1:, 1:]))
    assert relative_error((R @ R.T)[1:, 1:], torch.tensor(P[1:, 1:])) < 1e-5
    assert relative_error((L @ L.T)[1:, 1:], torch.tensor(Q[1:, 1:])) < 1e-5
    u = min(1.0, scale) * levels(plant)
    small = balancing.truncate(balancing.rank)
    assert relative_error(small(u, horizon / 16), exact_outputs(as_dense(plant), u, horizon / 16)) < 1e-4


def test_the_residual_follows_the_error_and_one_that_stays_large_is_said(monkeypatch):
    plant = large_systems.plate(8)
    P, Q = dense_gramians(plant, 1.0, gramian=stepped_gramian)
    expected = hankel_values(P[1:, 1:], Q[1:, 1:])
    monkeypatch.setattr(galerkin, "MOST_VECTORS", 1)
    monkeypatch.setattr(verdict, "_ROUGH", 0.1)
    with as_if_large(), pytest.warns(UserWarning, match="did not converge: their relative residual is"):
        balancing = sb.balance(plant, 1.0)
    assert 1e-4 < relative_error(balancing.hankel_values, expected) < 3 * balancing.residual


def test_gramians_that_are_far_from_converged_serve_only_a_result_that_is_measured(monkeypatch):
    plant = large_systems.plate(8)
    u = randn(2, 10, plant.inputs)
    monkeypatch.setattr(galerkin, "MOST_VECTORS", 1)
    with as_if_large():
        for call in partial(sb.reduce, order=3), sb.balance, partial(sb.gramians, factors=True):
            with pytest.raises(ValueError, match=r"did not converge.*check=\(u, dt\)"):
                call(plant, horizon=1.0)
        with pytest.warns(UserWarning, match="did not converge"):
            small = sb.reduce(plant, tol=0.3, horizon=1.0, check=(u, 0.1))
    y = plant(u, 0.1)
    assert ((small(u, 0.1) - y).square().mean((0, 1)).sqrt() <= 0.3 * y.std((0, 1))).all()


def test_the_default_noise_is_refused_where_it_would_swamp_the_response(plate):
    strong = sb.SparseSystem(plate.A, 1.7 * plate.N, plate.B, plate.C, plate.E)
    with pytest.raises(ValueError, match=r"inputs alone make the Gramians grow.*Give the input_scale"):
        sb.reduce(strong, 10, 1.0)


def test_a_linear_system_of_thousands_of_states_against_its_modes():
    """The plate's modes are products of a line's, and in modes the Gramians have a closed form."""
    side, plant = 40, large_systems.plate(40)
    plant = sb.SparseSystem(plant.A, None, plant.B, plant.C)
    rates, modes = scipy.linalg.eigh_tridiagonal(np.r_[-1.0, np.full(side - 2, -2), -3], np.ones(side - 1))
    rates, modes = side**2 * np.add.outer(rates, rates).ravel(), np.kron(modes, modes)
    B, C, sums = modes.T @ plant.B.to_dense().numpy(), plant.C.to_dense().numpy() @ modes, np.add.outer(rates, rates)
    once = np.expm1(0.5 * sums) / sums
    balancing = sb.balance(plant, 0.5)
    assert_leading_match(balancing.hankel_values, hankel_values(B @ B.T * (once - 0.5) / sums, C.T @ C * once))
    assert 0 < balancing.residual < 1e-5


def test_a_very_stiff_rod_from_an_initial_state():
    n = 5000
    A = n**2 * sparse.diags([np.ones(n - 1), np.r_[-1, np.full(n - 2, -2), -1], np.ones(n - 1)], [-1, 0, 1])
    place = (np.arange(n) + 0.5) / n
    plant = sb.SparseSystem(A, [-sparse.identity(n)], n * np.eye(n, 1), np.eye(1, n, n // 4), x0=np.cos(np.pi * place))
    small, t = sb.reduce(plant, 12, 1.0), 0.05 * torch.arange(1, 21).double().unsqueeze(1)
    assert relative_error(small(0 * t, 0.05), np.cos(np.pi * place[n // 4]) * (-(np.pi**2) * t).exp()) < 1e-4
    assert relative_error(small(levels(plant), 0.05), plant(levels(plant), 0.05)) < 1e-4


def test_the_units_of_states_and_equations_do_not_matter():
    plant, rng = large_systems.plate(18), np.random.default_rng(0)
    rows, columns = (sparse.diags(10 ** rng.uniform(-8, 8, plant.order)) for _ in range(2))
    A, *N = (rows @ to_scipy(each) @ columns for each in (plant.A, *plant.N))
    other = sb.SparseSystem(A, N, rows @ to_scipy(plant.B), to_scipy(plant.C) @ columns, rows @ columns)
    assert_leading_match(sb.balance(other, 1.0).hankel_values, sb.balance(plant, 1.0).hankel_values)


@pytest.fixture(scope="module")
def plate():
    return large_systems.plate(18)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("options", [{"horizon": 1.0}, {"horizon": 1.0, "input_scale": 0.3, "input_offset": 1.0}, {}])
def test_a_plate_is_reduced_sparse_or_dense(plate, dense, options):
    options = options or {"data": (levels(plate, seed=1), 1 / 16)}
    small = sb.reduce(as_dense(plate) if dense else plate, 14, **options)
    assert (type(small), small.order) == (sb.BilinearSystem, 14)
    assert dense or not small.A[:, 0].any()
    assert relative_error(small(levels(plate), 1 / 16), plate(levels(plate), 1 / 16)) < 2e-3


def test_sampled_gramians_are_those_of_the_dense_route():
    """P is the same sum. Q has other random signs, so the values are only near."""
    plant, data = random_sparse(10, growth=-3.0), (randn(4, 32, 2), 1.0)
    expected = sb.balance(as_dense(plant), data=data).hankel_values
    with as_if_large():
        values = sb.balance(plant, data=data).hankel_values
    torch.testing.assert_close(values[:5], expected[:5], rtol=0.15, atol=0)


def test_tol_is_met_on_the_check_data_and_the_dtype_is_kept(plate):
    single, u = sb.SparseSystem(plate.A.float(), plate.N.float(), plate.B.float(), plate.C.float()), levels(plate)
    small, y = sb.reduce(single, tol=1e-3, horizon=1.0, check=(u, 1 / 16)), plate(u, 1 / 16)
    assert small.A.dtype == torch.float32
    assert 1e-5 < (small(u, 1 / 16) - y).norm() / y.norm() <= 1e-3


@pytest.mark.parametrize("side", [6, 18])
def test_initial_states_are_carried_by_project(side):
    plant = large_systems.plate(side)
    plant.x0 += 0.5
    S0, u = randn(plant.order, 2).abs(), levels(plant)
    balancing = sb.balance(plant, 1.0, initial_states=S0)
    small, state = balancing.truncate(20), S0 @ randn(2)
    assert relative_error(small(u, 1 / 16, balancing.project(state, 20)), plant(u, 1 / 16, state)) < 1e-3
    assert relative_error(small(u, 1 / 16), plant(u, 1 / 16)) < 1e-3
    with pytest.raises(ValueError, match=rf"state must have shape \(..., {plant.order}\)"):
        balancing.project(torch.ones(plant.order + 1), 20)


def test_a_wide_layer_keeps_its_map():
    torch.manual_seed(0)
    layer = sb.BilinearRNN(2, 96, gated=False).double()
    with as_if_large():
        balancing, u = sb.balance(layer.system(), 40.0, 0.5), 0.5 * randn(40, 2)
    assert balancing._balanced.residual is not None
    assert relative_error(balancing.truncate(balancing.rank)(u, 1.0), layer(u)[0]) < 1e-5


def test_the_full_gramians_of_a_stiff_dense_system_solve_the_lyapunov_equation():
    drift = -torch.diag(torch.logspace(0, 6, 120, dtype=torch.float64)) + randn(120, 120).triu(1)
    system = sb.BilinearSystem(torch.stack([drift, 0 * drift]), randn(1, 120), randn(120))
    for gramian, A in zip(sb.gramians(system, 50.0), (drift, drift.T), strict=True):
        expected = scipy.linalg.solve_continuous_lyapunov(A, -torch.outer(randn(120), randn(120)).numpy())
        assert relative_error(gramian, torch.tensor(expected)) < 1e-6


def test_factors_of_any_model_multiply_to_its_gramians():
    for root, gramian in zip(*(sb.gramians(random_system(), 1.0, factors=each) for each in (True, False)), strict=True):
        assert relative_error(root @ root.T, gramian) < 1e-12


def test_it_repeats_exactly_and_leaves_no_trace(plate):
    before = torch.get_rng_state()
    with torch.inference_mode():
        first = sb.reduce(plate, 8, 1.0)
    assert all(map(torch.equal, first.parameters(), sb.reduce(plate, 8, 1.0).parameters()))
    assert torch.equal(torch.get_rng_state(), before)


def test_what_cannot_be_done_is_said(plate):
    with pytest.raises(ValueError, match=r"overflow over horizon=1: .*lower input_scale"):
        sb.reduce(plate, 10, 1.0, input_scale=5.0)
    with pytest.warns(UserWarning, match="the inputs alone make the Gramians grow"):
        sb.balance(plate, 1.0, input_scale=1.7)
    with pytest.warns(UserWarning, match="above the rank that the Gramians resolve"):
        sb.reduce(plate, 300, 1.0)
    with pytest.raises(ValueError, match="No order meets tol=1e-12"):
        sb.reduce(plate, tol=1e-12, horizon=1.0)
    with pytest.raises(ValueError, match="factors=True"):
        sb.gramians(plate, 1.0)
    with pytest.raises(ValueError, match="overflows on the inputs in data"):
        sb.reduce(plate, 5, data=(-300 * torch.ones(4, 2), 1.0))


def test_a_truncation_with_an_unstable_mode_of_its_own_is_refused():
    """The output of a delay line has not begun to fall by the horizon, and the balanced states take that for growth."""
    n = 300
    plant = sb.SparseSystem(n * (sparse.eye(n, k=-1) - sparse.eye(n)), None, n * np.eye(n, 1), np.eye(1, n, n - 1))
    u = torch.ones(45, 1, dtype=torch.float64)
    for size in {"order": 30}, {"tol": 1e-4}:
        with pytest.raises(ValueError, match=r"is unstable, though the model is stable.*Leave the horizon out"):
            sb.reduce(plant, horizon=0.9, **size)
    left_unstable, stable = sb.balance(plant, 0.9).truncate(30), sb.reduce(plant, 30)
    assert torch.linalg.eigvals(stable.A[0, 1:, 1:]).real.max() < 0
    for small in left_unstable, stable:
        assert (small(u, 0.02) - plant(u, 0.02)).abs().max() < 0.01 * plant(u, 0.02).abs().max()


@pytest.mark.parametrize("silent", ["B", "C"])
@pytest.mark.parametrize("options", [{"horizon": 1.0}, {"data": (randn(5, 2), 0.1)}])
def test_a_system_with_no_response_is_its_constant(plate, silent, options):
    parts = {"B": plate.B, "C": plate.C}
    parts[silent] = 0 * parts[silent]
    with pytest.warns(UserWarning, match="using order 1"):
        assert not sb.reduce(sb.SparseSystem(plate.A, plate.N, **parts), 5, **options)(randn(5, 2), 0.1).any()


def test_a_model_that_was_spoilt_after_it_was_built_is_named():
    plant = random_sparse()
    plant.A.values()[0] = math.nan
    with pytest.raises(ValueError, match="A must be finite"):
        sb.reduce(plant, 3, 1.0)


@pytest.mark.skipif(not RAIL.exists(), reason="the rail's matrices are not part of the project")
def test_the_rail():
    plant = large_systems.rail(RAIL)
    small, u = sb.balance(plant, 4500.0).truncate(20), levels(plant, count=10, hold=1)
    y = plant(u, 450.0)
    assert (small(u, 450.0) - y).norm() < 1e-3 * y.norm()


# Errors with no data


def noise_error(plant, small, horizon, scale, offset):
    """The root of the trace of the error system's Gramian, under held noise."""
    (A, C, s0), (B, D, t0) = bordered(plant), (part.detach().numpy() for part in small.parameters())
    joint, readout = np.array([scipy.linalg.block_diag(a, b) for a, b in zip(A, B, strict=True)]), np.c_[C, -D]
    joint[0] += offset * joint[1:].sum(0) + scale**2 / 2 * (joint[1:] @ joint[1:]).sum(0)
    joint[1:] *= scale
    return np.trace(readout @ stepped_gramian(joint, np.r_[s0, t0][:, None], horizon) @ readout.T) ** 0.5


@pytest.mark.parametrize("plant", [large_systems.plate(7), random_sparse(30, growth=1.0)], ids=["plate", "mass"])
@pytest.mark.parametrize("order", [3, 8])
def test_the_expected_error_by_low_rank_is_the_exact_one(plant, order):
    small = sb.reduce(plant, order, 1.0, 0.3, input_offset=0.5)
    with as_if_large():
        discounted._WHOLE = 256
        error = sb.expected_error(plant, small, 1.0, 0.3, input_offset=0.5)
    assert error == pytest.approx(noise_error(plant, small, 1.0, 0.3, 0.5), rel=0.01)


def test_an_expected_error_below_the_gramians_own_is_an_upper_limit(plate):
    with pytest.warns(UserWarning, match="upper limit"):
        assert 1e-7 < sb.expected_error(plate, sb.reduce(plate, 45, 1.0, 0.2), 1.0, 0.2) < 1e-4


def test_a_large_system_meets_an_expected_error_and_is_optimised(plate):
    small = sb.reduce(plate, horizon=1.0, input_scale=0.2, expected_error=1e-3)
    assert 1e-4 < sb.expected_error(plate, small, 1.0, 0.2) <= 1e-3
    start, best = (sb.reduce(plate, 3, 1.0, 0.2, optimise=each, iterations=15) for each in (False, True))
    assert sb.expected_error(plate, best, 1.0, 0.2) < 0.95 * sb.expected_error(plate, start, 1.0, 0.2)


def test_a_bound_is_given_for_a_small_system_and_refused_for_a_large_one(plate):
    plant = random_sparse()
    small = sb.reduce(plant, 4, 1.0)
    assert sb.error_bound(plant, small, 1.0, 1.0) == pytest.approx(sb.error_bound(as_dense(plant), small, 1.0, 1.0))
    with pytest.raises(ValueError, match=r"No bound can be given.*expected_error"):
        sb.error_bound(plate, sb.reduce(plate, 4, 1.0), 1.0, 1.0)
    with pytest.raises(ValueError, match="No bound can be given"):
        sb.reduce(plate, horizon=1.0, error_bound=0.1, energy=1.0)


def test_held_noise_that_would_fill_the_drift_is_refused():
    n = 5000
    E, same = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)), sparse.identity(n)
    plant = sb.SparseSystem(-same, [same], np.ones(n), np.ones(n), E)
    with pytest.raises(ValueError, match="that is a dense matrix"):
        sb.expected_error(plant, random_system(inputs=1, outputs=1), 1.0, 0.1)
