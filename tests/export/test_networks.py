"""Networks around our modules, in onnxruntime and in a process that cannot import the library."""

import subprocess
import sys

import pytest
import torch
from oracles import randn, random_feedback, random_layer, random_model, random_system, relative_error
from torch import nn

import sigbilinear as sb

pytestmark = pytest.mark.filterwarnings("ignore")
FREE = ({0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},) * 2
RUNS_IT = """
import sys
sys.modules["sigbilinear"] = None
import torch
program = torch.export.load("network.pt2").module()
torch.save([program(*call) for call in torch.load("calls.pt")], "results.pt")
"""


class Network(nn.Module):
    """Every operator, and every kind of loop. The steps reach norms that need squaring and sub-steps."""

    def __init__(self, backend):
        super().__init__()
        small = {"block_size": 3, "block_inputs": 2, "batch_first": True, "backend": backend}
        self.layers = nn.ModuleList([random_layer(2, 5, **small), random_layer(2, 3, gated=False, **small)])
        self.continuous = nn.ModuleList(
            [random_system(backend=backend), random_feedback(max_step=0.4), random_model(depth=2, decay=1.5)]
        )
        self.sampled = nn.ModuleList([random_system(sample_time=0.1), random_feedback(sample_time=0.1)])
        self.signature = sb.Signature(2, 2, backend)

    def forward(self, x, dt):
        return (
            *(part for layer in self.layers for part in layer(x, dt=dt, reset=x[..., 0] > 1)),
            *(system(x, dt) for system in self.continuous),
            *(system(x, 0.1) for system in self.sampled),
            self.signature(x, dt),
            self.signature.final(x, dt),
        )


def call(batch, length):
    return randn(batch, length, 2).float(), randn(batch, length, seed=1).square().float()


def assert_same(results, arguments):
    """Against the twins, in float64."""
    for ours, exact in zip(results, Network("torch")(*(part.double() for part in arguments)), strict=True):
        assert ours.shape == exact.shape
        assert relative_error(ours, exact) < 2e-5


@pytest.mark.slow
def test_onnx_with_a_free_batch_and_length_from_any_back_end():
    program = torch.onnx.export(Network("torch").float().eval(), call(4, 6), dynamic_shapes=FREE, verbose=False)
    for arguments in call(3, 11), call(1, 1):
        assert_same(program(*arguments), arguments)


@pytest.mark.slow
def test_a_standalone_program_loads_without_the_library(tmp_path):
    program = sb.standalone(torch.export.export(Network("auto").float(), call(4, 6), dynamic_shapes=FREE))
    torch.export.save(program, tmp_path / "network.pt2")
    calls = [call(3, 11), call(1, 1)]
    torch.save(calls, tmp_path / "calls.pt")
    subprocess.run([sys.executable, "-c", RUNS_IT], cwd=tmp_path, check=True)
    for results, arguments in zip(torch.load(tmp_path / "results.pt"), calls, strict=True):
        assert_same(results, arguments)


def test_what_cannot_be_exported_is_named():
    with pytest.raises(TypeError, match="export returns"):
        sb.standalone(random_system())
    with pytest.raises(RuntimeError, match="Reduce it"):
        torch.export.export(sb.SparseSystem(-torch.eye(2), None, torch.eye(2), torch.eye(2)), call(2, 3))
