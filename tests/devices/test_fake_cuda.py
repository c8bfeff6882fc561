"""Device handling without a GPU: nothing lands on the host by accident, and the host does not read step by step.

Fake tensors refuse to mix devices and have no values, so code that runs on them reads none. Code that has to branch
on values runs on a simulated device instead; `test_gpu.py` checks its results there.
"""

from functools import partial

import pytest
import torch
from simulated_cuda import CUDA, SimulatedCuda
from torch._subclasses.fake_tensor import FakeTensorMode

import sigbilinear as sb
from sigbilinear.estimation import regression
from sigbilinear.estimation.domain import Domain
from sigbilinear.kernels import reference

# A build of torch without CUDA cannot index a fake CUDA tensor. A fake meta tensor is as strict about host tensors.
FAKE = CUDA if torch.backends.cuda.is_built() else torch.device("meta")
DT = 0.01


def system(device, **options):
    identity = torch.eye(4, device=device)
    A = identity.roll(1, 0) - identity
    return sb.BilinearSystem(
        torch.stack([A, A.T / 2, identity / 3]), A.narrow(0, 0, 1), identity.select(0, 1), **options
    )


def silent(model):
    return sb.BilinearSystem(model.A, 0 * model.C, model.s0, sample_time=model.sample_time)


def signature_model(device, **options):
    with device:
        return sb.SignatureModel(2, 1, 2, **options)


MODELS = {
    "dense": system,
    "sampled": partial(system, sample_time=DT),
    "plain": signature_model,
    "fading": partial(signature_model, decay=1.0),
}
MODULES = MODELS | {
    "signature": lambda device, **options: sb.Signature(2, 2, **options),
    "ito": lambda device, **options: sb.Signature(2, 2, ito=True, **options),
}


def assert_placed(tensors, device, shapes):
    assert [(tensor.device, tensor.shape) for tensor in tensors] == [(device, shape) for shape in shapes]


@pytest.mark.parametrize("name", ["dense", "sampled"])
def test_a_system_on_fake_cuda_tensors(name):
    with FakeTensorMode(), torch.no_grad():
        results = MODELS[name](CUDA)(torch.ones(5, 3, 2, device=CUDA), DT, return_state=True)
        assert_placed(results, CUDA, [(5, 3, 1), (5, 4)])


def test_the_backward_operator_on_fake_cuda_tensors():
    with FakeTensorMode():
        shapes = (5, 3, 1), (5, 4), (5, 3, 2), (5, 3), (5, 4), (1, 4), (3, 4, 4)
        tensors = [torch.ones(shape, device=CUDA) for shape in shapes]
        gradients = torch.ops.sigbilinear.rollout_backward(*tensors, False, True, True)
        assert_placed(gradients, CUDA, [(5, 3, 3), (5, 4), (1, 4), (3, 4, 4)])


# The twin of a fading memory reads the longest step once, so it is left to the tests on the simulated device.
@pytest.mark.parametrize(
    ("name", "backend"), [(n, b) for n in MODULES for b in ("auto", "torch") if (n, b) != ("fading", "torch")]
)
def test_every_module_on_fake_tensors(name, backend):
    with FakeTensorMode(), torch.no_grad():
        module = MODULES[name](FAKE, backend=backend)
        results = module(torch.ones(5, 3, 2, device=FAKE), DT, return_state=True)
        assert_placed(results, FAKE, [(5, 3, getattr(module, "outputs", module.order)), (5, module.order)])


@pytest.mark.parametrize("name", ["rollout", "signature"])
def test_the_twins_gradients_on_fake_tensors(name):
    with FakeTensorMode():
        shapes = (5, 3, 1), (5, 4), (5, 3, 2), (5, 3), (5, 4), (1, 4), (3, 4, 4)
        *tensors, A = (torch.ones(shape, device="meta") for shape in shapes)
        gradients = reference.backward(getattr(reference, name), *tensors, *((A, False) if name == "rollout" else (1,)))
        assert_placed(gradients, A.device, [(5, 3, 3), (5, 4), (1, 4), A.shape if name == "rollout" else (0,)])


def test_least_squares_on_fake_tensors():
    """Torch has no fake geqrf, so the QR route is left to the simulated device."""
    with FakeTensorMode():
        rows = regression._Rows(4, 2, False, FAKE)
        rows.add(*(torch.ones(9, width, dtype=torch.float64, device=FAKE) for width in (4, 2)))
        assert_placed([rows.spectrum().coefficients(0.1, 1e-11)], FAKE, [(2, 4)])


