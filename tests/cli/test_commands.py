import contextlib
import csv
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from oracles import random_system

import sigbilinear as sb
from sigbilinear.cli import main

TCLAB = Path(__file__).parents[3] / "shared" / "data" / "tclab" / "energy_balance_data.txt"


def recording(path, seed=0, output="=level", start=0):
    u = np.random.default_rng(seed).standard_normal(400)
    y = 3 + scipy.signal.lfilter([0.3], [1, -0.7], u)
    rows = [f"{0.5 * k};{a};{b}".replace(".", ",") for k, (a, b) in enumerate(zip(u, y, strict=True))][start:]
    path.write_text("\n".join([f"t;Valve;{output}", *rows]), encoding="utf-16")
    return y[start:]


def fit(*files, out, extra=()):
    return main(
        ["fit", *map(str, files), "--inputs", "valve", "--outputs", "3", "--time", "t", "--out", str(out), *extra]
    )


@pytest.fixture
def model(tmp_path):
    recording(tmp_path / "a.csv")
    assert fit(tmp_path / "a.csv", out=tmp_path / "model", extra=["--time-budget", "5"]) == 0
    return tmp_path / "model"


def test_fit_prints_the_validation_error_and_draws(tmp_path, capsys):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for seed, path in enumerate(files):
        recording(path, seed)
    assert fit(*files, out=tmp_path / "model", extra=["--plot", str(tmp_path / "fit.png"), "--time-budget", "5"]) == 0
    assert "Validation error 0.00%" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert sb.load(tmp_path / "model").input_names == ("Valve",)


def test_simulate_reads_a_file_as_the_training_file_was_read(model, tmp_path, capsys):
    y = recording(tmp_path / "new.csv", seed=1)
    capsys.readouterr()
    assert main(["simulate", str(model), str(tmp_path / "new.csv")]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["time", "'=level"]
    np.testing.assert_allclose(np.array(rows, float)[60:], np.c_[0.5 * np.arange(400), y][60:], atol=1e-5)


def test_simulate_takes_the_state_from_measured_outputs(model, tmp_path, capsys):
    y = recording(tmp_path / "new.csv", seed=1, start=100)
    assert (
        main(["simulate", str(model), str(tmp_path / "new.csv"), "--outputs", "3", "--out", str(tmp_path / "y.csv")])
        == 0
    )
    assert "RMSE" in capsys.readouterr().err
    np.testing.assert_allclose(np.loadtxt(tmp_path / "y.csv", delimiter=",", skiprows=1)[:, 1], y, atol=1e-4)


def test_simulate_says_when_no_row_is_left_to_score(model, tmp_path, capsys):
    recording(tmp_path / "new.csv", start=360)
    assert main(["simulate", str(model), str(tmp_path / "new.csv"), "--outputs", "3"]) == 0
    assert "no output is measured after the first 50 rows" in capsys.readouterr().err


def test_a_feedback_model_is_fitted_and_simulated(tmp_path, capsys):
    u = np.random.default_rng(0).uniform(-2, 2, 1500)
    y = np.zeros(1500)
    for k in range(1, 1500):
        y[k] = np.tanh(0.8 * y[k - 1] + u[k])
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(1500), u, y], delimiter=",", header="t,valve,y", comments="")
    assert fit(tmp_path / "a.csv", out=tmp_path / "model", extra=["--feedback", "--effort", "2"]) == 0
    assert isinstance(sb.load(tmp_path / "model"), sb.FeedbackSystem)
    capsys.readouterr()
    assert main(["simulate", str(tmp_path / "model"), str(tmp_path / "a.csv"), "--outputs", "y"]) == 0
    assert float(capsys.readouterr().err.split()[-1]) < 0.02


def test_a_model_from_python_needs_its_columns_named(tmp_path, capsys):
    sb.save(random_system(inputs=1), tmp_path / "model")
    recording(tmp_path / "a.csv")
    command = ["simulate", str(tmp_path / "model"), str(tmp_path / "a.csv")]
    assert main(command) == 1
    assert "--inputs must name" in capsys.readouterr().err
    assert main([*command, "--inputs", "2", "--dt", "0.001"]) == 0
    assert capsys.readouterr().out.startswith('"time","y1","y2"')


