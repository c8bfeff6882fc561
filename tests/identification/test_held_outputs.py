"""The repeats of an output that is refreshed slowly are no measurements, and those that a plant gives are."""

import math

import numpy as np
import pytest
import scipy.signal
from logs import identify, lag, left_out, noise, prepared, rms, run, scattered, steps


def hold(y, refreshes):
    """The output as a logger shows it that gets a new value only in these rows."""
    latest = np.zeros(len(y), int)
    latest[refreshes] = refreshes
    return y[np.maximum.accumulate(latest)]


def refreshes(intervals, rows=3000):
    times = np.cumsum(np.resize(intervals, rows)).astype(int)
    return times[times < rows]


@pytest.mark.parametrize(
    "fresh",
    [
        np.arange(1, 3000, 2),
        np.arange(3, 3000, 5),
        np.arange(11, 3000, 60),
        refreshes([2.5]),
        refreshes(np.random.default_rng(0).integers(3, 8, 3000)),
        refreshes(np.random.default_rng(0).geometric(0.25, 3000)),
    ],
    ids=["2", "5", "60", "2.5", "jittered", "at random"],
)
@pytest.mark.parametrize("steady", [1, 5, 17])
def test_only_the_refreshes_of_a_held_output_count(fresh, steady):
    u = steps(3000, steady)
    y = 300 + lag(u, 10) + 0.01 * noise(3000, 1)
    assert left_out(u, hold(y, fresh)) == np.setdiff1d(np.arange(3000), fresh).tolist()


def test_each_output_and_recording_has_its_own_period():
    u = steps(2000, 17)
    y = lag(u, 10) + 0.01 * noise(2000, 1)
    first = np.hstack([hold(y, np.arange(1, 2000, 4)), y])
    second = np.hstack([hold(y, np.arange(2, 2000, 7)), hold(y, np.arange(1, 2000, 3))])
    data, warnings = prepared([u, u], [first, second])
    counts = (~data.y[:-1].isnan()).reshape(2, 2000, 2).sum(dim=1)
    assert counts.tolist() == [[500, 2000], [286, 667]]
    assert len(warnings) == 2 and "Output 1 of y is refreshed more slowly" in warnings[1]


def test_a_hold_is_seen_through_rounding_gaps_and_sentinels():
    u = steps(3000, 60)
    fresh = np.arange(2, 3000, 5)
    y = hold(np.round(10 * lag(u, 30)) / 10, fresh)
    y[scattered(150)] = math.nan
    y[scattered(20, seed=1)] = -9999
    kept = np.flatnonzero(~prepared(u, y)[0].y[:-1, 0].isnan().numpy())
    assert np.isin(kept, fresh).all() and len(kept) > 0.8 * len(fresh)


def test_a_held_output_gives_the_plant():
    u = steps(1200, 17)
    true = scipy.signal.lfilter([0.02, 0.02], [1, -1.6, 0.66], u, axis=0)
    with pytest.warns(UserWarning, match="refreshed more slowly"):
        system = identify(u, hold(true + 0.005 * noise(1200, 1), np.arange(3, 1200, 5)), effort=1)
    assert rms((run(system, u) - true)[100:]) < 0.03 * true.std()


@pytest.mark.parametrize("steady", [1, 5, 60])
@pytest.mark.parametrize(
    "plant",
    [
        lambda u: np.round(5 * lag(u, 10) + 0.1 * noise(*u.shape)),
        lambda u: np.round(300 * lag(u, 0.3)),
        lambda u: np.clip(lag(u, 1), -0.1, 0.1),
        lambda u: np.maximum(0, lag(u, 1) - 0.3),
        lambda u: np.tanh(2 * np.roll(u, 3, axis=0)),
        lambda u: u * (np.abs(u) > 0.5),
        lambda u: np.sign(lag(u, 10) + 0.01 * noise(*u.shape)),
    ],
    ids=["coarse", "fast and rounded", "saturated", "dead zone", "static", "threshold", "relay"],
)
def test_repeats_that_the_plant_gives_are_measurements(plant, steady):
    u = steps(3000, steady)
    assert left_out(u, plant(u)) == []


def test_too_few_refreshes_are_an_error():
    u = steps(300, 7)
    with pytest.raises(ValueError, match=r"has 15 measured values.*refreshed more slowly"):
        prepared(u, hold(lag(u, 10), np.arange(5, 300, 20)))
