"""Wild outputs are left out and wild inputs refused, while real peaks and impulses stay."""

import math

import numpy as np
import pytest
import scipy.signal
from logs import PEAKS, identify, lag, left_out, noise, peaky, prepared, rms, run, scattered, steps

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")


@pytest.mark.parametrize(
    ("rows", "value", "message"),
    [
        ([1234], -9999.0, "wild values in rows 1234 "),
        ([50, 2800, 2801, 2802], 0.0, "wild values in rows 50, 2800 to 2802 "),
        (range(1001, 1400), None, "stuck in rows 1001 to 1399 "),
        (range(2000, 2100), 0.0, "wild values in rows 2000 to 2099 "),
    ],
)
def test_faulty_outputs_are_named_and_left_out(rows, value, message):
    u = steps(3000, 20)
    true = 20 + lag(u, 10)
    y = true + 0.01 * noise(3000, 1)
    y[rows] = y[1000] if value is None else value
    kept = y.copy()
    with pytest.warns(UserWarning, match=message):
        system = identify(u, y, effort=0.6)
    assert rms(run(system, u) - true) < 0.003
    assert system.report.chosen.rmse[0] == pytest.approx(0.01, rel=0.2)
    assert np.array_equal(y, kept)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "plant",
    [
        lambda u: np.clip(lag(u, 10) + 0.01 * noise(*u.shape), -0.3, 0.3),
        lambda u: np.round(8 * lag(u, 30)) / 8,
        lambda u: np.sign(u) * np.maximum(np.abs(lag(u, 10)) - 0.2, 0),
        lambda u: np.diff(lag(u, 1), axis=0, prepend=0) + 1e-3 * noise(*u.shape),
        lambda u: lag(u, 3, 40),
        lambda u: u + noise(*u.shape) * np.where(np.arange(len(u)) < 120, 1.0, 0.01)[:, None],
    ],
    ids=["limit", "rounding", "dead zone", "spikes at steps", "rest", "lively stretch"],
)
def test_what_a_plant_does_is_not_taken_for_a_fault(plant):
    u = steps(3000, 60)
    assert prepared(u, plant(u))[1] == []


def test_screening_can_be_turned_off(recwarn):
    u = steps(500, 10)
    y = lag(u, 5)
    y[100] = 50
    assert identify(u, y, effort=0, screen=False).report.chosen.error > 0.01
    assert not [warning for warning in recwarn if "wild" in str(warning.message)]


def test_real_peaks_stay_and_a_wild_value_among_them_goes():
    u = np.zeros((3000, 1))
    u[100:104, 0] = 40, 100, 100, 40
    modes = [(1, 0.145, 0.01), (-0.5, 0.446, 0.008), (0.3, 1.0, 0.01)]
    y = sum(
        scipy.signal.lfilter([g * w * w], np.poly(np.exp(w * np.array([1j - d, -1j - d]))).real, u, axis=0)
        for g, w, d in modes
    )
    y += 0.01 * y.std() * noise(3000, 1)
    assert not [each for each in prepared(u, y)[1] if "wild" in each]
    y[2500] = 3 * y.max()
    assert "wild values in rows 2500 (" in prepared(u, y)[1][0]


def test_a_flood_that_follows_its_rain_is_not_wild():
    random = np.random.default_rng(0)
    rain = random.exponential(1, (4000, 1)) * (random.random((4000, 1)) < 0.3)
    rain[2000:2003] = 4
    flow = lag(rain, 1.5) ** 3 + 0.01 * noise(4000, 1)
    assert not [each for each in prepared(rain, flow)[1] if "wild" in each]


@pytest.mark.parametrize("kind", PEAKS)
@pytest.mark.parametrize("seed", range(3))
def test_peaks_that_the_inputs_cause_stay_and_sentinels_among_them_go(kind, seed):
    u, y = peaky(kind, seed)
    assert left_out(u, y) == []
    rows = scattered(12, seed=seed)
    y[rows] = -9999
    assert left_out(u, y) == rows.tolist()


def test_the_report_counts_real_peaks():
    u, y = peaky("two inputs at once", 0)
    system = identify(u, y, effort=0.3)
    assert rms((run(system, u) - y)[50:]) < 1.5 * system.report.chosen.rmse[0]


@pytest.mark.parametrize("value", [-9999, 32767, 1e30, 0])
@pytest.mark.parametrize(
    "place",
    [
        lambda u: scattered(1),
        lambda u: scattered(12),
        lambda u: scattered(100),
        lambda u: scattered(1800),
        lambda u: np.r_[0:3, 500:515, 1000:1200, 2999],
        lambda u: np.arange(200, 2600, 200),
        lambda u: np.sort(u[:, 0].argsort()[-20:]),
    ],
    ids=["one", "a dozen", "a hundred", "most", "bursts", "at the input's steps", "at its highest level"],
)
def test_sentinels_go_wherever_they_fall(value, place):
    u = steps(3000, 20)
    y = 200 + lag(u, 10) + 0.01 * noise(3000, 1)
    y[place(u)] = value
    assert left_out(u, y) == place(u).tolist()


def test_several_sentinels_go_and_one_within_the_range_too():
    u = steps(3000, 20)
    y = lag(u, 10) + 0.01 * noise(3000, 1)
    rows = scattered(200)
    y[rows, 0] = np.resize([-9999, -8888, 9999, 0], 200)
    assert left_out(u, y) == rows.tolist()


