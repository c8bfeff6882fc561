"""What the commands may replace, and what is left after an error or Ctrl-C."""

import errno
import itertools
import os
import signal
import stat
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors.torch
import scipy.io
import scipy.signal
import torch
from PIL import Image

import sigbilinear as sb
from sigbilinear.cli import main
from sigbilinear.identification.budget import Budget

FIT = "fit log.csv --inputs u --outputs y --time time --effort 0"
REDUCE = "reduce plant.mat --horizon 1 --order 2"
SIMULATE = "simulate fitted log.csv"
# A command line, and a file that it writes.
WRITERS = [
    (f"{FIT} --out new", "new"),
    (f"{FIT} --out new --plot new.png", "new.png"),
    (f"{REDUCE} --out new", "new"),
    *((f"{REDUCE} --out new --plot new.{ending}", f"new.{ending}") for ending in ("png", "pdf", "svg", "jpg")),
    (f"{SIMULATE} --out new.csv", "new.csv"),
    ("export fitted --dt 1 --out new.c", "new.c"),
    ("export fitted --dt 1 --out new.c", "new.h"),
    ("export fitted --dt 1 --out new.onnx", "new.onnx"),
]
every_file = pytest.mark.parametrize(("line", "name"), WRITERS, ids=[f"{a.split()[0]} {b}" for a, b in WRITERS])
U = np.random.default_rng(0).normal(size=200)
LOG = np.c_[np.arange(200), U, scipy.signal.lfilter([0.3], [1, -0.7], U)]


@pytest.fixture(scope="module")
def fitted():
    model = sb.identify(LOG[:, 1], LOG[:, 2], 1.0, effort=0, progress=False)
    model.input_names = ("u",)
    model.output_names = ("y",)
    model.time_name = "time"
    return model


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, fitted):
    monkeypatch.chdir(tmp_path)
    np.savetxt("log.csv", LOG, delimiter=",", header="time,u,y", comments="")
    scipy.io.savemat("plant.mat", {"A": np.diag([-1.0, -5]), "B": np.ones((2, 1)), "C": np.ones((1, 2))})
    sb.save(fitted, "fitted")


def run(line):
    return main(line.split())


def files():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(line, message, capsys):
    """Before the work, of which a command would have printed something."""
    before = files()
    capsys.readouterr()
    assert run(line) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and len(printed.err.splitlines()) == 1
    assert message in printed.err and "--force" in printed.err
    assert files() == before


@every_file
def test_a_file_of_another_kind_is_replaced_only_by_force_and_its_own_always(line, name, capsys):
    Path(name).write_bytes(b"time,u,y\n0,1,2\n")
    assert_refused(line, f"{name} already exists", capsys)
    assert run(f"{line} --force") == 0
    written = Path(name).stat().st_ino
    assert run(line) == 0
    assert Path(name).stat().st_ino != written


@every_file
def test_a_read_only_file_is_replaced_only_by_force_and_stays_read_only(line, name, capsys):
    Path(name).touch(0o444)
    assert_refused(line, f"{name} is read-only", capsys)
    assert run(f"{line} --force") == 0
    assert Path(name).stat().st_size > 0
    assert not Path(name).stat().st_mode & stat.S_IWUSR


def test_the_demo_keeps_a_picture_of_the_users(capsys):
    Image.new("RGB", (4, 4)).save("prediction.png")
    assert_refused("demo --out .", "prediction.png already exists", capsys)


@pytest.mark.parametrize(
    ("line", "name", "write"),
    [
        (f"{FIT} --out", "a.safetensors", lambda name: safetensors.torch.save_file({"w": torch.ones(1)}, name)),
        (f"{FIT} --out", "a.pt", lambda name: torch.save({}, name)),
        (f"{FIT} --out new --plot", "a.jpg", Image.new("RGB", (4, 4)).save),
        (f"{FIT} --out new --plot", "a.pdf", Image.new("RGB", (4, 4)).save),
        (f"{SIMULATE} --out", "a.csv", lambda name: sb.recordings.write_table(name, ["time", "u", "y"], LOG)),
        (f"{SIMULATE} --out", "a.csv", lambda name: Path(name).write_bytes(b"time,y\n0.0,1.5\n")),
        (f"{SIMULATE} --out", "a.csv", lambda name: Path(name).write_bytes(b'"time","y"\n0,1.5\n')),
        (
            "export fitted --dt 1 --out",
            "a.onnx",
            lambda name: onnx.save(onnx.ModelProto(ir_version=8, producer_name="pytorch"), name),
        ),
    ],
)
def test_the_same_format_from_another_source_is_another_kind(line, name, write, capsys):
    write(name)
    assert_refused(f"{line} {name}", f"{name} already exists", capsys)


