import numpy as np
import onnxruntime
from oracles import exact_outputs, randn, random_system

import sigbilinear as sb
from sigbilinear.cli import main


def test_a_saved_model_becomes_a_graph(tmp_path):
    model, u = random_system(), randn(20, 2)
    sb.save(model, tmp_path / "model")
    assert main(["export", str(tmp_path / "model"), "--out", str(tmp_path / "plant.onnx"), "--dt", "0.1"]) == 0
    (y,) = onnxruntime.InferenceSession(tmp_path / "plant.onnx").run(None, {"u": u[None].numpy()})
    np.testing.assert_allclose(y[0], exact_outputs(model, u, 0.1), atol=1e-10)
