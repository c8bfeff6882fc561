"""Recordings that were made under a controller, against the plants that made them."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import torch

import sigbilinear as sb
from sigbilinear.arguments import runs
from sigbilinear.cli import main
from sigbilinear.identification.closed_loop import linear_fit
from sigbilinear.identification.data import control, preparation
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.starts.memo import Memo

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")
UNSTABLE = {"pole": 1.05, "gains": (3, 0.1), "load": 0.0}


def logged(pole=0.9, gains=(1.5, 0.15), load=0.1, rows=4000, reach=1.0, seed=0, plant=None, dt=None):
    """x ← pole · x + 0.1 u under PI control, with a slow load and noise on y."""
    random = np.random.default_rng(seed)
    target = reach * random.uniform(-1, 1, rows // 50 + 1).repeat(50)
    noise = scipy.signal.lfilter([load], [1, -0.98], random.standard_normal(rows)) + 0.01 * random.standard_normal(rows)
    u, y, x, integral = np.zeros(rows), np.zeros(rows), 0.0, 0.0
    for k in range(rows):
        integral += gains[1] * (target[k] - y[k - 1])
        u[k] = gains[0] * (target[k] - y[k - 1]) + integral
        kept = pole ** (1 if dt is None else dt[k])
        x = plant(x, u[k]) if plant else kept * x + 0.1 * (kept - 1) / (pole - 1) * u[k]
        y[k] = x + noise[k]
    return u, y


def identify(u, y, dt=1.0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sb.identify(u, y, dt, **{"effort": 1, "closed_loop": True, "progress": False} | options)


def response(system, steps):
    u = np.full((steps, 1), 0.5)
    return 2 * (system(u, 1.0) - system(0 * u, 1.0)).detach().numpy()[:, 0]


def true_response(pole, steps, delay=0):
    return scipy.signal.lfilter([0] * delay + [0.1], [1, -pole], np.ones(steps))


def loop_of(u, y):
    return control.loop_of(preparation.prepare(runs.read_batches(u, y, 1.0), None)[0])


@pytest.fixture(scope="module")
def unstable():
    return identify(*logged(**UNSTABLE))


def test_a_load_under_control_does_not_bias_the_gain():
    system = identify(*logged())
    assert system.order == 2
    np.testing.assert_allclose(response(system, 100), true_response(0.9, 100), rtol=0.1)


def test_an_unstable_plant_is_found_and_forecast(unstable):
    assert response(unstable, 30)[-1] == pytest.approx(6.644, rel=0.02)
    assert "It is unstable" in unstable.report.notes[0]
    u, y = logged(**UNSTABLE, seed=1)
    mean, std = (part.numpy()[50:, 0] for part in unstable.forecast(u, y, 1.0))
    # The least error of one step, for white noise on a plant with one unstable pole, is the noise times that pole.
    assert np.std(mean - y[50:]) == pytest.approx(0.0105, rel=0.04)
    assert unstable.report.chosen.rmse[0] == pytest.approx(0.0105, rel=0.1)
    assert 0.93 < np.mean(abs(mean - y[50:]) < 1.96 * std) < 0.97


def test_its_file_its_effort_and_its_plot(unstable, tmp_path):
    u, y = logged(**UNSTABLE)
    sb.save(unstable, tmp_path / "model")
    loaded = sb.load(tmp_path / "model")
    assert loaded.report == unstable.report
    assert "one-step error" in str(loaded.report)
    for other in loaded, identify(u, y, effort=unstable.report.effort):
        torch.testing.assert_close(other.forecast(u, y, 1.0), unstable.forecast(u, y, 1.0), rtol=0, atol=0)
    residuals = sb.plots.plot_identification(loaded, u, y, 1.0).axes[2].lines[0].get_ydata()
    assert np.abs(residuals).max() < 0.05


@pytest.mark.parametrize("options", [{}, UNSTABLE])
def test_without_the_option_the_controller_is_noticed_and_does_not_bias_the_gain(options):
    system = identify(*logged(**options), closed_loop=False)
    expected = true_response(options.get("pole", 0.9), 30)
    assert system.report.closed_loop
    assert any(note.startswith("Closed loop: input [0]") for note in system.report.notes)
    assert np.abs(response(system, 30) - expected).max() < 0.1 * expected.max()


def test_without_the_option_a_controller_that_biases_nothing_leaves_the_fit_to_free_runs():
    u, y = logged(load=0.002)
    system = identify(u, y, closed_loop=False)
    assert loop_of(u, y).closed
    assert not system.report.closed_loop
    assert np.abs(response(system, 30) - true_response(0.9, 30)).max() < 0.05


def test_without_the_option_data_that_shows_the_controller_and_not_the_plant_is_refused():
    with pytest.raises(ValueError, match=r"as under a controller.*changes of the set point"):
        identify(*logged(reach=0.05), closed_loop=False)


def test_a_drift_does_not_bias_the_start_by_prediction_error():
    random = np.random.default_rng(0)
    u = random.normal(size=20).repeat(60)
    y = scipy.signal.lfilter([0.1], [1, -0.9], u) + 0.06 * random.normal(size=1200).cumsum()
    data = preparation.prepare(runs.read_batches(u, y, 1.0), None)[0]
    fit = linear_fit.quick_fit(data, 10, True, 2000, Memo())
    found = linear_fit.step_response(fit.predictor.model, 30)[0] * data.scaling.y_scale / data.scaling.u_scale
    assert np.abs(found.numpy() - true_response(0.9, 30)).max() < 0.15


def test_a_start_that_overflows_once_it_is_whitened_is_passed_over(monkeypatch):
    def overflowing(fit):
        return replace(fit, predictor=replace(fit.predictor, model=too_stiff(fit.predictor.model)))

    def too_stiff(model):
        return model if model.is_linear else replace(model, A=math.inf * model.A)

    monkeypatch.setattr(Fit, "whitened", overflowing)
    assert np.abs(response(identify(*logged(), effort=2), 30) - true_response(0.9, 30)).max() < 0.1


@pytest.mark.parametrize("hold", [1, 20])
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("shape", [lambda u: u, lambda u: u**3, lambda u: np.tanh(3 * u)])
def test_an_open_loop_is_not_taken_for_a_closed_one(hold, noise, shape):
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 2000 // hold).repeat(hold)
    y = scipy.signal.lfilter([0.3], [1, -0.7], shape(u)) + noise * random.laplace(size=2000)
    assert not loop_of(u, y).closed
    y[random.random(2000) < 0.5] = np.nan
    assert not loop_of(u, y).closed


def test_a_log_whose_u_answers_its_own_row_gets_the_delay():
    u, y = logged(**UNSTABLE)
    assert loop_of(u[1:], y[:-1]) == control.Loop((0,), (0,))
    system = identify(u[1:], y[:-1])
    np.testing.assert_allclose(response(system, 30), true_response(1.05, 30, delay=1), rtol=0.02, atol=1e-12)
    assert np.std(system.forecast(u[1:], y[:-1], 1.0)[0].numpy()[50:, 0] - y[50:-1]) < 0.011
    with pytest.raises(ValueError, match=r"as in u\[:-1\] and y\[1:\]"):
        identify(u[1:], y[:-1], sampled=False)


def test_too_little_excitation_is_warned_of():
    with pytest.raises(UserWarning, match="cannot support this model"):
        identify(*logged(reach=0.1, rows=1500), effort=0.5)


@pytest.mark.parametrize("closed_loop", [False, True])
def test_an_input_that_only_the_controller_moves_is_refused(closed_loop):
    with pytest.raises(ValueError, match="that controller's inverse"):
        identify(*logged(reach=0, rows=1500), closed_loop=closed_loop)


def test_uneven_steps_and_gaps():
    random = np.random.default_rng(1)
    dt = random.uniform(0.7, 1.3, 2000)
    u, y = logged(**UNSTABLE, rows=2000, dt=dt)
    y[random.random(2000) < 0.1] = np.nan
    np.testing.assert_allclose(response(identify(u, y, dt), 30), true_response(1.05, 30), rtol=0.03)


def test_two_loops_in_several_recordings():
    pairs = [
        [logged(**UNSTABLE, rows=rows, seed=rows), logged(load=0.0, rows=rows, seed=rows + 1)] for rows in (700, 900)
    ]
    u, y = ([np.column_stack([loop[i] for loop in pair]) for pair in pairs] for i in (0, 1))
    system = identify([100 + 5 * each for each in u], [each @ [[1, 0.5], [0, 2]] - 30 for each in y], effort=2)
    poles = np.sort(np.linalg.eigvals(system.linearize([100, 100]).A).real)
    np.testing.assert_allclose(poles if system.sample_time else np.exp(poles), [0.9, 1.05], atol=0.003)


@pytest.mark.parametrize(
    ("plant", "feedback"),
    [(lambda x, u: 0.9 * x + (0.1 + 0.04 * x) * u, False), (lambda x, u: 0.9 * x + 0.15 * np.tanh(u), True)],
)
def test_a_nonlinear_plant(plant, feedback):
    system = identify(*logged(load=0.005, rows=1500, plant=plant), effort=2, feedback=feedback, sampled=True)
    u, x = np.repeat([0.0, 1.0, -1.0, 2.5, -2.5], [100, 30, 30, 4, 6]), [0.0]
    for value in u:
        x.append(plant(x[-1], value))
    assert isinstance(system, sb.FeedbackSystem) == feedback
    assert np.std(system(u[:, None], 1.0).detach().numpy()[100:, 0] - x[101:]) < 0.06 * np.std(x[101:])


def test_a_rough_unstable_system_is_refined():
    rough = sb.BilinearSystem([[[0, 0], [0, 0.1]], [[0, 0], [0.07, 0]]], [[0, 1.0]], [1.0, 0], sample_time=1.0).double()
    u, y = logged(**UNSTABLE, rows=1500)
    system = sb.refine(rough, u, y, 1.0, closed_loop=True, effort=1, progress=False)
    assert response(system, 30)[-1] == pytest.approx(6.644, rel=0.02)
    hidden = sb.BilinearSystem(rough.A, [[1.0, 0]], rough.s0, sample_time=1.0)
    with pytest.raises(ValueError, match="No filter keeps the system near this data"):
        sb.refine(hidden, u, y, 1.0, closed_loop=True, effort=1, progress=False)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["tiny", "short runs", "constant u", "constant y", "one state", "step", "no time"])
def test_degenerate_data_gives_a_finite_system(case):
    u, y = logged(rows=400)
    u, y = {
        "tiny": (u[:21], y[:21]),
        "short runs": (u.reshape(100, 4, 1), y.reshape(100, 4, 1)),
        "constant u": (0 * u, y),
        "constant y": (u, 0 * y),
        "step": (1.0 * (np.arange(400) > 100), y),
    }.get(case, (u, y))
    options = {"max_order": 1 if case == "one state" else None, "effort": 0 if case == "no time" else 0.3}
    system = sb.identify(u, y, 1.0, closed_loop=True, feedback=True, progress=False, **options)
    assert torch.stack(system.forecast(u, y, 1.0)).isfinite().all()


def test_from_the_command_line(tmp_path, capsys):
    table, model = tmp_path / "log.csv", tmp_path / "model"
    sb.recordings.write_table(table, ["valve", "level"], list(logged(**UNSTABLE, rows=1500)))
    command = ["fit", str(table), "--inputs", "valve", "--outputs", "level", "--dt", "1", "--out", str(model)]
    assert main([*command, "--effort", "0"]) == 0
    assert "Closed loop: input [0]" in capsys.readouterr().err
    assert main([*command, "--effort", "1", "--closed-loop"]) == 0
    assert "One-step error" in capsys.readouterr().out
    assert response(sb.load(model), 30)[-1] == pytest.approx(6.644, rel=0.02)
