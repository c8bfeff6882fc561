"""The Triton kernels, run on the CPU by Triton's interpreter, against matrix exponentials."""

import math

import pytest
import torch
from interpreted import on_kernels, self_check_error
from oracles import block_problem, cayley_problem, exact_blocks, incoming_gradients, stepped_blocks, with_gradients

from experiments.speed.without_gpu import fresh_process
from sigbilinear.kernels import block_twins, cuda, ops
from sigbilinear.kernels.cuda import trust

pytest.importorskip("triton")
pytestmark = pytest.mark.slow

NAMES = "y", "last", "grad_w", "grad_state", "grad_readout", "grad_A"
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}
both_dtypes = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)


@pytest.fixture(scope="module")
def interpret():
    with fresh_process(interpreting=True) as pool:

        def call(function, *arguments, **options):
            try:
                return pool.submit(function, *arguments, **options).result(timeout=300)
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


def kernel_results(interpret, case, **options):
    """Under "repaired" are the runs that were taken again step by step, in each direction of the backward pass."""
    grad_y, grad_last, *arguments = case.values()
    results, repaired = interpret(on_kernels, "rollout", arguments, (grad_y, grad_last), **options)
    return dict(zip(NAMES, results, strict=True)) | {"repaired": repaired}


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
    # Torch's gradient of matrix_exp loses digits if the incoming one is large.
    loss = 2.0**-40 * ((y * grad_y).sum() + (x * grad_last).sum())
    gradients = [2.0**40 * gradient for gradient in torch.autograd.grad(loss, leaves)]
    if readout is None:
        gradients[2] = torch.zeros(0)
    return dict(zip(NAMES, (y.detach(), x.detach(), *gradients), strict=True))


def assert_near(actual, expected, name=""):
    scale = float(expected.abs().max()) if expected.numel() else 0.0
    tolerance = TOLERANCE[actual.dtype] * scale
    torch.testing.assert_close(actual.double(), expected.double(), rtol=0, atol=tolerance, msg=lambda m: f"{name}: {m}")


def assert_exact(interpret, case, repaired=(), **options):
    actual, expected = kernel_results(interpret, case, **options), exact_results(**case)
    assert actual["repaired"] == list(repaired)
    for name in NAMES:
        assert actual[name].dtype == case["u"].dtype
        assert_near(actual[name], expected[name], name)


@both_dtypes
@pytest.mark.parametrize("step", [1e-4, 0.3, 1.0, 5.0])
def test_short_and_long_steps(interpret, dtype, step):
    assert_exact(interpret, problem(dtype, step=step))


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 8, "batch": 35},
        {"order": 16, "inputs": 4, "outputs": 5},
        {"order": 26},
        {"order": 64, "batch": 1, "inputs": 1},
        {"outputs": None},
        {"outputs": 0},
        {"outputs": 17},
        {"inputs": 0},
        {"inputs": 17},
        {"batch": 1, "length": 1},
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


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 26, "batch": 1}, {"batch": 33, "outputs": None}, {"euler": True}, {"dtype": torch.float64}],
    ids=str,
)
def test_chunks_that_do_not_divide_the_length_with_long_steps_and_steps_of_length_zero(interpret, options):
    case = problem(**{"length": 7, "step": 0.002} | options)
    case["dt"][:, 2:4], case["dt"][0, 4] = 0.0, 1.0
    assert_exact(interpret, case, chunk=3)


def test_a_long_run_is_cut_into_chunks_unasked(interpret):
    case = problem(batch=1, length=131, inputs=0, order=2, euler=True, step=0.01)
    (y, last), launches = interpret(on_kernels, "rollout", list(case.values())[2:], launches=True)
    assert launches == ["product_kernel", "scan_kernel", "sweep_kernel", "sweep_kernel"]
    expected = exact_results(**case)
    assert_near(y, expected["y"])
    assert_near(last, expected["last"])


def test_a_huge_batch_is_launched_in_parts(interpret):
    case = problem(batch=5, length=1, order=9, inputs=0)
    (y, _), launches = interpret(on_kernels, "rollout", list(case.values())[2:], launches=True, most_programs=2)
    assert launches == ["sweep_kernel"] * 3
    assert_near(y, exact_results(**case)["y"])


def test_a_chunk_that_overflows_where_the_state_does_not_is_repaired(interpret):
    # The first mode grows by 1e15 in each step of the first run, but no state or adjoint has a part in it.
    case = problem(length=7, inputs=0, order=2, outputs=1, euler=True)
    case["A"] = torch.diag(torch.tensor([1e16, -1.0]))[None]
    case["dt"][1] = 0
    for name in "state", "readout", "grad_last":
        case[name][:, 0] = 0
    assert_exact(interpret, case, repaired=[(0, 0), (1, 0)], chunk=3)


def test_a_chunk_that_cancels_is_repaired(interpret):
    # (1, −1) halves in each step, and (1, 1) grows a thousandfold. All is exact in float32 but the product.
    case = problem(batch=1, length=7, inputs=0, order=2, outputs=None, euler=True)
    case |= {"A": torch.tensor([[[511.5, 512.0], [512.0, 511.5]]]), "state": torch.tensor([[1.0, -1.0]])}
    case["dt"].fill_(1.0)
    (y, _), _ = interpret(on_kernels, "rollout", list(case.values())[2:], chunk=3)
    assert torch.equal(y[0], 0.5 ** torch.arange(1.0, 8)[:, None] * case["state"])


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
    (y, _), _ = interpret(on_kernels, "rollout", list(case.values())[2:])
    assert not y.isfinite().any()


