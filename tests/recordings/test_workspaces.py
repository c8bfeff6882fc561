"""MATLAB and HDF5 files that hold more than the data: which way round a matrix is read, and what is nested."""

import h5py
import numpy as np
import pytest
import scipy.io

from sigbilinear.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("error")
T = np.arange(60) / 4
DATA = np.random.default_rng(0).normal(size=(60, 8))


@pytest.fixture
def read(tmp_path):
    def read(variables, inputs="data", **options):
        scipy.io.savemat(tmp_path / "workspace.mat", variables)
        return read_recording(
            tmp_path / "workspace.mat", inputs, **(options if "time" in options else {"dt": 1} | options)
        ).u

    return read


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"data": DATA[:, :3], "den": np.ones(3)}, {}),
        ({"data": DATA[:, :3], "names": np.array(["t", "u", "y"])}, {}),
        ({"data": DATA[:, :2].T, "K": np.ones(2), "t": T}, {}),
        ({"data": DATA[:, :2].T, "K": np.ones(2)}, {}),
        ({"data": DATA.T, "x0": np.ones(8), "t": T}, {}),
        ({"data": DATA.T, "x0": np.ones(8), "when": T}, {"time": "when"}),
        ({"data": DATA.T, "other": T}, {}),
        ({"data": DATA.T, "x0": np.ones(8)}, {"samples": "columns"}),
        ({"data": DATA, "t": np.ones(8)}, {"samples": "rows"}),
    ],
)
def test_the_samples_are_found_whatever_stands_beside_them(read, variables, options):
    np.testing.assert_array_equal(read(variables, **options), DATA[:, : min(variables["data"].shape)])


def test_a_long_matrix_beside_a_gain(read):
    assert read({"data": np.zeros((20_000, 3)), "den": np.ones(3)}).shape == (20_000, 3)


@pytest.mark.parametrize("field", [np.ones((5, 90)), np.ones((90, 5))])
def test_a_field_has_more_signals_than_samples_if_its_time_says_so(read, field):
    assert read({"data": field, "t": T[:5]}, time="t").shape == (5, 90)
    with pytest.raises(ValueError, match="could have 5 or 90 samples; pass samples="):
        read({"data": field, "t": T[:5]})


def test_a_matrix_that_could_lie_either_way_is_not_read_in_silence(read):
    with pytest.raises(ValueError, match="could have 8 or 60 samples; pass samples="):
        read({"data": DATA.T, "x0": np.ones(8)})
    with pytest.raises(ValueError, match="could have 8 or 60 samples; pass samples="):
        read({"data": DATA.T})
    assert read({"data": DATA.T}, samples="rows").shape == (8, 60)
    with pytest.raises(ValueError, match="samples must be 'rows' or 'columns'"):
        read({"data": DATA}, samples="down")


def test_matrices_that_are_not_asked_for_do_no_harm(read):
    others = {"B": np.ones((2, 4)), "K": np.ones(2), "huge": np.ones((2000, 17_000), bool)}
    np.testing.assert_array_equal(read(others | {"data": DATA}), DATA)


def test_the_elements_of_a_cell_are_counted_as_in_matlab_and_come_last(read):
    runs = np.empty((2, 2), object)
    runs[0, 0], runs[1, 0], runs[0, 1], runs[1, 1] = DATA[:, 0], DATA[:, 1], {"u": DATA[:, 2]}, "a note"
    np.testing.assert_array_equal(read({"runs": runs, "t": T}, [1, "runs{2}", "runs{3}.u"]), np.c_[T, DATA[:, 1:3]])


def test_cells_and_arrays_of_structs_in_version_7_3(tmp_path):
    path = tmp_path / "scope.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = [file.create_dataset(f"#refs#/{k}", data=DATA[None, :, k]) for k in range(3)]
        inner = file.create_group("#refs#/inner")
        inner["u"] = DATA[None, :, 3]
        file.create_dataset("scope/signals/values", data=[[stored[0].ref], [stored[1].ref]], dtype=h5py.ref_dtype)
        runs = file.create_dataset("runs", (3, 1), h5py.ref_dtype)
        runs[:, 0] = stored[2].ref, inner.ref, runs.ref  # the last is the cell itself
        runs.attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    names = ["scope.signals(1).values", "scope.signals(2).values", "runs{1}", "runs{2}.u"]
    np.testing.assert_array_equal(read_recording(path, names, dt=1).u, DATA[:, :4])


def test_the_fields_of_a_compound_dataset(tmp_path):
    rows = np.zeros(60, [("t", "f8"), ("u", "f8", 2), ("note", "S4")])
    rows["t"], rows["u"] = T, DATA[:, :2]
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["rig/log"] = rows
    recording = read_recording(tmp_path / "log.h5", "rig.log.u", time="rig.log.t")
    assert (recording.u.tolist(), recording.dt) == (DATA[:, :2].tolist(), 0.25)
