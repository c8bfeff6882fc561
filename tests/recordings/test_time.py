import datetime
import warnings
import zoneinfo

import numpy as np
import pytest

from sigbilinear.recordings import read_recording


@pytest.fixture
def read(tmp_path):
    def read(stamps, name="time", **options):
        path = tmp_path / "log.csv"
        path.write_text(f"{name};u\n" + "".join(f"{stamp};0.5\n" for stamp in stamps), encoding="utf-8")
        return read_recording(path, "u", time=1, **options)

    return read


def test_a_step_ends_at_its_row_and_the_first_is_the_median(read):
    recording = read(["10.00", "11.00", "11.25", "11.25", "14.25", "16.25"])
    assert recording.dt.tolist() == [1, 1, 0.25, 0, 3, 2]
    assert recording.time.tolist() == [10, 11, 11.25, 11.25, 14.25, 16.25]


@pytest.mark.parametrize(
    ("step", "start", "layout", "tolerance"),
    [
        (0.1, 0, "{}", 0),
        (0.001, 1.7e9, "{:.3f}", 0),
        (1 / 3, 0, "{}", 1e-15),
        (1 / 3, 5, "{:.2f}", 1e-4),
        (1 / 610.35, 0, "{:.3f}", 1e-3),
        (1 / 610.35, 0, "{:.4g}", 1e-4),
        (1 / 7, 0, "{:.2E}", 1e-3),
        (0.1, 0.01, "{:.0f}", 3e-3),
    ],
)
def test_rounded_uniform_stamps_give_one_step(read, step, start, layout, tolerance):
    dt = read([layout.format(start + k * step) for k in range(500)]).dt
    assert isinstance(dt, float)
    assert dt == pytest.approx(step, rel=tolerance, abs=0)


@pytest.mark.parametrize(
    "stamps",
    [
        [*range(250), *range(251, 500)],
        [*range(250), *range(249, 500)],
        [0, 1, 3],
        ["0.000", "2.000", "5.000", "7.000", "10.000"],
        np.round(np.arange(99) + np.random.default_rng(0).normal(0, 0.002, 99), 3),
    ],
    ids=["dropped row", "doubled row", "short", "exact zeros", "jitter"],
)
def test_uneven_stamps_keep_their_steps(read, stamps):
    np.testing.assert_array_equal(read(stamps).dt[1:], np.diff(np.array(stamps, dtype=float)))


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-02-28T23:59:59.75", "2024-02-29 00:00:00", 0.25),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", 60),
        ("2024-01-01T00:00:00Z", "2023-12-31T20:31:00-0330", 60),
        ("2024/1/31 9:05", "2024/2/1 9:05", 86400),
        ("01.02.2024 23:59:59,5", "02.02.2024 00:00:00,0", 0.5),
        ("31/01/2024 12:00:00", "01/02/2024 12:00:00", 86400),
        ("1/31/24 11:59:00 PM", "2/1/24 12:01:00 AM", 120),
        ("01/02/2024 10:00:00", "01/02/2024 10:00:03", 3),
        ("31 Jan 2024 10:00", "1 Feb 2024 10:00", 86400),
        ("Jan 31, 2024", "Feb 2, 2024", 172800),
        ("23:59:59", "24:00:01", 2),
        ("59:59.5", "60:00.0", 0.5),
    ],
)
def test_dates_and_clock_times_count_from_the_first_row(read, first, second, seconds):
    recording = read([first, second])
    assert (recording.time.tolist(), recording.dt) == ([0, seconds], seconds)


@pytest.mark.parametrize(
    ("name", "dt"),
    [("Time (ms)", 0.002), ("t [µs]", 2e-6), ("time_min", 120), ("Time (sec)", 2), ("items", 2), ("Time of day", 2)],
)
def test_a_unit_in_the_name_is_converted(read, name, dt):
    assert read([0, 2, 4], name).dt == dt


