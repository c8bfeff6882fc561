"""A result has the data's precision, unless that would not hold the error which it reports."""

import numpy as np
import pytest
import scipy.signal
import torch

import sigbilinear as sb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS = np.random.default_rng(0).integers(-100, 100, (1200, 1))
CLEAN = scipy.signal.lfilter([0.1], [1, -0.9], COUNTS / 30, axis=0)
NOISY = CLEAN + 1e-3 * np.random.default_rng(1).standard_normal(CLEAN.shape)
WIDER = "The model is in torch.float64, since rounding to torch.float32"


def identify(u, y, **options):
    return sb.identify(u, y, 1.0, effort=0.3, progress=False, **options)


def rmse(model, u, y):
    return float((model(u, 1.0).detach().double() - torch.as_tensor(y))[..., 100:, :].square().mean().sqrt())


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (COUNTS.astype(np.float32), 5e7 + NOISY),
        (torch.tensor(COUNTS, dtype=torch.float32), 1e5 + NOISY),
        (torch.tensor(COUNTS), torch.tensor(5e10 + 1e3 * NOISY).long()),
        (torch.tensor(COUNTS + 10**7, dtype=torch.float32), NOISY.astype(np.float32)),
    ],
    ids=["array", "tensor", "integers", "offset in u"],
)
def test_an_offset_that_float32_cannot_hold_gives_float64(u, y):
    with pytest.warns(UserWarning, match=WIDER):
        model = identify(u, y)
    assert model.A.dtype == torch.float64 and WIDER in model.report.notes[-1]
    assert rmse(model, u, y) < 1.3 * model.report.chosen.rmse[0]
    torch.testing.assert_close(model.step(u[0], 1.0)[0], model(u[:1], 1.0)[0], rtol=1e-12, atol=0)


@pytest.mark.parametrize("y", [NOISY, 300 + NOISY, CLEAN], ids=["noisy", "in kelvin", "exact"])
def test_harmless_data_keeps_float32_and_the_report_holds(y):
    u = COUNTS.astype(np.float32)
    model = identify(u, y)
    assert model.A.dtype == torch.float32 and model.report.chosen in model.report.stages
    assert rmse(model, u, y) < 1.3 * model.report.chosen.rmse[0]


def test_refine_widens_a_float32_system_only_if_it_must():
    u = COUNTS.astype(np.float32)
    given = identify(u, NOISY)
    assert sb.refine(given, u, NOISY, 1.0, effort=0, progress=False).A.dtype == torch.float32
    with torch.no_grad():
        given.C[:, 0] += 1e6
    with pytest.warns(UserWarning, match=WIDER):
        refined = sb.refine(given, u, 1e6 + NOISY, 1.0, effort=0.3, progress=False)
    assert rmse(refined, u, 1e6 + NOISY) < 1.3 * refined.report.chosen.rmse[0]


def test_an_unstable_plant_in_a_closed_loop_is_judged_by_its_forecasts():
    random = np.random.default_rng(0)
    valve = np.zeros(1000, np.float32)
    level = np.zeros(1000)
    x = 0.0
    for k, target in enumerate(random.uniform(-1, 1, 20).repeat(50)):
        valve[k] = 3 * (target - level[k - 1])
        x = 1.05 * x + 0.1 * float(valve[k])
        level[k] = x + 0.01 * random.normal()
    assert identify(valve, level, closed_loop=True, sampled=True).A.dtype == torch.float32
    with pytest.warns(UserWarning, match=WIDER):
        assert identify(valve, 1e7 + level, closed_loop=True, sampled=True).A.dtype == torch.float64


def test_fit_signature_holds_its_error_too():
    u = COUNTS.reshape(8, 150, 1).astype(np.float32)
    y = np.round(5e10 + scipy.signal.lfilter([3.0], [1, -0.9], u.astype(float), axis=1)).astype(int)
    with pytest.warns(UserWarning, match=WIDER):
        model = sb.fit_signature(u, y, 1.0, progress=False)
    assert rmse(model, u, y) < 1.3 * model.domain.output_error[0]
