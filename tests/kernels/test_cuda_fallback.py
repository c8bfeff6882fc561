"""The self-check and the fallback of the CUDA entry points, with stand-ins for the kernels on CPU tensors."""

import functools
import math
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
from oracles import block_problem
from torch.utils.flop_counter import FlopCounterMode

from sigbilinear.kernels import block_twins, reference
from sigbilinear.kernels.cuda import operators, trust

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_verdicts(monkeypatch):
    monkeypatch.setattr(trust, "_trusted", {})
    monkeypatch.setattr(trust, "_kernels", functools.cache(trust._kernels.__wrapped__))


def forward(u, dt, state, readout, A, euler):
    if A.ndim == 3:
        return reference.rollout(u, dt, state, readout, A, euler)
    each = [reference.rollout(u[[i]], dt[[i]], state[[i]], readout, A[i % len(A)], euler) for i in range(len(u))]
    return tuple(map(torch.cat, zip(*each, strict=True)))


def backward(*problem):
    *per_run, readout, A, euler = problem
    if A.ndim == 3:
        return reference.backward(reference.rollout, *problem)
    each = [backward(*(part[[i]] for part in per_run), readout, A[i % len(A)], euler) for i in range(len(per_run[0]))]
    *grads, grad_A = map(torch.cat, zip(*each, strict=True))
    return *grads, grad_A.view(-1, *A.shape).sum(0)


@pytest.fixture
def kernels(monkeypatch):
    """Kernels that count their calls and are right until `spoil`, which sees all results of a call, is replaced."""
    stand_in = SimpleNamespace(calls=0, spoil=lambda results: results)

    def counted(results):
        stand_in.calls += 1
        return stand_in.spoil(results)

    stand_in.tile_size = lambda order: next((tile for tile in (4, 8) if tile >= order), None)
    stand_in.rollout = lambda *problem: counted(forward(*problem))
    stand_in.rollout_backward = lambda *problem: counted(backward(*problem[:-2]))
    monkeypatch.setattr(trust, "_kernels", lambda: stand_in)
    return stand_in


def problem(order=3, dtype=torch.float32, batch=2, length=4):
    generator = torch.Generator().manual_seed(1)
    shapes = (batch, length, 2), (batch, order), (1, order), (3, order, order)
    u, state, readout, A = (torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes)
    return u, torch.tensor(0.1, dtype=dtype).expand(batch, length), state, readout, A, False


def assert_right(arguments):
    values = reference.rollout(*arguments)
    torch.testing.assert_close(operators.rollout(*arguments), values)
    torch.testing.assert_close(
        operators.rollout_backward(*values, *arguments, True, True),
        reference.backward(reference.rollout, *values, *arguments),
    )


def raising(error):
    def spoil(results):
        raise error

    return spoil


def test_right_kernels_are_checked_once_for_each_dtype_and_tile(kernels):
    calls = []
    for arguments in (problem(), problem(order=4), problem(order=5), problem(dtype=torch.float64), problem()):
        kernels.calls = 0
        assert_right(arguments)
        calls.append(kernels.calls)
    assert calls == [8, 2, 8, 8, 2]


@pytest.mark.parametrize("factor", [1.001, math.nan])
@pytest.mark.parametrize(("count", "wrong"), [(2, 0), (2, 1), (4, 0), (4, 1), (4, 2), (4, 3)])
def test_an_error_in_any_result_ends_the_use_of_the_kernels(kernels, count, wrong, factor):
    kernels.spoil = lambda results: [
        r * factor if (len(results), i) == (count, wrong) else r for i, r in enumerate(results)
    ]
    with pytest.warns(RuntimeWarning, match="differ from the torch path") as caught:
        assert_right(problem())
    assert len(caught) == 1
    kernels.calls = 0
    assert_right(problem())
    assert kernels.calls == 0


@pytest.mark.parametrize("mixes_up_the_blocks", [False, True])
def test_the_blocks_use_the_kernels_only_if_each_program_finds_its_system(kernels, mixes_up_the_blocks):
    arguments = block_problem(size=3)
    values = block_twins.blocks(*arguments)
    right = kernels.rollout
    if mixes_up_the_blocks:
        kernels.rollout = lambda *given: right(
            *given[:4], given[4].flip(0) if given[4].ndim == 4 else given[4], given[5]
        )
    with pytest.warns(RuntimeWarning, match="differ") if mixes_up_the_blocks else nullcontext():
        torch.testing.assert_close(operators.blocks(*arguments), values)
    kernels.calls = 0
    gradients = operators.blocks_backward(*values, *arguments)
    torch.testing.assert_close(gradients, block_twins.blocks_backward(*values, *arguments))
    assert kernels.calls == (0 if mixes_up_the_blocks else 1)


