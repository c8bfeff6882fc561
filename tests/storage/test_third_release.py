"""What the third release stored opens in every form, gives its outputs, and keeps what it knew of its domain."""

import copy
import math
from pathlib import Path

import lightning
import pytest
import torch

import sigbilinear as sb
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.training import Regressor

STORED = Path(__file__).parents[1] / "data" / "third_release"
EXPECTED, DT = torch.load(STORED / "expected.pt"), 0.1
FORMS = "file", "pickle", "checkpoint", "state dict"


def blank(name):
    if "A" in (weights := EXPECTED["state_dicts"][name]):
        zeros = [torch.zeros_like(weights[part]) for part in ("A", "C", "s0")]
        sample_time = sb.load(STORED / f"{name}.safetensors").sample_time
        return (IdentifiedSystem if name == "identified" else sb.BilinearSystem)(*zeros, sample_time=sample_time)
    return sb.SignatureModel(2, 1, 2, **({"poles": [-1.0], "time_depth": 0} if name == "fading" else {})).double()


def opened(name, form):
    if form == "file":
        return sb.load(STORED / f"{name}.safetensors")
    if form == "pickle":
        return torch.load(STORED / "pickles.pt", weights_only=False)[name]
    if form == "checkpoint":
        return Regressor.load_from_checkpoint(STORED / f"{name}.ckpt", "cpu").model
    model = blank(name)
    model.load_state_dict(EXPECTED["state_dicts"][name])
    return model


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", EXPECTED["outputs"])
def test_it_gives_the_same_outputs_and_can_be_stored_again(name, form, tmp_path):
    model = opened(name, form)
    sb.save(model, tmp_path / "again")
    for each in model, sb.load(tmp_path / "again"), copy.deepcopy(model):
        torch.testing.assert_close(each(EXPECTED["u"], DT), EXPECTED["outputs"][name], rtol=1e-12, atol=1e-12)
        assert each.domain == model.domain


@pytest.mark.parametrize("form", FORMS)
def test_the_horizon_the_range_and_the_names_become_the_domain(form):
    plain, fading, identified = (opened(name, form) for name in ("plain", "fading", "identified"))
    assert math.isclose(plain.domain.horizon, 1.5) and math.isclose(plain.horizon, 1.5)
    assert fading.domain.horizon is None and math.isclose(fading.horizon, 1.5)
    assert opened("unfitted", form).domain is None and opened("reduced", form).domain is None
    assert torch.equal(identified.input_range, EXPECTED["input_range"])
    if form != "state dict":  # which never held names
        assert (identified.input_names, identified.output_names) == (("valve", "heat"), ("level",))
    with pytest.raises(ValueError, match=r"past the horizon of 1\.5"):
        plain(torch.zeros(30, 2), DT)


def test_a_stored_model_or_balancing_reduces_as_it_did():
    pickles = torch.load(STORED / "pickles.pt", weights_only=False)
    for small in sb.reduce(pickles["plain"], 3, 1.5, 0.3), pickles["balancing"].truncate(3):
        torch.testing.assert_close(small(EXPECTED["u"], DT), EXPECTED["outputs"]["reduced"])
    for name in "plain", "fading":
        with pytest.raises(ValueError, match="does not record the statistics"):
            sb.reduce(pickles[name], 3)
    assert sb.reduce(pickles["identified"], 2).input_names == ("valve", "heat")  # it is linear


@pytest.mark.filterwarnings("ignore")
def test_pickles_of_training_and_of_a_signature_without_time():
    stored = torch.load(STORED / "training.pt", weights_only=False)
    torch.testing.assert_close(stored["time_free"](stored["u"], DT), stored["features"])
    data, regressor = stored["data"], stored["regressor"]
    torch.testing.assert_close(
        [list(data.train_dataloader()), list(data.val_dataloader())], stored["batches"], equal_nan=True
    )
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(regressor, data)
    assert trainer.callback_metrics["val_rmse"] < 1 and regressor.hparams["lr"] == 0.03
