"""What signatory cannot vouch for: long paths, torch's transforms, the transforms of paths, and mistakes."""

import math
import subprocess
import sys

import pysiglib
import pytest
import torch
from oracles import randn, relative_error
from simulated_cuda import CUDA, SimulatedCuda
from torch import nn

import sigbilinear as sb
from sigbilinear import paths
from sigbilinear.kernels import path_twins
from sigbilinear.kernels.cpu import launch, teams
from sigbilinear.kernels.cpu.signature import operators

X = randn(3, 6, 2)


def network():
    torch.manual_seed(0)
    layers = paths.Augment(2, (1,), 2), paths.Signature(2, stream=True, inverse=True), nn.Linear(20, 1)
    return nn.Sequential(*layers, paths.LeadLag(), paths.AddTime(), paths.LogSignature(3, mode="brackets")).double()


def with_gradient(call, path):
    path = path.clone().requires_grad_()
    result = call(path)
    return result, torch.autograd.grad(result, path, randn(*result.shape, dtype=result.dtype))[0]


@pytest.mark.parametrize("shape", [(1, 3000, 3), (3, 700, 2), (40, 130, 4), (300, 3, 4)], ids=str)
@pytest.mark.parametrize("threads", [1, 3])
def test_single_precision_agrees_with_pysiglib_on_any_threads(shape, threads, monkeypatch):
    monkeypatch.setattr(teams, "_COST_OF_A_THREAD", 1)
    path, before = (randn(*shape) / shape[1] ** 0.5).cumsum(1), torch.get_num_threads()
    pysiglib.prepare_log_sig(shape[2], 4, method=1)
    torch.set_num_threads(threads)
    try:
        for ours, theirs in (paths.signature, pysiglib.sig), (paths.logsignature, pysiglib.log_sig):
            value, gradient = with_gradient(lambda x, ours=ours: ours(x, 4), path.float())
            assert value.dtype == torch.float32 and relative_error(value, theirs(path.clone(), 4)) < 2e-5
            exact = with_gradient(lambda x, ours=ours: ours(x.double(), 4, backend="torch").float(), path.float())[1]
            assert relative_error(gradient, exact) < 1e-4
    finally:
        torch.set_num_threads(before)
        operators._plan.cache_clear()


