import json
import math
import os
import pickle
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from oracles import random_feedback

import sigbilinear as sb
from sigbilinear.layers.identified import IdentifiedFeedbackSystem, IdentifiedSystem, Report, Stage
from sigbilinear.storage import load, save

STORED = Path(__file__).parents[1] / "data" / "format_1"
EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and signals")


def matrices():
    return torch.randn(3, 4, 4) / 2, torch.randn(2, 4), torch.randn(4)


def identified():
    system = IdentifiedSystem(*matrices(), sample_time=0.1)
    system.state_spread.normal_()
    stages = Stage("linear", 2, math.inf, (math.nan, -math.inf)), Stage("refined", 4, 0.1, (1 / 3, 2.0), "é")
    system.report = Report(stages, stages[1], True, 1.234, ("a note",), ((3, 4),))
    system.input_names, system.output_names = ("Δp", 'a "b"'), ("x", "y")
    system.table_options = {"delimiter": ";", "skip": 3, "hold": True}
    return system


def fitted():
    return sb.SignatureModel(2, 1, 2).fit(torch.randn(9, 20, 2), torch.randn(9, 20, 1), 0.1, progress=False)


MODELS = {
    "signature": lambda: sb.Signature(2, 3),
    "ito": lambda: sb.Signature(2, 2, "torch", ito=True),
    "decay": lambda: sb.Signature(2, 2, decay=[0.5, 1 / 3], time_depth=1, transients=False),
    "repeated poles": lambda: sb.SignatureModel(2, 2, 2, poles=[[-1 + 2j, -1 - 2j, -1 - 2j, -3, -3], [-1 + 2j] * 2]),
    "adjoint": lambda: sb.SignatureModel(2, 1, 2, "ode", adjoint=True),
    "fitted": fitted,
    "system": lambda: sb.BilinearSystem(*matrices()),
    "ode system": lambda: sb.BilinearSystem(*matrices(), "ode", adjoint=True),
    "sampled": lambda: sb.BilinearSystem(*matrices(), sample_time=0.1),
    "identified": identified,
    "feedback": lambda: random_feedback(max_step=0.03, backend="torch"),
    "identified feedback": lambda: IdentifiedFeedbackSystem(*random_feedback(max_step=1).parameters(), sample_time=0.1),
}


@pytest.fixture
def path(tmp_path):
    torch.manual_seed(0)
    return tmp_path / "model.safetensors"


