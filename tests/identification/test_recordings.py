"""What `identify` makes of recordings as they come: step tests, dead times and tables."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from logs import identify, lag, noise, rms, run, steps

import sigbilinear as sb
from sigbilinear.arguments import runs
from sigbilinear.identification.data import delays, preparation, splitting

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")


def prepared(u, y):
    return preparation.prepare(runs.read_batches(u, y, 1.0), None)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_test_gives_the_gain_and_rests_at_both_levels(seed):
    random = np.random.default_rng(seed)
    rows, tau = int(random.integers(400, 1200)), random.uniform(8, 60)
    u = 50.0 * (np.arange(rows) >= random.uniform(0.03, 0.5) * rows)[:, None]
    y = 21 + 0.6 * lag(lag(u, tau, int(random.integers(12))), tau / 3 if seed % 2 else 0.01) + 0.1 * noise(rows, 1)
    with pytest.warns(UserWarning, match="single step test"):
        system = identify(u, y)
    levels = run(system, 50.0 * (np.arange(6000) >= 3000)[:, None])[[0, 2999, -1], 0]
    np.testing.assert_allclose(levels, [21, 21, 51], atol=0.6)
    assert "nothing could be held out" in str(system.report).replace("\n ", "")


def test_one_sine_is_called_poor_excitation():
    u = 5 * np.sin(0.03 * np.arange(3000.0))[:, None]
    with pytest.warns(UserWarning, match=r"Poor excitation: input \[0\] of u holds only one or two frequencies"):
        identify(u, lag(lag(u, 8), 4) + 0.02 * noise(3000, 1), effort=0)


def test_a_long_rest_at_the_end_is_not_all_that_a_fold_holds_out():
    u = steps(1000, 20) * (np.arange(1000) < 700)[:, None]
    data, doubts = prepared(u, lag(u, 5) + 0.01 * noise(1000, 1))
    assert doubts == []
    assert [int(fold.is_held[:700].sum()) > 100 for fold in splitting.folds(data)] == [True] * 4


def test_each_input_gets_its_own_dead_time():
    u = steps(6000, 10, inputs=2)
    true = lag(u[:, :1], 10, 150) - 0.5 * lag(u[:, 1:], 4, 40)
    y = true + 0.01 * noise(6000, 1)
    assert delays.dead_times(prepared(u, y)[0]) == (150, 40)
    system = identify(u[:4000], y[:4000], effort=4)
    assert 150 < system.order < 160
    assert rms((run(system, u) - true)[4000:]) < 0.003


def test_a_dead_time_before_a_nonlinear_plant():
    u = steps(4000, 8)
    true = np.tanh(2 * lag(u, 6, 60))
    system = identify(u[:3000], (true + 0.01 * noise(4000, 1))[:3000], effort=5, feedback=True)
    assert rms((run(system, u) - true)[3000:]) < 0.03


@pytest.mark.parametrize("options", [{"max_order": 30}, {"sampled": False}], ids=str)
def test_a_dead_time_is_approximated_where_it_must_be_and_the_report_knows(options):
    u = steps(5000, 25)
    true = lag(u, 15, 100)
    system = identify(u[:3500], (true + 0.002 * noise(5000, 1))[:3500], effort=3, **options)
    error = rms((run(system, u) - true)[3500:])
    assert system.order <= options.get("max_order", 60)
    assert (system.sample_time is None) == ("sampled" in options)
    assert error < min(0.02, 2 * system.report.chosen.rmse[0])


def test_hundreds_of_short_runs_with_gaps():
    u = noise(300, 60, 1)
    true = scipy.signal.lfilter([0.2, 0.1], [1, -1.4, 0.7], u, axis=1)
    y = (true + 0.01 * noise(300, 60, 1, seed=1))[:, 35:]
    y[np.random.default_rng(2).random(y.shape) < 0.4] = math.nan
    new = noise(500, 1, seed=3)
    system = identify(u[:, 35:], y, effort=3)
    assert rms((run(system, new) - scipy.signal.lfilter([0.2, 0.1], [1, -1.4, 0.7], new, axis=0))[50:]) < 0.003
    assert system.report.chosen.rmse[0] == pytest.approx(0.012, rel=0.3)  # the noise, and what it does to each start


def test_no_input_and_no_relation_are_said():
    with pytest.raises(ValueError, match="u has no input channel"):
        identify(np.zeros((100, 0)), noise(100))
    with pytest.raises(TypeError, match="they need one"):
        identify(None, noise(100))
    with pytest.warns(UserWarning, match="better than the outputs' mean"):
        report = identify(noise(800), noise(800, seed=1)).report
    assert report.chosen.error <= report.stages[0].error


def test_hundreds_of_inputs_stay_within_the_effort():
    u = noise(3000, 300)
    system = identify(u, lag(u[:, :3].sum(axis=1), 5) + 0.01 * noise(3000, seed=1), effort=2)
    assert system.report.effort <= 2
    assert system.report.chosen.error < 0.1


@pytest.fixture(scope="module")
def table():
    u = steps(1500, 20, inputs=2)
    y = lag(u[:, 0], 10) - 0.5 * lag(u[:, 1], 25)
    return pd.DataFrame({"a": u[:, 0], "b": u[:, 1], "y": y, "z": lag(u[:, 1], 3), "on": u[:, 0] > 0})


def test_refine_keeps_how_the_table_was_read(table):
    system = identify(table[["a", "b"]], table[["y"]], effort=0)
    system.time_name, system.table_options = "t", {"time_unit": "ms"}
    refined = sb.refine(system, table[["a", "b"]], table[["y"]], 1.0, effort=0, progress=False)
    assert (refined.time_name, refined.table_options) == ("t", {"time_unit": "ms"})


def test_columns_go_by_name(table):
    halves = table[:700], table[700:]
    system = identify(
        [halves[0][["a", "b"]], halves[1][["b", "a"]]], [halves[0][["y", "z"]], halves[1][["z", "y"]]], effort=0
    )
    assert (system.input_names, system.output_names) == (("a", "b"), ("y", "z"))
    state = system.infer_state(table[:50][["b", "a"]], table[:50][["z", "y"]], 1.0)
    np.testing.assert_allclose(system(table, 1.0, state=state).detach(), table[["y", "z"]], atol=1e-3)
    row = table[["b", "a"]].iloc[3]
    assert torch.equal(system.step(row, 1.0)[0], system.step(row[["a", "b"]].to_numpy(), 1.0)[0])
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        system(table[["b", "y"]], 1.0)
    assert (
        sb.refine(system, table[["b", "a"]], table[["z", "y"]], 1.0, effort=0, progress=False).report.chosen.error
        < 1e-3
    )


def test_the_first_fit_is_not_biased_by_noise_on_the_output(table):
    noisy = table["y"] + 0.01 * np.random.default_rng(0).standard_normal(len(table))
    predicted = identify(table[["a", "b"]], noisy, effort=0)(table, 1.0).detach().numpy()[:, 0]
    assert np.std(predicted - table["y"]) < 0.01


def test_mixed_and_nullable_columns_masks_and_durations(table):
    u, y = table[["on", "b"]], table["y"].to_numpy().copy()
    y[::7] = math.nan
    expected = identify(u.to_numpy(float), y, 0.25, effort=0)
    masked = np.ma.masked_array(np.nan_to_num(y, nan=1e6), np.isnan(y))
    for given in [
        (u, masked, pd.Timedelta("250ms")),
        (u.convert_dtypes(), pd.Series(y).convert_dtypes(), datetime.timedelta(seconds=0.25)),
        (u, y, np.full(1500, 250, "timedelta64[ms]")),
    ]:
        assert torch.equal(identify(*given, effort=0).A, expected.A)
    assert torch.equal(expected(u, np.timedelta64(250, "ms")), expected(u, 0.25))
    with pytest.raises(ValueError, match=r"u\[0\] is nan|u\[0, 0\] is nan"):
        identify(masked, y)


def test_time_stamps_as_dt_are_refused(table):
    with pytest.raises(ValueError, match="as time stamps do"):
        identify(table["a"], table["y"], 0.1 * np.arange(1500), effort=0)
    with pytest.raises(TypeError, match="time stamps"):
        identify(table["a"], table["y"], pd.date_range("2020-01-01", periods=1500, freq="s"))


def test_inputs_that_are_moved_one_at_a_time_are_predicted_together():
    def plant(u):
        return sum(gain * lag(u[:, [i]], 8 + 5 * i) for i, gain in enumerate([1, 2, -1.5, 1, 0.5, -2, 1]))

    u, new = steps(3500, 50, 7) * np.eye(7).repeat(500, axis=0), 0.8 * steps(1000, 40, 7, seed=1)
    system = identify(u, plant(u) + 0.02 * noise(3500, 1), effort=5)
    assert rms((run(system, new) - plant(new))[200:]) < 0.04 * plant(new).std()


@pytest.mark.parametrize("case", ["one pause", "two rates"])
def test_very_long_steps_are_fitted_within_the_effort(case):
    u, dt, y, x = steps(2000, 20)[:, 0], np.ones(2000), np.zeros(2000), 0.0
    dt[900 if case == "one pause" else slice(1500, None)] = 3600
    for k in range(2000):
        y[k] = x = x + (u[k] + 0.3 * u[k] ** 2 - x) * (1 - math.exp(-dt[k] / 15))
    parts = (
        [np.split(each, [1500]) for each in (u, y + 0.01 * noise(2000), dt)]
        if case == "two rates"
        else (u, y + 0.01 * noise(2000), dt)
    )
    system, new = identify(*parts, effort=6), steps(1000, 10, seed=1)
    truth = lag(new + 0.3 * new**2, 15)
    assert (run(system, new) - truth)[100:].std() < (0.05 if case == "one pause" else 0.25) * truth.std()


@pytest.mark.filterwarnings("ignore:Poor excitation")
def test_an_input_that_barely_moved_gives_no_wild_model_when_it_does():
    def plant(u):
        return lag(u[:, :1], 5) + 0.2 * lag(u[:, 1:], 3)

    u, new = steps(150, 6, 2) * [1, 0.01], steps(200, 20, 2, seed=1)
    system = identify(u, plant(u) + 0.05 * noise(150, 1), effort=5)
    mean, std = (part.numpy() for part in system.simulate(new, 1.0, start=plant(new)[:10]))
    assert rms(mean - plant(new)) < min(10, 3 * rms(std))


def test_a_recording_unlike_the_others_does_not_spoil_the_report():
    """Of twelve inputs, four barely move but in one of the four recordings."""
    gains = noise(12, 3, seed=5)

    def plant(u):
        return np.tanh(0.3 * lag(u, 6) @ gains) + 0.02 * noise(len(u), 3)

    us = [steps(600, 10, 12, seed) * np.repeat([1, 1 if seed == 2 else 0.01], [8, 4]) for seed in range(4)]
    system, new = identify(us, [plant(u) for u in us], effort=4), steps(600, 10, 12, seed=9)
    error = rms((run(system, new) - plant(new))[50:]) / plant(new).std()
    assert 1 / 3 < error / system.report.chosen.error < 3
