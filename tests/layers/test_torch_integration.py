"""What users do with nn.GRU."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from oracles import randn, random_feedback, random_model, random_system, relative_error
from platforms import needs_inductor
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import sigbilinear as sb
from sigbilinear.kernels import reference
from sigbilinear.layers.identified import IdentifiedSystem

MODULES = {
    "signature": lambda: sb.Signature(2, 3),
    "model": lambda: random_model().float(),
    "fading": lambda: random_model(depth=2, poles=[-1 + 2j]).float(),
    "system": lambda: random_system().float(),
    "feedback": lambda: random_feedback(max_step=0.06).float(),
    "identified": lambda: IdentifiedSystem(*random_system().parameters(), sample_time=0.1).float(),
}


def seeded_layer(backend):
    torch.manual_seed(0)
    return sb.BilinearRNN(2, 11, backend=backend).double()


BY_BACKEND = {
    "model": lambda backend: random_model(depth=2, backend=backend),
    "fading": lambda backend: random_model(depth=2, decay=2.0, backend=backend),
    "system": lambda backend: random_system(backend=backend),
    "layer": seeded_layer,
}


@pytest.fixture(params=MODULES)
def module(request):
    return MODULES[request.param]()


def inputs(*shape):
    return randn(*shape, 2, dtype=torch.float32)


def operator_arguments(name, readout):
    A = sb.Signature(2, 2, decay=1.0)._sparse
    rest = {
        "signature": (2,),
        "rollout": (randn(3, 13, 13).requires_grad_(), False),
        "sparse_rollout": (A.values, A.index, A.rate, A.degree, False),
    }[name]
    tensors = randn(3, 4, 2), randn(3, 4, seed=1).abs() / 9, randn(3, 13), randn(2, 13) if readout else None
    return (*(None if part is None else part.requires_grad_() for part in tensors), *rest)


@pytest.mark.parametrize("name", ["signature", "rollout", "sparse_rollout"])
@pytest.mark.parametrize("readout", [False, True])
def test_opcheck(name, readout):
    args = operator_arguments(name, readout)
    op, backward = (getattr(torch.ops.sigbilinear, each).default for each in (name, name + "_backward"))
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}
    plain = [arg.detach() if torch.is_tensor(arg) else arg for arg in (*op(*args), *args)]
    assert set(torch.library.opcheck(backward, (*plain, True, True)).values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", ["signature", "rollout", "sparse_rollout"])
def test_the_backward_for_other_devices_matches_the_kernel_from_inside_an_operator(name):
    args = [arg.detach() if torch.is_tensor(arg) else arg for arg in operator_arguments(name, True)]
    grads = getattr(torch.ops.sigbilinear, name)(*args)
    expected = getattr(torch.ops.sigbilinear, name + "_backward")(*grads, *args, True, True)
    with FlopCounterMode(display=False), torch._C._AutoDispatchBelowADInplaceOrView():
        actual = reference.backward(getattr(reference, name), *grads, *args)
    torch.testing.assert_close(actual, expected)


def check_compiled(module, backend):
    torch._dynamo.reset()
    compiled = torch.compile(module, fullgraph=True, backend=backend)
    for shape in (3, 5), (4, 7):
        u = inputs(*shape).requires_grad_()
        results = [
            (y, *torch.autograd.grad(y.square().sum(), [u, *module.parameters()]))
            for y in (module(u, 0.1), compiled(u, 0.1))
        ]
        for eager, actual in zip(*results, strict=True):
            assert relative_error(actual, eager) < 1e-5


def test_compile_captures_one_graph(module):
    check_compiled(module, "aot_eager")


@needs_inductor
@pytest.mark.slow
def test_compile_with_inductor():
    check_compiled(MODULES["system"](), "inductor")


def test_compile_takes_changing_step_lengths():
    torch._dynamo.reset()
    system, u = MODULES["system"](), inputs(3, 5)
    compiled = torch.compile(system, fullgraph=True, backend="aot_eager")
    for dt in 0.1, 0.2, 0.3, torch.full((5,), 0.1):
        torch.testing.assert_close(compiled(u, dt), system(u, dt))


def test_export_with_dynamic_batch_and_length(module):
    axes = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length")}
    program = torch.export.export(module, (inputs(3, 5), 0.1), dynamic_shapes=(axes, None))
    file = io.BytesIO()
    torch.export.save(program, file)
    file.seek(0)
    assert relative_error(torch.export.load(file).module()(inputs(6, 9), 0.1), module(inputs(6, 9), 0.1)) < 1e-5


def test_vmap_and_func_grad(module):
    u = inputs(4, 3, 5).requires_grad_()
    torch.testing.assert_close(torch.vmap(lambda x: module(x, 0.1), in_dims=1, out_dims=1)(u), module(u, 0.1))
    gradient = torch.func.grad(lambda x: module(x, 0.1).square().sum())
    (expected,) = torch.autograd.grad(module(u, 0.1).square().sum(), u)
    torch.testing.assert_close(gradient(u), expected)
    torch.testing.assert_close(torch.vmap(gradient)(u), expected)
    one = u[0, 0].detach()
    jacobian = torch.autograd.functional.jacobian(lambda x: module(x, 0.1)[-1], one)
    torch.testing.assert_close(torch.func.jacrev(lambda x: module(x, 0.1)[-1])(one), jacobian)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["model", "fading", "system", "layer"])
@pytest.mark.slow
def test_transforms_compile_to_one_graph(name, backend):
    module = BY_BACKEND[name](backend)
    run = (lambda x: module(x)[0]) if name == "layer" else lambda x: module(x, 0.1)
    for transformed in torch.vmap(run), torch.func.grad(lambda x: run(x).square().sum()):
        torch._dynamo.reset()
        compiled = torch.compile(transformed, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(compiled(randn(2, 3, 2)), transformed(randn(2, 3, 2)))


@pytest.mark.parametrize("name", ["model", "fading", "system", "layer"])
@pytest.mark.slow
def test_the_torch_back_end_compiles_and_exports(name):
    torch._dynamo.reset()
    module, u = BY_BACKEND[name]("torch"), randn(2, 3, 2).requires_grad_()
    args = (u,) if name == "layer" else (u, 0.1)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    results = []
    for route in BY_BACKEND[name]("auto"), compiled, torch.export.export(module, args).module():
        y = route(*args)[0]
        results.append((y, *torch.autograd.grad(y.square().sum(), u)))
    torch.testing.assert_close(results[1:], results[:1] * 2)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_vmap_over_step_lengths_with_a_fading_memory(backend):
    module, u, dt = BY_BACKEND["fading"](backend), randn(4, 2), torch.tensor([0.01, 0.5, 3.0], dtype=torch.float64)
    torch.testing.assert_close(torch.vmap(lambda h: module(u, h))(dt), torch.stack([module(u, h) for h in dt]))


def test_per_sample_gradients_and_ensembles():
    systems, u = [random_system(seed=seed) for seed in range(3)], randn(3, 5, 2)

    def run(parameters, x):
        return torch.func.functional_call(systems[0], parameters, (x, 0.1))

    gradients = torch.vmap(torch.func.grad(lambda p, x: run(p, x).sum()), in_dims=(None, 0))(
        dict(systems[0].named_parameters()), u
    )
    torch.testing.assert_close(gradients["A"][2], torch.autograd.grad(systems[0](u[2], 0.1).sum(), systems[0].A)[0])
    stacked, _ = torch.func.stack_module_state(systems)
    torch.testing.assert_close(torch.vmap(run, in_dims=(0, None))(stacked, u)[2], systems[2](u, 0.1))


def test_forward_mode_names_the_back_end_that_has_it():
    u = randn(4, 2)
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.func.jvp(lambda x: random_system()(x, 0.1), (u,), (u,))
    tangent = torch.func.jvp(lambda x: random_system(backend="torch")(x, 0.1), (u,), (u,))[1]
    difference = (random_system()(u * (1 + 1e-6), 0.1) - random_system()(u * (1 - 1e-6), 0.1)) / 2e-6
    assert relative_error(tangent, difference) < 1e-7


def test_autocast_keeps_the_recurrence_in_float32(module):
    encoder, u = nn.Linear(2, 2), inputs(3, 50)
    with torch.autocast("cpu", torch.bfloat16):
        hidden = encoder(u)
        y = module(hidden, 0.1)
    y.sum().backward()
    assert (hidden.dtype, y.dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(y, module(hidden.float(), 0.1))
    assert encoder.weight.grad.abs().sum() > 0


def test_copies_and_inference_mode(module):
    u = inputs(3, 5)
    for twin in copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        with torch.inference_mode():
            assert torch.equal(twin(u, 0.1), module(u, 0.1))


class Features(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.set_num_threads(2)
        return sb.Signature(2, 4).final(np.full((64, 500, 2), index + 1.0), 1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork that is safe after threads have run")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_dataloader_workers_after_the_parent_has_used_its_threads():
    before = torch.get_num_threads()
    expected = [Features()[index] for index in range(2)]
    torch.set_num_threads(before)
    loader = torch.utils.data.DataLoader(
        Features(), batch_size=None, num_workers=2, timeout=60, multiprocessing_context="fork"
    )
    torch.testing.assert_close(list(loader), expected)


def test_a_large_prediction_in_a_thread_that_outlives_the_main_one():
    code = (
        "import threading, torch, sigbilinear as sb\n"
        "def predict():\n"
        "    threading.main_thread().join()\n"
        "    torch.set_num_threads(2)\n"
        "    print(sb.Signature(2, 4).final(torch.ones(64, 512, 2), 2**-9)[:, 2].sum().item())\n"
        "threading.Thread(target=predict).start()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, encoding="utf-8", errors="replace", check=True
    )
    assert done.stdout.split() == ["64.0"], done.stderr


def test_importing_and_predicting_load_nothing_heavy():
    code = (
        "import sys, torch, sigbilinear as sb\n"
        "print('numba' in sys.modules)\n"
        "sb.Signature(1, 2)(torch.ones(3, 1), 0.1)\n"
        "print(sorted({'lightning', 'matplotlib', 'triton', 'pandas', 'onnx', 'torch._dynamo'} & set(sys.modules)))"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, encoding="utf-8", errors="replace", check=True
    ).stdout
    assert output.split() == ["False", "[]"]
