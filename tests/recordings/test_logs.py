"""What instruments, loggers and serial monitors write. Every table here holds the same four rows."""

import numpy as np
import pytest

from sigbilinear.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("error")
U, Y = [0, 1, 1, 0.5], [2.0, 2.25, 2.5, 2.75]


def rows(layout):
    return "".join(layout.format(k=k, u=u, y=y) + "\n" for k, (u, y) in enumerate(zip(U, Y, strict=True)))


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="u", outputs="y", **options):
        path = tmp_path / "log.txt"
        path.write_bytes(content.encode())
        return read_recording(path, inputs, outputs, **(options if "time" in options else {"dt": 1, **options}))

    return read


def assert_right(recording, dt=1):
    assert (recording.u[:, 0].tolist(), recording.y[:, 0].tolist(), recording.dt) == (U, Y, dt)


PLAIN = "t,u,y\n" + rows("{k},{u},{y}")
NAMED = {
    "long preamble": "".join(f"Setting {k}: {k / 7:.3f}\n" for k in range(3000)) + PLAIN,
    "preamble of pairs": "".join(f"Key{k},{k}\n" for k in range(500)) + PLAIN,
    "preamble with a table": "Calibration\n" + "1,2.5,3.5\n" * 50 + "Data\n" + PLAIN,
    "empty first column": "Channels\t2\t\nSamples\t4\t4\nX\tu\ty\tComment\n" + rows("\t{u}\t{y}"),
    "lines in quotes": '"t,u,y"\n' + rows('"{k},{u},{y}"'),
    "lines in quotes, with quotes": '"t;""u"";""y""",,\n' + rows('"{k};""{u}"";{y}",,'),
    "labels": rows("u:{u},y:{y}"),
    "labels between spaces": "Booting v1.2\nBaud: 9600\n" + rows("u: {u} y: {y}"),
    "labels and units": rows("u = {u} V | y = {y} °C"),
    "labels in any order": "u=0 y=2.0\ny=2.25 u=1\nu=1 y=2.5\ny=2.75 u=0.5\n",
    "labels with decimal commas": rows("u={u}; y={y}").replace(".", ","),
    "JSON lines": rows('{{"t": {k}, "u": {u}, "y": {y}}}'),
    "prefix and names": "10:14:59.100 -> u,y\n" + rows("10:15:0{k}.250 -> {u},{y}"),
    "prefix, names and spaces": "10:14:59.100 -> u y\n" + rows("10:15:0{k}.250 -> {u} {y}"),
    "prefix and labels": "10:14:59.100 -> Ready\n" + rows("10:15:0{k}.250 -> u:{u}\ty:{y}"),
    "units": "t,u,y\n" + rows("{k},{u} W,{y} °C"),
    "units without spaces": "t;u;y\n" + rows("{k};{u}%;{y}m³/h").replace(".", ","),
    "money": "t,u,y\n" + rows("{k},${u},{y} €"),
    "a remark under the names": "t\tu\ty\nStep Information: R=1K  (Step: 1/1)\n" + rows("{k}\t{u}\t{y}"),
    "date and clock under one name": "time u y\n" + rows("2025-03-14 10:00:0{k} {u} {y}"),
    "names in a comment": "% Model: a\n% t   u   y\n" + rows("{k}   {u}   {y}"),
    "zeros after a loss of power": PLAIN + "\0" * 500,
    "no line end": PLAIN.rstrip(),
}


@pytest.mark.parametrize("form", NAMED)
def test_columns_are_found_by_name(read, form):
    assert_right(read(NAMED[form]))


@pytest.mark.parametrize(
    "layout",
    [
        "10:15:0{k}.250 -> {u},{y}",
        "10:15:0{k}.250 -> {u}\t{y}",
        "10:15:0{k}.250 -> {u} {y}",
        "10:15:0{k}.250 > {u};{y}",
        "10:15:0{k}:250 {u},{y}",
        "10:15:0{k}: {u}, {y}",
        "[10:15:0{k}.250] {u},{y}",
        "[2025-03-14 10:15:0{k}.250] {u} {y}",
        "[   1{k}.250] {u},{y}",
        "10:15:0{k}.250 -> u:{u},y:{y}",
    ],
)
def test_a_time_prefix_is_the_first_column(read, layout):
    recording = read(rows(layout), 2, 3, time=1)
    assert_right(recording)
    assert_right(read(rows(layout), recording.input_names, recording.output_names, time=1))