def test_the_simulated_device_refuses_host_tensors_and_counts_reads():
    with SimulatedCuda() as device:
        x = torch.ones(3, device=CUDA)
        with pytest.raises(RuntimeError, match="two devices"):
            x[1:] + torch.ones(2)
        with pytest.raises(TypeError, match="NumPy"):
            x.numpy()
        assert (torch.ones(3).to(x) * torch.tensor(2.0)).device == CUDA
        assert device.reads == 0
        assert (float(x.sum()), x.tolist(), len(x[x > 0]), x.cpu().device.type) == (3.0, [1.0] * 3, 3, "cpu")
        assert device.reads == 4


def host_reads(work, build, length):
    """How often `work(model, u, y)` makes the host wait for the device, on runs of `length` steps."""
    generator = torch.Generator().manual_seed(0)
    u, y = (torch.randn(20, length, width, generator=generator) for width in (2, 1))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = build(torch.device("cpu"))
    with SimulatedCuda() as device:
        work(model.to(CUDA), u.to(CUDA), y.to(CUDA))
    return device.reads


WORK = {
    "forward": (lambda model, u, y: model(u, DT), MODULES),
    "fit": (lambda model, u, y: model.fit(u, y, DT, ridge=1e-3), ["plain", "fading"]),
    "infer_state": (lambda model, u, y: model.infer_state(u, y, DT), ["dense", "sampled"]),
    "balance": (lambda model, u, y: sb.balance(model, data=(u, DT)), MODELS),
    "gramians": (lambda model, u, y: sb.gramians(model, horizon=DT * u.shape[1]), ["plain", "sampled"]),
    "expected_error": (lambda model, u, y: sb.expected_error(model, silent(model), DT * u.shape[1], 1.0), ["sampled"]),
}


@pytest.mark.parametrize(("task", "name"), [(task, name) for task, (_, names) in WORK.items() for name in names])
def test_host_reads_do_not_grow_with_the_number_of_steps(task, name):
    # The torch back end is what the operators run on CUDA, and its reads can be seen.
    work, build = WORK[task][0], partial(MODULES[name], backend="torch")
    assert host_reads(work, build, 80) == host_reads(work, build, 8)


def test_a_dense_system_predicts_with_no_host_read():
    assert host_reads(WORK["forward"][0], system, 8) == 0


def with_a_domain(device):
    model = system(device)
    model.domain = Domain(input_range=((-9.0, 9.0),) * 2, output_range=((-9.0, 9.0),) * model.outputs, horizon=99.0)
    return model


@pytest.mark.parametrize("name", [*MODELS, "fitted"])
def test_no_check_reads_from_the_device_while_a_graph_is_captured(name, monkeypatch):
    build = MODELS.get(name, with_a_domain)
    assert (host_reads(WORK["forward"][0], build, 8) > 0) == (name not in ("dense", "fading", "plain"))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert host_reads(WORK["forward"][0], build, 8) == 0


@pytest.mark.parametrize("name", ["rollout", "sparse_rollout", "blocks", "signature"])
def test_the_operators_whose_twins_read_are_kept_out_of_compiled_cuda_graphs(name):
    for op in getattr(torch.ops.sigbilinear, name), getattr(torch.ops.sigbilinear, f"{name}_backward"):
        assert (torch.Tag.cudagraph_unsafe in op.default.tags) == (name != "signature")


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("feedback", [True, False])
def test_the_sequence_layer_reads_nothing_and_stays_on_its_device(backend, feedback):
    options = {"backend": backend, "feedback": feedback}
    with FakeTensorMode(), torch.no_grad():
        layer = sb.BilinearRNN(2, 11, 2, bidirectional=True, device=FAKE, **options)
        results = layer(torch.ones(5, 3, 2, device=FAKE), dt=torch.ones(5, 3, device=FAKE))
        assert_placed(results, FAKE, [(5, 3, 22), (4, 3, 11)])
    assert host_reads(lambda layer, u, y: layer(u), lambda device: sb.BilinearRNN(2, 11, **options), 8) == 0


@pytest.mark.filterwarnings("ignore:The data determine only")
def test_every_svd_on_cuda_uses_the_accurate_driver():
    with SimulatedCuda() as device:
        u = torch.ones(4, 9, 2, device=CUDA)
        sb.reduce(system(CUDA), 2, 1.0).infer_state(u, u[..., :1], DT)
        signature_model(torch.device("cpu")).to(CUDA).fit(u, u[..., :1], DT)
    assert len(device.svd_drivers) >= 3 and set(device.svd_drivers) == {"gesvd"}
