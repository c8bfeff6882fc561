"""The domain: what a fit records, where it is kept, and what a call is held to."""

import copy
import io
import json
import pickle
from dataclasses import replace

import numpy as np
import onnx
import pandas as pd
import pytest
import scipy.signal
import torch
from oracles import randn
from simulators import DT, errors, levels, tank

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain

U = levels(20, 80)
Y = tank(U)
INPUTS, OUTPUTS = ["Flow", "heat"], ["water", "wall"]


@pytest.fixture(scope="module")
def fading():
    u, y = ([pd.DataFrame(run, columns=names) for run in runs] for runs, names in ((U, INPUTS), (Y, OUTPUTS)))
    return sb.SignatureModel(2, 2, depth=3, decay=0.2).double().fit(u, y, DT).requires_grad_(False)


@pytest.fixture(scope="module")
def small(fading):
    return sb.reduce(fading, 6).requires_grad_(False)


@pytest.fixture(scope="module")
def plain():
    u = randn(60, 20, 1)
    return sb.SignatureModel(1, 1, depth=3).double().fit(u, (0.05 * u.cumsum(1)).exp(), 0.05).requires_grad_(False)


def test_it_has_numpys_statistics_of_the_rows_that_count():
    u, y = [U[0], U[1, :30], U[2, :55]], [Y[0].copy(), Y[1, :30], Y[2, :55]]
    y[0][5:9, 1] = np.nan
    padded = [np.r_[u[0], [[9.0, 9.0]]], *u[1:]], [np.r_[y[0], [[0.0, 0.0]]], *y[1:]]
    dt = [np.r_[np.full(80, DT), 0.0], DT, DT]
    domain = sb.SignatureModel(2, 2, 1, decay=0.2).double().fit(*padded, dt).domain
    u, y = np.concatenate(u), np.concatenate(y)
    np.testing.assert_allclose(domain.input_range, np.c_[u.min(0), u.max(0)])
    np.testing.assert_allclose(domain.output_range, np.c_[np.nanmin(y, 0), np.nanmax(y, 0)])
    np.testing.assert_allclose([domain.input_mean, domain.input_spread], [u.mean(0), u.std(0)])
    np.testing.assert_allclose([domain.output_mean, domain.output_spread], [np.nanmean(y, 0), np.nanstd(y, 0)])
    np.testing.assert_allclose(domain.input_correlation, np.corrcoef(u.T))
    assert (domain.step, domain.duration, domain.horizon) == (pytest.approx(DT), pytest.approx(20.0), None)


def test_the_correlation_time_is_that_of_filtered_noise():
    noise, steps = np.random.default_rng(0).normal(size=(3, 40, 5000)), [0.01, 3.0, 40.0]
    u = np.stack(
        [scipy.signal.lfilter([1], [1, -np.exp(-1 / k)], each) for k, each in zip(steps, noise, strict=True)], -1
    )
    times = sb.SignatureModel(3, 1, 1, decay=1.0).double().fit(u, u[..., :1], 0.1, ridge=1e-9).domain.correlation_time
    assert times[0] < 0.03 and times[1:] == pytest.approx([0.3, 4.0], rel=0.1)


@pytest.mark.parametrize("which", ["fading", "small", "plain"])
def test_files_state_dicts_and_pickles_keep_it(which, request, tmp_path):
    model, stream = request.getfixturevalue(which), io.BytesIO()
    sb.save(model, tmp_path / "model")
    torch.save(torch.nn.Sequential(model).state_dict(), stream)
    blank = copy.deepcopy(model)
    blank.domain = None
    torch.nn.Sequential(blank).load_state_dict(torch.load(io.BytesIO(stream.getvalue())))
    assert model.domain.error > 0
    for each in sb.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), blank, copy.deepcopy(model).half():
        assert each.domain == model.domain


def test_weights_without_a_domain_do_not_inherit_the_old_one(plain):
    model = copy.deepcopy(plain)
    model.load_state_dict({}, strict=False)
    assert model.domain == plain.domain
    model.load_state_dict(sb.SignatureModel(1, 1, depth=3).state_dict())
    assert model.domain is None


def test_a_domain_for_other_channels_is_refused(plain, fading, tmp_path):
    model = copy.deepcopy(plain)
    with pytest.raises(RuntimeError, match="input_names must have 1 entries"):
        model.load_state_dict(plain.state_dict() | {"_extra_state": fading.state_dict()["_extra_state"]})
    model.domain = fading.domain
    with pytest.raises(ValueError, match="input_names must have 1 entries"):
        sb.save(model, tmp_path / "model")


def test_exports_keep_it(small, plain, tmp_path):
    sb.export_onnx(small, tmp_path / "small.onnx", DT)
    metadata = {each.key: json.loads(each.value) for each in onnx.load(tmp_path / "small.onnx").metadata_props}
    np.testing.assert_allclose(metadata["input_range"], np.c_[U.min((0, 1)), U.max((0, 1))])
    assert metadata["input_names"] == INPUTS and "horizon" not in metadata
    sb.export_c(small, tmp_path / "tank.c", DT)
    sb.export_c(sb.reduce(plain, 3), tmp_path / "brief.c", 0.05)
    assert (
        "TANK_INPUT_FLOW 0" in (header := (tmp_path / "tank.h").read_text(encoding="utf-8"))
        and "tank_input_max" in header
    )
    assert "#define BRIEF_HORIZON_STEPS 20\n" in (tmp_path / "brief.h").read_text(encoding="utf-8")