@pytest.mark.parametrize("batch", [1, 9])
@pytest.mark.parametrize("stream", [False, True])
def test_a_backward_pass_whose_history_does_not_fit(batch, stream, monkeypatch):
    monkeypatch.setattr(launch, "_HISTORY_BYTES", 1)
    path = randn(batch, 1500 // batch, 2).cumsum(1) / 30
    results = [
        with_gradient(lambda x, way=way: paths.signature(x, 3, stream, backend=way), path)
        for way in paths.checking.BACKENDS
    ]
    torch.testing.assert_close(*results)


def test_a_period_that_matches_the_lanes_costs_no_digits():
    path = torch.sin(torch.arange(2**19 + 1, dtype=torch.float64) * 2 * math.pi / 32).view(1, -1, 1)
    assert paths.signature(path.float(), 3).abs().max() < 1e-3  # the path ends where it began


def test_a_short_interval_of_a_long_path_keeps_its_digits():
    path = (randn(1, 20_000, 2) + 1).cumsum(1).float()
    whole = paths.Path(path, 4)
    for start, end in (19_000, 19_005), (1000, 19_000):
        assert relative_error(whole.signature(start, end), paths.signature(path[:, start:end].double(), 4)) < 1e-4


def test_a_path_is_shuffled_compared_and_forgotten():
    whole = paths.Path(X, 2)
    shuffled, order = whole.shuffle()
    assert shuffled == paths.Path(X[order], 2) and whole != paths.Path(X + 1, 2) and whole != paths.Path(X, 3)
    assert whole.shuffle_()[0] is whole
    with pytest.raises(RuntimeError, match="remember_path=False"):
        _ = paths.Path(X, 2, remember_path=False).path


@pytest.mark.parametrize("shape", [(1, 90, 2), (9, 20, 2)], ids=str)
def test_nan_spoils_its_own_path_from_there_on(shape):
    path = randn(*shape)
    clean = paths.signature(path, 3, stream=True)
    path[0, 11, 0] = math.nan
    spoilt = paths.signature(path, 3, stream=True)
    assert spoilt[0, 10:, 0].isnan().all()
    torch.testing.assert_close((spoilt[0, :10], spoilt[1:]), (clean[0, :10], clean[1:]))


def test_layouts_arrays_and_precisions():
    exact = paths.logsignature(X, 3)
    torch.testing.assert_close(paths.logsignature(X.permute(2, 1, 0).contiguous().permute(2, 1, 0), 3), exact)
    torch.testing.assert_close(paths.logsignature(X.numpy(), 3), exact)
    half = paths.logsignature(X.bfloat16(), 3)
    assert half.dtype == torch.bfloat16 and relative_error(half, exact) < 0.03
    with torch.autocast("cpu"):
        assert relative_error(paths.logsignature(X.float(), 3), exact) < 1e-5
    assert paths.logsignature(X[:0], 3, stream=True).shape == (0, 5, 5)


def test_time_and_lead_lag_agree_with_pysiglib():
    torch.testing.assert_close(paths.add_time(X), pysiglib.transform_path(X, time_aug=True))
    torch.testing.assert_close(paths.lead_lag(X), pysiglib.transform_path(X, lead_lag=True))
    assert torch.equal(paths.add_time(X, torch.arange(6))[1, :, 2], torch.arange(6.0).double())


@pytest.mark.parametrize("window", [{"stride": 2}, {"padding": 2}, {"dilation": 2}], ids=str)
def test_augment_keeps_the_last_point_of_any_window(window):
    augment = paths.Augment(2, (2,), 3, bias=False, **window).double()
    with torch.no_grad():
        augment.convs[0].weight.zero_()[:, :, -1] = torch.eye(2)
    result = augment(X)
    torch.testing.assert_close(result[..., :2], result[..., 3:])
    assert result[0, 0, 2] == 0 and result[0, -1, 2] == 1


@pytest.mark.parametrize("shape", [(3, 70, 3), (9, 10, 1)], ids=str)
def test_a_signature_without_time_is_that_of_the_path(shape):
    u, dt = randn(*shape), randn(*shape[:2], seed=1).abs() / 8
    model = sb.SignatureModel(shape[2], 2, 3, time_depth=0).double()
    leaves = [u.requires_grad_(), dt.requires_grad_(), model.readout.weight]
    features = paths.signature((u * dt[..., None]).cumsum(1), 3, True, True, scalar_term=True, backend="torch")
    torch.testing.assert_close(model.features(u, dt), features)
    torch.testing.assert_close(model.features.final(u, dt), features[:, -1])
    results = [torch.autograd.grad(y.sin().sum(), leaves) for y in (model(u, dt), model.readout(features))]
    torch.testing.assert_close(*results)
    assert model.features.words == [(), *(tuple(a + 1 for a in word) for word in paths.all_words(shape[2], 3))]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("path_signature", (X, randn(3, 6), 2, True, False)),
        ("path_signature", (X, None, 3, False, True)),
        ("signature_logarithm", (randn(3, 8), 2, 3, "brackets", True)),
    ],
)
def test_the_operators_are_registered_rightly_and_match_their_twins(name, arguments):
    op, backward = (getattr(torch.ops.sigbilinear, each).default for each in (name, name + "_backward"))
    leaves = [arg.clone().requires_grad_() if torch.is_tensor(arg) else arg for arg in arguments]
    assert set(torch.library.opcheck(op, leaves).values()) == {"SUCCESS"}
    given = op(*arguments), *arguments
    assert set(torch.library.opcheck(backward, given).values()) == {"SUCCESS"}
    torch.testing.assert_close(backward(*given), getattr(path_twins, name + "_backward")(*given))


def test_vmap_and_func_grad():
    net, batches = network(), randn(4, 3, 6, 2)
    values, gradients = zip(*(with_gradient(lambda x: net(x).sum()[None], batch) for batch in batches), strict=True)
    torch.testing.assert_close(torch.vmap(net)(batches).sum((1, 2)), torch.cat(values))
    mapped = torch.vmap(torch.func.grad(lambda x: net(x).sum()))(batches)
    torch.testing.assert_close(mapped * randn(1), torch.stack(gradients))
    jacobians = [torch.autograd.functional.jacobian(net, X[:1], vectorize=way) for way in (False, True)]
    torch.testing.assert_close(*jacobians)


def test_second_derivatives_are_right_or_name_the_back_end():
    path = X[:1, :3].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: paths.logsignature(x, 3, backend="torch"), path, fast_mode=True)
    (gradient,) = torch.autograd.grad(paths.logsignature(path, 3).square().sum(), path, create_graph=True)
    with pytest.raises(RuntimeError, match='backend="torch"'):
        gradient.square().sum().backward()