def settings(model):
    names = "inputs", "outputs", "depth", "backend", "adjoint", "ito", "sample_time", "_memory"
    names += "rectifying", "max_step", "report", "input_names", "output_names", "table_options"
    return [repr([type(part), *(getattr(part, name, None) for name in names)]) for part in model.modules()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("kind", MODELS)
def test_a_model_comes_back_whole(kind, dtype, path):
    model = MODELS[kind]().to(dtype)
    save(model, path)
    loaded = load(path)
    assert settings(loaded) == settings(model)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    u = torch.randn(2, 3, 2).to(dtype)
    assert torch.equal(loaded(u, 0.1), model(u, 0.1))


def test_frozen_parameters_stay_frozen_and_the_others_train(path):
    system = MODELS["system"]()
    system.A.requires_grad_(False)
    save(system, path)
    with torch.inference_mode():
        loaded = load(path)
    loaded(torch.ones(3, 2), 0.1).sum().backward()
    assert [parameter.grad is not None for parameter in (loaded.A, loaded.C, loaded.s0)] == [False, True, True]


def test_the_global_generator_and_default_dtype_play_no_part(path):
    model = fitted()
    before = torch.get_rng_state()
    save(model, path)
    torch.set_default_dtype(torch.float64)
    try:
        loaded = load(path)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_loaded_model_does_not_follow_its_file(path):
    system = MODELS["system"]()
    save(system, path)
    loaded = load(path)
    with path.open("r+b") as stream:
        stream.write(bytes(path.stat().st_size))
    assert torch.equal(loaded.A, system.A)


def test_load_moves_to_the_device(path):
    save(identified(), path)
    assert all(tensor.is_meta for tensor in load(path, device="meta").state_dict().values())


def test_a_signatory_model_opens_without_signatory(path, monkeypatch):
    model = fitted()
    save(model, path)
    rewrite(path, lambda description: description["options"].update(backend="signatory"))
    monkeypatch.setitem(sys.modules, "signatory", None)
    with pytest.warns(UserWarning, match="signatory.*not installed"):
        loaded = load(path)
    assert settings(loaded) == settings(model)


@pytest.mark.parametrize("kind", EXPECTED["y"])
def test_stored_files_of_format_1_give_their_outputs(kind):
    y = load(STORED / f"{kind}.safetensors")(torch.tensor(EXPECTED["u"], dtype=torch.float64), EXPECTED["dt"])
    torch.testing.assert_close(y, torch.tensor(EXPECTED["y"][kind], dtype=torch.float64), rtol=1e-10, atol=1e-12)


def test_modules_pickled_by_the_first_release_are_whole():
    u = torch.tensor(EXPECTED["u"], dtype=torch.float64)
    modules = torch.load(STORED / "modules.pt", weights_only=False)
    assert modules.keys() == EXPECTED["y"].keys()
    for kind, module in modules.items():
        stored = load(STORED / f"{kind}.safetensors")
        assert all(hasattr(type(module), name) for name in vars(module).keys() ^ vars(stored).keys())
        assert getattr(module, "domain", None) == getattr(stored, "domain", None)
        assert getattr(module, "report", None) == getattr(stored, "report", None)
        assert torch.equal(module(u, EXPECTED["dt"]), stored(u, EXPECTED["dt"]))


def test_a_stored_sequence_layer_gives_its_outputs():
    y, _ = load(STORED / "rnn.safetensors")(torch.tensor(EXPECTED["u"], dtype=torch.float64), dt=EXPECTED["dt"])
    torch.testing.assert_close(y, torch.tensor(EXPECTED["rnn"], dtype=torch.float64), rtol=1e-10, atol=1e-12)


def test_stored_files_of_format_1_keep_what_outputs_do_not_show():
    system = load(STORED / "identified_system.safetensors")
    assert (system.input_names, system.output_names, system.sample_time) == (("valve", "heat"), ("level",), 0.1)
    assert system.report.chosen == Stage("refined", 3, 0.0125, (0.25,), "40 steps")
    assert system.report.stages[0].error == math.inf
    assert system.input_range.tolist() == [[-3, -4], [3, 4]]
    assert load(STORED / "signature_model.safetensors").horizon == 1.5
    assert load(STORED / "system.safetensors").A.dtype == torch.float32


def rewrite(path, edit=lambda description: None, version="1", **replaced):
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["sigbilinear.model"], parse_constant=pytest.fail)
    tensors = safetensors.torch.load(path.read_bytes()) | replaced
    edit(description)
    metadata = {"sigbilinear.format_version": version, "sigbilinear.model": json.dumps(description)}
    path.write_bytes(safetensors.torch.save(tensors, metadata))


