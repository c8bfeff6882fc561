"""Binary files and DataFrames, each written by its own library."""

import datetime
import gzip
import io
import re
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
import scipy.io.wavfile

from sigbilinear.arguments import checks
from sigbilinear.recordings import read_recording

T = np.arange(50) / 4
U, Y = np.random.default_rng(0).integers(-999, 999, (2, 50)) / 64
Y[3] = np.nan
FRAME = pandas.DataFrame({"t": T, "u": U, "y": Y})
COLUMNS = {"t": T, "u": U, "y": Y}


def npy(path, array):
    with path.open("wb") as stream:
        np.save(stream, array)


def npz(path, **arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array.T)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def test_the_first_heading_of_matlabs_hdf5_files(tmp_path):
    path = tmp_path / "early.mat"
    matlab_73(path, u=np.arange(5.0), y=np.arange(5.0) ** 2)
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0", 1))
    assert read_recording(path, "u", "y", dt=1.0).y[:, 0].tolist() == [0, 1, 4, 9, 16]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


ROWS = [["t", "u", "y"], *([t, u, None if np.isnan(y) else y] for t, u, y in zip(T, U, Y, strict=True))]
WRITERS = {
    "xlsx": lambda path: workbook(path, Data=ROWS),
    "xlsx with a title and units": lambda path: workbook(path, Data=[["Run 7"], [], ROWS[0], list("sVV"), *ROWS[1:]]),
    "xlsx of unsplit lines": lambda path: workbook(path, Data=[[line] for line in FRAME.to_csv(index=False).split()]),
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=7),
    "parquet of text": lambda path: FRAME.astype(str).to_parquet(path),
    "mat": lambda path: scipy.io.savemat(path, COLUMNS | {"Ts": 0.25, "rig": "A"}),
    "mat, compressed columns": lambda path: scipy.io.savemat(path, COLUMNS, do_compression=True, oned_as="column"),
    "mat 4": lambda path: scipy.io.savemat(path, COLUMNS, format="4"),
    "mat 7.3": lambda path: matlab_73(path, **COLUMNS),
    "gzip": lambda path: FRAME.to_csv(path, index=False, compression="gzip"),
    "bzip2": lambda path: FRAME.to_csv(path, index=False, compression="bz2"),
    "xz": lambda path: FRAME.to_csv(path, index=False, compression="xz"),
    "zip of one table": lambda path: FRAME.to_csv(path, index=False, compression="zip"),
    "npz": lambda path: npz(path, **COLUMNS),
    "npy with fields": lambda path: npy(path, FRAME.to_records(index=False)),
}


def assert_right(recording):
    np.testing.assert_array_equal(np.c_[recording.time, recording.u, recording.y], np.c_[T, U, Y])
    assert recording.dt == 0.25


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.mat"  # the content decides, and the suffix only for MATLAB 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", WRITERS)
def test_every_format_has_the_same_choice_of_columns(path, form):
    WRITERS[form](path)
    assert_right(read_recording(path, "U", "y", time="t"))
    by_position = read_recording(path, [2], "3", time=1)
    assert_right(by_position)
    assert (by_position.input_names, by_position.output_names) == (("u",), ("y",))
    with pytest.raises(ValueError, match="no column 'q'; its columns are 1 't', 2 'u', 3 'y'"):
        read_recording(path, "q", dt=1)
    with pytest.raises(
        ValueError, match=r"(row|line) \d, column 'y': an empty cell is a missing value|'nan' is a miss"
    ):
        read_recording(path, "y", dt=1)
    path.unlink()  # which Windows refuses while it is open


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_that_was_cut_off_is_refused(path, form):
    WRITERS[form](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=r"log\.mat.*(damaged|cut off)"):
        read_recording(path, "u", "y", time="t")


@pytest.mark.parametrize("array", [FRAME.to_numpy(), FRAME.to_numpy().T, np.asfortranarray(FRAME).astype(">f4")])
def test_a_matrix_goes_by_position(path, array):
    npy(path, array)
    assert_right(read_recording(path, 2, 3, time=1))


