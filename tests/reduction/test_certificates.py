import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import randn, random_feedback, random_model, random_system

import sigbilinear as sb
from experiments.paper.certificates import distances, worst_inputs

DT = 0.05
MODELS = {
    "signature": lambda seed=0: random_model(outputs=2, seed=seed),
    "fading": lambda seed=0: random_model(depth=2, seed=seed, poles=[-1 + 2j], transients=False),
    "dense": lambda seed=0: random_system(seed=seed),
    "sampled": lambda seed=0: random_system(seed=seed, sample_time=DT),
}


def side_by_side(model, small):
    parts = [
        (each.A, each.C, each.s0)
        if isinstance(each, sb.BilinearSystem)
        else (each.features.matrices().to_dense(), each.readout.weight, torch.eye(each.order)[0])
        for each in (model, small)
    ]
    (A, C, s0), (B, D, t0) = ([part.detach().numpy() for part in each] for each in parts)
    return np.array([scipy.linalg.block_diag(a, b) for a, b in zip(A, B, strict=True)]), np.c_[C, -D], np.r_[s0, t0]


def kronecker_trace(drift, couplings, C, s0, horizon):
    """tr(C P Cᵀ), by SciPy's exponential of the Kronecker form."""
    identity, size = np.eye(len(s0)), len(s0) ** 2
    K = np.zeros((size + 1, size + 1))
    K[:size, :size] = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(A, A) for A in couplings)
    K[size, :size] = (C.T @ C).ravel()
    return scipy.linalg.expm(horizon * K)[size, :size] @ np.kron(s0, s0)


def silent(system):
    """A system with no output."""
    return sb.BilinearSystem(
        0 * system.A[:, :1, :1], 0 * system.C[:, :1], system.s0[:1], sample_time=system.sample_time
    )


@pytest.mark.parametrize("name", MODELS)
@settings(derandomize=True, max_examples=5, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    order=st.integers(1, 4),
    energy=st.sampled_from([0.01, 0.5, 6.0, [1.0, 0.1], [0.0, 2.0]]),
    offset=st.sampled_from([0.0, [0.7, -0.4]]),
    steps=st.sampled_from([3, 20]),
)
def test_inputs_that_are_optimised_to_break_the_bound_do_not(name, seed, order, energy, offset, steps):
    model = MODELS[name](seed)
    small = sb.balance(model, 1.0).truncate(order)
    bound = sb.error_bound(model, small, steps * DT, energy, input_offset=offset)
    errors, _ = worst_inputs(model, small, randn(8, steps, 2, seed=seed), DT, energy, offset, rounds=12)
    assert errors[0] <= bound < 30 * errors[0]


def test_the_bound_is_below_the_lemma_s_at_every_scale():
    model = random_model(depth=2)
    small = sb.reduce(model, 3, 1.0, 0.2)
    A, C, s0 = side_by_side(model, small)
    lemma = (
        min(math.exp(2 / g**2) * kronecker_trace(A[0], g * A[1:], C, s0, 1) for g in np.geomspace(0.5, 3, 20)) ** 0.5
    )
    assert 0.5 * lemma < sb.error_bound(model, small, 1.0, 2.0) < 0.97 * lemma


@pytest.mark.parametrize("energy", [0.1, 4.0, 400.0])
def test_the_bound_nearly_meets_a_known_worst_case(energy):
    """x⁺ = (1 + u) x is largest after one step when all the energy goes into it."""
    system = sb.BilinearSystem(np.array([[[0.0]], [[1.0]]]), [[1.0]], [1.0], sample_time=1.0)
    assert 1 <= sb.error_bound(system, silent(system), 1.0, energy) / (1 + energy**0.5) < 1.01