def test_errors_name_the_cause_and_lose_nothing(model, tmp_path, capsys):
    table, before = tmp_path / "a.csv", model.read_bytes()
    (tmp_path / "bad.csv").write_text("t,valve,y\n0,1,2\n1,oops,3\n", encoding="utf-8")
    for command, message in [
        (lambda: fit(tmp_path / "missing.csv", out=model), "missing.csv"),
        (lambda: fit(tmp_path / "bad.csv", out=model), "line 3"),
        (lambda: fit(table, out=table), "a file that this command reads"),
        (lambda: fit(table, out=tmp_path / "no" / "model"), "folder does not exist"),
        (lambda: fit(table, out=model, extra=["--plot", "fit.doc"]), "--plot must be"),
        (lambda: main(["simulate", str(table), str(table)]), "a.csv"),
        (lambda: main(["simulate", str(model), str(table), "--out", str(model)]), "a file that this command reads"),
        (lambda: main(["simulate", str(model), str(table), "--dt", "0.1"]), "--continuous"),
    ]:
        capsys.readouterr()
        assert command() == 1
        assert message in capsys.readouterr().err
    assert model.read_bytes() == before


@pytest.mark.skipif(not TCLAB.exists(), reason="the TCLab measurements are not here")
def test_measured_data_with_jittering_time(tmp_path):
    columns = ["--inputs", "2,3", "--outputs", "4,5", "--time", "1"]
    assert main(["fit", str(TCLAB), *columns, "--effort", "5", "--out", str(tmp_path / "model")]) == 0
    assert main(["simulate", str(tmp_path / "model"), str(TCLAB), "--out", str(tmp_path / "y.csv")]) == 0
    predicted, measured = (np.loadtxt(path, delimiter=",", skiprows=1) for path in (tmp_path / "y.csv", TCLAB))
    assert np.sqrt(np.mean((predicted[:, 1:] - measured[:, 3:5]) ** 2)) < 1.5


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--runs", "20", "--size", "30"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.split("\n\n")[0].splitlines()[-4:]]
    assert [row[0] for row in rows] == ["signature", "reduced", "reduced", "refined"]
    assert rows[-1][1] == "8" and max(float(row[3]) for row in rows) < 5e-3
    assert len(list(tmp_path.glob("*.png"))) == 3


def milliseconds(path, separator=",", title=""):
    """A first-order lag with two inputs, whose time column does not name its unit."""
    u = np.random.default_rng(0).integers(0, 9, (400, 2))
    y = scipy.signal.lfilter([0.3], [1, -0.7], u @ [1, -2])
    rows = [["t", "u", "v", "y"], *([100 * k, *u[k], y[k]] for k in range(400))]
    path.write_bytes((title + "".join(separator.join(map(str, row)) + "\n" for row in rows)).encode())
    return y