@pytest.mark.parametrize(("name", "value"), [("u", math.nan), ("u", -math.inf), ("dt", math.inf)])
@pytest.mark.parametrize("chunk", [None, 2])
def test_a_value_that_is_not_finite_spoils_its_own_item_from_there_on(interpret, name, value, chunk):
    case = problem(step=0.01)
    expected = exact_results(**case)
    case[name][0, 1] = value
    actual = kernel_results(interpret, case, chunk=chunk)
    assert not actual["repaired"]
    assert_near(actual["y"][0, 0], expected["y"][0, 0])
    assert actual["y"][0, 1:].isnan().all()
    for result in ("y", "last", "grad_w", "grad_state"):
        assert_near(actual[result][1], expected[result][1], result)
        assert actual[result][0, -1].isnan().all()


def test_a_huge_step_leaves_the_other_runs_of_its_tile_right(interpret):
    case = problem(length=1, step=0.01)
    case["A"][0] -= 9 * torch.eye(5)
    expected = exact_results(**case)
    case["dt"][0] = 1e9
    actual = kernel_results(interpret, case)
    for result in ("y", "last", "grad_w", "grad_state"):
        assert_near(actual[result][1], expected[result][1], result)


@pytest.mark.parametrize(
    ("operator", "order"), [("rollout", 16), ("feedback", 8), ("blocks", 4), ("cayley_blocks", 16)]
)
def test_the_kernels_pass_the_self_check(interpret, operator, order):
    assert interpret(self_check_error, operator, torch.float64, order) < cuda.TOLERANCE[torch.float64]


def test_the_operators_use_the_kernels_once_they_are_checked(interpret):
    assert interpret(cuda.uses_triton, torch.device("cpu"), torch.float32, 5, feedback=True)
    assert not interpret(trust.is_trusted, "cayley_blocks", torch.device("cpu"), torch.float32, 33)


LAYERS = {"blocks": (block_problem, exact_blocks), "cayley_blocks": (cayley_problem, stepped_blocks)}


@pytest.mark.parametrize("operator", LAYERS)
@pytest.mark.parametrize(
    "options",
    [
        {"batch": 33},
        {"step": 0.5},
        {"step": 5.0},
        {"size": 1},
        {"size": 5, "inputs": 17},
        {"size": 20, "batch": 1, "inputs": 2},
    ],
    ids=str,
)
def test_the_blocks_of_a_layer(interpret, operator, options):
    build, oracle = LAYERS[operator]
    arguments = build(**{"length": 2, "batch": 2, "blocks": 1, "step": 0.05, "dtype": torch.float32} | options)
    arguments[1][0, 0] = 0
    expected = with_gradients(oracle, arguments)
    incoming = [part.float() for part in incoming_gradients(expected[:2])]
    actual, _ = interpret(on_kernels, operator, [*arguments, None], incoming)
    for ours, exact in zip(actual, expected, strict=True):
        assert_near(ours, exact.detach())


@pytest.mark.parametrize(("operator", "options"), [("blocks", {}), ("blocks", {"chunk": 2}), ("cayley_blocks", {})])
def test_a_reset_starts_a_run_anew_even_from_nan(interpret, operator, options):
    arguments = LAYERS[operator][0](length=5, blocks=2, size=3, inputs=1, step=0.01, dtype=torch.float32)
    reset = torch.tensor([[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]], dtype=torch.bool)
    expected = with_gradients(lambda *floats: getattr(block_twins, operator)(*floats, reset), arguments)
    actual, repaired = interpret(on_kernels, operator, [*arguments, reset], incoming_gradients(expected[:2]), **options)
    assert not repaired
    for ours, theirs in zip(actual, expected, strict=True):
        assert_near(ours, theirs.detach())

    arguments[0][0, 1, 0] = math.nan
    (y, _), _ = interpret(on_kernels, operator, [*arguments, reset], **options)
    spoilt = expected[0].detach().clone()
    spoilt[:2, 1, 0] = math.nan
    torch.testing.assert_close(y, spoilt, equal_nan=True)


@both_dtypes
@pytest.mark.parametrize(("order", "outputs", "euler"), [(1, 1, True), (5, None, False), (20, 9, False)])
def test_feedback_matches_the_cpu_kernel(interpret, dtype, order, outputs, euler):
    case = problem(dtype, inputs=5, order=order, outputs=outputs)
    K = torch.randn(3, order + 3, generator=torch.Generator().manual_seed(0), dtype=dtype) / 2
    case["dt"][0, 1] = 0
    arguments = case["u"][..., :2], case["dt"], case["state"], case["readout"], case["A"], K, 1, 0.07, euler
    for actual, expected in zip(interpret(on_kernels, "feedback", arguments)[0], ops.feedback(*arguments), strict=True):
        assert_near(actual, expected)
