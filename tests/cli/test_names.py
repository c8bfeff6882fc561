"""Names and cells from a file stay text in all that a command prints or draws."""

import csv
import unicodedata
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import scipy.signal

import sigbilinear as sb
from sigbilinear.cli import main

INPUT, OUTPUT = "_u$^$\x1b]0;title\x07", "y\x9b2J\u202e$_$"
SHOWN_INPUT, SHOWN_OUTPUT = r"_u$^$\x1b]0;title\x07", r"y\x9b2J\u202e$_$"


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = np.random.default_rng(0).normal(size=200)
    y = scipy.signal.lfilter([0.3], [1, -0.7], u)
    rows = "".join(f"{k},{u[k]},{y[k]},\x1b[2Jnote\n" for k in range(200))
    Path("log.csv").write_text(f"time,{INPUT},{OUTPUT},note\n{rows}", encoding="utf-8")


@pytest.fixture
def printed(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        text = "".join(capsys.readouterr())
        assert {each for each in text if unicodedata.category(each) in ("Cc", "Cf")} <= {"\n", "\r"}
        return text

    return run


def test_in_a_table(printed):
    lines = printed("inspect log.csv").splitlines()
    assert SHOWN_INPUT in lines[3] and r"\x1b[2Jnote" in lines[5]
    assert len({line.index("numbers") for line in lines[2:5]}) == 1


def test_from_the_fit_to_the_predictions(printed):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        said = printed("fit log.csv --inputs 2 --outputs 3 --time time --effort 0 --out model --plot fit.svg")
    assert SHOWN_INPUT in said and f"RMSE: {SHOWN_OUTPUT}" in said
    drawn = {each.text for each in ElementTree.parse("fit.svg").iter()}
    assert {SHOWN_INPUT, SHOWN_OUTPUT, f"Correlation, {SHOWN_OUTPUT}"} <= drawn

    model = sb.load("model")
    model.report = replace(model.report, notes=("\x1b[2J",))
    sb.save(model, "model")
    assert SHOWN_INPUT in printed("inspect model")
    assert f'"time","{SHOWN_OUTPUT}"' in printed("simulate model log.csv --measured")
    printed("simulate model log.csv --out y.csv")
    with open("y.csv", encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["time", OUTPUT]


def test_in_the_name_of_a_matrix_and_in_an_error(printed):
    system = {"A": -np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2))}
    np.savez("plant.npz", **system, **{"gain\x1b[2J": 2.0})
    assert r"gain\x1b[2J" in printed("reduce plant.npz --horizon 1 --out small")
    np.savez("plant.npz", **system, **{"mass\x1b[2J": np.eye(2)})
    assert r"error: mass\x1b[2J" in printed("reduce plant.npz --horizon 1 --out small", 1)