def test_cells_between_spaces_keep_their_positions(read):
    assert_right(read(rows("10:15:0{k}.250 -> {u} {y}"), 3, 4, time=1))
    assert_right(read(rows("u: {u} y: {y}"), 2, 4))


def test_integers_after_a_prefix_are_not_one_fraction(read):
    assert read("10:15:00.250 -> 10,41\n10:15:01.250 -> 20,42\n", 3, (), time=1).u.tolist() == [[41], [42]]


@pytest.mark.parametrize(
    "head", ["x-axis,1,2\nsecond,Volt,Volt\n", "Model,DSO\nx-axis,1,2\ns,V,A\n", "time,1,2\n", "0,1,2\ns,V,V\n"]
)
def test_names_may_be_digits(read, head):
    for keys in (("1", "2"), (2, 3)):
        recording = read(head + rows("{k},{u},{y}"), *keys)
        assert_right(recording)
        assert (recording.input_names, recording.output_names) == (("1",), ("2",))


def test_names_may_be_numbers_of_channels(read):
    assert_right(read("100,101,102\n" + rows("{k},{u},{y}"), "101", "102"))


@pytest.mark.parametrize(
    "head",
    [
        "X,u,y,Start,Increment,\nSequence,Volt,Volt,-3.000000e-04,5.000000e-01\n",
        "Sample interval,500 ms\nSample,u,y\n",
        "Sample rate: 2 Hz\nIndex,u,y\n",
    ],
)
def test_a_count_of_samples_takes_the_stated_interval(read, head):
    assert_right(read(head + rows("{k},{u},{y},"), time=1), dt=0.5)


@pytest.mark.parametrize("head", ["", "Interval,10\n"])
def test_a_count_of_samples_is_not_taken_for_seconds(read, head):
    content = head + "Sample,u,y\n" + rows("{k},{u},{y}")
    with pytest.raises(ValueError, match="counts samples; pass dt="):
        read(content, time=1)
    assert_right(read(content, time=1, time_unit="min"), dt=60)


@pytest.mark.parametrize("words", ["True False", "TRUE FALSE", "on off", "HIGH LOW", "Yes No", "WAHR FALSCH"])
def test_truth_values_are_one_and_zero(read, words):
    yes, no = words.split()
    recording = read(f"u,y\n{no},{yes}\n{yes},\n{yes},{no}\n", 1, 2)
    np.testing.assert_array_equal(np.c_[recording.u, recording.y], [[0, 1], [1, np.nan], [1, 0]])


def test_names_that_look_like_truth_values_or_units_are_names(read):
    assert read("No,High,5V\n" + rows("{k},{u},{y}"), 2, 3).output_names == ("5V",)


def test_multiples_of_one_unit_are_converted(read):
    with pytest.warns(UserWarning, match="cells in mW and W and kW; all were converted to W"):
        recording = read("u,y\n500 mW,1\n2 W,1\n0,1\n1.5 kW,1\n")
    assert recording.u[:, 0].tolist() == [0.5, 2, 0, 1500]


def test_a_labelled_input_may_be_logged_once(read):
    assert read("u:3,y:1\n" + "y:2\n" * 500, hold_inputs=True).u.tolist() == [[3]] * 501


def test_different_units_are_refused(read):
    with pytest.raises(ValueError, match=r"line 3, column 'y': '70 °F' differs .* in '°C'"):
        read("u,y\n1,20 °C\n1,70 °F\n")


def test_inputs_are_held_on_request(read):
    content = PLAIN.replace("2,1,", "2,,")
    with pytest.raises(ValueError, match=r"line 4, column 'u'.*hold_inputs=True"):
        read(content)
    assert_right(read(content, hold_inputs=True))
    with pytest.raises(ValueError, match=r"line 2.*no earlier input"):
        read(PLAIN.replace("0,0,", "0,,"), hold_inputs=True)