@pytest.mark.parametrize(
    ("stamps", "option", "dt"),
    [
        (["01/02/2024", "02/02/2024"], {"time_format": "%d/%m/%Y"}, 86400),
        (["01/02/2024", "02/02/2024"], {"time_format": "%m/%d/%Y"}, 31 * 86400),
        (["10:00", "10:30"], {"time_format": "%M:%S"}, 30),
        (["20240101_100000", "20240101_100005"], {"time_format": "%Y%m%d_%H%M%S"}, 5),
        ([45000.25, 45000.5], {"time_unit": "d"}, 21600),
    ],
)
def test_ambiguous_stamps_ask_for_the_option_that_settles_them(read, stamps, option, dt):
    with pytest.raises(ValueError, match=rf"line \d.*{next(iter(option))}="):
        read(stamps)
    assert read(stamps, **option).dt == dt


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0, 2, 1], "line 4, column 'time': '1' is earlier than '2' on line 3"),
        (["23:59:59", "00:00:00"], "line 3.*earlier"),
        ([0, "", 2], "line 3.*every row needs its time"),
        ([3], "only time stamp"),
        ([3, 3, 3], "line 3.*repeats the stamp"),
        (["2024-02-28", "2024-02-30"], "line 3.*not a valid date"),
        (["10:00:00", "10:61:00"], "line 3.*not a valid time"),
        (["2024-02-28", "2024-02-29", "now"], "line 4.*not a time stamp"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], "line 3.*time zone"),
    ],
)
def test_a_faulty_stamp_is_named(read, stamps, message):
    with pytest.raises(ValueError, match=message):
        read(stamps)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("seconds", "names"),
    [
        (1e-3, "millis()|timeMs|time_boot_ms|ms_since_boot|Time [mS]|t/ms|time in msec|elapsed.ms|timems|Zeit<ms>"),
        (1e-3, "Time (ms) since start|Milliseconds|TIME-MS|tMs|time{ms}"),
        (1e-6, "micros()|TimeUS|time_usec|t (μs)|Zeit in Mikrosekunden"),
        (1e-9, "nanos|timestamp [ns]|t_nsec"),
        (1e-2, "Time (10 ms)|t [0.01 s]"),
        (60, "Time (Min.)|minutes_elapsed|Minute of day"),
        (3600, "Test Time (Hr)|hours since start|t/h"),
        (1, "Test_Time(s)|day_time|timestamp|times|ts|params|rms_time|seconds since midnight of day"),
    ],
)
def test_a_unit_is_known_in_every_usual_spelling(read, seconds, names):
    assert {name: read([0, 2, 4], name).dt for name in names.split("|")} == dict.fromkeys(names.split("|"), 2 * seconds)


def test_a_unit_may_stand_in_the_cells(read):
    assert read(["0 ms", "50 ms", "100 ms"]).dt == 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_stamps_since_1970_are_known_by_their_size(read, per_second):
    ticks = np.array([0, 1, 2, 4, 7, 8]) * (per_second // 1000) + [0, 0, 0, 0, 0, 7]
    recording = read(1_700_000_000 * per_second + ticks)
    np.testing.assert_allclose(recording.dt[1:], np.diff(ticks) / per_second, rtol=1e-12)
    assert recording.time[0] == pytest.approx(1.7e9)


@pytest.mark.parametrize(
    ("stamps", "name", "option", "dt"),
    [
        ([5 * 10**13, 5 * 10**13 + 10**6], "time", {"time_unit": "ns"}, 1e-3),
        ([1_700_000_000_123, 1_700_005_000_123], "time", {"time_unit": "ns"}, 5e-3),
        ([0, 1], "time (m)", {"time_unit": "min"}, 60),
        ([20250331, 20250401], "day_code", {"time_format": "%Y%m%d"}, 86400),
        ([20250331235959, 20250401000000], "time", {"time_format": "%Y%m%d%H%M%S"}, 1),
        (["24-01-02", "24-01-03"], "time", {"time_format": "%y-%m-%d"}, 86400),
    ],
)
def test_numbers_of_an_unclear_unit_ask_for_it(read, stamps, name, option, dt):
    with pytest.raises(ValueError, match=rf"line \d.*{next(iter(option))}="):
        read(stamps, name)
    assert read(stamps, name, **option).dt == pytest.approx(dt)


def test_long_odd_steps_without_a_unit_ask_for_it(read):
    stamps = [21_000_000, 21_004_000, 21_008_000]
    with pytest.raises(ValueError, match=r"names no unit, and its steps of 4000 .*time_unit="):
        read(stamps)
    assert read(stamps, time_unit="s").dt == 4000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stamps", "time_format", "dt"),
    [
        (" 03/14  23:45:00| 03/14  24:00:00| 03/15  00:15:00", None, 900),
        (" 03/14  23:45:00| 03/14  24:00:00| 03/15  00:15:00", "%m/%d  %H:%M:%S", 900),
        ("12/31 23:00|12/31 24:00|01/01 01:00", None, 3600),
        ("12/31 23:00|12/31 24:00|01/01 01:00", "%m/%d %H:%M", 3600),
        ("02/28 12:00|02/29 12:00|03/01 12:00", None, 86400),
        ("02/27 12:00|02/28 12:00|03/01 12:00", "%m/%d %H:%M", 86400),
        ("01/01 23:00:00|01/01 24:00:00|01/02 01:00:00", None, 3600),
        ("Mar 31 23:59:59|Apr  1 00:00:00|Apr  1 00:00:01", None, 1),
        ("Fri Mar 14 10:00:00 2025|Fri Mar 14 10:00:02 2025", None, 2),
        ("03-14 10:00:00.100|03-14 10:00:00.200", None, 0.1),
        ("14.03. 23:59|15.03. 00:00", None, 60),
        ("25-03-14 23:59:59|25-03-15 00:00:00|25-03-15 00:00:01", None, 1),
        ("2025-03-14 23:00|2025-03-14 24:00|2025-03-15 01:00", "%Y-%m-%d %H:%M", 3600),
        ("14-Mar-2025 10:00:00|14-Mar-2025 10:00:05", None, 5),
        ("3/14/2025 10:00:00\u202fAM|3/14/2025 10:00:05\u202fPM", None, 43205),
        ("2025-03-14T10:00:00.000000001Z|2025-03-14T10:00:00.000000003Z", None, 2e-9),
        ("0 days 23:59:59|1 days 00:00:00", None, 1),
        ("23:59:58|23:59:59|00:00:00", None, 1),
        ("12:59:58|12:59:59|1:00:00", None, 1),
        ("59:59.0|59:59.5|00:00.0", None, 0.5),
    ],
)
def test_dates_may_lack_a_year_and_clocks_may_start_again(read, stamps, time_format, dt):
    recording = read(stamps.split("|"), time_format=time_format)
    assert recording.dt == pytest.approx(dt, rel=1e-9)
    assert recording.u.tolist() == [[0.5]] * len(recording.time)