def test_an_input_is_replaced_only_by_force_under_any_name(capsys):
    os.link("log.csv", "alias.csv")
    assert_refused(f"{SIMULATE} --out alias.csv", "a file that this command reads", capsys)
    assert_refused("reduce fitted --order 2 --out fitted", "a file that this command reads", capsys)
    assert run(f"{SIMULATE} --out log.csv --force") == 0
    assert Path("log.csv").read_bytes().startswith(b'"time","y"\n')


@pytest.mark.parametrize("name", ["y", "time", '=T "1",\n(°C)'])
def test_predictions_replace_those_made_with_other_flags(name):
    model = sb.load("fitted")
    model.output_names = (name,)
    sb.save(model, "fitted")
    Path("new.csv").touch()
    for flags, columns in ("--band --measured", 5), ("", 2), ("--ahead 2", 4), ("--measured", 3), ("", 2):
        assert run(f"{SIMULATE} --outputs y {flags} --out new.csv") == 0
        assert Path("new.csv").read_bytes().splitlines()[-1].count(b",") == columns - 1


def test_a_device_is_written_to():
    assert run(f"{SIMULATE} --out {os.devnull}") == 0


@pytest.mark.parametrize("command", [FIT, REDUCE])
@pytest.mark.parametrize("room", [0, 1], ids=["for no file", "for one file"])
def test_a_full_disk_leaves_the_old_model_and_picture(command, room, monkeypatch, capsys):
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    sb.plots.plot_hankel_values([1]).savefig("old.png")
    before = files()
    monkeypatch.setattr(os, "fsync", fsync)
    assert run(f"{command} --out fitted --plot old.png") == 1
    assert "No space left" in capsys.readouterr().err
    assert files() == before


@pytest.fixture
def ctrl_c(monkeypatch):
    """Pressed when the search asks for its first round."""
    monkeypatch.setattr(Budget, "next_round", lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_keeps_the_finished_files_and_writes_beside_them(capsys):
    os.rename("fitted", "m.safetensors")
    sb.plots.plot_hankel_values([1]).savefig("p.png")
    for number in 1, 2:
        before = files()
        assert run(f"{FIT} --effort 9 --out m.safetensors --plot p.png --force") == 130
        model = f"m.interrupted-{number}.safetensors"
        assert before.items() < files().items()
        assert files().keys() - before.keys() == {model, f"p.interrupted-{number}.png"}
        assert sb.load(model).report.interrupted
        assert model in capsys.readouterr().out


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_writes_to_a_name_that_is_free():
    assert run(f"{FIT} --effort 9 --out new") == 130
    assert sb.load("new").report.interrupted


@pytest.mark.skipif(os.name != "posix", reason="elsewhere a closed pipe raises another error")
@pytest.mark.parametrize("command", [FIT, REDUCE])
def test_the_model_is_written_though_the_reader_of_a_pipe_has_left(command, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", encoding="utf-8") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(f"{command} --out new") == 0
    assert sb.load("new").inputs == 1


@pytest.mark.parametrize("flags", ["", "--out new.csv", "--band", "--ahead 150"])
@pytest.mark.parametrize("growth", [1.0, 1e3], ids=["finite", "overflowing"])
def test_a_run_that_escapes_writes_nothing(flags, growth, capsys):
    model = sb.load("fitted")
    model.A.data[0, 1:, 1:] += growth * torch.eye(model.order - 1)
    sb.save(model, "fitted")
    before = files()
    assert run(f"{SIMULATE} {flags}") == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "The run escapes" in printed.err or ("--ahead" in flags and "The filter overflows" in printed.err)
    assert files() == before


def test_a_model_without_a_domain_fails_at_the_row_that_overflows(capsys):
    sb.save(sb.BilinearSystem(np.array([[[100.0]], [[0]]]), np.ones((1, 1)), np.ones(1)), "growing")
    assert run("simulate growing log.csv --inputs u --dt 1") == 1
    printed = capsys.readouterr()
    assert printed.out == "" and "overflows at data row 8." in printed.err  # exp(800) is beyond float64