@pytest.mark.parametrize(
    ("whole", "cut"),
    [
        ("t,u,y\n0,0,21.5\n1,1,21.75\n2,1,22.25\n", "3,0.5,2"),
        ("t,u,y\n0,0,21.50\n1,1,21.75\n2,1,22.25\n", "3,0.5,22.2"),
        ("t,u,y\n0,0,1.5e-03\n1,1,1.7e-03\n2,1,1.9e-03\n", "3,0.5,1.9e-0"),
        ("t,u,y\n0,0,512\n1,1,530\n2,1,541\n", "3,0.5,55"),
        ("t,u,y\n0,0,512\n1,1,530\n2,1,541\n", "3,0."),
        ("t,u,y\n0,0,512\n1,1,530\n2,1,541\n", '"3","1","541'),
        ("t,u,y\n0,0,512\n1,1,530\n2,1,541\n", "3,1,"),
        ("t,u,y\n0,0,-12\n1,1,-30\n2,1,-41\n", "3,1,-"),
        ("t,u,y\n0,0,5 V\n1,1,6 V\n2,1,7 V\n", "3,1,7"),
        ("u:0,y:21.5\nu:1,y:21.75\nu:1,y:22.25\n", "u:0.5,y"),
        ("u:0,y:21.5\nu:1,y:21.75\nu:1,y:22.25\n", "u:0.5,y:2"),
        ("u:0,y:21.5\nu:1,y:21.75\nu:1,y:22.25\n", "u"),
        ("t u y\n0 0 512\n1 1 530\n2 1 541\n", "3 1"),
    ],
)
def test_a_last_line_that_was_cut_off_is_dropped_with_a_warning(read, whole, cut):
    with pytest.warns(UserWarning, match=rf"line {whole.count(chr(10)) + 1}: .* no line end"):
        recording = read(whole + cut)
    assert recording.y.tolist() == read(whole).y.tolist()


@pytest.mark.parametrize("values", ["21.5 21.75 22.25 22", "100 101 102 99", "100 100 100 0", "8.5 9.25 9.5 10"])
def test_a_short_last_number_that_is_whole_stays(read, values):
    recording = read("u,y" + "".join(f"\n1,{value}" for value in values.split()))
    assert recording.y[:, 0].tolist() == list(map(float, values.split()))


@pytest.mark.parametrize(("cut", "layout", "keys"), [(".25", "{u},{y}", (1, 2)), ("5,y:2.0", "u:{u},y:{y}", "uy")])
def test_a_first_line_that_was_cut_off_is_dropped_with_a_warning(read, cut, layout, keys):
    with pytest.warns(UserWarning, match="line 1 has fewer cells"):
        assert_right(read(f"{cut}\n{rows(layout)}", *keys))


def test_statistics_below_the_rows_are_not_taken_for_samples(read):
    with pytest.raises(ValueError, match="line 7: 'Max' marks a summary"):
        read(PLAIN + "Min,0,2\nMax,1,2.75\n")


def test_a_footer_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 7: 'End of data' starts a footer"):
        assert_right(read(PLAIN + "\nEnd of data\nBye\n"))


STACKED = "id,value,t\n" + rows("pump,{u},{k}") + rows("level,{y},{k}")
INTERLEAVED = "t,sensor,value\n" + rows("{k},pump,{u}\n{k},level,{y}")


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (STACKED, ("pump", "level"), "'pump', which is one of the series that are stacked.*'id'; pivot"),
        (STACKED, ("value", ()), "line 6.*'id' changes from 'pump' to 'level'.*stacked"),
        (INTERLEAVED, ("value", ()), "line 3.*stacked.*'sensor'; pivot"),
        (rows("u:{u}\ny:{y}"), ("u", "y"), "'u', 'y' are stacked, with one value to a line"),
        ("run,t,u,y\n" + rows("1,{k},{u},{y}") + rows("2,{k},{u},{y}"), ("u", "y"), "line 6.*'run' changes.*split"),
        (PLAIN + rows("{k},{u},{y}"), ("u", "y"), "line 6.*another run starts here; split"),
        (PLAIN + PLAIN, ("u", "y"), "line 6: 't,u,y' repeats the header.*another run"),
        (PLAIN + "Run 2\n" + rows("{k},{u},{y}"), ("u", "y"), "line 6: 'Run 2'.*another run, split the file there"),
        ("t,u,y\n3,0,0\n2,0,0\n1,0,0\n", ("u", "y"), "throughout; reverse the rows"),
        ("t,u,y\n0,0,0\n2,0,0\n4,0,0\n3,0,0\n", ("u", "y"), "line 5.*correct the stamp"),
    ],
)
def test_several_series_or_runs_are_named_and_sorting_is_not_advised(read, content, keys, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content, *keys, time="t")
    advice = str(caught.value).partition("log.txt")[2]
    assert "sort" not in advice
    assert "dt=" not in advice
