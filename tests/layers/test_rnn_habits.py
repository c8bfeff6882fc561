"""What programs written for nn.GRU do to a layer: they step it, initialise it, quantise it and load older weights."""

import copy
import io
import re
from pathlib import Path

import pytest
import released_layers
import torch
from oracles import randn
from oracles import random_layer as layer
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

import sigbilinear as sb
from sigbilinear.layers.blocks import Blocks

STORED = Path(__file__).parents[1] / "data" / "second_release" / "layers"
EXPECTED = torch.load(STORED / "expected.pt")


def with_gradients(module, x, hx, **options):
    y, last = module(x, hx, **options)
    leaves = [x, *module.parameters(), *([] if hx is None else [hx])]
    return y, last, *torch.autograd.grad(y.sin().sum() + last.square().sum(), leaves)


@pytest.mark.parametrize(
    ("options", "shape", "batch"),
    [
        ({"hidden_size": 64}, (1, 1, 3), (1,)),
        ({"hidden_size": 24}, (1, 11, 3), (11,)),
        ({"hidden_size": 21, "num_layers": 2, "batch_first": True}, (19, 1, 3), (19,)),
        ({"hidden_size": 100, "bias": False}, (1, 3), ()),
        ({"hidden_size": 90, "num_layers": 2}, (1, 20, 3), (20,)),
        ({"hidden_size": 16}, (2, 1, 3), (1,)),
        ({"hidden_size": 20, "bias": False}, (9, 3), ()),
        ({"hidden_size": 21, "num_layers": 2, "batch_first": True}, (5, 7, 3), (5,)),
        ({"hidden_size": 32}, (70, 9, 3), (9,)),
    ],
    ids=str,
)
@pytest.mark.parametrize("has_state", [False, True])
def test_the_quick_way_agrees_with_the_operator(options, shape, batch, has_state, monkeypatch):
    module, x = layer(3, **options), (20 * randn(*shape) ** 3).requires_grad_()
    module.blocks[0].log_damping.data[0, 0, 0] = 50  # so that every limit is met somewhere
    hx = randn(module.num_layers, *batch, module.hidden_size, seed=1).requires_grad_() if has_state else None
    marks = randn(*shape[:-1], seed=2) > 1
    # Only the operator has a gradient in the step lengths.
    expected = with_gradients(module, x, hx, dt=torch.tensor(0.75, requires_grad=True), reset=marks)
    monkeypatch.delattr(Blocks, "by_operator")
    torch.testing.assert_close(with_gradients(module, x, hx, dt=torch.tensor(0.75), reset=marks), expected)
    monkeypatch.delattr(sb.BilinearRNN, "_run")
    torch.testing.assert_close(with_gradients(module, x, hx, dt=0.75, reset=marks), expected)
    with torch.no_grad():
        y, last = module(x, hx, dt=0.75, reset=marks)
    torch.testing.assert_close((y, last), expected[:2])
    assert y.data_ptr() != last.data_ptr()


def test_the_quick_way_gives_the_same_gradients_every_time_on_several_threads():
    module, x, before = layer(3, 20), randn(30, 40, 3).requires_grad_(), torch.get_num_threads()
    alone = with_gradients(module, x, None)
    torch.set_num_threads(3)
    try:
        first, second = (with_gradients(module, x, None) for _ in range(2))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, alone)


def test_the_quick_way_can_be_checkpointed_and_notices_a_changed_input():
    module, x, dt = layer(), randn(200, 9, 3).requires_grad_(), randn(200, 9).abs()
    results = [checkpoint(module, x, use_reentrant=False)[0], module(x)[0]]
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in results))
    y = module(x, dt=dt)[0]
    dt.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


@pytest.mark.parametrize("length", [1, 5])
def test_a_call_sees_weights_that_were_changed_pruned_or_hooked(length):
    module, x, seen = layer(), randn(length, 2, 3), []
    changes = (
        lambda: module.blocks[0].drive.data.mul_(2),
        lambda: setattr(module.blocks[0].skew, "data", randn(28, 9, 2).permute(2, 1, 0)),
        lambda: prune.l1_unstructured(module.blocks[0].projection, "weight", 0.5),
    )
    for change in changes:
        change()
        torch.testing.assert_close(module(x), module(x, dt=torch.ones(1, requires_grad=True)))
    module = layer()
    module.blocks[0].gate.register_forward_hook(lambda *args: seen.append(True))
    module(x)
    assert seen


@pytest.mark.parametrize("length", [1, 3])
def test_a_backward_pass_can_be_mapped(length):
    module, x = layer(), randn(length, 3)
    jacobians = [torch.autograd.functional.jacobian(lambda x: module(x)[0], x, vectorize=way) for way in (False, True)]
    torch.testing.assert_close(*jacobians)


