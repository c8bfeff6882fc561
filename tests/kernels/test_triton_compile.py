"""The Triton kernels compile to machine code for A100 (sm_80) and H100 (sm_90), which needs no GPU."""

from types import SimpleNamespace

import pytest
import torch
from oracles import block_problem

triton = pytest.importorskip("triton")

from triton.backends.compiler import GPUTarget  # noqa: E402

from sigbilinear.kernels.cuda import blocks, feedback  # noqa: E402
from sigbilinear.kernels.cuda import rollout as rollout_kernels  # noqa: E402

# What one program may use on the smallest device of either generation (compute capability 8.6).
SHARED_MEMORY = 99 * 1024


def compile_only(monkeypatch, capability):
    """Make each launch stop after `triton.compile`, so that the library's own arguments and options are compiled."""
    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{capability}",
        get_current_stream=lambda device: None,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    compiled = {}
    run = triton.JITFunction.run

    def warm_up(self, *arguments, warmup, **options):
        kernel = run(self, *arguments, warmup=True, **options)
        compiled[kernel.hash] = kernel

    monkeypatch.setattr(triton.JITFunction, "run", warm_up)
    return compiled


def launch(dtype, *, order, batch=2, length=3, inputs=2, outputs=2, euler=False):
    def zeros(*shape):
        # A slice, so that the address is not a multiple of 16 bytes when the batch is odd.
        return torch.zeros(torch.Size(shape).numel() + batch, dtype=dtype)[batch:].view(shape)

    readout = None if outputs is None else zeros(outputs, order)
    problem = zeros(batch, length, inputs), zeros(batch, length), zeros(batch, order), readout
    problem += zeros(inputs + 1, order, order), euler
    y, last = rollout_kernels.rollout(*problem)
    rollout_kernels.rollout_backward(y, last, *problem, euler, not euler)


@pytest.mark.parametrize(
    ("capability", "dtype", "order"),
    [(80, torch.float32, 26), (90, torch.float32, 26), (80, torch.float64, 8), (90, torch.float64, 64)],
    ids=str,
)
def test_both_kernels_compile_without_tf32(monkeypatch, capability, dtype, order):
    compiled = compile_only(monkeypatch, capability)
    launch(dtype, order=order)
    assert [kernel.name for kernel in compiled.values()] == ["forward_kernel", "backward_kernel"]
    for kernel in compiled.values():
        assert kernel.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert ".tf32" not in kernel.asm["ptx"]
        assert kernel.metadata.shared <= SHARED_MEMORY


def test_one_binary_serves_every_problem_of_a_tile_size(monkeypatch):
    """The self-check on a device is worth something only if later calls run the code that it checked."""
    compiled = compile_only(monkeypatch, 80)
    launch(torch.float32, order=31)
    launch(torch.float32, order=32, batch=1, length=1, inputs=0, outputs=1, euler=True)
    launch(torch.float32, order=17, batch=16, length=16, inputs=15, outputs=None)
    arguments = block_problem(size=20, dtype=torch.float32)
    blocks.backward(rollout_kernels, *blocks.forward(rollout_kernels, *arguments), *arguments)
    assert len(compiled) == 2


@pytest.mark.parametrize(("capability", "dtype"), [(80, torch.float32), (90, torch.float64)], ids=str)
def test_one_feedback_binary_serves_both_forms(monkeypatch, capability, dtype):
    compiled = compile_only(monkeypatch, capability)
    for order, signals, euler in (9, 1, True), (16, 16, False):
        shapes = (2, 3, 1), (2, 3), (2, order), (1, order), (2 + signals, order, order), (signals, order + 2)
        feedback.feedback(*(torch.ones(shape, dtype=dtype) for shape in shapes), 1, 0.5, euler)
    (kernel,) = compiled.values()
    assert kernel.asm["cubin"].startswith(b"\x7fELF")
    assert ".tf32" not in kernel.asm["ptx"]