def run(command, folder):
    return main([word.replace("@", str(folder) + os.sep) for word in command.split()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a log, and a model that was fitted to it with three format options."""
    folder = tmp_path_factory.mktemp("options")
    milliseconds(folder / "log.csv", ":", "Rig 7\n")
    options = "--time t --time-unit ms --separator : --header 2 --effort 0 --continuous"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run(f"fit @log.csv --inputs u --inputs v --outputs y {options} --out @model", folder) == 0
    (folder / "printed").write_bytes(printed.getvalue().encode())
    return folder


def test_fit_first_says_what_it_read(folder):
    lines = [" ".join(line.split()) for line in (folder / "printed").read_bytes().decode().splitlines()]
    assert lines[:2] == [f"Read 400 rows from {folder / 'log.csv'}", "inputs u (0 to 8); v (0 to 8)"]
    assert lines[2].startswith("outputs y (")
    assert lines[3:6] == ["time 't' in ms, as given", "step 0.1 s", "duration 39.9 s"]


@pytest.mark.parametrize("layout", [(":", "Rig 7\n"), (",", "")], ids=["as in training", "another layout"])
@pytest.mark.parametrize("time", ["", "--time 1"])
def test_simulate_remembers_the_format_options(folder, capsys, layout, time):
    y = milliseconds(folder / "new.csv", *layout)
    assert run(f"simulate @model @new.csv {time} --measured --out @out.csv", folder) == 0
    said = capsys.readouterr().err
    assert "--time-unit ms" in said
    assert f"Wrote 400 rows over 39.9 s to {folder / 'out.csv'}, with the columns time, y, y (measured)." in said
    time, predicted, measured = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(time, np.arange(400) / 10)
    np.testing.assert_array_equal(measured, y)
    np.testing.assert_allclose(predicted[50:], y[50:], atol=0.01)


@pytest.mark.parametrize(("flags", "last"), [("--time-unit us", 0.0399), ("--dt 0.5", 199.5)])
def test_a_flag_goes_before_what_the_model_remembers(folder, flags, last):
    assert run(f"simulate @model @log.csv {flags} --out @out.csv", folder) == 0
    assert np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)[-1, 0] == pytest.approx(last)


def test_a_window_past_the_end_is_named(folder, capsys):
    assert run("simulate @model @log.csv --outputs y --window 400 --out @out.csv", folder) == 0
    said = capsys.readouterr().err
    assert "no rows remain after --window" in said
    assert "nan" not in said.partition("RMSE")[2]


def test_inspect_describes_a_model(folder, capsys):
    assert run("inspect @model", folder) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert f"states {sb.load(folder / 'model').order}" in printed
    assert "u (fitted on 0 to 8); v (fitted on 0 to 8)" in printed
    assert "read with --time t --separator ':' --header 2 --time-unit ms" in printed
    assert "validation error" in printed
    assert run("inspect @model --dt 1", folder) == 1


@pytest.mark.parametrize("name", ["rnn", "signature", "signature_model", "system", "identified_system"])
def test_inspect_describes_every_kind_of_model(capsys, name):
    path = Path(__file__).parents[1] / "data" / "format_1" / f"{name}.safetensors"
    assert main(["inspect", str(path)]) == 0
    assert f"of the kind {type(sb.load(path)).__name__}\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "2 P kW numbers 0 kW 3 valve truth values on 4 note text a It has 3 rows time 'When' holds time stamps"),
        ("", "step 90 s (median; from 60 to 120) duration 180 s (3 min)"),
        ("--dt 2", "It has 3 rows step 2 s duration 4 s"),
        ("--inputs P,valve", "inputs P (0 to 2 kW); valve (0 to 1) time 'When'"),
    ],
)
def test_inspect_shows_a_table(tmp_path, capsys, flags, expected):
    (tmp_path / "a.csv").write_bytes(
        b"When,P,valve,note\n10:00:00,0 kW,on,a\n10:01:00,1 kW,off,b\n10:03:00,2 kW,on,c\n"
    )
    assert run(f"inspect @a.csv {flags}", tmp_path) == 0
    assert expected in " ".join(capsys.readouterr().out.split())


def test_inspect_shows_a_table_whose_time_is_faulty(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes(b"time,u\n0,1\n1,1\n0,1\n")
    assert run("inspect @a.csv", tmp_path) == 0
    printed = capsys.readouterr()
    assert "It has 3 rows" in printed.out
    assert "another run" in printed.err
    assert run("inspect @a.csv --time time", tmp_path) == 1


def test_a_name_may_have_commas(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes(b"time\tV(a,b)\tx, y\tx\n0\t1\t2\t3\n1\t1\t2\t3\n")
    assert main(["inspect", str(tmp_path / "a.csv"), "--inputs", "V(a,b),x", "--outputs", "x, y"]) == 0
    assert "inputs V(a,b) (1 to 1); x (3 to 3) outputs x, y (2 to 2)" in " ".join(capsys.readouterr().out.split())


def test_errors_name_flags_and_not_keywords(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes(b"Sample,u\n0,1\n1,\n2,1\n")
    assert run("inspect @a.csv --inputs u --dt 1", tmp_path) == 1
    assert capsys.readouterr().err.endswith("pass --hold-inputs\n")
    assert run("inspect @a.csv --inputs u --time 1 --hold-inputs", tmp_path) == 1
    assert "pass --dt with their interval instead of --time, or --time-unit if" in capsys.readouterr().err


def test_a_name_that_the_console_cannot_print(tmp_path, monkeypatch):
    recording(tmp_path / "a.csv", output="温度 Δ")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert fit(tmp_path / "a.csv", out=tmp_path / "model", extra=["--effort", "0"]) == 0
    assert rb"\u6e29\u5ea6 \u0394" in sys.stdout.buffer.getvalue()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert run("simulate @model @a.csv", tmp_path) == 0
    assert sys.stdout.buffer.getvalue().decode().startswith('"time","温度 Δ"')
