"""Files with changed bytes, and files that claim more than they hold."""

import os
import threading
import tracemalloc

import false_models
import pytest
import safetensors.torch
import torch
from false_models import CLAIMS
from torch.utils._python_dispatch import TorchDispatchMode

import sigbilinear as sb
from sigbilinear.layers import signature
from sigbilinear.storage import model_json


@pytest.fixture
def path(tmp_path):
    torch.manual_seed(0)
    return tmp_path / "model.safetensors"


def test_the_checksums_are_those_of_the_manual(path):
    sb.save(false_models.identified(), path)
    entries, metadata, data = false_models.parts(path)
    assert false_models.checksums(entries, metadata, data).items() < metadata.items()
    assert metadata["sigbilinear.format_version"] == "2"


@pytest.mark.parametrize("build", [false_models.identified, false_models.readout, false_models.signature])
def test_a_changed_byte_anywhere_is_called_damage(build, path):
    sb.save(build(), path)
    content = path.read_bytes()
    for place in range(len(content)):
        for bits in 1, 1 << (1 + place % 7):
            path.write_bytes(content[:place] + bytes([content[place] ^ bits]) + content[place + 1 :])
            with pytest.raises(ValueError, match="is damaged"):
                sb.load(path)


def test_tensors_that_change_places_are_damage(path):
    model = false_models.identified()
    model.state_mean.add_(1)
    sb.save(model, path)
    entries, _, data = false_models.parts(path)
    first, second = (str(entries[name]["data_offsets"]).replace(" ", "").encode() for name in ("s0", "state_mean"))
    header = path.read_bytes()[: -len(data)]
    path.write_bytes(header.replace(first, b"@").replace(second, first).replace(b"@", second) + data)
    with pytest.raises(ValueError, match="is damaged: its tensors do not match"):
        sb.load(path)


def test_a_file_may_be_given_other_metadata(path):
    model = false_models.system()
    sb.save(model, path)
    metadata = false_models.parts(path)[1] | {"author": "Zoë"}
    path.write_bytes(safetensors.torch.save(safetensors.torch.load(path.read_bytes()), metadata))
    assert torch.equal(sb.load(path).A, model.A)


class SmallTensorsOnly(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.numel() > 10**5:
            pytest.fail(f"{function} made a tensor of shape {result.shape}")
        return result


@pytest.mark.parametrize("with_checksums", [False, True])
@pytest.mark.parametrize("claim", CLAIMS)
def test_a_false_size_is_refused_before_it_is_allocated(claim, with_checksums, path, monkeypatch):
    false_models.write(claim, path, with_checksums)
    monkeypatch.setattr(signature, "_QUICK_LISTING", 0)
    monkeypatch.setattr(sb.Signature, "_sparse_system", lambda _: pytest.fail("words were listed"))
    with SmallTensorsOnly(), pytest.raises(ValueError, match=CLAIMS[claim][2]) as error:
        sb.load(path)
    assert path.name in str(error.value)
    assert len(str(error.value)) < 1000


def test_trailing_data_is_not_read(path):
    sb.save(false_models.system(), path)
    os.truncate(path, 2**26)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged: it goes on after"):
            sb.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_and_checked(path):
    model, pipe = false_models.system(), path.with_name("pipe")
    sb.save(model, path)
    os.mkfifo(pipe)

    def load(content):
        writer = threading.Thread(target=pipe.write_bytes, args=(content,))
        writer.start()
        try:
            return sb.load(pipe)
        finally:
            writer.join()

    assert torch.equal(load(path.read_bytes()).A, model.A)
    with pytest.raises(ValueError, match="is truncated"):
        load(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="is damaged"):
        load(path.read_bytes() + b"0")


def test_a_description_that_load_would_refuse_is_not_saved(path):
    model = false_models.identified()
    model.table_options = {"separator": 2**23 * " "}
    with pytest.raises(ValueError, match="too large for a model file"):
        sb.save(model, path)
    assert not path.exists()


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize(("block_size", "bidirectional"), [(1, False), (3, True), (32, True)])
def test_every_form_of_a_sequence_layer_comes_back(bias, gated, block_size, bidirectional, path):
    layer = sb.BilinearRNN(2, 7, 3, bias, bidirectional=bidirectional, block_size=block_size, gated=gated)
    sb.save(layer, path)
    torch.testing.assert_close(sb.load(path).state_dict(), layer.state_dict(), rtol=0, atol=0)


def test_a_large_signature_opens_without_listing_its_words(path, monkeypatch):
    sb.save(false_models.signature(), path)
    false_models.rewrite(path, false_models.options(inputs=3, depth=8), True)
    monkeypatch.setattr(sb.Signature, "_sparse_system", lambda _: pytest.fail("words were listed"))
    assert sb.load(path).order == sum(4**length for length in range(9))


def without_gradients(module, u):
    with torch.inference_mode():
        return module(u, 0.1)


FIRST_USES = {
    "call": lambda module, u: module(u, 0.1),
    "inference": without_gradients,
    "vmap": lambda module, u: torch.vmap(lambda run: module(run, 0.1))(u),
    "vjp": lambda module, u: torch.func.vjp(lambda runs: module(runs, 0.1), u)[0],
    "compile": lambda module, u: torch.compile(module, fullgraph=True, backend="aot_eager")(u, 0.1),
    "export": lambda module, u: torch.export.export(module, (u, 0.1)).module()(u, 0.1),
}


@pytest.mark.parametrize("use", FIRST_USES)
def test_words_that_were_not_listed_are_listed_by_any_first_use(use, path, monkeypatch):
    model, u = false_models.readout(), torch.randn(3, 5, 2)
    sb.save(model, path)
    monkeypatch.setattr(signature, "_QUICK_LISTING", 0)
    loaded = sb.load(path)
    assert loaded.features._sparse is None
    torch.testing.assert_close(FIRST_USES[use](loaded, u), model(u, 0.1))
    gradients = [torch.autograd.grad(each(u.requires_grad_(), 0.1).sum(), u) for each in (loaded, model)]
    torch.testing.assert_close(*gradients)
    assert model_json.description_of(loaded) == model_json.description_of(model)
