"""The Triton kernels compile to machine code for A100 (sm_80) and H100 (sm_90), which needs no GPU.

experiments/speed/gpu_counts.py compiles every size for both. These are the sizes that come nearest to spilling.
"""

from collections import Counter
from pathlib import Path

import pytest
import torch
from oracles import block_problem, cayley_problem

from experiments.speed import gpu_counts, machine_code
from experiments.speed.without_gpu import compiling_for
from sigbilinear.kernels.cuda import trust
from sigbilinear.kernels.cuda.layouts import tile_for

pytest.importorskip("triton")

from sigbilinear.kernels.cuda import blocks, cayley_blocks, feedback, rollout

pytestmark = pytest.mark.slow

# What one program may use on the smallest device of either generation (compute capability 8.6).
SHARED_MEMORY = 99 * 1024
FOLDER = str(Path(trust.__file__).parent)


def checked_binaries(capability, operator, dtype, order):
    """Those that the check on first use launches."""
    with compiling_for(capability) as launches:
        trust.checked_error(trust.Variant(operator, torch.device("cpu"), dtype, tile_for(order)))
    return {launch.binary.hash: launch.binary for launch in launches}


def zeros(*shape):
    """A slice, so that the address is no multiple of 16 bytes."""
    return torch.zeros(torch.Size(shape).numel() + 1)[1:].view(shape)


def system(order, runs=2, length=3, inputs=2, outputs=2, euler=False):
    given = zeros(runs, length, inputs), zeros(runs, length), zeros(runs, order)
    return *given, None if outputs is None else zeros(outputs, order), zeros(inputs + 1, order, order), euler


@pytest.mark.parametrize(
    ("capability", "operator", "dtype", "order"),
    [
        (80, "rollout", torch.float32, 26),
        (80, "blocks", torch.float32, 8),
        (80, "cayley_blocks", torch.float32, 8),
        (80, "feedback", torch.float32, 8),
        (90, "cayley_blocks", torch.float32, 16),
        (90, "cayley_blocks", torch.float64, 4),
    ],
    ids=str,
)
def test_the_kernels_compile_without_tf32_atomics_or_spills(capability, operator, dtype, order):
    binaries = checked_binaries(capability, operator, dtype, order)
    assert binaries
    for binary in binaries.values():
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert not any(word in binary.asm["ptx"] for word in (".tf32", "atom.", "red.global"))
        assert binary.metadata.shared <= SHARED_MEMORY
        assert dtype == torch.float64 or machine_code.registers_and_spills(binary)[1] == 0


def test_the_check_on_first_use_launches_every_binary_that_later_calls_do():
    def both_ways(kernels, *problem):
        kernels.backward(*kernels.forward(*problem), *problem)

    def assert_checked(operator, order, launches):
        checked = checked_binaries(80, operator, torch.float32, order)
        assert {launch.binary.hash for launch in launches} == set(checked)

    with compiling_for(80) as launches:
        both_ways(rollout, *system(32, runs=1, length=1, inputs=0, outputs=1, euler=True))
        both_ways(rollout, *system(17, runs=16, length=160, inputs=15, outputs=None))
    assert_checked("rollout", 26, launches)
    for operator, kernels, build in ("blocks", blocks, block_problem), ("cayley_blocks", cayley_blocks, cayley_problem):
        with compiling_for(80) as launches:
            both_ways(kernels, *build(size=5, length=1, batch=1, inputs=1, dtype=torch.float32), None)
            both_ways(kernels, *build(length=160, batch=16, dtype=torch.float32), torch.ones(160, 16, dtype=torch.bool))
        assert_checked(operator, 8, launches)
    with compiling_for(80) as launches:
        *given, euler = system(5, inputs=1)
        feedback.forward(*given[:4], zeros(3, 5, 5), zeros(1, 7), 1, 0.5, euler)
    assert_checked("feedback", 8, launches)


@pytest.mark.parametrize(("runs", "chunked"), [(1, True), (16, True), (256, False)])
def test_time_is_cut_into_chunks_for_few_runs_only_and_no_value_is_read(runs, chunked):
    problem = [part.to("meta") if isinstance(part, torch.Tensor) else part for part in system(26, runs, length=1000)]
    with compiling_for(80) as launches:
        rollout.backward(*rollout.forward(*problem), *problem)
    assert sum(launch.binary.name == "scan_kernel" for launch in launches) == 2 * chunked


@pytest.mark.parametrize("direction", ["forwards", "backwards"])
def test_a_million_steps_have_a_short_chain_and_no_matrix_for_each(monkeypatch, direction):
    monkeypatch.setattr(trust, "_trusted", {})
    chain, allocated = gpu_counts.long_run(direction)
    assert 2 * (2 * 10**6) ** 0.5 - 2 <= chain <= 5000
    assert sum(allocated) < 10**6 * 26 * 26 * 4 / 5


def test_issued_instructions_follow_the_loops_and_branches():
    time, taken, skipped, letters, body = ((("kernel.py", line),) for line in range(5))
    places = [(), taken, skipped, *[body] * 4, *[body] * 2, ()]
    unrolled, remainder = machine_code.Loop(range(3, 7), letters), machine_code.Loop(range(7, 9), letters)
    code = machine_code.MachineCode(2, [""] * 10, places, [machine_code.Loop(range(1, 10), time), unrolled, remainder])
    issued = code.issued(Counter({taken: 10, skipped: 3, body: 50}), Counter({time: 10, letters: 50}))
    assert issued == 2 * (10 + 3 + 2 * 50 + 10)


def test_the_disassembly_finds_the_loops_of_a_kernel():
    (binary,) = (
        each
        for each in checked_binaries(80, "cayley_blocks", torch.float32, 8).values()
        if each.name == "cayley_kernel"
    )
    code = machine_code.disassembled(binary, FOLDER)
    over_inputs, over_time = code.loops
    assert set(over_inputs.span) < set(over_time.span)
    # With a block to a lane, an input is one multiply-add for each of 28 + 8 + 8 weights and about 8 to read the state.
    assert 44 + 7 <= sum("FFMA" in code.instructions[index] for index in over_inputs.span) <= 44 + 8
    assert not any("SHFL" in text for text in code.instructions)