def test_a_layer_learns_after_all_but_its_matrices_were_zeroed():
    module, x = layer(4, 16, 2, bias=False), randn(10, 8, 4)
    for name, parameter in module.named_parameters():
        nn.init.xavier_uniform_(parameter) if "weight" in name else nn.init.zeros_(parameter)
    optimiser, losses = torch.optim.Adam(module.parameters(), 2e-2), []
    for _ in range(60):
        optimiser.zero_grad()
        losses.append((module(x)[0][..., :4] - x.tanh()).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10


@pytest.mark.parametrize("feedback", [True, False])
def test_only_parameters_need_values_after_to_empty(feedback):
    blank = nn.Sequential(sb.BilinearRNN(3, 40, device="meta", feedback=feedback)).to_empty(device="cpu")
    assert torch.equal(blank[0].blocks[0].rate, sb.BilinearRNN(3, 40, feedback=feedback).blocks[0].rate)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("length", [1, 6])
def test_dynamic_quantisation(length):
    module, x = layer().float(), randn(length, 2, 3).float()
    small = torch.ao.quantization.quantize_dynamic(nn.Sequential(module), dtype=torch.qint8)
    assert 0 < (small(x)[0] - module(x)[0]).abs().max() < 0.1


def test_the_manuals_remedies():
    module, file, x = layer(), io.BytesIO(), randn(4, 3)
    torch.save(module, file)
    file.seek(0)
    with torch.serialization.safe_globals([type(part) for part in module.modules()]):
        assert torch.equal(torch.load(file)(x)[0], module(x)[0])
    assert all(module.get_parameter(name) is parameter for name, parameter in module.named_parameters())


@pytest.mark.parametrize("name", released_layers.CALLS)
def test_released_files_pickles_and_state_dicts_give_their_outputs(name, tmp_path):
    weights = torch.load(STORED / "state_dicts.pt")[name]
    copied = sb.BilinearRNN(3, **released_layers.CALLS[name], feedback=False).double()
    copied.load_state_dict(weights)
    assigned = sb.BilinearRNN(3, **released_layers.CALLS[name], feedback=False, device="meta")
    assigned.load_state_dict(weights, assign=True)
    pickled = torch.load(STORED / "pickles.pt", weights_only=False)[name]
    for opened in copied, assigned, pickled, sb.load(STORED / f"{name}.safetensors"):
        sb.save(opened, tmp_path / "again.safetensors")
        for module in opened, sb.load(tmp_path / "again.safetensors"):
            assert repr(module) == repr(sb.BilinearRNN(3, **released_layers.CALLS[name], feedback=False))
            results = module(EXPECTED["x"], dt=EXPECTED["dt"])
            torch.testing.assert_close(results, EXPECTED["outputs"][name], rtol=1e-9, atol=1e-9)


def test_a_released_program_runs():
    results = torch.export.load(STORED / "stiff.pt2").module()(EXPECTED["x"], dt=EXPECTED["dt"])
    torch.testing.assert_close(results, EXPECTED["outputs"]["stiff"])


def test_a_released_checkpoint_resumes_as_it_did():
    network = released_layers.Network(feedback=False)
    released_layers.fit(network, EXPECTED["x"], epochs=6, checkpoint=STORED / "midway.ckpt")
    torch.testing.assert_close(network(EXPECTED["x"]), EXPECTED["resumed"])


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("stored", "own"),
    [
        ({"feedback": False}, {}),
        ({"feedback": False, "block_inputs": 8}, {}),
        ({"block_inputs": 3}, {}),
        ({"gated": False}, {}),
        ({}, {"feedback": False}),
        ({}, {"gated": False}),
    ],
    ids=str,
)
def test_weights_of_another_form_are_refused_with_the_arguments_that_open_them(stored, own, strict):
    source = layer(3, 16, 2, backend="torch", **stored)
    module = sb.BilinearRNN(3, 16, 2, **own)
    before = copy.deepcopy(module)
    with pytest.raises(RuntimeError, match="To open them, build it with") as refusal:
        module.load_state_dict(source.state_dict(), strict=strict)
    assert repr(module) == repr(before)
    torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)

    named = re.search(r"build it with (.*)\.", str(refusal.value))[1]
    opened = eval(f"sb.BilinearRNN(3, 16, 2, backend='torch', {named})").double()
    opened.load_state_dict(source.state_dict())
    assert torch.equal(opened(randn(4, 3))[0], source(randn(4, 3))[0])
