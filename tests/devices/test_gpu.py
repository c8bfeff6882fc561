"""The public API on CUDA against the CPU.

Tests that need a GPU skip without one. Most also run on a simulated device, which checks where tensors are placed
and nothing of CUDA itself.
"""

import copy
import math
from functools import partial

import pytest
import torch
from oracles import random_feedback
from simulated_cuda import CUDA, SimulatedCuda
from sparse_oracles import random_sparse

import sigbilinear as sb
from sigbilinear.kernels import cuda
from sigbilinear.layers.identified import IdentifiedSystem

# A fallback from the Triton kernels must fail these tests, not pass them on the torch path.
pytestmark = pytest.mark.filterwarnings("error:The Triton kernels")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-8}
both_dtypes = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
DT = 0.05


@pytest.fixture(params=[pytest.param("real", marks=needs_gpu), "simulated"])
def device(request):
    if request.param == "real":
        yield CUDA
    else:
        with SimulatedCuda():
            yield CUDA


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=dtype)


def system(order=4, dtype=torch.float64, **options):
    A = normal(3, order, order) / (2 * math.sqrt(order))
    A[0] -= torch.eye(order)
    return sb.BilinearSystem(A, normal(2, order), normal(order), **options).to(dtype)


def signature_model(**options):
    model = sb.SignatureModel(2, 2, 3, **options).double()
    model.readout.weight.data = normal(2, model.order)
    return model


MODELS = {
    "dense": system,
    "sampled": partial(system, sample_time=DT),
    "signature": signature_model,
    "fading": partial(signature_model, decay=1.0),
}
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


def assert_matches(actual, expected, device=CUDA):
    assert (actual.device, actual.dtype) == (device, expected.dtype)
    tolerance = TOLERANCE[expected.dtype] * float(expected.detach().nan_to_num().abs().max())
    torch.testing.assert_close(actual.cpu(), expected, rtol=0, atol=tolerance, equal_nan=True)


def outputs_and_gradients(module, u, dt):
    u, dt = u.clone().requires_grad_(), dt.clone().requires_grad_()
    y, last = module(u, dt, return_state=True)
    # A sampled system has no gradient in dt.
    leaves = [u, dt, *module.parameters()]
    return y, last, *torch.autograd.grad(y.square().sum() + last.sum(), leaves, materialize_grads=True)


def assert_same_on(device, module, u, dt):
    expected = outputs_and_gradients(module, u, dt)
    actual = outputs_and_gradients(module.to(device), u.to(device), dt.to(device))
    for ours, theirs in zip(actual, expected, strict=True):
        assert_matches(ours, theirs, device)


@every_model
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_outputs_and_gradients(device, build, backend):
    assert_same_on(device, build(backend=backend), normal(3, 10, 2), torch.tensor(DT, dtype=torch.float64))


@pytest.mark.parametrize("form", [{"sample_time": DT}, {"max_step": DT / 2}], ids=str)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_feedback_system(device, form, backend):
    module, u = random_feedback(backend=backend, **form), normal(3, 20, 2)
    y = module(u, DT).detach()
    expected = module.infer_state(u, y, DT)
    assert_same_on(device, module, u, torch.tensor(DT, dtype=torch.float64))
    assert_matches(module.infer_state(u.to(device), y.to(device), DT), expected)


@both_dtypes
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("feedback", [True, False])
def test_the_sequence_layer(device, dtype, backend, feedback):
    def results(layer, packed):
        y, last = layer(packed)
        return y.data, last, *torch.autograd.grad(y.data.square().sum() + last.sum(), list(layer.parameters()))

    layer = sb.BilinearRNN(3, 20, 2, bidirectional=True, dtype=dtype, backend=backend, feedback=feedback)
    runs = torch.nn.utils.rnn.pack_sequence([normal(k, 3, dtype=dtype) for k in (9, 30, 4)], enforce_sorted=False)
    expected = results(layer, runs)
    for ours, theirs in zip(results(layer.to(device), runs.to(device)), expected, strict=True):
        assert_matches(ours, theirs)


def test_the_ode_back_end(device):
    u = normal(2, 3, 2)
    assert_matches(system(backend="ode").to(device)(u.to(device), DT), system()(u, DT))


@pytest.mark.parametrize("ridge", [0.0, "auto"])
@pytest.mark.parametrize("data_on_host", [False, True])
def test_fit_with_missing_outputs(device, ridge, data_on_host):
    u = normal(20, 20, 2)
    y = system()(u, DT).detach()
    y[::2, ::3, 0] = math.nan
    expected = signature_model().fit(u, y, DT, ridge=ridge)(u, DT)
    data = (u.numpy(), y.numpy()) if data_on_host else (u.to(device), y.to(device))
    model = signature_model().to(device).fit(*data, DT, ridge=ridge)
    assert_matches(model(u.to(device), DT), expected)


