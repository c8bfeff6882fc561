"""The disturbance model that `identify` fits, and the derivatives that predictors are fitted by."""

from dataclasses import replace

import false_models
import numpy as np
import pytest
import scipy.signal
import torch
from oracles import randn

import sigbilinear as sb
from sigbilinear.cli import main
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Segments
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.prediction.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")
WALK, SENSOR = 0.03, 0.01


def drifting(rows=4000, dt=None):
    """A lag of ten steps under a random walk and white noise."""
    random, dt = np.random.default_rng(0), np.ones(rows) if dt is None else dt
    u, x = random.uniform(-1, 1, rows // 20).repeat(20), [0.0]
    for value, kept in zip(u, np.exp(-dt / 10), strict=True):
        x.append(kept * x[-1] + (1 - kept) * value)
    return u, x[1:] + WALK * (dt**0.5 * random.standard_normal(rows)).cumsum() + SENSOR * random.standard_normal(rows)


def floor(ahead):
    """The error of the best forecast of the walk, so many steps ahead."""
    known = WALK**2 * ((1 + 4 * SENSOR**2 / WALK**2) ** 0.5 - 1) / 2
    return (known + ahead * WALK**2 + SENSOR**2) ** 0.5


def judged(system, u, y, dt, ahead=1, first=3000):
    """The RMSE, and the share within the 95% band."""
    mean, std = (part.numpy()[first:, 0] for part in system.forecast(u, y, dt, ahead=ahead))
    errors = abs(mean - y[first:])
    return np.nanmean(errors**2) ** 0.5, np.sum(errors < 1.96 * std) / np.sum(~np.isnan(errors))


def identify(u, y, dt=1.0):
    return sb.identify(u, y, dt, effort=0.5, progress=False)


@pytest.fixture(scope="module")
def system():
    u, y = drifting()
    return identify(u[:3000], y[:3000])


@pytest.mark.parametrize("ahead", [1, 10])
def test_under_drift_the_forecast_is_near_the_best_there_is(system, ahead):
    rmse, covered = judged(system, *drifting(), 1.0, ahead)
    assert rmse < 1.12 * floor(ahead)
    assert 0.9 < covered < 0.99


def test_units_do_not_matter(system):
    u, y = drifting()
    other = identify(500 + 20 * u[:3000], 1e-3 * y[:3000] - 7, 0.01)
    mean, std = other.forecast(500 + 20 * u, 1e-3 * y - 7, 0.01, ahead=3)
    torch.testing.assert_close((1e3 * (mean + 7), 1e3 * std), system.forecast(u, y, 1.0, ahead=3), rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore:No model was found")
@pytest.mark.parametrize("case", ["sparse", "uneven"])
def test_sparse_measurements_and_uneven_steps(case):
    dt = np.random.default_rng(1).uniform(0.7, 1.3, 4000) if case == "uneven" else np.ones(4000)
    (u, y), every = drifting(dt=dt), 5 if case == "sparse" else 1
    y[np.arange(4000) % every > 0] = np.nan
    plant = sb.BilinearSystem([[[0, 0], [0, -0.1]], [[0, 0], [0.1, 0]]], [[0, 1.0]], [1.0, 0]).double()
    rmse, covered = judged(sb.refine(plant, u[:3000], y[:3000], dt[:3000], effort=0, progress=False), u, y, dt)
    assert rmse < (0.7 * np.nanstd(y[every:] - y[:-every]) if case == "sparse" else 1.15 * floor(1))
    assert covered > 0.9


def test_without_measurements_it_gives_way_to_the_simulation():
    u = scipy.signal.sosfilt(scipy.signal.butter(6, 0.05, output="sos"), randn(3000).numpy())
    y = np.tanh(5 * scipy.signal.lfilter([0.1], [1, -0.9], u))
    system = sb.identify(u, y, 1.0, effort=0, progress=False)  # so rough that the disturbance model leans on u
    assert system._disturbance.drive.numel()
    start = system.infer_state(u[1000:1050], y[1000:1050], 1.0)
    simulated = (system(u[1000:, None], 1.0, start)[:, 0].detach() - torch.tensor(y[1000:])).std()
    mean, std = system.forecast(u[1000:], None, 1.0, start)
    assert (mean[:, 0] - torch.tensor(y[1000:])).abs().max() < 10 * simulated
    assert std.max() < 5 * simulated


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("pole", [0.9, 1.0])
@pytest.mark.parametrize("last", ["own", "duplicate", "constant"])
def test_outputs_without_noise_do_not_upset_the_filter(pole, last):
    u = randn(400, 3).numpy()
    y = 5 + scipy.signal.lfilter([0.3], [1, -pole], u @ randn(3, 3, seed=1).numpy(), axis=0)
    y[:, 2] = {"own": y[:, 2], "duplicate": y[:, 0], "constant": 2}[last]
    mean, std = sb.identify(u, y, 1.0, effort=0, progress=False).forecast(u, y, 1.0, ahead=2)
    assert abs(mean.numpy() - y)[50:].max() < 1e-3
    assert std.isfinite().all()


def test_files_and_pickles_keep_it(system, tmp_path):
    (u, y), path = drifting(100), tmp_path / "model"
    sb.save(system, path)
    torch.save(system, tmp_path / "pickle")
    for loaded in sb.load(path), torch.load(tmp_path / "pickle", weights_only=False):
        torch.testing.assert_close(loaded.forecast(u, y, 1.0), system.forecast(u, y, 1.0), rtol=0, atol=0)


@pytest.mark.parametrize("change", [{"sensor": [1, 2]}, {"transition": [[1, 2]]}, {"rate": 2}, {"gain": None}])
def test_a_file_with_a_wrong_one_is_refused(system, change, tmp_path):
    sb.save(system, tmp_path / "model")
    false_models.rewrite(tmp_path / "model", lambda description, _: description["disturbance"].update(change), True)
    with pytest.raises(ValueError, match="inconsistent"):
        sb.load(tmp_path / "model")


def test_simulate_writes_forecasts_with_bands(system, tmp_path, capsys):
    (u, y), paths = drifting(400), [str(tmp_path / name) for name in ("model", "log.csv", "out.csv")]
    y[-10:] = np.nan
    sb.save(system, paths[0])
    sb.recordings.write_table(paths[1], ["a", "b"], [u, y])
    command = ["simulate", *paths[:2], "--inputs", "a", "--dt", "1", "--out", paths[2]]
    assert main([*command, "--outputs", "b", "--ahead", "3"]) == 0
    assert f"Within the 95% bands: y1 {judged(system, u, y, 1.0, 3, 50)[1]:.1%}" in capsys.readouterr().err
    table = sb.recordings.read_recording(paths[2], ["y1", "y1 (95% low)", "y1 (95% high)"], [], time="time").u
    mean, std = system.forecast(u, y, 1.0, ahead=3)
    np.testing.assert_allclose(table, mean + std * torch.tensor([0, -1.96, 1.96]), atol=1e-4)
    for extra, message in (["--ahead", "3"], "--outputs"), (["--ahead", "0"], "at least 1"):
        assert main(command + extra) == 1
        assert message in capsys.readouterr().err
    sb.save(sb.BilinearSystem(system.A, system.C, system.s0), paths[0])
    assert main([*command, "--outputs", "b", "--ahead", "3"]) == 1
    assert "needs a model of the noise" in capsys.readouterr().err


def random_predictor(sampled, signals):
    A, start = 0.1 * randn(2 + signals, 4, 4), torch.eye(4, dtype=torch.float64)[0]
    A[:, 0] = 0
    parts = A, randn(2, 4, seed=1), start, start.diag(), start[:2], sampled, (True,) * len(A)
    model = Candidate(*parts, randn(signals, 5, seed=2), signals // 2)
    gains, recurrence, drive = (0.2 * randn(*shape, seed=3) for shape in ((8, 2), (4, 2), (4, 2)))
    gains[0] = 0
    return Predictor(model, gains, recurrence, drive)


@pytest.mark.parametrize("signals", [0, 2])
@pytest.mark.parametrize("sampled", [True, False])
def test_the_derivatives_are_those_of_finite_differences(sampled, signals):
    predictor, y = random_predictor(sampled, signals), randn(1, 12, 2, seed=4)
    y[0, 3], y[0, 6, 1] = np.nan, np.nan
    runs = Segments(None, None, randn(1, 12, 1, seed=5), torch.full((1, 12), 1.0 if sampled else 0.05).double(), y)
    system, start = coordinates.flattened(predictor.model), torch.cat([torch.ones(1), randn(7, seed=6)])[None]
    J = predictor.observed(runs, start, "all")[1]
    direction = randn(J.shape[-1], seed=7)

    def outputs(h):
        gains, recurrence, drive, own, moved = (h * direction).split([14, 8, 8, predictor.model.size, 7])
        changed = replace(
            predictor,
            model=coordinates.unflattened(predictor.model, system + torch.cat([own, torch.zeros(3)])),
            gains=predictor.gains + torch.cat([torch.zeros(2), gains]).view(8, 2),
            recurrence=predictor.recurrence + recurrence.view(4, 2),
            drive=predictor.drive + drive.view(4, 2),
        )
        return changed.observed(runs, start + torch.cat([torch.zeros(1), moved]))[0]

    expected = (outputs(1e-6) - outputs(-1e-6)).masked_fill(y.isnan(), 0) / 2e-6
    assert (J @ direction - expected).norm() < (1e-7 if sampled else 1e-3) * expected.norm()


def test_poles_that_grow_are_mirrored_and_the_others_stay():
    model = replace(random_predictor(True, 0).model, C=randn(1, 4))
    poles = np.array([1.25, 0.5, 1.1j, -1.1j])
    recurrence = -torch.tensor(np.poly(poles).real[1:, None])
    fading = Predictor(model, torch.cat([0 * recurrence, recurrence]), recurrence, recurrence[:, :0]).fading(0.0)
    np.testing.assert_allclose(-fading.recurrence[:, 0], np.poly([0.8, 0.5, 1j / 1.1, -1j / 1.1]).real[1:], atol=1e-9)
    assert fading.gains[4:].equal(fading.recurrence)