@pytest.mark.parametrize("name", MODELS)
def test_with_no_input_both_are_the_distance_between_the_free_responses(name):
    model, offset = MODELS[name](), [0.3, -1.0]
    small = sb.reduce(model, 2, 1.0)
    free = distances(model, small, torch.tensor(offset).double().expand(1, 20, 2), DT).item()
    for function in sb.error_bound, sb.expected_error:
        assert function(model, small, 1.0, 0.0, input_offset=offset) == pytest.approx(free, rel=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_the_expected_error_is_that_of_a_simulation(name):
    model, scale, offset = MODELS[name](), [0.4, 0.15], [0.5, -0.3]
    small = sb.reduce(model, 3, 1.0)
    u = torch.tensor(offset) + torch.tensor(scale) / DT**0.5 * randn(4000, 20, 2)
    simulated = distances(model, small, u, DT).square().mean().sqrt().item()
    assert sb.expected_error(model, small, 1.0, scale, input_offset=offset) == pytest.approx(simulated, rel=0.05)


@pytest.mark.parametrize("model", [random_model(depth=2), random_model(1, depth=2, decay=300.0), random_system(12)])
def test_the_expected_error_is_the_trace_of_the_whole_error_system(model):
    small = sb.reduce(model, 2, 1.0)
    A, C, s0 = side_by_side(model, small)
    drift = A[0] + 0.5 * A[1:].sum(0) + 0.3**2 / 2 * (A[1:] @ A[1:]).sum(0)
    expected = kronecker_trace(drift, 0.3 * A[1:], C, s0, 2.0) ** 0.5
    assert sb.expected_error(model, small, 2.0, 0.3, input_offset=0.5) == pytest.approx(expected, rel=1e-7)


def test_a_deep_model_goes_through_its_quotient():
    """As a matrix of 9,841² entries, its Gramian would take minutes."""
    shallow, deep = random_model(), random_model(depth=8)
    deep.readout.weight.data = torch.nn.functional.pad(shallow.readout.weight.data, (0, deep.order - shallow.order))
    small = sb.reduce(shallow, 3, 1.0)
    for function in sb.error_bound, sb.expected_error:
        assert function(deep, small, 1.0, 0.5) == pytest.approx(function(shallow, small, 1.0, 0.5), rel=1e-6)


def test_a_large_sparse_model_gives_what_its_dense_matrices_give():
    model, small = random_model(poles=[-1 + 2j, -3], transients=False), random_system(outputs=1)
    dense = sb.BilinearSystem(model.features.matrices(), model.readout.weight, torch.eye(model.order)[0])
    assert sb.expected_error(small, model, 0.1, 0.3) == pytest.approx(sb.expected_error(dense, small, 0.1, 0.3))


@pytest.mark.parametrize(("sample_time", "horizon"), [(None, 1.0), (None, 40.0), (0.125, 1.0), (0.125, 40.0)])
@pytest.mark.parametrize("shear", [0, 2**5, 2**10])
def test_rounding_never_makes_either_too_small(sample_time, horizon, shear):
    """Entries of few bits keep the change of coordinates exact, so the error is 2⁻³⁰ of the output."""
    for seed in range(3):
        A, C, s0 = ((8 * part.detach()).round() / 16 for part in random_system(3, seed=seed).parameters())
        A[0] -= torch.eye(3)
        core, N = sb.BilinearSystem(A, C, s0, sample_time=sample_time), torch.zeros(3, 3).double()
        N[1:, 0] = shear
        T, inverse = torch.eye(3) + N, torch.eye(3) - N
        other = sb.BilinearSystem(T @ A @ inverse, (1 + 2**-30) * C @ inverse, T @ s0, sample_time=sample_time)
        free = distances(core, silent(core), torch.zeros(1, int(8 * horizon), 2).double(), 0.125).item()
        assert sb.error_bound(core, other, horizon, 0.0) >= 2**-30 * free
        with pytest.warns(UserWarning, match="upper limit"):
            assert sb.expected_error(other, core, horizon, 0.2) >= 2**-31 * free


def test_an_exact_reduction_has_a_bound_near_rounding():
    model = random_model()
    assert 0 < sb.error_bound(model, sb.reduce(model, 8, 1.0), 1.0, 1.0) < 1e-5


def test_units_do_not_change_the_bound():
    model, T = random_system(), torch.logspace(-6, 6, 5, dtype=torch.float64)
    small = sb.reduce(model, 3, 1.0)
    gains = torch.tensor([1e3, 10.0, 10.0]).view(3, 1, 1)
    scaled = sb.BilinearSystem(gains * T.unsqueeze(1) * model.A / T, model.C / T, T * model.s0)
    other = sb.BilinearSystem(gains * small.A, small.C, small.s0)
    assert sb.error_bound(scaled, other, 1e-3, 10.0) == pytest.approx(
        1e-3**0.5 * sb.error_bound(model, small, 1.0, 1.0)
    )


def test_overflow_gives_infinity():
    model, small = random_system(), random_system(2)
    assert sb.error_bound(model, small, 1.0, 1e300) == sb.expected_error(model, small, 1e6, 1.0) == math.inf


@pytest.mark.parametrize("function", [sb.error_bound, sb.expected_error])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((random_feedback(max_step=0.1), 1.0, 1.0), "FeedbackSystem cannot be"),
        ((None, 1.0, 1.0), "small must be a SignatureModel or a BilinearSystem"),
        ((random_system(inputs=1), 1.0, 1.0), "same inputs; got 2 and 1"),
        ((random_system(outputs=1), 1.0, 1.0), "same outputs"),
        ((random_system(sample_time=0.1), 1.0, 1.0), "same sample_time; got None and 0.1"),
        ((random_system(), 0.0, 1.0), "horizon must be"),
        ((random_system(), 1.0, -1.0), "(energy|input_scale) must not be negative"),
        ((random_system(), 1.0, [1.0, 2.0, 3.0]), "(energy|input_scale) must be a finite number, or 2 of them"),
        ((random_system(), 1.0, math.nan), "(energy|input_scale) must be a finite number"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(random_system(), *arguments)
