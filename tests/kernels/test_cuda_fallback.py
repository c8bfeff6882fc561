"""The self-check and the fallback of the CUDA entry points, with stand-ins for the kernels on CPU tensors."""

import functools
import math
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from oracles import block_problem, cayley_problem
from torch.utils.flop_counter import FlopCounterMode

from sigbilinear.kernels import reference
from sigbilinear.kernels.cuda import operators, self_check, trust

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def no_verdicts(monkeypatch):
    monkeypatch.setattr(trust, "_trusted", {})
    monkeypatch.setattr(trust, "_has_triton", functools.cache(trust._has_triton.__wrapped__))


@pytest.fixture
def kernels(monkeypatch):
    """Kernels that count their calls and are right until `spoil`, which sees all results of a call, is replaced."""
    stand_in = SimpleNamespace(calls=0, spoil=lambda results: results)

    def counted(twin):
        def call(*arguments, chunk=None):
            stand_in.calls += 1
            return stand_in.spoil(twin(*arguments))

        return call

    def module(operator):
        twins = self_check.OPERATORS[operator]
        backward = {} if operator == "feedback" else {"backward": counted(twins.twin_backward)}
        return SimpleNamespace(forward=counted(twins.twin), **backward)

    monkeypatch.setattr(trust, "_kernels", module)
    monkeypatch.setattr(trust, "_has_triton", lambda: True)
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


def feedback_problem():
    u, dt, state, readout, A, _ = problem()
    return u[..., :1], dt, state, readout, A, A[0, :1].repeat(1, 2)[:, :5], 0, 0.1, False


@pytest.mark.parametrize(
    ("operator", "build"),
    [
        ("blocks", lambda: block_problem(size=3)),
        ("cayley_blocks", lambda: (*cayley_problem(size=3), None)),
        ("feedback", feedback_problem),
    ],
    ids=["blocks", "cayley_blocks", "feedback"],
)
def test_each_operator_has_a_verdict_of_its_own(kernels, operator, build):
    arguments, twins = build(), self_check.OPERATORS[operator]
    values = twins.twin(*arguments)
    kernels.spoil = lambda results: [1.01 * result for result in results]
    with pytest.warns(RuntimeWarning, match=f"for {operator},.*differ"):
        torch.testing.assert_close(getattr(operators, operator)(*arguments), values)
    gradients = getattr(operators, f"{operator}_backward")(*values, *arguments)
    torch.testing.assert_close(gradients, twins.twin_backward(*values, *arguments))
    kernels.spoil = lambda results: results
    assert trust.uses_triton(torch.device("cpu"), arguments[0].dtype, 3)


def test_results_are_contiguous_and_no_views(kernels):
    kernels.spoil = lambda results: [torch.stack([result, result], dim=-1)[..., 1] for result in results]
    for result in operators.rollout(*problem()):
        assert result.is_contiguous()
        assert result._base is None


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


@pytest.mark.parametrize("options", [{"order": 65}, {"batch": 0}, {"length": 0}], ids=str)
def test_large_and_empty_problems_take_the_torch_path_in_silence(kernels, options):
    assert_right(problem(**options))
    assert kernels.calls == 0


def test_autocast_does_not_reach_the_torch_path(kernels):
    with torch.autocast("cpu"):
        values = operators.rollout(*problem(order=65))
    torch.testing.assert_close(values, reference.rollout(*problem(order=65)))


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
