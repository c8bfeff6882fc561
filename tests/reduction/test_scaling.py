"""States of very unlike sizes. Every run is SciPy's."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from sparse_oracles import as_dense, bordered, hankel_values, random_sparse

import sigbilinear as sb
from experiments import large_systems, linear_systems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
U = np.random.default_rng(0).normal(size=(40, 1)).repeat(5, axis=0)


def butterworth(order, speed):
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, speed, analog=True))
    return sb.SparseSystem(A, None, B, C)


def outputs(A, C, s0, dt):
    A, C, x = (np.asarray(torch.as_tensor(part).detach()) for part in (A, C, s0))
    return np.array([C @ (x := scipy.linalg.expm(dt * (A[0] + u * A[1])) @ x) for (u,) in U])


def options_for(way, speed):
    limits = {"horizon": {"horizon": 60 / speed}, "data": {"data": (U, 0.3 / speed)}}
    return {"keep_constant": True, **limits.get(way, {})}


@pytest.mark.parametrize("form", [as_dense, lambda plant: plant], ids=["dense", "sparse"])
@pytest.mark.parametrize("way", ["no horizon", "horizon", "data"])
@pytest.mark.parametrize(("order", "speed"), [(6, 2e3 * np.pi), (10, 1e7), (4, 1e-3)])
def test_a_filter_in_companion_form_reduces_as_it_does_at_unit_speed(form, way, order, speed):
    plain = butterworth(order, 1.0)
    y = outputs(*bordered(plain), 0.3)
    expected = sb.balance(plain, **options_for(way, 1.0))
    balancing = sb.balance(form(butterworth(order, speed)), **options_for(way, speed))
    assert balancing.rank == order + 1
    for kept in order - 1, order + 1:
        small, other = balancing.truncate(kept), expected.truncate(kept)
        error = np.linalg.norm(outputs(small.A, small.C, small.s0, 0.3 / speed) - y)
        assert error < 1.1 * np.linalg.norm(outputs(other.A, other.C, other.s0, 0.3) - y) + 1e-9 * np.linalg.norm(y)


SYSTEMS = {
    "bilinear": lambda: bordered(random_sparse(12, inputs=1)),
    "uncoupled": lambda: bordered(sb.SparseSystem(-np.diag(np.arange(1.0, 9)), None, np.ones(8), np.ones(8))),
    "plate": lambda: bordered(large_systems.plate(4)),
}


@pytest.mark.parametrize("way", ["no horizon", "horizon", "data"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_random_units_change_nothing_but_the_coordinates(name, way):
    A, C, s0 = SYSTEMS[name]()
    A = A[:2]
    units = np.r_[1, 10 ** np.random.default_rng(1).uniform(-15, 15, len(s0) - 1)]
    systems = sb.BilinearSystem(A, C, s0), sb.BilinearSystem(A * units / units[:, None], C * units, s0 / units)
    plain, scaled = (sb.balance(system, **options_for(way, 30.0)) for system in systems)
    torch.testing.assert_close(scaled.hankel_values[:4], plain.hankel_values[:4], rtol=1e-6, atol=0)
    state = np.r_[1, np.random.default_rng(2).normal(size=len(s0) - 1)]
    torch.testing.assert_close(scaled.project(state / units, 4).abs(), plain.project(state, 4).abs(), rtol=1e-5, atol=0)


def test_gramians_are_in_the_model_s_own_coordinates():
    """State k of the companion form is the input's k-th integral, but for the filter, so its size goes as speed⁻ᵏ."""
    speed = 2e3 * np.pi
    A, C, _ = bordered(butterworth(6, 1.0))
    units = speed ** -np.arange(1.0, 7)
    P, Q = sb.gramians(as_dense(butterworth(6, speed)), 200 / speed, speed**-0.5)
    expected = scipy.linalg.solve_continuous_lyapunov(A[0, 1:, 1:].T, -(C.T @ C)[1:, 1:])
    np.testing.assert_allclose(speed * Q[1:, 1:].numpy() * np.outer(units, units), expected, atol=1e-9)
    plain = sb.gramians(as_dense(butterworth(6, 1.0)), 200.0)[0]
    np.testing.assert_allclose(speed * P[1:, 1:].numpy() / np.outer(units, units), plain[1:, 1:], atol=1e-7)


def test_the_expected_error_is_that_at_unit_speed():
    errors = []
    for speed in 1.0, 1e7:
        plant = butterworth(10, speed)
        errors.append(speed**0.5 * sb.expected_error(plant, sb.reduce(plant, 5), 20 / speed, speed**-0.5))
    assert errors[1] == pytest.approx(errors[0], rel=1e-6)


@pytest.mark.parametrize("largest", [1e12, 1e-12])
def test_units_that_change_slowly_along_a_rod(largest):
    """Neighbours differ too little for Osborne's balancing to act."""
    (A, B, C), units = linear_systems.rod(), np.geomspace(1 / largest, largest, 200)
    plant = sb.SparseSystem(A * units / units[:, None], None, B / units[:, None], C * units)
    expected = hankel_values(*(scipy.linalg.solve_continuous_lyapunov(A, -each @ each.T) for each in (B, C.T)))
    torch.testing.assert_close(sb.balance(plant).hankel_values[:6], expected[:6], rtol=1e-6, atol=0)


def test_random_units_do_not_spoil_implicit_runs():
    (A, B, C), units = linear_systems.rod(), 10 ** np.random.default_rng(2).uniform(-15, 15, 200)
    plants = (
        sb.SparseSystem(A, None, B, C),
        sb.SparseSystem(A * units / units[:, None], None, B / units[:, None], C * units),
    )
    plain, scaled = (sb.balance(plant, data=(U[:50], 0.04)).hankel_values[:3] for plant in plants)
    torch.testing.assert_close(scaled, plain, rtol=1e-5, atol=0)
