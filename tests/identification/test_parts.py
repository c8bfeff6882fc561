from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import torch
from oracles import randn, relative_error

import sigbilinear as sb
from sigbilinear.arguments import runs
from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data import preparation, splitting
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.fitting.descent import Descent
from sigbilinear.identification.fitting.shooting import Shooting
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.boundedness import Boundedness
from sigbilinear.identification.starts import arx, delay_lines, designs, growth, subspace


def prepared(u, y, dt=1.0):
    return preparation.prepare(runs.read_batches(u, y, dt), None)[0]


@pytest.mark.parametrize("shape", [(3000, 1), (3, 100, 1), (20, 50, 1)])
def test_no_output_is_both_fitted_and_held_out(shape):
    data = prepared(randn(*shape), randn(*shape, seed=1))
    folds = splitting.folds(data)
    assert all((fold.is_fitted != fold.is_held)[:-1].all() for fold in folds)
    assert (sum(fold.is_held[:-1].int() for fold in folds) == 1).all()
    assert folds[0].is_held[-2] or len(data.lengths) > 3


def test_a_shared_start_is_told_from_the_first_outputs():
    u = randn(30, 200, 1)
    y = torch.tensor(scipy.signal.lfilter([1.0], [1, -0.9], u, axis=1))
    assert prepared(u, y).shared_start
    assert not prepared(u[:, 100:], y[:, 100:]).shared_start


def test_scaling_keeps_a_system_s_behaviour():
    u, y = 50 + 3 * randn(40, 2), 1e-3 * randn(40, 1, seed=1) + 2
    scaling = prepared(u, y, 0.01).scaling
    A, C, s0 = 0.1 * randn(3, 4, 4), randn(1, 4), torch.eye(4, dtype=torch.float64)[0]
    A[:, 0] = 0
    expected = scaling.y_mean + scaling.y_scale * sb.BilinearSystem(A, C, s0)(
        (u - scaling.u_mean) / scaling.u_scale, 1.0
    )
    assert relative_error(sb.BilinearSystem(*scaling.to_user(A, C), s0)(u, 0.01), expected) < 1e-12
    torch.testing.assert_close(scaling.from_user(*scaling.to_user(A, C)), (A, C))


def test_the_subspace_method_finds_the_poles():
    u, denominator = randn(2000), np.poly([0.9, 0.6 + 0.5j, 0.6 - 0.5j]).real
    basis = subspace.observability(prepared(u, scipy.signal.lfilter([0, 1, 0.5], denominator, u)), 1, 10)
    np.testing.assert_allclose(np.sort_complex(np.exp(subspace.poles_of(basis, 3, 1, 1))), [0.6 + 0.5j, 0.9], atol=1e-8)


def test_a_sampled_bank_is_orthonormal_with_the_given_poles():
    bank = designs.bank_of([-0.1 + 0.7j, -0.5, complex(-1, np.pi)], sampled=True)
    F = np.eye(4) + bank.F
    np.testing.assert_allclose(F @ F.T + np.outer(bank.g, bank.g), np.eye(4), atol=1e-12)
    expected = np.exp([-0.1 + 0.7j, -0.1 - 0.7j, -0.5, complex(-1, np.pi)])
    np.testing.assert_allclose(np.poly(F), np.poly(expected).real, atol=1e-12)


def test_damping_moves_the_unstable_modes_alone():
    T = randn(3, 3)
    A = torch.zeros(2, 4, 4, dtype=torch.float64)
    A[0, 1:, 1:] = T @ torch.diag(torch.tensor([0.2, -0.3, -0.6], dtype=torch.float64)) @ T.inverse()
    for sampled, moved in (False, -0.2), (True, 1 / 1.2 - 1):
        values = torch.linalg.eigvals(stability.damped(A, sampled, 0.01)[0, 1:, 1:]).real.sort().values
        assert values.tolist() == pytest.approx([-0.6, -0.3, moved])


def test_growth_rates_and_their_gradients_match_autograd():
    A, levels = randn(2, 5, 5).requires_grad_(), torch.tensor([[1.0, 0.7]], dtype=torch.float64)
    rates, gradients = stability.growth_rates(A.detach(), True, levels, -np.inf)
    fastest = torch.linalg.eigvals(torch.eye(4) + (A[0] + 0.7 * A[1])[1:, 1:]).abs().log().max()
    torch.testing.assert_close((rates.max(), gradients[rates.argmax()]), (fastest, *torch.autograd.grad(fastest, A)))


def resonator_and_its_arx(rows=600):
    u = randn(rows, 1)
    data = prepared(u, scipy.signal.lfilter([0.2, 0.1], [1, -1.4, 0.7], u, axis=0))
    return data, arx.arx_models(data, 2, [3])[0]


def outputs(model, u):
    return model.run(u[None], torch.ones(1, len(u), dtype=u.dtype), model.start, model.C)[0][0]


def test_growing_and_whitening_keep_the_outputs():
    (data, model), random = resonator_and_its_arx(), np.random.default_rng(0)
    grown = growth.with_signals(growth.with_couplings(model, data), 3, True, random)
    grown = growth.with_signals(growth.with_states(grown, 8, (-0.1 + 0.3j,), data, random), 2, False, random)
    assert (grown.order, grown.signals) == (8, 5)
    torch.testing.assert_close(outputs(grown.whitened(), data.u)[100:-1], data.y[100:-1])


