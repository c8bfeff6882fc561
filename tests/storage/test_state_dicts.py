"""A system that is built anew and given a state dict behaves as the original does, or else stays as it was."""

import copy
import io
from pathlib import Path

import pytest
import safetensors.torch
import scipy.signal
import torch
from oracles import randn, random_model, random_system

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.identified import IdentifiedSystem

RELEASED = Path(__file__).parents[1] / "data" / "second_release" / "identified.safetensors"
U = randn(600, 1)
Y = torch.from_numpy(
    scipy.signal.lfilter([0.1], [1, -0.9], U, axis=0)
    + scipy.signal.lfilter([0.02], [1, -0.98], randn(600, 1, seed=1), axis=0)
)


@pytest.fixture(scope="module")
def model():
    return sb.identify(U, Y, 1.0, effort=0, sampled=True, progress=False)


def blank_like(model):
    zeros = map(torch.zeros_like, (model.A, model.C, model.s0))
    return IdentifiedSystem(*zeros, sample_time=model.sample_time)


def behaviour(model):
    return model.forecast(U, Y, 1.0, ahead=3), model.forecast(U, None, 1.0), model.simulate(U, 1.0)


def through_torch(weights):
    stream = io.BytesIO()
    torch.save(weights, stream)
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "route",
    [
        through_torch,
        lambda weights: safetensors.torch.load(safetensors.torch.save(weights)),
        lambda weights: {name: torch.stack([value] * 3).mean(0) for name, value in weights.items()},
    ],
    ids=["torch.save", "safetensors", "averaged"],
)
def test_forecasts_bands_and_the_report_come_with_the_weights(model, route):
    again = blank_like(model)
    torch.nn.Sequential(again).load_state_dict(route(torch.nn.Sequential(model).state_dict()))
    torch.testing.assert_close(behaviour(again), behaviour(model))
    assert again.report == model.report


def test_a_released_model_keeps_the_band_of_its_report():
    old = sb.load(RELEASED)
    steps = {name: getattr(old, name) for name in ("rectifying", "max_step", "sample_time")}
    again = type(old)(*map(torch.zeros_like, old.parameters()), **steps)
    again.load_state_dict(old.state_dict())
    u = old.input_range.mean(0).expand(20, -1)
    torch.testing.assert_close(again.simulate(u, 0.5), old.simulate(u, 0.5))


def test_weights_without_a_disturbance_model_take_away_that_of_other_weights(model):
    plain = IdentifiedSystem(model.A, model.C, model.s0, sample_time=1.0)
    loaded = copy.deepcopy(model)
    loaded.load_state_dict(plain.state_dict())
    torch.testing.assert_close(behaviour(loaded), behaviour(plain))


@pytest.mark.parametrize(
    ("name", "message"), [("_findings", "is damaged.*delete that entry"), ("s0", "size mismatch for s0")]
)
def test_a_refused_state_dict_changes_nothing(model, name, message):
    weights = model.state_dict()
    weights[name] = weights[name][:-1]
    again = blank_like(model)
    with pytest.raises(RuntimeError, match=message):
        again.load_state_dict(weights)
    torch.testing.assert_close(again.state_dict(), blank_like(model).state_dict())


@pytest.mark.parametrize("build", [lambda size: random_model(depth=size), lambda size: random_system(outputs=size)])
def test_weights_of_another_size_leave_the_others_and_the_domain_alone(build):
    module = build(2)
    module.domain = Domain(horizon=1.0)
    before = copy.deepcopy(module.state_dict())
    weights = {name: 2 * value for name, value in build(3).state_dict().items()}
    with pytest.raises(RuntimeError, match="size mismatch"):
        module.load_state_dict(weights)
    torch.testing.assert_close(module.state_dict(), before)
