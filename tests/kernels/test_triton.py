"""The Triton kernels, run on the CPU by Triton's interpreter, against matrix exponentials."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch
from oracles import block_problem, exact_blocks, incoming_gradients, with_gradients

pytest.importorskip("triton")

from sigbilinear.kernels import cuda, ops
from sigbilinear.kernels.cuda import feedback, operators
from sigbilinear.kernels.cuda import rollout as rollout_kernels

NAMES = "y", "last", "grad_w", "grad_state", "grad_readout", "grad_A"
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}
both_dtypes = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)


@pytest.fixture(scope="module")
def interpret():
    """Call a function in a process of its own, since Triton reads TRITON_INTERPRET when it is imported."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TRITON_INTERPRET", "1")
            pool.submit(int).result()

        def call(function, *arguments):
            try:
                return pool.submit(function, *arguments).result(timeout=300)
            except TimeoutError:
                for process in pool._processes.values():
                    process.kill()
                raise

        yield call


def problem(dtype=torch.float32, *, batch=2, length=3, inputs=2, order=5, outputs=2, step=0.1, euler=False):
    generator = torch.Generator().manual_seed(order)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    return {
        "grad_y": normal(batch, length, order if outputs is None else outputs),
        "grad_last": normal(batch, order),
        "u": normal(batch, length, inputs),
        "dt": step * (0.5 + torch.rand(batch, length, generator=generator, dtype=dtype)),
        "state": normal(batch, order),
        "readout": None if outputs is None else normal(outputs, order),
        "A": normal(inputs + 1, order, order) / math.sqrt(order),
        "euler": euler,
    }


def kernel_results(interpret, case, need_inputs=True, need_matrices=True):
    arguments = list(case.values())
    values = interpret(rollout_kernels.rollout, *arguments[2:])
    gradients = interpret(rollout_kernels.rollout_backward, *arguments, need_inputs, need_matrices)
    return dict(zip(NAMES, (*values, *gradients), strict=True))


def exact_results(grad_y, grad_last, u, dt, state, readout, A, euler):
    """The recurrence as it is written, in float64, differentiated by autograd."""
    identity = torch.eye(A.shape[-1], dtype=torch.float64)
    w = dt.double()[..., None] * torch.nn.functional.pad(u.double(), (1, 0), value=1.0)
    leaves = [t.double().clone().requires_grad_() for t in (w, state, identity if readout is None else readout, A)]
    w, x, C, A = leaves
    rows = []
    for k in range(u.shape[1]):
        M = torch.tensordot(w[:, k], A, dims=1)
        x = torch.einsum("brs,bs->br", identity + M if euler else torch.linalg.matrix_exp(M), x)
        rows.append(x @ C.T)
    y = torch.stack(rows, dim=1)
    gradients = list(torch.autograd.grad((y * grad_y).sum() + (x * grad_last).sum(), leaves))
    if readout is None:
        gradients[2] = torch.zeros(0)
    return dict(zip(NAMES, (y.detach(), x.detach(), *gradients), strict=True))


def assert_near(actual, expected, name=""):
    scale = float(expected.abs().max()) if expected.numel() else 0.0
    tolerance = TOLERANCE[actual.dtype] * scale
    torch.testing.assert_close(actual.double(), expected.double(), rtol=0, atol=tolerance, msg=lambda m: f"{name}: {m}")


def assert_exact(interpret, case):
    actual, expected = kernel_results(interpret, case), exact_results(**case)
    for name in NAMES:
        assert actual[name].dtype == case["u"].dtype
        assert actual[name].is_contiguous()
        assert_near(actual[name], expected[name], name)


@both_dtypes
@pytest.mark.parametrize("step", [1e-4, 0.3, 3.0])
def test_short_and_long_steps(interpret, dtype, step):
    assert_exact(interpret, problem(dtype, step=step))


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 16},
        {"order": 26},
        {"order": 64},
        {"outputs": None},
        {"outputs": 0},
        {"outputs": 11},
        {"inputs": 0},
        {"inputs": 5},
        {"batch": 1, "length": 1},
        {"batch": 1, "length": 40, "step": 0.002},
        {"euler": True},
        {"euler": True, "step": 30.0, "outputs": None},
    ],
    ids=str,
)
def test_shapes_and_options(interpret, options):
    assert_exact(interpret, problem(**{"length": 2} | options))


def test_expanded_and_transposed_views(interpret):
    case = problem(step=0.01)
    for name in ("dt", "state", "grad_last"):
        case[name] = case[name][:1].expand_as(case[name])
    for name in ("u", "readout", "A", "grad_y"):
        case[name] = case[name].mT.contiguous().mT
    assert_exact(interpret, case)


