import json

import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.linalg
import torch
from oracles import random_feedback
from scaled_systems import CASES, STIFF, U

import sigbilinear as sb
from sigbilinear.export import export_onnx


def system(dtype=torch.float32, rates=(1, 2, 3, 4, 5), **options):
    """Damped rotations, which stay bounded under inputs of any size."""
    torch.manual_seed(0)
    A = torch.randn(3, 5, 5)
    A = A - A.mT
    A[0] -= torch.diag(torch.tensor(rates))
    return sb.BilinearSystem(A, torch.randn(3, 5), torch.randn(5), **options).to(dtype)


def inputs(*shape, dtype=np.float32):
    return np.random.default_rng(0).normal(size=(*shape, 2)).astype(dtype)


def by_scipy(small, u, dt):
    A, C, s0 = (part.detach().double().numpy() for part in (small.A, small.C, small.s0))
    y = np.zeros((*u.shape[:2], len(C)))
    for run in range(len(u)):
        x = s0
        for k in range(u.shape[1]):
            M = dt * (A[0] + np.tensordot(u[run, k], A[1:], 1))
            x = scipy.linalg.expm(M) @ x if small.sample_time is None else x + M @ x
            y[run, k] = C @ x
    return y


def assert_close(y, expected, tolerance=1e-4):
    assert y.shape == expected.shape
    assert np.abs(y - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


@pytest.fixture
def exported(tmp_path):
    def session(small, *args, **kwargs):
        path = tmp_path / "small.onnx"
        export_onnx(small, path, *args, **kwargs)
        onnx.checker.check_model(path, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    return session


@pytest.mark.parametrize("sample_time", [None, 0.01])
def test_one_graph_serves_every_batch_and_length(sample_time, exported):
    small = system(sample_time=sample_time)
    session = exported(small, 0.01)
    assert [(port.name, port.shape) for port in session.get_inputs()] == [("u", ["batch", "length", 2])]
    assert [(port.name, port.shape) for port in session.get_outputs()] == [("y", ["batch", "length", 3])]
    for shape in (1, 1), (3, 200), (2, 0), (0, 4):
        (y,) = session.run(None, {"u": inputs(*shape)})
        assert_close(y, by_scipy(small, inputs(*shape), 0.01))
        assert_close(y, small(inputs(*shape), 0.01).detach().numpy())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-10)])
@pytest.mark.parametrize(
    ("dt", "size", "rates"),
    [(1e-5, 1e4, (1,) * 5), (2.0, 1, (0.1,) * 5), (0.01, 1e3, (1,) * 5), (0.1, 1, (1e7, 1e4, 1, 0.1, 0))],
    ids=["short steps", "long steps", "large inputs", "stiff"],
)
def test_any_step_agrees_with_the_matrix_exponential(dt, size, rates, dtype, tolerance, exported):
    small = system(getattr(torch, dtype.__name__), rates)
    u = inputs(3, 12, dtype=dtype) * np.array([size, 1, 0], dtype).reshape(3, 1, 1)
    (y,) = exported(small, dt).run(None, {"u": u})
    assert y.dtype == dtype
    assert_close(y, by_scipy(small, u, dt), tolerance)


def test_a_reduced_model_agrees_with_eager(exported):
    torch.manual_seed(0)
    u = torch.randn(40, 100, 2)
    model = sb.SignatureModel(2, 1, 3).fit(u, u[..., :1].cumsum(1).div(100).exp(), 0.01, progress=False)
    small = sb.reduce(model, order=4, horizon=1.0)
    assert_close(exported(small, 0.01).run(None, {"u": u.numpy()})[0], small(u, 0.01).detach().numpy())


def test_a_half_precision_system_has_half_precision_ports(exported):
    small, u = system(torch.float16), inputs(2, 100, dtype=np.float16)
    (y,) = exported(small, 1e-3).run(None, {"u": u})
    assert y.dtype == np.float16
    assert_close(y, by_scipy(small, u, 1e-3), 1e-3)


@pytest.mark.parametrize("dt", [0.01, 0.5])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_spoils_only_its_own_run_from_there_on(bad, dt, exported):
    small, u = system(), inputs(3, 8)
    expected = by_scipy(small, u, dt)
    u[1, 4, 0] = bad
    (y,) = exported(small, dt).run(None, {"u": u})
    assert np.isnan(y[1, 4:]).all()
    y[1, 4:] = expected[1, 4:]
    assert_close(y, expected)


@pytest.mark.parametrize(("sample_time", "dt"), [(None, 0.01), (None, 0.3), (0.01, None)])
def test_step_by_step_from_the_state_in_the_metadata(sample_time, dt, exported):
    small, u = system(sample_time=sample_time), inputs(2, 30)
    session = exported(small, dt, stateful=True)
    metadata = session.get_modelmeta().custom_metadata_map
    assert json.loads(metadata["dt"]) == (dt or sample_time)
    state, steps = np.tile(np.float32(json.loads(metadata["initial_state"])), (2, 1)), []
    for k in range(30):
        y, state = session.run(["y", "next_state"], {"u": u[:, k : k + 1], "state": state})
        steps.append(y)
    assert_close(np.concatenate(steps, axis=1), by_scipy(small, u, dt or sample_time))
    assert_close(state, small(u, dt or sample_time, return_state=True)[1].detach().numpy())


@pytest.mark.parametrize(
    ("build", "dt", "error", "message"),
    [
        (lambda: sb.SignatureModel(2, 1, 2), 0.1, TypeError, "got SignatureModel. Reduce it first"),
        (lambda: sb.Signature(2, 2), 0.1, TypeError, "or a FeedbackSystem; got Signature"),
        (system, None, ValueError, "dt is needed"),
        (system, -0.1, ValueError, "dt must be .* above zero; got -0.1"),
        (system, torch.ones(3), TypeError, "dt must be a finite number"),
        (lambda: system(sample_time=0.1), 0.2, ValueError, "dt must be 0.1, the sample time.*got 0.2"),
    ],
)
def test_bad_arguments_are_refused_and_the_file_is_kept(build, dt, error, message, tmp_path):
    path = tmp_path / "small.onnx"
    path.write_bytes(b"old")
    with pytest.raises(error, match=message):
        export_onnx(build(), path, dt)
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize("form", [{"sample_time": 0.1}, {"max_step": 0.1}, {"max_step": 0.03}], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_feedback_system_with_its_state(form, dtype, exported):
    small = random_feedback(**form).to(torch.float32 if dtype == np.float32 else torch.float64)
    session = exported(small, 0.1, stateful=True)
    for shape in (3, 20), (1, 1), (0, 4):
        u, state = inputs(*shape, dtype=dtype), np.random.default_rng(1).normal(size=(shape[0], 5)).astype(dtype)
        expected = small(u, 0.1, state=state, return_state=True)
        for ours, theirs in zip(session.run(None, {"u": u, "state": state}), expected, strict=True):
            assert_close(ours, theirs.detach().numpy(), 1e-4 if dtype == np.float32 else 1e-12)


@pytest.mark.parametrize("case", [*CASES.values(), STIFF], ids=[*CASES, "long steps"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_the_units_of_the_states_do_not_matter(exported, case, dtype, tolerance):
    u = torch.tensor(U[None]).to(dtype).numpy()
    (y,) = exported(case.dense().to(dtype), case.dt).run(None, {"u": u})
    assert_close(y[0], case.outputs().numpy(), tolerance)
