"""`simulate`: its band against the errors that plants really give, and what files keep of it."""

import copy
import math
import warnings
from pathlib import Path

import false_models
import numpy as np
import pytest
import scipy.signal
import torch

import sigbilinear as sb
from sigbilinear.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")
RELEASED = Path(__file__).parents[1] / "data" / "second_release"


def steps(rows, hold, low=-1.0, high=1.0, seed=0):
    return np.random.default_rng(seed).uniform(low, high, (rows // hold + 1, 1)).repeat(hold, axis=0)[:rows]


def lag(u, tau):
    return scipy.signal.lfilter([1 - math.exp(-1 / tau)], [1, -math.exp(-1 / tau)], u, axis=0)


def noisy(y, size=0.02, seed=1):
    return y + size * np.random.default_rng(seed).standard_normal(y.shape)


def rms(values):
    return math.sqrt(np.mean(np.square(np.asarray(values))))


def saturating(u):
    return 50 + 10 * np.tanh(1.5 * lag(u, 8))


def identify(u, y, dt=1.0, **options):
    return sb.identify(u, y, dt, **{"effort": 2, "progress": False} | options)


def error_and_band(model, u, y, dt=1.0):
    mean, std = model.simulate(u, dt, start=y[:50])
    return rms(mean.numpy()[50:] - y[50:]), rms(std[50:])


@pytest.fixture(scope="module")
def model():
    u = steps(1200, 20)
    return identify(u, noisy(saturating(u), 0.1), effort=8, feedback=True)


def test_the_mean_is_the_free_run(model):
    u = np.stack([steps(200, 20, seed=seed) for seed in range(6)]).reshape(2, 3, 200, 1)
    y = np.moveaxis(saturating(np.moveaxis(u, 2, 0)), 0, 2)
    mean, std = model.simulate(u, 1.0, start=y[..., :30, :])
    assert mean.shape == std.shape == y.shape
    assert torch.equal(mean, model(u, 1.0, model.infer_state(u[..., :30, :], y[..., :30, :], 1.0)))
    assert torch.equal(model.simulate(u, 1.0)[0], model(u, 1.0))
    torch.testing.assert_close(model.simulate(u[1, 2, :, 0], 1.0, y[1, 2, :30, 0])[1], std[1, 2], rtol=0.02, atol=0)
    assert model.simulate(u[0, 0, :0], 1.0)[1].shape == (0, 1)


def test_the_band_has_the_size_of_the_error_and_widens_on_unseen_input(model):
    alike, larger = steps(1000, 20, seed=5), steps(1000, 20, -2, 2, seed=5)
    (error, band), (far_error, far_band) = (
        error_and_band(model, u, noisy(saturating(u), 0.1)) for u in (alike, larger)
    )
    assert 2 / 3 < error / band < 3 / 2
    assert far_band > 2 * band
    assert far_error < 3 * far_band


def test_a_run_without_a_start_allows_for_an_unknown_state(model):
    u = steps(300, 20, seed=2)
    known, unknown = (model.simulate(u, 1.0, start)[1][:, 0] for start in (saturating(u)[:50], None))
    assert unknown[0] > 10 * known[0]
    assert unknown[-1] < 1.5 * known[-1]


def test_a_plan_widens_with_the_same_uncertainty(model):
    u = steps(200, 20)
    state = model.forecast(u, saturating(u), 1.0, return_state=True)[2]
    near, far = (model.forecast(np.full((60, 1), level), None, 1.0, state)[1][-1].item() for level in (0.5, 2.0))
    assert near < 0.3
    assert far > 2 * near


def test_inputs_that_moved_together_are_named_and_widen_the_band_when_they_part():
    flow = steps(3000, 50)
    u, apart = np.hstack([flow, 3 * flow]), np.hstack([steps(600, 50, seed=1), steps(600, 50, -3, 3, seed=2)])

    def plant(u):
        return noisy(2 * lag(u[:, :1], 20) - lag(u[:, 1:], 10), 0.01)

    with pytest.warns(UserWarning, match=r"Inputs \[0, 1\] of u are duplicates or combinations"):
        model = identify(u.round(3), plant(u))
    error, band = error_and_band(model, apart, plant(apart))
    assert band > 20 * error_and_band(model, u, plant(u))[1]
    assert error < 15 * band


def test_step_tests_that_begin_at_their_steps_are_warned_of_until_their_start_is_shared():
    us, new = [np.full((200, 1), level) for level in range(1, 7)], steps(1000, 80, 1, 6)

    def plant(u):
        return 5 + 2 * lag(lag(u, 30), 8)

    ys = [noisy(plant(u), seed=i) for i, u in enumerate(us)]
    with pytest.warns(UserWarning, match="pass shared_start=True"):
        error, band = error_and_band(identify(us, ys), new, plant(new))
    assert error < 3 * band
    with warnings.catch_warnings(action="error"):
        shared = identify(us, ys, shared_start=True)
    assert error_and_band(shared, new, plant(new))[0] < 0.03


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_tests_that_mirror_each_other_leave_a_wide_band_on_other_input(seed):
    def plant(u):
        v, speeds = 0.0, []
        for volts in u[:, 0].repeat(5):
            force = volts - 2 * v
            if v or abs(force) > 0.8:
                moved = v + 0.01 * (force - 0.8 * np.sign(v or force))
                v = 0.0 if moved * v < 0 else moved
            speeds.append(v)
        return np.array(speeds)[4::5, None]

    ramp = 0.02 * np.arange(350)[:, None]
    step, new = np.where(ramp > 0.1, 7.0, 0)[:100], steps(1800, 30, -7, 7)
    us = [ramp, -ramp, step, -step]
    ys = [noisy(plant(u), 0.01, i) for i, u in enumerate(us)]
    model = identify(us, ys, 0.02, effort=10, feedback=True, seed=seed)
    error, band = error_and_band(model, new, plant(new), 0.02)
    assert error < 3 * band


def test_other_step_lengths_and_dead_times():
    u = steps(2500, 25)
    y = noisy(lag(np.roll(u, 30), 10))
    model = identify(u, y, sampled=False)
    error, band = error_and_band(model, u[500:], y[500:])
    assert 0.5 < error / band < 2
    finer = model.simulate(u[500:].repeat(4, axis=0), 0.25, start=y[500:550].repeat(4, axis=0))[1]
    assert rms(finer[200:]) == pytest.approx(band, rel=0.3)


def test_a_wrong_start_is_named(model):
    for start in np.zeros((300, 1)), np.zeros((0, 1)), np.zeros((2, 10, 1)), np.zeros((10, 2)):
        with pytest.raises(ValueError, match="start must"):
            model.simulate(np.zeros((100, 1)), 1.0, start)


def test_files_pickles_and_copies_keep_the_band(model, tmp_path):
    u = steps(100, 10, -1.3, 1.3)
    sb.save(model, tmp_path / "model")
    torch.save(model, tmp_path / "pickle")
    for other in sb.load(tmp_path / "model"), torch.load(tmp_path / "pickle", weights_only=False), copy.deepcopy(model):
        torch.testing.assert_close(other.simulate(u, 1.0), model.simulate(u, 1.0), rtol=0, atol=0)
    narrow = other.float().simulate(u, 1.0)
    torch.testing.assert_close(narrow, tuple(part.float() for part in model.simulate(u, 1.0)), rtol=0.05, atol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda uncertainty: uncertainty.update(error=[1, 2]),
        lambda uncertainty: uncertainty.update(delays=[-1]),
        lambda uncertainty: uncertainty.update(scales=[0, 1]),
        lambda uncertainty: uncertainty.update(ensemble=[3]),
        lambda uncertainty: uncertainty.pop("tick"),
        lambda uncertainty: uncertainty["ensemble"][0].update(coupled=[True]),
        lambda uncertainty: uncertainty["ensemble"][0].update(W=[[1.0]]),
        lambda uncertainty: uncertainty["ensemble"][0].update(rectifying=1000),
    ],
)
def test_a_file_with_a_wrong_uncertainty_is_refused(model, change, tmp_path):
    sb.save(model, tmp_path / "model")
    false_models.rewrite(tmp_path / "model", lambda description, _: change(description["uncertainty"]), True)
    with pytest.raises(ValueError, match="inconsistent"):
        sb.load(tmp_path / "model")


@pytest.mark.parametrize("name", ["identified.safetensors", "identified.pt"])
def test_a_released_model_is_as_it_was_and_has_the_band_of_its_report(name):
    old = torch.load(RELEASED / name, weights_only=False) if name.endswith(".pt") else sb.load(RELEASED / name)
    expected = torch.load(RELEASED / "identified_expected.pt")
    u, y = expected["u"], expected["y"]
    old.load_state_dict(expected["state_dict"])
    mean, std = old.simulate(u, 0.5, start=y[:20])
    torch.testing.assert_close(mean, expected["outputs"])
    torch.testing.assert_close(std, torch.full_like(std, old.report.chosen.rmse[0]))
    torch.testing.assert_close(old.forecast(u, y, 0.5), expected["forecast"])
    torch.testing.assert_close(old.forecast(u, None, 0.5), expected["plan"])


def test_the_command_writes_it_and_the_plot_shows_it(model, tmp_path, capsys):
    u, paths = steps(400, 20, seed=3), [str(tmp_path / name) for name in ("model", "log.csv", "out.csv")]
    y = noisy(saturating(u), 0.1)
    mean, std = model.simulate(u, 1.0, start=y[:50])
    sb.save(model, paths[0])
    sb.recordings.write_table(paths[1], ["a", "b"], [u[:, 0], y[:, 0]])
    command = ["simulate", *paths[:2], "--inputs", "a", "--outputs", "b", "--dt", "1", "--out", paths[2], "--band"]
    assert main(command) == 0
    assert "Within the 95% bands: y1 9" in capsys.readouterr().err
    table = sb.recordings.read_recording(paths[2], ["y1", "y1 (95% low)", "y1 (95% high)"], [], time="time").u
    np.testing.assert_allclose(table, mean + std * torch.tensor([0, -1.96, 1.96]), atol=1e-4)
    (band,) = sb.plots.plot_identification(model, u, y, 1.0).axes[1].collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx((mean + 1.96 * std).max().item(), abs=1e-3)
    sb.save(sb.BilinearSystem(model.A[:2], model.C, model.s0), paths[0])
    assert main(command) == 1
    assert "--band needs" in capsys.readouterr().err
