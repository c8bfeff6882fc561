import math

import numpy as np
import pytest
import torch
from oracles import randn, random_model, relative_error

import sigbilinear as sb


def problem(runs=30, length=40, outputs=2, noise=0.01, dt=0.025):
    u = 4 * randn(runs, length, 2)
    return u, random_model(outputs=outputs)(u, dt).detach() + noise * randn(runs, length, outputs, seed=3), dt


def fresh(outputs=2, depth=3):
    return sb.SignatureModel(2, outputs, depth).double()


def least_squares(model, u, y, dt, ridge=0.0):
    """By NumPy on the stored features, one output at a time."""
    X, rows = model.features(u, dt).flatten(0, -2).numpy(), []
    for target in y.flatten(0, -2).numpy().T:
        seen = X[~np.isnan(target)]
        penalty = np.diag(np.sqrt(ridge * (seen**2).sum(0)))[1:]
        rows.append(
            np.linalg.lstsq(np.vstack([seen, penalty]), np.r_[target[~np.isnan(target)], np.zeros(len(penalty))])[0]
        )
    return torch.tensor(np.array(rows))


@pytest.mark.parametrize("ridge", [0.0, 1e-3])
@pytest.mark.parametrize("gaps", [False, True])
def test_matches_numpy(ridge, gaps):
    u, y, dt = problem()
    if gaps:
        y[::3, ::2, 0] = y[1, :, 1] = y[2, 5] = math.nan
    model = fresh()
    assert model.fit(u, y, dt, ridge=ridge) is model
    assert relative_error(model.readout.weight, least_squares(model, u, y, dt, ridge)) < 1e-8


def test_many_blocks_of_runs_and_of_time_give_the_same_fit():
    u, y, dt = problem(runs=37, length=3500, dt=3e-4)
    model = fresh().fit(u, y, dt, ridge=0)
    assert relative_error(model.readout.weight, least_squares(model, u, y, dt)) < 1e-7


def test_lists_of_unequal_arrays_equal_a_batch_padded_with_empty_steps():
    u, y, _ = problem()
    dt, lengths = randn(30, 40, seed=5).abs() / 30, [10 + run for run in range(30)]
    listed = [[part[run, :length].numpy() for run, length in enumerate(lengths)] for part in (u, y, dt)]
    for run, length in enumerate(lengths):
        dt[run, length:], y[run, length:] = 0, 123.0
    assert relative_error(fresh().fit(*listed).readout.weight, fresh().fit(u, y, dt).readout.weight) < 1e-9


def test_a_float32_model_is_fitted_in_float64():
    u, y, dt = problem()
    model = sb.SignatureModel(2, 2, 3).fit(u, y, dt)
    assert torch.equal(model.readout.weight, fresh().fit(u, y, dt).readout.weight.float())


def test_ill_conditioned_features_take_the_qr_route():
    u = randn(20, 30, 1) + 3e-3 * randn(20, 30, 2, seed=1)
    truth = random_model()
    model = fresh(1).fit(u, truth(u, 0.1).detach(), 0.1)
    assert relative_error(model.readout.weight, truth.readout.weight) < 1e-4


@pytest.mark.parametrize(("u_size", "y_size", "time"), [(1e4, 1e-6, 1.0), (1.0, 1.0, 4e-4), (1e-4, 1e8, 1e4)])
@pytest.mark.parametrize("ridge", [0.0, 1e-4, "auto"])
def test_units_do_not_change_the_fit(u_size, y_size, time, ridge):
    u, y, dt = problem()
    scaled = fresh().fit(u * u_size, y * y_size, dt * time, ridge=ridge)(u * u_size, dt * time) / y_size
    assert relative_error(scaled, fresh().fit(u, y, dt, ridge=ridge)(u, dt)) < 1e-8


@pytest.mark.parametrize("kind", ["zero", "constant", "duplicate", "few rows"])
def test_undetermined_fits_are_finite_and_warn(kind):
    u = randn(2, 9, 2) if kind == "few rows" else randn(20, 30, 2)
    u[..., 1] = {"zero": 0.0, "constant": 2.5, "duplicate": u[..., 0], "few rows": u[..., 1]}[kind]
    y = random_model()(u, 0.1).detach()
    with pytest.warns(UserWarning, match=r"determine only \d+ of the 40"):
        model = fresh(1).fit(u, y, 0.1, ridge=0)
    assert relative_error(model(u, 0.1), y) < 1e-7
    assert model.readout.weight.abs().max() < 1e3


def test_an_ito_fit_learns_the_drift_of_an_ito_equation():
    u = randn(200, 200, 1) * 0.3 / 0.005**0.5
    y = (1 + u * 0.005).cumprod(dim=1)  # Euler–Maruyama for dy = y dW
    smooth = torch.full((200, 1), 0.2, dtype=torch.float64)
    ends = [
        sb.SignatureModel(1, 1, 4).double().fit(u, y, 0.005, ito=ito)(smooth, 0.005)[-1].item() for ito in (True, False)
    ]
    assert ends == pytest.approx([math.exp(0.2), math.exp(0.2 - 0.045)], abs=4e-3)


@pytest.mark.parametrize(
    ("name", "value", "position"),
    [
        ("u", math.nan, (3, 7, 1)),
        ("u", math.inf, (0, 0, 0)),
        ("dt", -0.1, (2, 5)),
        ("dt", math.nan, (1, 1)),
        ("y", math.inf, (4, 2, 0)),
    ],
)
def test_bad_values_give_their_first_position_and_leave_the_model_as_it_was(name, value, position):
    u, y, dt = problem()
    data = {"u": u, "y": y, "dt": torch.full((30, 40), dt)}
    data[name][position] = data[name][-1, -1] = value
    model = fresh()
    before = model.readout.weight.clone()
    with pytest.raises(ValueError, match=rf"{name}\[{', '.join(map(str, position))}\]"):
        model.fit(**data)
    assert torch.equal(model.readout.weight, before)


def test_bad_shapes_and_empty_data_are_named():
    u, y, dt = problem()
    for args, message in [
        ((u.mT, y, dt), "transpose"),
        ((u, y[:, 1:], dt), "same runs and steps"),
        ((list(u), list(y[1:]), dt), "list of 30"),
        ((u[:0], y[:0], dt), "no measured value"),
        ((u, y * math.nan, dt), "no measured value"),
        ((u * 1e200, y, dt), "overflow"),
    ]:
        with pytest.raises(ValueError, match=message):
            fresh().fit(*args)


def test_prediction_saves_no_feature_stream():
    sizes = []
    u = randn(4, 100, 2).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: sizes.append(saved.numel()) or saved, lambda saved: saved
    ):
        fresh(depth=4)(u, 0.01)
    assert 0 < max(sizes) <= u.numel()
