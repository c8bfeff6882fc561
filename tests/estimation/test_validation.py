"""`fit` chooses its ridge on held-out runs, knows its error, and refuses a fit that is of no use."""

import numpy as np
import pytest
import torch
from oracles import randn
from simulators import DT, errors, levels, tank

import sigbilinear as sb
from sigbilinear.estimation.regression import LeastSquares


def runs(count, seed, noise=0.0):
    u = 2 * randn(count, 50, 2, seed=seed)
    y = (0.02 * u.cumsum(1)).sum(-1, keepdim=True).exp()
    return u, y + noise * y.std() * randn(*y.shape, seed=seed + 1)


@pytest.mark.filterwarnings("ignore:The data determine", "ignore:Input . leaves")
def test_the_default_ridge_saves_a_fit_on_few_noisy_runs():
    (u, y), (v, truth) = runs(6, 0, noise=0.02), runs(50, 5)
    validated, unpenalised = (sb.SignatureModel(2, 1, 5).double().fit(u, y, 0.02, **how) for how in ({}, {"ridge": 0}))
    assert validated.domain.error < 0.5 and unpenalised.domain.error > 1
    assert 0.5 < errors(validated(v, 0.02), truth)[0] / validated.domain.error < 2


@pytest.mark.parametrize("qr", [False, True])
def test_the_stated_error_is_that_of_cross_validation_by_hand(qr):
    u, y = runs(10, 0, noise=0.05)
    u = u[..., :1].repeat(1, 1, 2) if qr else u  # equal channels are beyond a Gram matrix
    model = sb.SignatureModel(2, 1, 2).double().fit(u, y, 0.02, ridge=1e-13)
    x, squares = model.features(u, 0.02).numpy(), 0.0
    for held in np.eye(10, dtype=bool):
        C = np.linalg.lstsq(x[~held].reshape(-1, 13), y[~held].reshape(-1, 1).numpy(), rcond=1e-10)[0]
        squares += ((x[held] @ C - y[held].numpy()) ** 2).sum()
    assert model.domain.output_error[0] == pytest.approx(np.sqrt(squares / 500), rel=1e-6)


def test_a_readout_that_predicts_nothing_is_refused_and_leaves_the_model_as_it_was():
    u, y = runs(30, 0)
    model = sb.SignatureModel(2, 1, 2).double().fit(u, y, 0.02)
    weight, domain = model.readout.weight.clone(), model.domain
    with pytest.raises(ValueError, match=r"predicts nothing.*fit_signature.*identify.*give ridge a number"):
        model.fit(u, randn(30, 50, 1, seed=9), 0.02)
    assert torch.equal(model.readout.weight, weight) and model.domain is domain
    assert model.fit(u, randn(30, 50, 1, seed=9), 0.02, ridge=1e-3).domain.error > 0.98


def test_runs_from_different_starts_are_refused_but_noise_is_not_taken_for_them():
    u, random = levels(30, 160), np.random.default_rng(0)
    model = sb.SignatureModel(2, 2, depth=2, decay=0.2).double()
    with pytest.raises(ValueError, match=r"start from different states.*identify"):
        model.fit(u, tank(u, random.uniform(310, 350, 30)), DT)
    y = tank(u)
    assert 0.4 < model.fit(u, y + 0.5 * y.std((0, 1)) * random.normal(size=y.shape), DT).domain.error < 0.5


def test_a_start_that_never_fades_is_refused_and_a_misfit_in_the_first_row_is_not():
    u, y = runs(40, 0)
    with pytest.raises(ValueError, match="start from different states"):
        sb.SignatureModel(2, 1, 2).double().fit(u, y + y.std() * randn(40, 1, 1, seed=3), 0.02)
    u = u[:, :25].repeat_interleave(2, dim=1)
    y = (0.02 * u.cumsum(1)).sum(-1, keepdim=True)
    y[:, :2] += 0.1 * u[:, :2, :1] ** 2
    assert sb.SignatureModel(2, 1, 2).double().fit(u, y, 0.02).domain.error < 0.4


def test_with_nothing_to_hold_out_the_error_is_unknown():
    model = sb.SignatureModel(1, 1, 1).double().fit(np.ones((1, 1)), np.full((1, 1), 3.0), 0.1)
    assert model.domain.error is None and model(np.ones((1, 1)), 0.1).item() == pytest.approx(3.0)


def test_an_offset_of_the_output_costs_no_digits():
    u, y = runs(20, 0, noise=1e-4)
    near, far = (sb.SignatureModel(2, 1, 3).double().fit(u, y + offset, 0.02) for offset in (0.0, 1e7))
    assert far.domain.error == pytest.approx(near.domain.error, rel=1e-4)


@pytest.mark.parametrize("qr", [False, True])
def test_the_statistics_grow_with_the_outputs_and_not_with_their_square(qr):
    rows, x, y = LeastSquares(4, 3000, qr, torch.device("cpu")), randn(40, 4), randn(40, 3000, seed=1)
    for part in slice(25), slice(25, None):
        rows.add(x[part], y[part])
    C = randn(3000, 4, seed=2)
    torch.testing.assert_close(rows.squared_error(C), (y - x @ C.T).square().sum(0))
    assert rows._complete.matrix.numel() < 6 * 3000