def test_compile_captures_one_graph():
    torch._dynamo.reset()
    net = network()
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    for path in X, randn(4, 9, 2):
        torch.testing.assert_close(with_gradient(compiled, path), with_gradient(net, path))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_export_to_a_program_to_plain_torch_and_to_onnx():
    net, free, other = (
        network().float().eval(),
        ({0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},),
        randn(2, 9, 2).float(),
    )
    program = torch.export.export(net, (X.float(),), dynamic_shapes=free)
    plain = sb.standalone(program)
    assert not any("sigbilinear" in str(node.target) for node in plain.graph.nodes)
    onnx = torch.onnx.export(net, (X.float(),), dynamic_shapes=free, verbose=False)
    strict = torch.export.export(net, (other,), strict=True)
    for result in program.module()(other), strict.module()(other), plain.module()(other), *onnx(other):
        assert relative_error(result, net(other)) < 1e-4


def test_on_a_simulated_gpu_nothing_is_read_back():
    expected = network()(X)
    net = network()
    with SimulatedCuda() as device:
        path = paths.Path(X.to(CUDA), 2)
        results = net.to(CUDA)(X.to(CUDA)), paths.logsignature(X.to(CUDA), 3, backend="torch"), path.signature(1)
        assert device.reads == 0 and all(result.device == CUDA for result in results)
        torch.testing.assert_close(results[0].cpu(), expected)


def test_an_initial_signature_without_a_basepoint_is_pointed_out():
    with pytest.warns(UserWarning, match="earlier path's last point"):
        paths.signature(X, 2, initial=paths.signature(X, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: paths.signature(X[0], 2),
            r"\(batch, length, channels\).* got \(6, 2\). For one path, pass path\[None\]",
        ),
        (lambda: paths.signature(X[:, :1], 2), "at least two points"),
        (lambda: paths.signature(X[..., :0], 2), "at least one channel"),
        (lambda: paths.signature(X.long(), 2), "floating-point"),
        (lambda: paths.signature(X, 0), "depth must be at least 1"),
        (lambda: paths.signature(X, 2.0), "depth must be a whole number"),
        (lambda: paths.signature(X, 10**9), "depth must be at most 256"),
        (lambda: paths.signature(randn(1, 2, 1000), 6), r"would need .* \(batch, length, channels\), in that order"),
        (lambda: paths.all_words(50, 200), "about 1e340 words"),
        (lambda: paths.signature(X, 2, basepoint=X[0, 0]), r"basepoint must have shape \(3, 2\)"),
        (lambda: paths.signature(X, 2, basepoint=None), "basepoint must be True, False or a tensor"),
        (lambda: paths.signature(X, 2, basepoint=True, initial=randn(3, 7)), r"initial must have shape \(3, 6\)"),
        (lambda: paths.signature(X, 2, backend="fast"), "backend must be one of"),
        (lambda: paths.logsignature(X, 2, mode="lyndon"), "mode must be one of 'words', 'brackets', 'expand'"),
        (lambda: paths.signature_to_logsignature(randn(3, 5, 6), 2, 2), r"shape \(batch, 6\)"),
        (lambda: paths.signature_combine(randn(3, 6), randn(3, 7), 2, 2), r"\(batch, 6\) .* scalar_term=False"),
        (lambda: paths.signature_combine(randn(3, 6), randn(2, 6), 2, 2), r"one batch size; got \[3, 2\]"),
        (lambda: paths.multi_signature_combine([], 2, 2), "at least one signature"),
        (lambda: paths.extract_signature_term(randn(3, 6), 2, 3), "ends at entry 14"),
        (lambda: paths.Path(X, 2).signature(2, 3), "at least two points"),
        (lambda: paths.Path(X, 2).update(X[:2]), r"must have shape \(3, 6, 2\)"),
        (lambda: paths.Path(X, 2)[0, 1], "batch indexed alone"),
        (lambda: paths.Augment(3, (2,), 1)(X), r"\(batch, length, 3\)"),
        (lambda: paths.Augment(2, (), 1, include_original=False, include_time=False), "no channel"),
        (lambda: paths.add_time(X, torch.arange(5)), r"times must have shape \(6,\) or \(3, 6\)"),
        (lambda: paths.add_time(X.float(), 1_700_000_000 + torch.arange(6)), "Count them from the first"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call()


@pytest.mark.slow
def test_the_import_loads_no_compiler():
    code = "import sys, sigbilinear.paths; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
