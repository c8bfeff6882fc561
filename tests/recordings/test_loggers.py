"""What loggers leave among their data: words for gaps, markers, second clocks, and an hour that was sorted."""

import numpy as np
import pandas
import pytest

from sigbilinear.recordings import read_recording
from sigbilinear.recordings.timing.units import names_time

pytestmark = pytest.mark.filterwarnings("error")
K = np.arange(60)
LOG = pandas.DataFrame(
    {"tag": "Temp", "when": pandas.date_range("2025-03-14 10:00", periods=60, freq="min"), "u": 20 + K / 2}
)


@pytest.fixture(params=["csv", "parquet"])
def read(request, tmp_path):
    def read(frame, **options):
        getattr(frame, f"to_{request.param}")(tmp_path / "log", index=False)
        return read_recording(tmp_path / "log", "u", **{"time": "when"} | options)

    return read


@pytest.mark.parametrize("word", ["unavailable", "Unknown", "UNDEFINED", "unDefined", "<NA>"])
def test_words_for_a_gap(read, word):
    states = LOG["u"].astype(str).mask(K % 7 == 3, word)
    assert read(LOG.assign(u=states), hold_inputs=True).u[:, 0].tolist() == (20 + (K - (K % 7 == 3)) / 2).tolist()


@pytest.mark.parametrize("mark", ["#", "#\r", "#,,", "#Exported"])
def test_a_bare_comment_mark_above_a_header_that_is_a_comment(tmp_path, mark):
    (tmp_path / "log.csv").write_bytes(f"# Turbine 1\n{mark}\n# t,u\n0,1\n#\n1,2\n2,3\n".encode())
    assert read_recording(tmp_path / "log.csv", "u", time="t").u.tolist() == [[1], [2], [3]]


def test_a_time_that_disagrees_with_the_stamps_beside_it(read):
    with pytest.raises(ValueError, match=r"'t_ms' the first 60 rows take 41.* s.*'when' they take 3540 s.*time_unit="):
        read(LOG.assign(t_ms=K * 695), time="t_ms")
    with pytest.warns(UserWarning, match="The numbers are used"):
        assert read(LOG.assign(t_ms=K * 695), time="t_ms", time_unit="ms").dt == pytest.approx(0.695)
    assert read(LOG.assign(t_ms=K * 60_010), time="t_ms").dt == pytest.approx(60.01)


@pytest.mark.parametrize("when", ["2025-03-14 10:00:00", "2025-03-14", "10:30", LOG["when"].dt.floor("h")])
def test_stamps_that_say_nothing_of_the_step_are_passed_over(read, when):
    assert read(LOG.assign(t=K * 60, when=when), time="t").dt == 60


def marked(rows, label="$RT_OFF$"):
    is_marker = np.isin(K, rows)
    return LOG.assign(t=60.0 * K, tag=np.where(is_marker, label, "Temp"), u=LOG["u"].mask(is_marker, 0))


@pytest.mark.parametrize("time", ["when", "t"])
@pytest.mark.parametrize("rows", [[0], [59], [30, 31], list(range(10, 60, 5))])
def test_a_loggers_markers_are_left_out(read, rows, time):
    with pytest.warns(UserWarning, match=rf"'tag': '\$RT_OFF\$' is a logger's marker; {len(rows)} such"):
        recording = read(marked(rows), time=time)
    kept = np.delete(K, rows)
    assert recording.u[:, 0].tolist() == (20 + kept / 2).tolist()
    assert recording.time.tolist() == (60 * (kept - kept[0] * (time == "when"))).tolist()
    assert np.broadcast_to(recording.dt, len(kept))[1:].tolist() == (60 * np.diff(kept)).tolist()


def test_a_marker_between_two_samples_leaves_the_step_uniform_and_is_not_held():
    log = pandas.DataFrame(
        {"tag": ["T", "T", "$RT_OFF$", "T"], "t": [0, 1, 1.3, 2], "u": [4, 5, 0, None], "y": [7, 8, 0, 9]}
    )
    recording = read_recording(log, "u", "y", time="t", hold_inputs=True, markers="skip")
    assert (recording.u.T.tolist(), recording.y.T.tolist(), recording.dt) == ([[4, 5, 5]], [[7, 8, 9]], 1)


def test_without_times_a_break_has_no_length(read):
    with pytest.raises(ValueError, match=r"marks a break in the log.*pass time=, or markers='skip'"):
        read(marked([30]), time=None, dt=1)
    assert read(marked([30]), time=None, dt=1, markers="skip").time.tolist() == list(range(59))


def test_another_label_may_be_a_marker_or_a_sample(read):
    log = marked([30], "STOP")
    with pytest.raises(ValueError, match=r"'STOP' is an unusual label.*markers='skip'.*markers='keep'"):
        read(log)
    assert read(log, markers="keep").u[:, 0].tolist() == log["u"].tolist()
    assert read(log, markers="skip").u[:, 0].tolist() == log["u"].drop(30).tolist()
    with pytest.raises(ValueError, match="markers must be 'skip' or 'keep'"):
        read(log, markers="drop")


def test_a_state_of_the_plant_is_no_marker(read):
    assert len(read(LOG.assign(tag=np.where(K < 20, "stopped", "running"), u=np.maximum(K - 19, 0))).u) == 60
    assert len(read(LOG.assign(tag=np.where(K == 40, "alarm", "fine"), u=K)).u) == 60


@pytest.mark.parametrize("time_zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("step", ["30min", "10min", "7min", "10s"])
def test_the_repeated_hour_is_refused_if_its_two_passes_are_mixed(read, step, time_zone):
    moments = pandas.date_range("2024-10-26 21:00", "2024-10-27 05:00", freq=step, tz="UTC")
    log = pandas.DataFrame({"when": moments.tz_convert("Europe/Berlin").tz_localize(None), "u": 1.0})
    assert read(log, time_zone="Europe/Berlin").dt == pandas.Timedelta(step).total_seconds()
    with pytest.raises(ValueError, match=r"02:0\d:00[.0]*' starts an hour that clocks showed twice"):
        read(log.sort_values("when"), time_zone=time_zone)
    assert len(read(log.sort_values("when"), time_zone="UTC").u) == len(log)


def test_which_names_are_those_of_a_time():
    times = ["t", "T", "t (s)", "t_ms", "ts", "Time1", "simTime", "millis()", "Date and time"]
    others = ["T25.meanOCV", "T1", "T_in", "T (°C)", "TS_2", "temperature"]
    assert [name for name in times + others if names_time(name)] == times
