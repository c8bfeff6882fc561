"""Files of many blocks, and the limits of size."""

import csv
import importlib
import io
import os
import re
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigbilinear.recordings import read_recording
from sigbilinear.recordings.text import body, parsing, reader

pytestmark = pytest.mark.filterwarnings("error")
VALUES = np.random.default_rng(0).standard_normal((400, 2)) * 10.0 ** np.arange(-200, 200)[:, None]


def table(separator=",", end="\n", note=lambda k: "ok"):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end)
    writer.writerows([["t", "u", "y", "note"], *([k, *row, note(k)] for k, row in enumerate(VALUES.tolist()))])
    return text.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, "u", "y", **{"time": "t", **options})

    return read


FORMS = {
    "plain": table(),
    "CR LF": table(end="\r\n"),
    "CR": table(end="\r"),
    "CR CR LF": table(end="\r\r\n"),
    "decimal commas": table(";").replace(".", ","),
    "spaces": table(" "),
    "units": re.sub(r"(?<=\d),(?=ok)", " °C,", table()),
    "UTF-16": table(note=lambda k: "温度😀").encode("utf-16"),
    "UTF-8": table(note=lambda k: "温度😀"),
    "cp1252 in the middle": table(note=lambda k: "°C" if k == 200 else "ok").encode("cp1252"),
    "notes of several lines": table(note=lambda k: "a\nb,\nc" * (k % 3)),
    "an inch": table(note=lambda k: "5X" if k % 50 == 0 else "ok").replace("X", '"'),
    "comments and blank rows": table().replace("\n100,", "\n# paused\n\n,,,\n100,"),
    "a preamble of many blocks": "A line of text\n" * 200 + table(),
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_every_bit_is_read_across_blocks(read, small_blocks, monkeypatch, form, threads):
    monkeypatch.setattr(reader, "cpu_count", lambda: threads)
    recording = read(FORMS[form])
    np.testing.assert_array_equal(np.c_[recording.time, recording.u, recording.y], np.c_[np.arange(400), VALUES])


@pytest.mark.parametrize(("layout", "largest"), [("{:.4f}", 8), ("{:.14g}", 6), ("{:.6e}", 6), ("{:.6e}", 40)])
def test_short_numbers_are_rounded_as_python_does(read, layout, largest):
    rng = np.random.default_rng(0)
    cells = [layout.format(value) for value in rng.uniform(1, 10, 5000) * 10.0 ** rng.integers(-largest, largest, 5000)]
    recording = read("t,u,y\n" + "".join(f"{k},{cell},0.5\n" for k, cell in enumerate(cells)))
    assert recording.u[:, 0].tolist() == list(map(float, cells))


def test_blocks_of_the_real_size(read):
    values = np.random.default_rng(0).standard_normal((120_000, 2))
    recording = read("t,u,y\n" + "".join(f"{k},{u!r},{y!r}\n" for k, (u, y) in enumerate(values.tolist())))
    np.testing.assert_array_equal(np.c_[recording.u, recording.y], values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("300,oops,1", ", column 'u': 'oops' is not a number"),
        ("300,,1", ", column 'u': an empty cell is a missing value"),
        ("300,1,inf", ", column 'y': 'inf' is not a finite number"),
        ("300,1,5 V", ", column 'y': '5 V' differs from the cells above"),
        ("290,1,1", ", column 't': '290' is earlier than '299' on line 304"),
        ("300,1,1,ok,1", ": 5 cells, but the table has 4 columns"),
        ('300,"1,1', ": a quotation mark is not closed"),
        ("x" * 600, " is longer than the limit"),
    ],
)
def test_a_fault_in_a_late_block_is_named_with_its_line(read, small_blocks, cells, message):
    lines = FORMS["comments and blank rows"].splitlines()
    lines[304] = cells
    with pytest.raises(ValueError, match="line 305" + message):
        read("\n".join(lines) + "\n")


@pytest.mark.parametrize(("cell", "value"), [("1,5", 1.5), ("1.5", 1.5), ("1.250,5", 1250.5), ("1.250", None)])
def test_the_first_fraction_may_come_late(read, small_blocks, cell, value):
    content = "t;u;y\n" + "".join(f"{k};{cell if k == 500 else 1};2\n" for k in range(1000))
    if value is None:
        with pytest.raises(ValueError, match=r"line 502.*fraction or thousands"):
            read(content)
    else:
        assert read(content).u[499:502, 0].tolist() == [1, value, 1]


