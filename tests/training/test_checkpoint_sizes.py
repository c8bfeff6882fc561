import false_models
import lightning
import pytest
import torch

from sigbilinear.storage import model_json
from sigbilinear.training import Regressor, checkpoints


def checkpoint(model, path, tensors=None, **claims):
    module, content = Regressor(model), {"pytorch-lightning_version": lightning.__version__}
    module.on_save_checkpoint(content)
    content["hyper_parameters"]["model"]["options"].update(claims)
    torch.save(content | {"state_dict": tensors or module.state_dict()}, path)
    return path


@pytest.mark.parametrize(
    ("build", "claims"),
    [
        (false_models.system, {"order": 12_000}),
        (false_models.identified, {"signals": 20_000_000}),
        (false_models.readout, {"outputs": 100_000_000}),
        (false_models.layer, {"hidden_size": 10**7}),
        (false_models.layer, {"num_layers": 10**9}),
    ],
)
def test_a_false_size_is_refused_before_the_model_is_built(build, claims, tmp_path, monkeypatch):
    path = checkpoint(build(), tmp_path / "false.ckpt", **claims)
    monkeypatch.setattr(model_json, "blank_model", lambda _: pytest.fail("the model was built"))
    with pytest.raises(ValueError, match="checkpoint is inconsistent"):
        Regressor.load_from_checkpoint(path)


def test_one_number_that_is_repeated_does_not_pass_for_a_tensor(tmp_path):
    shapes = {"model.A": (3, 12_000, 12_000), "model.C": (2, 12_000), "model.s0": (12_000,)}
    tensors = {name: torch.zeros(()).expand(shape) for name, shape in shapes.items()}
    with pytest.raises(ValueError, match="fewer numbers than their shapes claim"):
        Regressor.load_from_checkpoint(checkpoint(false_models.system(), tmp_path / "a.ckpt", tensors, order=12_000))


@pytest.mark.parametrize("build", [false_models.identified, false_models.readout, false_models.layer])
def test_a_large_model_is_built_once_its_tensors_are_seen(build, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_TRUSTED_NUMBERS", 0)
    model = build().double()
    loaded = Regressor.load_from_checkpoint(checkpoint(model, tmp_path / "true.ckpt")).model
    assert repr(loaded) == repr(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