def test_fit_of_ragged_runs_with_duplicate_channels(device):
    u = [normal(length, 1).expand(-1, 2) for length in (30, 41, 52)]
    y = [system()(run, DT).detach() for run in u]
    with pytest.warns(UserWarning, match="determine only"):
        expected = signature_model().fit(u, y, DT, ridge=0)(u[0], DT)
    with pytest.warns(UserWarning, match="determine only"):
        model = signature_model().to(device).fit([r.to(device) for r in u], [r.to(device) for r in y], DT, ridge=0)
    assert_matches(model(u[0].to(device), DT), expected)


@every_model
def test_gramians(device, build):
    expected = sb.gramians(build(), 1.0)
    for ours, theirs in zip(sb.gramians(build().to(device), 1.0), expected, strict=True):
        assert_matches(ours, theirs)


@every_model
@pytest.mark.parametrize("on_data", [False, True])
def test_balance_and_reduce(device, build, on_data):
    def results(model, u):
        options = {"data": (u, DT)} if on_data else {"horizon": 1.0, "input_scale": 0.5}
        # Balanced states are fixed up to their signs only, so outputs are compared and not matrices.
        return sb.balance(model, **options).hankel_values, sb.reduce(model, order=4, **options)(u, DT)

    u = normal(4, 16, 2)
    for ours, theirs in zip(results(build().to(device), u.to(device)), results(build(), u), strict=True):
        assert_matches(ours, theirs)


@pytest.mark.parametrize("name", ["sampled", "fading"])
def test_certificates_and_optimising(device, name):
    def results(model, u):
        small = sb.reduce(model, 3, 0.2, 0.5, optimise=True, iterations=1)
        return small(u, DT), sb.error_bound(model, small, 0.2, 0.0)

    build, u = MODELS[name], normal(4, 4, 2)
    (ours, bound), (theirs, expected) = results(build().to(device), u.to(device)), results(build(), u)
    assert_matches(ours, theirs)
    assert bound == pytest.approx(expected)
    with pytest.raises(ValueError, match="model is on cuda:0 and small is on cpu"):
        sb.error_bound(build().to(device), build(), 1.0, 1.0)


@pytest.mark.parametrize("order", [6, 130], ids=["made dense", "low rank"])
@pytest.mark.parametrize("on_data", [False, True])
def test_a_sparse_system_is_run_and_reduced(device, order, on_data):
    def results(plant, u):
        options = {"data": (u, DT)} if on_data else {"horizon": 0.1, "input_scale": 0.5}
        return plant(u, DT), sb.reduce(plant, order=3, **options)(u, DT)

    u, plant = normal(1, 2, 2), random_sparse(order)
    expected = results(plant, u)
    for ours, theirs in zip(results(plant.to(device), u.to(device)), expected, strict=True):
        assert_matches(ours, theirs)


def test_infer_state(device):
    u, state = normal(3, 30, 2), normal(3, 4)
    y = system()(u, DT, state=state).detach()
    assert_matches(system().to(device).infer_state(u.to(device), y.to(device), DT), state)


@needs_gpu
@both_dtypes
@pytest.mark.parametrize("order", [1, 8, 16, 26, 64, 65])
@pytest.mark.parametrize("runs", [3, 300], ids=["few runs", "many"])
def test_the_triton_kernels_on_short_and_long_steps(dtype, order, runs):
    pytest.importorskip("triton")
    assert cuda.uses_triton(CUDA, dtype, order) == (order <= 64)
    dt = torch.full((300,), 1e-2, dtype=dtype)
    dt[::50], dt[1::50], dt[2::50] = 1.0, 0.0, 5.0
    assert_same_on(CUDA, system(order, dtype), normal(runs, 300, 2, dtype=dtype), dt)


@needs_gpu
@both_dtypes
def test_nan_stays_in_its_own_run(dtype):
    u = normal(3, 10, 2, dtype=dtype)
    u[1, 4, 0] = math.nan
    assert_matches(system(dtype=dtype).to(CUDA)(u.to(CUDA), DT), system(dtype=dtype)(u, DT))


@needs_gpu
def test_a_side_stream_on_the_last_device():
    last = torch.device("cuda", torch.cuda.device_count() - 1)
    with torch.cuda.stream(torch.cuda.Stream(last)), torch.cuda.device(0):
        assert_same_on(last, system(), normal(3, 10, 2), torch.tensor(DT, dtype=torch.float64))


@needs_gpu
@pytest.mark.parametrize("sample_time", [None, DT])
@pytest.mark.parametrize("length", [10, 1000])
def test_a_rollout_can_be_captured_in_a_cuda_graph(sample_time, length):
    """Capture fails at any read by the host."""
    pytest.importorskip("triton")
    u = normal(3, length, 2)
    small = IdentifiedSystem(*system().parameters(), sample_time=sample_time).requires_grad_(False)
    moved, buffer, graph = copy.deepcopy(small).to(CUDA), torch.zeros_like(u, device=CUDA), torch.cuda.CUDAGraph()
    moved(buffer, DT)
    with torch.cuda.graph(graph):
        y = moved(buffer, DT)
    buffer.copy_(u)
    graph.replay()
    assert_matches(y, small(u, DT))
