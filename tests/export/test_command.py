import json

import numpy as np
import onnxruntime
import pytest
import torch
from oracles import exact_outputs, randn, random_feedback, random_model, random_system

import sigbilinear as sb
from sigbilinear.cli import main
from sigbilinear.layers.identified import IdentifiedSystem


@pytest.fixture
def export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(model, flags, saved_as="model"):
        sb.save(model, saved_as)
        return main(["export", saved_as, *flags.split()])

    return run


def trained_at(dt):
    plain = random_system()
    model = IdentifiedSystem(plain.A, plain.C, plain.s0)
    model.training_dt = dt
    return model


def test_a_saved_model_becomes_a_graph_in_float(export, capsys):
    model, u = random_system(), randn(20, 2)
    assert export(model, "--out plant.onnx --dt 0.1 --precision float --stateful") == 0
    assert capsys.readouterr().out == "Wrote plant.onnx: 5 states, computed in float, for steps of 0.1.\n"
    ports = {"u": u[None].float().numpy(), "state": model.s0[None].detach().float().numpy()}
    (y,) = onnxruntime.InferenceSession("plant.onnx").run(["y"], ports)
    np.testing.assert_allclose(y[0], exact_outputs(model, u, 0.1), atol=1e-4)


def test_a_saved_model_becomes_the_c_that_python_writes(export, tmp_path, capsys):
    model = random_feedback(max_step=0.1)
    assert export(model, "--out plant.c --dt 0.25 --precision float --name rig") == 0
    assert capsys.readouterr().out == "Wrote plant.c and plant.h: 5 states, computed in float, for steps of 0.25.\n"
    (tmp_path / "python").mkdir()
    sb.export_c(model, "python/plant.c", 0.25, dtype=torch.float32, name="rig")
    for name in "plant.c", "plant.h":
        assert (tmp_path / name).read_bytes() == (tmp_path / "python" / name).read_bytes()


@pytest.mark.parametrize(
    ("model", "flags", "dt"),
    [(random_system(sample_time=0.2), "", 0.2), (trained_at(0.5), "", 0.5), (trained_at(0.5), "--dt 2", 2)],
)
def test_the_step_defaults_to_the_models_own(model, flags, dt, export):
    assert export(model, f"--out plant.onnx {flags}") == 0
    session = onnxruntime.InferenceSession("plant.onnx")
    assert json.loads(session.get_modelmeta().custom_metadata_map["dt"]) == dt
    assert session.get_inputs()[0].type == "tensor(double)"


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        (trained_at(None), "--out plant.c", "give --dt"),
        (trained_at(0.5), "--out plant.c --dt 0", "dt must be"),
        (random_system(sample_time=0.2), "--out plant.c --dt 0.1", "the sample time"),
        (random_model(), "--out plant.c --dt 0.1", "Reduce it first"),
        (sb.Signature(1, 2), "--out plant.onnx --dt 0.1", "holds a Signature;"),
        (trained_at(0.5), "--out plant.txt", "must end in .c or .onnx"),
        (trained_at(0.5), "--out plant.c --stateful", "--stateful is for ONNX"),
        (trained_at(0.5), "--out plant.onnx --name rig", "--name is for C"),
        (trained_at(0.5), "--out missing/plant.c", "folder does not exist"),
        (random_system(size=1e40), "--out plant.onnx --dt 1 --precision float", "overflows float32"),
    ],
)
def test_errors_name_the_cause_and_write_nothing(model, flags, message, export, tmp_path, capsys):
    assert export(model, flags) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize(("saved_as", "out"), [("a.c", "a.c"), ("a.h", "a.c"), ("a.onnx", "./a.onnx")])
def test_the_model_file_is_never_overwritten(saved_as, out, export, capsys):
    assert export(trained_at(0.5), f"--out {out}", saved_as) == 1
    assert "a file that this command reads" in capsys.readouterr().err
    assert sb.load(saved_as).training_dt == 0.5