@pytest.mark.parametrize("write", [npz, matlab_73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_a_named_matrix_stands_for_its_columns(path, write):
    write(path, t=T, signals=np.c_[U, Y], wide=np.c_[U, T].T, short=T[:5])
    assert_right(read_recording(path, "signals:1", "signals:2", time="t"))
    both = read_recording(path, "wide", dt=1)
    assert (both.input_names, both.u.tolist()) == (("wide:1", "wide:2"), np.c_[U, T].tolist())
    with pytest.raises(ValueError, match="'t' has 50 rows and 'short' has 5 rows"):
        read_recording(path, "t", "short", dt=1)


def test_fields_of_a_struct_are_named_as_in_matlab(path):
    scipy.io.savemat(path, {"log": {"t": T, "signals": {"u": U, "y": Y}}})
    assert_right(read_recording(path, "log.signals.u", "log.signals.y", time="log.t"))


def test_a_matlab_date_number_is_not_taken_for_seconds(path):
    scipy.io.savemat(path, {"t": 739_000 + T, "u": U})
    with pytest.raises(ValueError, match="time_unit='d'"):
        read_recording(path, "u", time="t")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, {}]), "Python objects"),
        (np.zeros((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.ones(4) * 1j, "not a real number"),
        (np.zeros((0, 3)), "no vector or matrix"),
    ],
)
def test_an_array_that_is_no_table_is_refused(path, array, message):
    npy(path, array)
    with pytest.raises(ValueError, match=message):
        read_recording(path, 1, dt=1)


def test_the_sheet_is_found_or_asked_for(path):
    workbook(path, Notes=[["Read me"]], Empty=[], Data=ROWS)
    assert_right(read_recording(path, "u", "y", time="t"))
    workbook(path, First=[ROWS[0], [0, 0, 0], [1, 1, 1]], Second=ROWS)
    with pytest.raises(ValueError, match="pass sheet= with one of 1 'First', 2 'Second'"):
        read_recording(path, "u", "y", time="t")
    for sheet in ("second", 2, "2"):
        assert_right(read_recording(path, "u", "y", time="t", sheet=sheet))
    with pytest.raises(ValueError, match="no sheet 'Third'"):
        read_recording(path, "u", dt=1, sheet="Third")


START = datetime.datetime(2025, 3, 14, 23, 59, 55)
ELAPSED = [datetime.timedelta(seconds=t) for t in T]


@pytest.mark.parametrize(
    "times", [[START + each for each in ELAPSED], [(START + each).time() for each in ELAPSED], ELAPSED]
)
def test_a_workbook_has_dates_times_and_durations(path, times):
    workbook(path, Data=[ROWS[0], *([time, *row[1:]] for time, row in zip(times, ROWS[1:], strict=True))])
    assert_right(read_recording(path, "u", "y", time="t"))


@pytest.mark.parametrize("epoch", [openpyxl.utils.datetime.WINDOWS_EPOCH, openpyxl.utils.datetime.MAC_EPOCH])
def test_a_workbooks_clock_may_pass_24_hours(path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["t", "u"])
    for k in range(1, 200):
        book.active.append([k / 4, k])
        book.active.cell(k + 1, 1).number_format = "h:mm:ss"
    book.save(path)
    assert read_recording(path, "u", time="t").dt == 6 * 3600


@pytest.mark.parametrize(("dtype", "zero", "full"), [("u1", 128, 128), ("i2", 0, 2**15), ("f4", 0, 1)])
def test_a_wav_file_has_its_channels_and_its_time(path, dtype, zero, full):
    waves = np.random.default_rng(0).integers(-128, 128, (400, 2)) / 128
    scipy.io.wavfile.write(path, 8000, (zero + full * waves).astype(dtype))
    recording = read_recording(path, 1, "channel:2", time="time_s")
    assert (np.c_[recording.u, recording.y].tolist(), recording.dt) == (waves.tolist(), 1 / 8000)


@pytest.mark.parametrize("compression", ["tar", {"method": "tar", "mode": "w:gz"}])
def test_a_tar_archive_is_named(path, compression):
    FRAME.to_csv(path, compression=compression)
    with pytest.raises(ValueError, match=r"tar archive.*unpack it"):
        read_recording(path, "u", dt=1)


def test_an_index_that_parquet_stores_as_a_range(path):
    FRAME[["u", "y"]].set_axis(pandas.RangeIndex(0, 12_500, 250, name="t_ms")).to_parquet(path)
    assert_right(read_recording(path, "u", "y", time="t_ms"))