def test_a_file_cut_anywhere_is_called_truncated(path):
    save(MODELS["system"](), path)
    content = path.read_bytes()
    for size in range(1, len(content)):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="is truncated"):
            load(path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_bytes(b"t,u,y\n0,1,2\n"), "not a sigbilinear model file: it is text"),
        (lambda path: path.write_bytes(b"hello"), "it is text"),
        (lambda path: path.write_bytes(b"version https://git-lfs.github.com/spec/v1\n"), "Git LFS pointer"),
        (lambda path: path.write_bytes(bytes(range(256))), "another binary format"),
        (lambda path: torch.save({"A": torch.ones(1)}, path), "torch.save"),
        (lambda path: safetensors.torch.save_file({"A": torch.ones(1)}, path), "from another program"),
        (lambda path: path.write_bytes(path.read_bytes() + b"more"), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b":", b";", 1)), "is damaged"),
        (lambda path: rewrite(path, version="3"), "version 3, which is newer.*Upgrade"),
        (lambda path: rewrite(path, version="one"), "is inconsistent.*'one'"),
        (lambda path: rewrite(path, C=torch.ones(2, 5)), r"is inconsistent: C .*\(2, 5\).*\(2, 4\)"),
        (lambda path: rewrite(path, C=torch.ones(2, 4).long()), "is inconsistent: C is torch.int64"),
        (lambda path: rewrite(path, D=torch.ones(1)), "is inconsistent.*'D'"),
        (lambda path: rewrite(path, lambda d: d.update(kind="GRU")), "is inconsistent.*'GRU'"),
        (lambda path: rewrite(path, lambda d: d.pop("options")), "is inconsistent.*lacks 'options'"),
        (lambda path: rewrite(path, lambda d: d["options"].update(sample_time=-1)), "is inconsistent: sample_time"),
        (lambda path: rewrite(path, lambda d: d["options"].update(order=10**9)), "is inconsistent.*order=1000000000"),
        (lambda path: rewrite(path, lambda d: d["domain"].update(input_names=["a"])), "inconsistent.*input_names"),
        (lambda path: rewrite(path, lambda d: d["domain"].update(horizon=-1)), "inconsistent.*horizon=-1"),
        (lambda path: rewrite(path, lambda d: d.update(table_options={"a": [1]})), "is inconsistent: table_options"),
    ],
)
def test_a_bad_file_gets_an_error_that_says_which(spoil, message, path):
    save(identified(), path)
    spoil(path)
    with pytest.raises(ValueError, match=message) as error:
        load(path)
    assert path.name in str(error.value)


def test_loading_a_pickle_does_not_run_it(path):
    marker = path.with_name("made by unpickling")

    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    path.write_bytes(pickle.dumps(Marks()))
    with pytest.raises(ValueError, match="pickle"):
        load(path)
    assert not marker.exists()


def test_what_could_not_be_loaded_is_not_saved(path):
    class Mine(sb.Signature):
        pass

    altered = fitted()
    altered.readout = torch.nn.Linear(altered.order, 1)
    with pytest.raises(TypeError, match=r"got Mine.*state_dict"):
        save(Mine(1, 1), path)
    with pytest.raises(TypeError, match=r"save\(model, path\)"):
        save(path, altered)
    with pytest.raises(ValueError, match=r"altered.*readout\.bias"):
        save(altered, path)
    assert not list(path.parent.iterdir())


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.safetensors"):
        save(sb.Signature(1, 1), path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"old"
    with pytest.raises(FileNotFoundError, match=r"absent\W+model"):
        save(sb.Signature(1, 1), path.parent / "absent" / "model")


def test_a_read_only_file_is_not_replaced(path):
    path.write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*model\.safetensors"):
        save(sb.Signature(1, 1), path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"old"


@posix_only
def test_permissions_are_ordinary_and_links_are_followed(path):
    ordinary, link = path.with_name("ordinary"), path.with_name("link")
    ordinary.touch()
    save(sb.Signature(1, 1), path)
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    save(sb.Signature(1, 2), link)
    assert link.is_symlink()
    assert load(path).depth == 2
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


# The size limit stops the write half way, and the handler of its signal kills the process there.
KILLED_WHILE_WRITING = """
import os, resource, signal, sys
import sigbilinear as sb
from sigbilinear.storage import save

model = sb.SignatureModel(2, 100, 5)
signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
save(model, sys.argv[1])
"""


@posix_only
def test_a_kill_during_save_leaves_the_old_file_whole(path):
    system = MODELS["system"]()
    save(system, path)
    child = subprocess.run([sys.executable, "-B", "-c", KILLED_WHILE_WRITING, path], timeout=120, check=False)
    assert child.returncode == -signal.SIGKILL
    assert [other.stat().st_size for other in path.parent.iterdir() if other != path] == [50_000]
    assert torch.equal(load(path).A, system.A)
