import numpy as np
import pytest
import scipy.signal
import torch
from oracles import LaunchCounter, exact_states, randn, relative_error

import sigbilinear as sb

MEMORIES = [
    {"decay": 2.0},
    {"decay": [0.5, 40.0], "time_depth": 2},
    {"time_depth": 0},
    {"poles": [-1 + 20j, -3]},
    {"poles": [[-1, -1, -5], [-2 + 7j]], "time_depth": 2, "transients": False},
]


@pytest.mark.parametrize("options", MEMORIES)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("size", "dt"), [(1.0, 0.7), (1e4, 1e-5), (1e-5, 0.01)])
def test_every_feature_solves_its_bilinear_system_whatever_its_scale(options, backend, size, dt):
    layer, u = sb.Signature(2, 2, backend, **options), randn(6, 2)
    assert layer.order == len(layer.words) == len(set(layer.words))
    expected = exact_states(layer.matrices(), torch.eye(layer.order)[0], u, dt)
    degree = torch.tensor([np.count_nonzero(word) for word in layer.words])
    errors = (layer(size * u, dt) / size ** degree.double() - expected).abs().amax(0) / expected.abs().amax(0)
    assert errors.max() < (1e-9 if dt > 0.1 else 1e-4)  # SciPy's error is relative to the largest entry


def test_the_ode_back_end_agrees():
    u = randn(2, 5, 1)
    features = [sb.Signature(1, 2, backend, poles=[-1 + 3j, -2])(u, 0.1) for backend in ("auto", "ode")]
    assert relative_error(*features) < 1e-6


def test_without_memory_it_is_exactly_the_plain_signature():
    u, plain = randn(3, 9, 2), sb.Signature(2, 3)
    assert torch.equal(sb.Signature(2, 3, decay=0.0)(u, 0.1), plain(u, 0.1))
    faint = sb.Signature(2, 3, decay=1e-14)
    assert faint.words == plain.words
    assert relative_error(faint(u, 0.1), plain(u, 0.1)) < 1e-12


def test_separate_truncation_picks_words_of_the_plain_signature():
    u, plain, layer = randn(9, 2), sb.Signature(2, 5), sb.Signature(2, 2, time_depth=3)
    assert layer.words == [w for w in plain.words if w.count(0) <= 3 and len(w) - w.count(0) <= 2]
    assert relative_error(layer(u, 0.1), plain(u, 0.1)[:, [plain.words.index(w) for w in layer.words]]) < 1e-13


def test_a_decayed_letter_is_a_first_order_lag():
    layer, u, z = sb.Signature(1, 2, decay=3.0), randn(40, 1), np.exp(-0.3)
    expected = scipy.signal.lfilter([(1 - z) / 3], [1, -z], u[:, 0])
    np.testing.assert_allclose(layer(u, 0.1)[:, layer.words.index((1,))], expected, atol=1e-13)


def test_the_filters_have_the_given_poles_and_orthonormal_impulse_responses():
    layer = sb.Signature(1, 1, poles=[-1 + 5j, -1 - 5j, -2, -2], transients=False)
    poles = np.linalg.eigvals(layer.matrices().to_dense()[0, 1:, 1:])
    np.testing.assert_allclose(np.sort_complex(poles), [-2, -2, -1 - 5j, -1 + 5j], atol=1e-6)
    u = torch.zeros(20_000, 1, dtype=torch.float64)
    u[0] = 1e3
    responses = layer(u, 1e-3)[:, 1:]
    np.testing.assert_allclose(responses.T @ responses * 1e-3, np.eye(4), atol=1e-2)


def test_a_very_long_step_reaches_the_steady_state():
    layer = sb.Signature(1, 2, decay=2.0)
    u = torch.full((1, 1), 3.0, dtype=torch.float64, requires_grad=True)
    S = layer(u, 1e9)[0]
    assert S[layer.words.index((1, 1))].item() == pytest.approx(2.25)
    assert torch.autograd.grad(S[layer.words.index((1, 1))], u)[0].item() == pytest.approx(1.5)


def test_a_fading_model_follows_a_long_recording_and_does_not_warn(recwarn):
    u = randn(6000, 1).clamp(-2, 2)
    lag = torch.tensor(scipy.signal.lfilter([1 - np.exp(-0.1)], [1, -np.exp(-0.1)], u, axis=0))
    y = lag + lag**2
    model = sb.SignatureModel(1, 1, 2, poles=[[-1.0], [-2.0]], transients=False).double().fit(u[:500], y[:500], 0.1)
    assert relative_error(model(u, 0.1), y) < 1e-9
    assert not recwarn


def test_the_torch_paths_work_grows_with_the_logarithm_of_the_rate():
    def launches(decay):
        layer = sb.Signature(2, 2, "torch", decay=decay)
        with LaunchCounter() as counter:
            features = layer(randn(3, 2), 1.0)
        exact = exact_states(layer.matrices(), torch.eye(layer.order)[0], randn(3, 2), 1.0)
        torch.testing.assert_close(features, exact, rtol=1e-9, atol=0)
        return counter.calls

    assert max(launches(1e4), launches(1e8)) <= launches(1.0)