STAMPS = pandas.Timestamp("2025-03-30 00:59:55") + pandas.to_timedelta(T, "s")
FRAMES = {
    "plain": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "Arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object),
    "index": FRAME.set_index("t"),
    "dates": FRAME.assign(t=STAMPS),
    "dates as text": FRAME.assign(t=STAMPS.astype(str)),
    "dates in a zone": FRAME.assign(t=STAMPS.tz_localize("UTC").tz_convert("Europe/Berlin")).set_index("t"),
    "Arrow dates": FRAME.assign(t=STAMPS).convert_dtypes(dtype_backend="pyarrow"),
    "durations": FRAME.assign(t=pandas.to_timedelta(T, "s")),
    "a level of units": FRAME.assign(t=T * 1000).set_axis(
        pandas.MultiIndex.from_arrays([list("tuy"), ["ms", "V", "V"]]), axis=1
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FRAMES)
def test_a_dataframe_is_read_and_left_as_it_was(path, form):
    frame, before = FRAMES[form], FRAMES[form].copy()
    recording = read_recording(frame, "u", "y", time="t")
    assert_right(recording)
    recording.u[:] = recording.time[:] = 0
    pandas.testing.assert_frame_equal(frame, before)
    if form != "a level of units":
        frame.to_parquet(path)
        assert_right(read_recording(path, "u", "y", time="t"))


def test_stacked_series_are_read_once_pivoted():
    stacked = FRAME.melt("t", var_name="id")
    with pytest.raises(ValueError, match=r"stacked.*columns='id'"):
        read_recording(stacked, "u", "y", time="t")
    assert_right(read_recording(stacked.pivot(index="t", columns="id", values="value"), "u", "y", time="t"))


def test_a_float32_column_of_times_gives_one_step():
    frame = pandas.DataFrame({"t": (100 + np.arange(5000) * 1e-3).astype(np.float32), "u": 1})
    assert read_recording(frame, "u", time="t").dt == pytest.approx(1e-3, rel=1e-5)


def test_an_option_of_another_format_is_refused(path):
    with pytest.raises(ValueError, match="a DataFrame, to which header=2 does not apply"):
        read_recording(FRAME, "u", dt=1, header=2)
    FRAME.to_csv(path)
    with pytest.raises(ValueError, match="sheet=1 does not apply"):
        read_recording(path, "u", dt=1, sheet=1)
    with pytest.raises(ValueError, match="samples='rows' does not apply"):
        read_recording(path, "u", dt=1, samples="rows")
    with pytest.raises(TypeError, match="file name or a pandas DataFrame, got ndarray"):
        read_recording(U, 1, dt=1)


@pytest.mark.parametrize(
    ("form", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("mat 7.3", "h5py")]
)
def test_a_missing_library_gives_the_command_to_install_it(path, monkeypatch, form, module):
    WRITERS[form](path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {module.split('.')[0]}.*sigbilinear\[tables\]"):
        read_recording(path, "u", dt=1)


def claims_npy(path):
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**10, 3)})


def claims_mat(path):
    scipy.io.savemat(path, COLUMNS)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(100))
    path.write_bytes(path.read_bytes()[:128] + struct.pack("<II", 15, len(packed)) + packed)


def claims_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (10**11,), "f8", chunks=(1000,))


def claims_xlsx(path):
    workbook(path, Data=ROWS)
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb'<row r="51"', b'<row r="2000000000"', source.read(name)))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (claims_npy, "cut off"),
        (claims_mat, "would need 8.0 GiB"),
        (claims_hdf5, "would need"),
        (lambda path: path.write_bytes(gzip.compress(b"1\n" * 2**20) * 70), "would need"),
        (claims_xlsx, "limit of 1,048,576 rows"),
        (lambda path: pandas.DataFrame({"u": np.zeros(2 * 10**7, np.int8)}).to_parquet(path), "would need"),
    ],
)
def test_a_small_file_that_claims_much_is_refused_before_it_is_loaded(path, monkeypatch, write, message):
    write(path)
    monkeypatch.setattr(checks, "_host_memory", lambda: 2**28)
    assert path.stat().st_size < 200_000
    with pytest.raises(ValueError, match=message):
        read_recording(path, 1, dt=1)