@pytest.mark.parametrize("checked_before", [False, True])
def test_kernels_that_fail_are_replaced_with_one_warning(kernels, checked_before):
    if checked_before:
        assert_right(problem())
    kernels.spoil = raising(RuntimeError("out of shared memory"))
    with pytest.warns(RuntimeWarning, match="out of shared memory") as caught:
        assert_right(problem())
    assert len(caught) == 1


@pytest.mark.parametrize("checked_before", [False, True])
def test_a_full_device_is_not_held_against_the_kernels(kernels, checked_before):
    if checked_before:
        assert_right(problem())
    kernels.spoil = raising(torch.OutOfMemoryError())
    with pytest.raises(torch.OutOfMemoryError):
        operators.rollout(*problem())
    kernels.spoil = lambda results: results
    assert trust.uses_triton(torch.device("cpu"), torch.float32, 3)


def test_bad_arguments_are_not_held_against_the_kernels(kernels):
    u, *rest = problem()
    with pytest.raises(RuntimeError):
        operators.rollout(u[:, :3], *rest)
    assert trust.uses_triton(torch.device("cpu"), torch.float32, 3)


@pytest.mark.parametrize("options", [{"order": 9}, {"batch": 0}, {"length": 0}], ids=str)
def test_large_and_empty_problems_take_the_torch_path_in_silence(kernels, options):
    assert_right(problem(**options))
    assert kernels.calls == 0


def test_autocast_does_not_reach_the_torch_path(kernels):
    with torch.autocast("cpu"):
        values = operators.rollout(*problem(order=9))
    torch.testing.assert_close(values, reference.rollout(*problem(order=9)))


def test_the_self_check_leaves_the_global_generator_alone(kernels):
    before = torch.get_rng_state()
    assert_right(problem())
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "context",
    [torch.inference_mode, lambda: torch.device("meta"), lambda: FlopCounterMode(display=False)],
    ids=["inference mode", "default device", "dispatch mode"],
)
def test_the_self_check_passes_inside_an_operator_in_the_callers_context(kernels, context):
    verdicts = []

    @torch.library.custom_op("sigbilinear_tests::check", mutates_args=())
    def check(x: torch.Tensor) -> torch.Tensor:
        verdicts.append(trust.uses_triton(x.device, x.dtype, 3))
        return x.clone()

    with context():
        check(torch.zeros(1, device="cpu"))
    assert verdicts == [True]


def test_without_triton_there_is_one_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "sigbilinear.kernels.cuda.rollout", raising=False)
    with pytest.warns(RuntimeWarning, match="Triton could not be loaded") as caught:
        assert_right(problem())
        assert_right(problem(order=20, dtype=torch.float64))
    assert len(caught) == 1


def test_the_kernels_are_imported_on_use_only():
    script = "import sys, sigbilinear.kernels.cuda; print('sigbilinear.kernels.cuda.rollout' in sys.modules)"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, encoding="utf-8", errors="replace"
        ).stdout.strip()
        == "False"
    )


@pytest.mark.parametrize("error", [0.0, 0.01])
def test_feedback_has_a_verdict_of_its_own(kernels, monkeypatch, error):
    calls = []

    def fused(*arguments):
        calls.append(arguments)
        return tuple(part * (1 + error) for part in reference.feedback(*arguments))

    for module in trust, operators:
        monkeypatch.setattr(module, "fused_feedback", fused)
    u, dt, state, readout, A, _ = problem()
    arguments = u[..., :1], dt, state, readout, A, A[0, :1].repeat(1, 2)[:, :5], 0, 0.1, False
    with pytest.warns(RuntimeWarning, match="for feedback.*differ") if error else nullcontext():
        torch.testing.assert_close(operators.feedback(*arguments), reference.feedback(*arguments))
    assert (calls[-1][0] is arguments[0]) == (not error)
    assert trust.uses_triton(torch.device("cpu"), torch.float32, 3)