@pytest.mark.parametrize("which", ["fading", "small"])
@pytest.mark.parametrize("names", [["heat", "Flow"], ["HEAT", " flow"]])
def test_columns_are_taken_by_name(which, names, request):
    model, swapped = request.getfixturevalue(which), pd.DataFrame(U[0, :, ::-1], columns=names)
    assert torch.equal(model(swapped, DT), model(U[0], DT))
    assert torch.equal(model.step(swapped.iloc[0], DT)[0], model.step(U[0, 0], DT)[0])
    with pytest.raises(ValueError, match="lacks the column 'Flow'"):
        model(swapped.set_axis([names[0], "other"], axis=1), DT)


@pytest.mark.parametrize("reduced", [False, True])
def test_a_run_past_the_horizon_is_refused_however_it_gets_there(plain, reduced):
    model, u = sb.reduce(plain, 4) if reduced else plain, torch.zeros(3, 20, 1, dtype=torch.float64)
    _, state = model(u, 0.05, return_state=True)
    with pytest.raises(ValueError, match=r"lasts 1\.1, past the horizon of 1 .*fit_signature.*domain = None"):
        model(u, 0.055)
    with pytest.raises(ValueError, match="past the horizon"):
        model(u[:, :2], 0.05, state)
    with pytest.raises(ValueError, match="past the horizon"):
        model.integrate(lambda t: t.new_zeros(1), [0.5, 1.2])
    state, steps = None, 0
    with pytest.raises(ValueError, match="past the horizon"):
        for steps in range(100):  # noqa: B007
            _, state = model.step(u[0, 0], 0.04, state)
    assert steps == 26


def test_each_run_has_its_own_time(plain):
    model, u = sb.reduce(plain, 4), torch.zeros(2, 10, 1, dtype=torch.float64)
    long_and_short = torch.tensor([[0.09], [0.01]])
    _, state = model(u, long_and_short, return_state=True)
    torch.testing.assert_close(model(u, long_and_short.flip(0), state)[:, -1], model(u, 0.1)[:, -1], atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="past the horizon"):
        model(u, long_and_short, state)


@pytest.mark.filterwarnings("ignore:Input 'Flow' leaves the range")
@pytest.mark.parametrize("which", ["fading", "small"])
def test_a_run_that_escapes_is_an_error_unless_the_domain_is_lifted(which, request):
    model, flood = copy.deepcopy(request.getfixturevalue(which)), np.tile([-4.0, 1800.0], (80, 1))
    with pytest.raises(ValueError, match=r"escapes: output 'wa.*domain = None"):
        model(flood, DT)
    state = None
    with pytest.raises(ValueError, match="escapes"):
        for row in torch.from_numpy(flood):
            _, state = model.step(row, DT, state)
    model.domain = None
    assert model(flood, DT)[:, 0].abs().nan_to_num(1e9).max() > 1000


def test_an_input_outside_the_range_is_named_and_a_gap_only_spoils_the_run(small):
    with pytest.warns(UserWarning, match="Input 'heat' leaves the range"):
        assert errors(small(U + np.array([0, 300]), DT), tank(U + np.array([0, 300]))).max() < 0.2
    gap = U[0].copy()
    gap[40, 0] = np.nan
    assert small(gap, DT).isnan().all(dim=1).tolist() == [False] * 40 + [True] * 40


def test_overflow_escapes_and_a_stable_linear_system_does_not():
    def lag(pole):
        system = sb.BilinearSystem([[[0.0, 0], [0, pole]], [[0, 0], [1, 0]]], [[0.0, 1]], [1.0, 0]).double()
        system.domain = Domain(output_range=((-1.0, 1.0),))
        return system

    assert lag(-1.0)(np.full(100, 1e3), 1.0)[-1].item() == pytest.approx(1e3)
    for step in 1.0, 1e4:
        with pytest.raises(ValueError, match="escapes"):
            lag(0.1)(np.ones(100), step)


def test_a_system_that_refine_leaves_alone_keeps_a_horizon(plain):
    u, small = randn(60, 20, 1), sb.reduce(plain, 4)
    same = sb.refine(small, u, small(u, 0.05).detach(), 0.05, effort=0, progress=False)
    assert same.report.chosen.name == "given" and same.domain.horizon == pytest.approx(1.0)


def test_identify_and_refine_set_it(small):
    identified = sb.identify(U, Y, DT, effort=0, progress=False)
    refined = sb.refine(small, U, Y, DT, effort=0, progress=False)
    for model in identified, refined:
        assert model.domain.output_error == model.report.chosen.rmse
        ours, fits = (replace(each.domain, output_error=(), input_names=(), output_names=()) for each in (model, small))
        for name, value in vars(fits).items():
            assert np.allclose(getattr(ours, name) or 0, value or 0, rtol=1e-9, atol=0), name
    assert refined.input_names == tuple(INPUTS)
