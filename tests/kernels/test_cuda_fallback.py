"""The self-check and the fallback of the CUDA entry points, with stand-ins for the kernels on CPU tensors."""

import functools
import math
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from sigbilinear.kernels import reference
from sigbilinear.kernels.cuda import rollout as cuda

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_verdicts(monkeypatch):
    monkeypatch.setattr(cuda, "_trusted", {})
    monkeypatch.setattr(cuda, "_kernels", functools.cache(cuda._kernels.__wrapped__))


@pytest.fixture
def kernels(monkeypatch):
    """Kernels that count their calls and are right until `spoil`, which sees all results of a call, is replaced."""
    stand_in = SimpleNamespace(calls=0, spoil=lambda results: results)

    def counted(results):
        stand_in.calls += 1
        return stand_in.spoil(results)

    stand_in.tile_size = lambda order: next((tile for tile in (4, 8) if tile >= order), None)
    stand_in.rollout = lambda *problem: counted(reference.rollout(*problem))
    stand_in.rollout_backward = lambda *problem: counted(reference.backward(reference.rollout, *problem[:-2]))
    monkeypatch.setattr(cuda, "_kernels", lambda: stand_in)
    return stand_in


def problem(order=3, dtype=torch.float32, batch=2, length=4):
    generator = torch.Generator().manual_seed(1)
    shapes = (batch, length, 2), (batch, order), (1, order), (3, order, order)
    u, state, readout, A = (torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes)
    return u, torch.tensor(0.1, dtype=dtype).expand(batch, length), state, readout, A, False


def assert_right(arguments):
    values = reference.rollout(*arguments)
    torch.testing.assert_close(cuda.rollout(*arguments), values)
    torch.testing.assert_close(
        cuda.rollout_backward(*values, *arguments, True, True),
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
    assert calls == [6, 2, 6, 6, 2]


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
        cuda.rollout(*problem())
    kernels.spoil = lambda results: results
    assert cuda.uses_triton(torch.device("cpu"), torch.float32, 3)


def test_bad_arguments_are_not_held_against_the_kernels(kernels):
    u, *rest = problem()
    with pytest.raises(RuntimeError):
        cuda.rollout(u[:, :3], *rest)
    assert cuda.uses_triton(torch.device("cpu"), torch.float32, 3)


@pytest.mark.parametrize("options", [{"order": 9}, {"batch": 0}, {"length": 0}], ids=str)
def test_large_and_empty_problems_take_the_torch_path_in_silence(kernels, options):
    assert_right(problem(**options))
    assert kernels.calls == 0


def test_autocast_does_not_reach_the_torch_path(kernels):
    with torch.autocast("cpu"):
        values = cuda.rollout(*problem(order=9))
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
        verdicts.append(cuda.uses_triton(x.device, x.dtype, 3))
        return x.clone()

    with context():
        check(torch.zeros(1, device="cpu"))
    assert verdicts == [True]


def test_without_triton_there_is_one_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "sigbilinear.kernels.cuda.rollout_kernels", raising=False)
    with pytest.warns(RuntimeWarning, match="Triton could not be loaded") as caught:
        assert_right(problem())
        assert_right(problem(order=20, dtype=torch.float64))
    assert len(caught) == 1


def test_the_kernels_are_imported_on_use_only():
    script = "import sys, sigbilinear.kernels.cuda; print('sigbilinear.kernels.cuda.rollout_kernels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "False"