def test_the_products_of_a_continuous_model_s_states_are_states_too():
    (data, linear), random = resonator_and_its_arx(), np.random.default_rng(0)
    model = growth.with_couplings(growth.in_continuous_time(linear), data).whitened()
    model.A[1, 1:, 1:] += 0.1 * torch.from_numpy(random.standard_normal((2, 2)))
    squared, u = growth.with_squares(model), data.u[None, :100]
    states = squared.run(u, torch.ones_like(u[..., 0]), squared.start, None)[0][0]
    a, b = states[:, 1], states[:, 2]
    torch.testing.assert_close(states[:, 3:], torch.stack([a * a, a * b, b * b], dim=1))
    torch.testing.assert_close(outputs(squared, u[0]), outputs(model, u[0]))


def test_a_sampled_bilinear_model_goes_over_to_continuous_time():
    A = 0.05 * randn(2, 4, 4) - 0.1 * torch.eye(4) * torch.tensor([1.0, 0.0])[:, None, None]
    A[:, 0] = 0
    ends = [torch.linalg.matrix_exp(A[0] + level * A[1]) - torch.eye(4) for level in (0, 1, -1)]
    steps, start = torch.stack([ends[0], (ends[1] - ends[2]) / 2]), torch.eye(4, dtype=A.dtype)[0]
    sampled = Candidate(steps, start[None], start, start.diag(), start[:1], True, (True, True))
    assert (growth.in_continuous_time(sampled).A - A).norm() < 0.01 * A.norm() < (steps - A).norm() / 3


def test_the_jacobian_s_steps_suit_a_drift_that_the_input_makes_stiff():
    A, start = torch.zeros(2, 2, 2, dtype=torch.float64), torch.eye(2, dtype=torch.float64)[0]
    A[0, 1, 1], A[1, 1, 1] = -1.0, 10.0
    model = Candidate(A, start[None], start, start.diag(), start[:1], False, (True, True))
    z = -11 * coordinates.jacobian_step(model)  # at an input of one standard deviation
    assert 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24 == pytest.approx(np.exp(z), rel=0.05)


@pytest.mark.parametrize("method", ["Gauss–Newton", "descent"])
def test_an_optimiser_finds_a_plant_again_from_unknown_states(method):
    (data, truth), random = resonator_and_its_arx(4000), np.random.default_rng(0)
    start = replace(truth, A=0.9 * truth.A, C=1.2 * truth.C)
    bounds = Boundedness(data, truth, 20)
    exact = method == "Gauss–Newton"
    optimiser = (
        Shooting(start, data, 40, np.inf, 1.0, bounds, 1.0, random)
        if exact
        else Descent(start, data, 20, bounds, 1.0, 1024)
    )
    *_, model = islice(filter(None, (optimiser.step(False) for _ in range(1000))), 4)
    assert (outputs(model, data.u) - data.y)[100:-1].abs().max() < (1e-4 if exact else 0.02)


@pytest.mark.parametrize(("states", "tolerance"), [(100, 1e-9), (20, 0.01)])
def test_delay_lines_shift_each_input(states, tolerance):
    u = torch.tensor(scipy.signal.lfilter(*scipy.signal.butter(4, 0.03), randn(900, 2), axis=0))
    data = prepared(u, scipy.signal.lfilter([0.3], [1, -0.7], u[:, 0] - 2 * u[:, 1]))
    model = arx.arx_models(data, 1, [2])[0]
    whole = delay_lines.with_delays(model, (12, 30), states, data)
    expected = outputs(model, torch.stack([data.u[:, 0].roll(12), data.u[:, 1].roll(30)], dim=1))
    assert whole.order == 2 + min(30, states)
    assert relative_error(outputs(whole, data.u)[200:-1], expected[200:-1]) < tolerance


def test_models_side_by_side_give_the_mean_of_their_outputs():
    (data, linear), random = resonator_and_its_arx(), np.random.default_rng(0)
    models = [linear]
    for gates in False, True:
        model = growth.with_signals(growth.with_couplings(linear, data) if gates else linear, 3, gates, random)
        A = model.A.clone()
        A[model.terms[:, 0], 1:, model.terms[:, 1]] += 0.01 * randn(len(model.terms), model.order - 1)
        models.append(replace(model, A=A))
    start = torch.cat([linear.start[:1], *(model.start[1:] for model in models)])
    mean = growth.mean_of(models, start, start.diag())
    assert (mean.order, mean.signals) == (7, 6)
    torch.testing.assert_close(outputs(mean, data.u), sum(outputs(model, data.u) for model in models) / 3)


def test_a_clock_never_contradicts_itself_so_its_effort_gives_the_same_answers(monkeypatch):
    random, now = np.random.default_rng(0), [0.0]
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: now[0]))
    timed, answers = budget.Budget(30.0, None, False), {}
    for _ in range(200):
        timed.add(0.1, 0.0)
        now[0] += random.exponential(0.1)
        asked = timed.spent + random.uniform(0, 25)
        answers[asked] = timed.reaches(asked)
    again = budget.Budget(0.0, timed.granted, False)
    assert set(answers.values()) == {True, False}
    assert {asked: again.reaches(asked) for asked in answers} == answers
