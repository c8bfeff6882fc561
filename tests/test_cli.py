import csv
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from oracles import random_system

import sigbilinear as sb
from sigbilinear.cli import main

TCLAB = Path(__file__).parents[2] / "shared" / "data" / "tclab" / "energy_balance_data.txt"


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
    (tmp_path / "bad.csv").write_text("t,valve,y\n0,1,2\n1,oops,3\n")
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


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--runs", "100", "--size", "30"]) == 0
    last_row = capsys.readouterr().out.split("\n\n")[0].splitlines()[-1].split()
    assert last_row[:2] == ["reduced", "26"]
    assert float(last_row[3]) < 1e-9
    assert len(list(tmp_path.glob("*.png"))) == 3