def test_a_late_stamp_with_more_digits_is_not_rounded_away(read, small_blocks):
    times = [k + 0.25 * (k == 3001) for k in range(6000)]
    recording = read("t,u,y\n" + "".join(f"{time:g},1,2\n" for time in times))
    np.testing.assert_array_equal(recording.dt[1:], np.diff(times))


def test_a_file_with_more_rows_than_its_end_suggests(read, small_blocks):
    content = "t,u,y\n" + "".join(f"{k},{k % 7},2{' ' * 300 * (k > 19_700)}\n" for k in range(20_000))
    np.testing.assert_array_equal(read(content).u[:, 0], np.arange(20_000) % 7)


CELLS = [
    "1",
    "-2.5",
    "1e3",
    "+.5",
    "7.",
    "",
    " ",
    " 3 ",
    "NaN",
    "n/a",
    "None",
    '"4"',
    '"1,5"',
    "1,5",
    "True",
    "on",
    "x",
]
CELLS += ["1 2", "1_0", "0x1", "1e", "inf", "1e999", "9" * 25, "1.000", "−1", "5 V", '""', "1\t"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from(CELLS[:5] * 8 + CELLS), min_size=2, max_size=4), min_size=1, max_size=3),
    st.sampled_from([",", ";", "\t", " ", ", "]),
)
def test_the_quick_parser_agrees_with_the_careful_one(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "quick.csv"
    lines = [["u", "y", "z"], *[["1", "2", "3"]] * 2, *rows, *[["1", "2", "3"]] * 2]
    path.write_bytes("".join(separator.join(line) + "\n" for line in lines).encode())

    def outcome():
        try:
            recording = read_recording(path, "u", "y", dt=1, separator=separator[0])
        except ValueError as error:
            return str(error)
        return repr((recording.u.tolist(), recording.y.tolist()))

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsing.Parser, "parsed", lambda *_: None)
        assert quick == outcome()


@pytest.mark.parametrize(
    "cell", ["", "NaN", "0", "7", "7 A", "7 mV", "7V", " V", "1,5 V", "1-2 V", "inf V", "1" * 30 + " V"]
)
def test_a_late_cell_among_units_is_read_alike_both_ways(read, small_blocks, monkeypatch, cell):
    content = "t;u;y\n" + "".join(f"{k};1;{cell if k == 300 else '2.5 V'}\n" for k in range(900))

    def outcome():
        with warnings.catch_warnings(action="ignore"):
            try:
                return repr(read(content).y[299:302].tolist())
            except ValueError as error:
                return str(error)

    quick = outcome()
    monkeypatch.setattr(parsing.Parser, "parsed", lambda *_: None)
    assert quick == outcome()
    assert quick.startswith("[[2.5], ") or "line 302" in quick


def test_plain_numbers_and_stamps_take_the_quick_way(read, monkeypatch):
    monkeypatch.delattr(body, "split")
    content = "t,u,y,note,\n" + "".join(
        f"2025-03-14 10:00:{k:02},{k},{k / 2 if k % 2 else ''},a b,\n" for k in range(50)
    )
    assert read(content).u[:, 0].tolist() == list(range(50))


WIDE = ",".join("1" * 20_700) + "\n"
SHORT = "1,2,3\n" * 12_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: WIDE + "t,u,y\n" + SHORT, "line 1: 20,700 cells in a row, and the limit is 16,384"),
        (lambda: "t,u,y\n" + WIDE + SHORT, "line 2: 20,700 cells"),
        (lambda: "t,u,y\n" + SHORT + WIDE + SHORT, "line 12002: 20,700 cells"),
        (lambda: "t,u,y\n" + SHORT + WIDE, "20,700 cells"),
        (lambda: "t,u,y\n" + WIDE[-30_000:] + SHORT, "line 2: 15000 cells, but the table has 3"),
        (lambda: "1," * 10**7, "line 1 is longer than the limit of 2,097,152 bytes"),
        (lambda: "t,u,y\n1,2,3\n" + "1" * 2 * 10**7 + "\n1,2,3\n", "line 3 is longer than the limit"),
    ],
)
def test_an_oversized_line_is_refused_in_little_memory(tmp_path, content, message):
    path = tmp_path / "log.csv"
    path.write_bytes(content().encode())
    importlib.import_module("pandas")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_recording(path, "u", "y", dt=1)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this platform has no named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[table().encode()])
    writer.start()
    np.testing.assert_array_equal(read_recording(tmp_path / "pipe", "u", "y", time="t").y, VALUES[:, 1:])
    writer.join()