@pytest.mark.parametrize("time", [["Date", "Time"], ["Time", "Date"], "Time", "Date"])
@pytest.mark.parametrize("clocks", [("23:58:00", "23:59:00", "00:01:00"), ("11:58 PM", "11:59 PM", "12:01 AM")])
def test_dates_and_clock_times_in_two_columns_are_joined(tmp_path, time, clocks):
    rows = zip(("14.03.2025", "14.03.2025", "16.03.2025"), clocks, strict=True)
    (tmp_path / "log.csv").write_bytes(("Date;Time;u\n" + "".join(f"{a};{b};1\n" for a, b in rows)).encode())
    assert read_recording(tmp_path / "log.csv", "u", time=time).time.tolist() == [0, 60, 86400 + 180]


def test_more_columns_make_a_stamp_with_a_format(tmp_path):
    (tmp_path / "log.csv").write_bytes(b"Y,M,D,H,u\n2025,3,31,23,1\n2025,4,1,0,1\n")
    with pytest.raises(ValueError, match="joined by spaces, give its layout with time_format="):
        read_recording(tmp_path / "log.csv", "u", time=[1, 2, 3, 4])
    assert read_recording(tmp_path / "log.csv", "u", time=[1, 2, 3, 4], time_format="%Y %m %d %H").dt == 3600


def local_stamps(zone, start, step, count):
    first = datetime.datetime.fromisoformat(start + "+00:00")
    moments = (first + datetime.timedelta(seconds=k * step) for k in range(count))
    return [moment.astimezone(zoneinfo.ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S") for moment in moments]


@pytest.mark.parametrize("step", [600, 3600])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("America/Chicago", "2025-11-02 05:00"),
        ("America/Chicago", "2025-03-09 06:00"),
        ("Europe/Berlin", "2024-10-26 23:00"),
        ("Europe/Helsinki", "2024-03-30 23:00"),
        ("Australia/Sydney", "2025-04-05 14:00"),
    ],
)
def test_a_change_of_the_clocks_is_mended(read, zone, start, step):
    stamps = local_stamps(zone, start, step, 30)
    with pytest.warns(UserWarning, match="daylight saving.*time_zone="):
        assert read(stamps).dt == step
    with warnings.catch_warnings(action="error"):
        assert read(stamps, time_zone=zone).dt == step


def test_a_gap_at_a_change_of_the_clocks_is_not_mended_in_a_log_that_has_others(read):
    stamps = [f"2024-03-31 {hour:02}:00" for hour in range(24) if hour not in (2, 15)]
    with pytest.raises(ValueError, match=r"line 4.*such jumps at other times too; pass time_zone="):
        read(stamps)
    assert read(stamps, time_zone="UTC").time[-1] == 23 * 3600
    assert read(stamps, time_zone="Europe/Berlin").time[-1] == 22 * 3600


@pytest.mark.filterwarnings("error")
def test_an_hour_that_no_clock_skipped_is_a_gap(read):
    assert read([f"2025-06-11 {hour:02}:00" for hour in (0, 1, 3, 4, 5)]).dt.tolist() == [3600, 3600, 7200, 3600, 3600]
    in_spring = local_stamps("Europe/Berlin", "2025-03-29 23:00", 3600, 5)
    assert read(in_spring, time_zone="UTC").dt.max() == 7200
    with pytest.raises(ValueError, match=r"line 4.*about an hour, as when daylight saving ends; pass time_zone="):
        read([f"2025-06-11 01:{minute:02}" for minute in (40, 50, 0, 10)])


@pytest.mark.parametrize("layout", ["{:.11f}", "{!r}", "{:.9g}", "shortest"])
@pytest.mark.parametrize(("start", "step"), [(-0.4, 8e-5), (1000, 0.01), (0, 1e-3)])
def test_stamps_rounded_to_float32_give_one_step(read, layout, start, step):
    times = (start + step * np.arange(6000)).astype(np.float32)
    dt = read([str(t) if layout == "shortest" else layout.format(float(t)) for t in times]).dt
    assert isinstance(dt, float)
    assert dt == pytest.approx(step, rel=1e-5)


def test_a_dropped_row_among_float32_stamps_is_kept(read):
    times = np.delete(1000 + 0.01 * np.arange(500), 200).astype(np.float32)
    assert read([repr(float(t)) for t in times]).dt[200] == pytest.approx(0.02, rel=0.01)