def test_spikes_of_any_size_go_and_noise_with_a_heavy_tail_stays():
    u = steps(3000, 20)
    y = lag(u, 10) + 0.01 * noise(3000, 1)
    assert left_out(u, y + 0.05 * np.random.default_rng(1).standard_t(3, y.shape)) == []
    rows = scattered(30)
    y[rows] += np.sign(noise(30, 1)) * np.geomspace(2, 2000, 30)[:, None]
    assert left_out(u, y) == rows.tolist()


@pytest.mark.parametrize("rows", [np.arange(100, 140), scattered(300)], ids=["a long burst", "a tenth"])
def test_sentinels_that_averaging_has_blurred_go(rows):
    u = steps(3000, 20)
    y = lag(u, 10) + 0.01 * noise(3000, 1)
    y[rows] = -9999 * np.random.default_rng(1).uniform(0.2, 1, (len(rows), 1))
    assert left_out(u, y) == rows.tolist()


def test_an_output_that_drops_to_a_value_within_its_range_is_stuck():
    u = steps(3000, 100)
    y = lag(u, 30) + 0.002 * noise(3000, 1)
    first = int(np.abs(y[:-30] + y[30:]).argmax())
    y[first : first + 30] = 0
    assert f"is stuck in rows {first} to {first + 29} (" in prepared(u, y)[1][0]


def test_a_plant_that_sticks_and_then_moves_on_is_no_stuck_sensor():
    u = noise(3000, 1)
    speed = lag(u, 5)
    speed[1000:1030] = 0
    speed[1030] = 0.01
    assert left_out(u, np.cumsum(speed, axis=0)) == []


def test_faults_are_named_by_recording_and_gaps_are_not_faults():
    u = [steps(800, 20, seed=seed) for seed in range(3)]
    y = [lag(each, 10) + 0.01 * noise(800, 1) for each in u]
    y[0][scattered(200, 800)] = math.nan
    y[1][[5, 6, 700]] = -999
    y[2][0] = -999
    (warning,) = prepared(u, y)[1]
    assert "rows 5 to 6, 700 of recording 1; 0 of recording 2 (" in warning


def impulses(count, background=0.0, rows=3000):
    u = background * noise(rows, 1, seed=5)
    u[scattered(count, rows - 400, seed=count) + 50] = 100
    return u


def rain():
    random = np.random.default_rng(0)
    u = random.exponential(1, (3000, 1)) * (random.random((3000, 1)) < 0.2)
    u[1500:1503, 0] = 60, 150, 40
    return u


@pytest.mark.parametrize(
    "u",
    [impulses(1), impulses(1, 0.01), impulses(3, 1.0), impulses(40, 0.01), rain()],
    ids=["one", "one in noise", "in a test signal", "many", "a storm"],
)
@pytest.mark.parametrize(
    "plant",
    [lambda u: u, lambda u: lag(u, 1), lambda u: lag(u, 200), lambda u: lag(u, 5, 150), lambda u: np.cbrt(lag(u, 5))],
    ids=["static", "fast", "slow", "late", "saturating"],
)
def test_impulses_and_their_responses_are_real(u, plant):
    y = plant(u) + 0.01 * noise(3000, 1)
    assert left_out(u, y) == []


@pytest.mark.parametrize(
    ("count", "plant"), [(5, lambda u: np.roll(u, 100, axis=0)), (1, lambda u: lag(u, 5, 600))], ids=["sharp", "one"]
)
def test_impulses_may_act_after_a_long_dead_time(count, plant):
    u = impulses(count, 0.01)
    assert left_out(u, plant(u) + 0.01 * noise(3000, 1)) == []


def test_the_level_before_a_step_stays_however_far_it_is_from_the_level_after():
    u = 1.0 * (np.arange(3000) > 500)[:, None]
    assert left_out(u, u + 1e-4 * noise(3000, 1)) == []


def test_an_output_that_is_exactly_zero_while_switched_off_stays():
    on = (steps(3000, 7) > -0.6) * 1.0
    assert left_out(on, on * (100 + 0.01 * noise(3000, 1))) == []


@pytest.mark.parametrize("value", [-9999, 1e30, 0])
@pytest.mark.parametrize("rows", [[431], scattered(12), scattered(100), np.arange(431, 500)], ids=len)
@pytest.mark.parametrize("hold", [1, 17])
def test_a_wild_input_is_refused_by_its_row(value, rows, hold):
    u = 50 + steps(3000, hold, inputs=2)
    y = lag(u - 50, 10) @ [[1], [0.5]] + 0.02 * noise(3000, 1)
    u[rows, 1] = value
    with pytest.raises(ValueError, match=rf"Input 1 of u has wild values.* in rows {rows[0]}\b.*screen=False"):
        prepared(u, y)


@pytest.mark.parametrize(
    "u",
    [rain(), impulses(40), np.sign(steps(3000, 9)), 1.0 * (np.arange(3000) > 710)[:, None]],
    ids=["rain", "impulses", "binary", "a step soon after"],
)
def test_a_sentinel_is_told_from_real_extremes_of_the_input(u):
    y = lag(u, 10) + 0.01 * noise(3000, 1)
    logged = u.copy()
    logged[700] = -9999
    with pytest.raises(ValueError, match=r"such as -9999, in rows 700 \("):
        prepared(logged, y)
    data, _ = prepared(logged, y, screen=False)
    assert data.u.argmin() - data.lead == 700


@pytest.mark.parametrize("in_the_output", [-9999, -999])
def test_a_row_of_sentinels_is_no_impulse_with_its_response(in_the_output):
    u = [steps(1000, 20), steps(1000, 20, seed=1)]
    y = [lag(each, 10) + 0.01 * noise(1000, 1) for each in u]
    u[1][30] = -9999
    y[1][30] = in_the_output
    with pytest.raises(ValueError, match="rows 30 of recording 1"):
        prepared(u, y)
