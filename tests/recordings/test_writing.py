import csv
import io
import os

import numpy as np
import pytest
import torch

from sigbilinear.recordings import read_recording, write_table

FORMULAS = ["=1+1", "+a", "-b", "@c", "\td", "\re", " =f"]


def test_values_read_back_exactly(tmp_path):
    table = np.random.default_rng(0).normal(size=(50, 2)) * np.logspace(-300, 300, 50)[:, None]
    table[3, 1] = np.nan
    write_table(tmp_path / "a.csv", ["u", "y"], table)
    recording = read_recording(tmp_path / "a.csv", "u", "y", dt=1)
    np.testing.assert_array_equal(np.hstack([recording.u, recording.y]), table)


def test_a_stream_takes_a_list_of_arrays_and_tensors():
    stream = io.StringIO()
    write_table(stream, ["t", "y"], [[0, 0.1], torch.tensor([1.5, 2.0], requires_grad=True)])
    assert stream.getvalue() == '"t","y"\n0.0,1.5\n0.1,2.0\n'


def test_formulas_stay_text():
    stream = io.StringIO(newline="")
    write_table(stream, FORMULAS, np.zeros((1, len(FORMULAS))))
    stream.seek(0)
    assert next(csv.reader(stream)) == ["'" + name for name in FORMULAS]


@pytest.mark.parametrize(
    "names",
    [FORMULAS, ["'=a", "=a", "'b"], ['a,"b"', "c;d", "e\nf", "# g"], ["2", "1"], ["nan"], ["T (°C)", "ток"], ["a b"]],
)
def test_names_read_back(tmp_path, names):
    table = np.arange(3.0 * len(names)).reshape(3, -1)
    write_table(tmp_path / "a.csv", names, table)
    recording = read_recording(tmp_path / "a.csv", names, dt=1)
    np.testing.assert_array_equal(recording.u, table)
    assert recording.input_names == tuple(name.strip() for name in names)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.csv"
    path.write_text("old", encoding="utf-8")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left.*a\.csv"):
        write_table(path, ["u"], [[1.0]])
    assert (path.read_text(encoding="utf-8"), os.listdir(tmp_path)) == ("old", ["a.csv"])


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_a_link_and_its_targets_permissions_survive(tmp_path):
    target, link = tmp_path / "a.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    write_table(link, ["u"], [[1.0]])
    assert (link.is_symlink(), target.read_text(encoding="utf-8"), target.stat().st_mode & 0o777) == (
        True,
        '"u"\n1.0\n',
        0o600,
    )


@pytest.mark.parametrize(
    ("names", "columns", "message"),
    [
        (["a", "b"], [[1, 2], [3]], r"\[\(2,\), \(1,\)\]"),
        (["a", "b"], np.zeros((2, 5)), r"\(L, 2\) for 2 names, got \(2, 5\)"),
        (["a", "a "], [[1], [2]], "'a' twice"),
        (["a", ""], [[1], [2]], "none of them blank"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, names, columns, message):
    with pytest.raises(ValueError, match=message):
        write_table(tmp_path / "a.csv", names, columns)
    assert not os.listdir(tmp_path)