@pytest.mark.parametrize(("need_inputs", "need_matrices"), [(True, False), (False, True)])
def test_skipping_one_gradient_leaves_the_others_right(interpret, need_inputs, need_matrices):
    case = problem(step=0.01)
    actual, expected = kernel_results(interpret, case, need_inputs, need_matrices), exact_results(**case)
    expected["grad_A" if need_inputs else "grad_w"].zero_()
    for name in NAMES:
        assert_near(actual[name], expected[name], name)


def test_a_step_of_length_zero_changes_nothing(interpret):
    case = problem(outputs=None, step=0.0)
    actual = kernel_results(interpret, case)
    assert torch.equal(actual["y"], case["state"][:, None].expand(-1, 3, -1))
    assert_near(actual["grad_w"], exact_results(**case)["grad_w"])


def test_a_stiff_system_keeps_its_slow_modes(interpret):
    case = problem(batch=1, length=2, order=4, step=1.0)
    case["A"][0] -= torch.diag(torch.tensor([1e6, 1e3, 1.0, 0.0]))
    assert_exact(interpret, case)


@both_dtypes
def test_a_step_of_norm_1e30_meets_the_closed_form(interpret, dtype):
    # x₀ falls at once to x₁, which decays at rate 1.
    A = torch.tensor([[[-1e30, 1e30], [0.0, -1.0]]], dtype=dtype)
    case = problem(dtype, batch=1, length=1, inputs=0, order=2, outputs=None) | {"A": A}
    case["dt"].fill_(1.0)
    actual = kernel_results(interpret, case)
    adjoint = (case["grad_y"].sum() + case["grad_last"].sum()) / math.e
    assert_near(actual["last"], case["state"][:, 1:].expand(1, 2) / math.e)
    assert_near(actual["grad_state"][0], torch.stack([0 * adjoint, adjoint]))
    assert_near(actual["grad_A"][0, 1], adjoint * case["state"][0, 1].expand(2))


def test_a_state_that_decays_in_one_step_keeps_its_relative_accuracy(interpret):
    case = problem(batch=1, length=1, step=1.0)
    case["A"][0] -= 30 * torch.eye(5)
    assert_exact(interpret, case)


def test_a_step_that_overflows_gives_no_finite_value(interpret):
    case = problem(batch=1, length=2, order=2, step=1e30)
    case["A"][0] += 10 * torch.eye(2)
    y, _ = interpret(rollout_kernels.rollout, *list(case.values())[2:])
    assert not y.isfinite().any()


@pytest.mark.parametrize(("name", "value"), [("u", math.nan), ("u", -math.inf), ("dt", math.inf)])
def test_a_value_that_is_not_finite_spoils_its_own_item_from_there_on(interpret, name, value):
    case = problem(step=0.01)
    expected = exact_results(**case)
    case[name][0, 1] = value
    actual = kernel_results(interpret, case)
    assert_near(actual["y"][0, 0], expected["y"][0, 0])
    assert actual["y"][0, 1:].isnan().all()
    for result in ("y", "last", "grad_w", "grad_state"):
        assert_near(actual[result][1], expected[result][1], result)
        assert actual[result][0, -1].isnan().all()


@both_dtypes
def test_the_kernels_pass_the_self_check(interpret, dtype):
    assert interpret(cuda.uses_triton, torch.device("cpu"), dtype, 26)


@pytest.mark.parametrize("options", [{}, {"step": 9.0}, {"size": 1}, {"size": 16}, {"batch": 1, "blocks": 1}], ids=str)
def test_the_blocks_have_a_program_for_each_run_and_block(interpret, options):
    arguments = block_problem(**{"length": 2, "batch": 2, "dtype": torch.float32} | options)
    assert interpret(cuda.uses_triton, torch.device("cpu"), torch.float32, arguments[2].shape[-1] + 1)
    values = interpret(operators.blocks, *arguments)
    actual = *values, *interpret(operators.blocks_backward, *incoming_gradients(values), *arguments)
    for ours, exact in zip(actual, with_gradients(exact_blocks, arguments), strict=True):
        assert ours.is_contiguous()
        assert_near(ours, exact.detach())


@both_dtypes
@pytest.mark.parametrize(("order", "outputs", "euler"), [(1, 1, True), (5, None, False), (20, 9, False)])
def test_feedback_matches_the_cpu_kernel(interpret, dtype, order, outputs, euler):
    case = problem(dtype, inputs=5, order=order, outputs=outputs)
    K = torch.randn(3, order + 3, generator=torch.Generator().manual_seed(0), dtype=dtype) / 2
    case["dt"][0, 1] = 0
    arguments = case["u"][..., :2], case["dt"], case["state"], case["readout"], case["A"], K, 1, 0.07, euler
    for actual, expected in zip(interpret(feedback.feedback, *arguments), ops.feedback(*arguments), strict=True):
        assert_near(actual, expected)


def test_feedback_passes_its_self_check(interpret):
    assert interpret(cuda.uses_triton, torch.device("cpu"), torch.float32, 5, True)
