"""The precision of a carried state, and of a signature, which has no weights to take it from."""

import copy
import math

import numpy as np
import pytest
import torch
from oracles import random_layer

import sigbilinear as sb

LAG = torch.tensor([[[0.0, 0], [0, -1]], [[0, 0], [1, 0]]])  # x' = u − x
READOUT_AND_START = torch.tensor([[0.0, 1]]), torch.tensor([1.0, 0])
HALVES = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)


def faded_integral():
    model = sb.SignatureModel(1, 1, 1, decay=1.0)
    model.readout.weight.data = torch.eye(3)[2:]
    return model


def lag_with_an_idle_signal():
    A = torch.cat([LAG, 0 * LAG[:1]])
    return sb.FeedbackSystem(A, *READOUT_AND_START, [[0.0, 1]], [[0.0]], [0.0], max_step=0.1)


@HALVES
@pytest.mark.parametrize(
    "build", [lambda: sb.BilinearSystem(LAG, *READOUT_AND_START), lag_with_an_idle_signal, faded_integral]
)
@torch.no_grad()
def test_small_steps_add_up_in_half_precision(build, dtype):
    lag = build().to(dtype)
    u = torch.ones(1, 1, dtype=dtype)
    stepped = called = None
    for _ in range(400):
        y, stepped = lag.step(u[0], 0.005, stepped)
        _, called = lag(u, 0.005, called, return_state=True)
    assert (y.dtype, stepped.dtype) == (dtype, torch.float32) and torch.equal(called, stepped)
    assert y.item() == pytest.approx(1 - math.exp(-2), abs=torch.finfo(dtype).eps)


@HALVES
@torch.no_grad()
def test_a_layer_in_half_precision_carries_a_float32_state_if_it_is_given_one(dtype):
    module = random_layer(1, 8, memory=(500, 500)).to(dtype)
    x = torch.ones(200, 1, dtype=dtype)
    state = torch.zeros(1, 8)
    for row in x.split(1):
        y, state = module(row, state)
    assert y.dtype == module(x)[1].dtype == dtype
    torch.testing.assert_close(state, copy.deepcopy(module).float()(x.float())[1])


def test_the_last_features_have_the_precision_of_all_the_others():
    u = torch.ones(5, 1, dtype=torch.bfloat16)
    torch.testing.assert_close(sb.Signature(1, 2).final(u, 0.1), sb.Signature(1, 2)(u, 0.1)[-1])


@pytest.mark.parametrize("u", [[[20_000_001]], np.array([[20_000_001]]), torch.tensor([[20_000_001]])], ids=type)
def test_a_signature_remembers_that_it_is_float64(u, tmp_path):
    layer = torch.nn.Sequential(sb.Signature(1, 2)).to(torch.float64).cpu()[0]
    sb.save(layer, tmp_path / "layer")
    for each in layer, copy.deepcopy(layer), sb.load(tmp_path / "layer"), sb.SignatureModel(1, 1, 2).double().features:
        assert each.final(u, 1.0)[2].item() == each(u, 1.0)[0, 2].item() == 20_000_001
    assert layer(torch.ones(1, 1), 1.0).dtype == torch.float64
    assert layer.float()(u, 1.0).dtype == sb.Signature(1, 2)(u, 1.0).dtype == torch.float32
