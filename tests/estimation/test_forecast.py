"""`forecast` against a Kalman filter that is written as in a textbook."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import torch
from oracles import feedback_slope, randn, random_feedback, random_system

import sigbilinear as sb
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.layers.identified import IdentifiedSystem

STORED = Path(__file__).parents[1] / "data" / "format_1"
DT = 0.1


def textbook(step, H, R, z, P, y, ahead=1):
    """`step(k, z)` gives the next mean, its Jacobian and the covariance that is added."""
    beliefs, means, stds = [(z, P)], [], []

    def predicted(z, P, k):
        z, F, Q = step(k, z)
        return z, F @ P @ F.T + Q

    for k, row in enumerate(y):
        first = max(0, k + 1 - ahead)
        z, P = beliefs[first]
        for j in range(first, k + 1):
            z, P = predicted(z, P, j)
        means.append(H @ z)
        stds.append(np.diag(H @ P @ H.T + R) ** 0.5)
        (z, P), seen = predicted(*beliefs[k], k), ~np.isnan(row)
        gain = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + R[np.ix_(seen, seen)])
        P = P - gain @ H[seen] @ P
        beliefs.append((z + gain @ (row[seen] - H[seen] @ z), (P + P.T) / 2))
    return np.array(means), np.array(stds), beliefs[-1][0]


def linear_system(**options):
    A = torch.zeros(3, 5, 5, dtype=torch.float64)
    A[0, 1:], A[1:, 1:, 0] = randn(4, 5) / 2 - torch.eye(5)[1:], randn(2, 4, seed=1)
    return sb.BilinearSystem(A, randn(2, 5, seed=2), torch.eye(5, dtype=A.dtype)[0], **options)


def recording(length=40, *batch):
    y = randn(*batch, length, 2, seed=5)
    y[..., 3:6, :], y[..., 8::5, 0] = math.nan, math.nan
    return randn(*batch, length, 2, seed=4), y


def flow(system, u, dt):
    generator = dt * np.tensordot([1, *u.tolist()], system.A.detach().numpy(), 1)
    return np.eye(system.order) + generator if system.sample_time else scipy.linalg.expm(generator)


def covariance(order, seed):
    root = randn(order, order, seed=seed).numpy() / order
    return root @ root.T


def assert_same(found, expected, tolerance=1e-10):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def disturbed(tick=None, rate=0.0, pull=0.0):
    system = IdentifiedSystem(*linear_system().parameters())
    shapes = (3, 3), (3, 5), (2, 3), (8, 2), (3, 3), (2,)
    parts = [0.4 * randn(*shape, seed=10 + i) for i, shape in enumerate(shapes)]
    system._disturbance = Disturbance(*parts[:5], parts[5].abs(), tick, rate, pull)
    return system


@pytest.mark.parametrize("ahead", [1, 4])
@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (linear_system(), DT),
        (linear_system(sample_time=DT), DT),
        (linear_system(), 3 * randn(40).abs()),
        (random_system(), DT * randn(40).abs()),
    ],
)
def test_it_is_the_kalman_filter(system, dt, ahead):
    (u, y), steps = recording(), np.broadcast_to(dt, 40)
    W, P, noise = covariance(5, 6), covariance(5, 7), np.array([0.1, 0.5])

    def step(k, z):
        F = flow(system, u[k], steps[k])
        return F @ z, F, steps[k] * W

    C, s0 = system.C.detach().numpy(), system.s0.detach().numpy()
    mean, std, state = system.forecast(
        u, y, dt, ahead=ahead, return_state=True, noise_std=noise, process_cov=W, state_cov=P
    )
    assert_same((mean, std, state.x), textbook(step, C, np.diag(noise**2), s0, P, y.numpy(), ahead))


@pytest.mark.parametrize("options", [{"sample_time": DT}, {"max_step": DT / 3}])
def test_with_feedback_it_is_the_extended_filter(options):
    system, (u, y), W = random_feedback(**options), recording(20), covariance(5, 6)

    def moved(x, u):
        if system.sample_time:
            return x + DT * feedback_slope(system, x, u)
        return system.step(torch.tensor(u), DT, torch.tensor(x))[1].detach().numpy()

    def step(k, z):
        columns = [moved(z + h, u[k].numpy()) - moved(z - h, u[k].numpy()) for h in 1e-5 * np.eye(5)]
        return moved(z, u[k].numpy()), np.array(columns).T / 2e-5, DT * W

    C, s0 = system.C.detach().numpy(), system.s0.detach().numpy()
    found = system.forecast(u, y, DT, ahead=2, noise_std=0.3, process_cov=W)
    assert_same(found, textbook(step, C, 0.09 * np.eye(2), s0, 0 * W, y.numpy(), 2)[:2], 1e-7)


@pytest.mark.parametrize("ticks", [1, 5])
def test_the_disturbance_is_filtered_with_the_state_and_moves_by_whole_ticks(ticks):
    system, (u, y) = disturbed(tick=DT / ticks), recording()
    D, B, H, G, S, R = (part.numpy() for part in list(vars(system._disturbance).values())[:6])

    def step(k, z):
        F, own = scipy.linalg.block_diag(flow(system, u[k], DT), np.eye(3)), scipy.linalg.block_diag(np.eye(5), D)
        z, Q, driven = F @ z, np.zeros((8, 8)), own.copy()
        driven[5:, :5] = B[:, 3:] @ system.C.detach().numpy()
        for _ in range(ticks):
            z, F = driven @ z + np.r_[np.zeros(5), B[:, :3] @ [1, *u[k].tolist()]], driven @ F
            Q = own @ Q @ own.T + G @ G.T
        return z, F, Q

    x, P = randn(5).numpy(), scipy.linalg.block_diag(np.zeros((5, 5)), S @ S.T)
    expected = textbook(step, np.c_[system.C.detach(), H], np.diag(R**2), np.r_[x, 0, 0, 0], P, y.numpy(), 3)
    assert_same(system.forecast(u, y, DT, x, ahead=3), expected[:2])


def test_a_long_run_of_an_unstable_system_stays_exact():
    system, u, y, W = linear_system(sample_time=1.0), *recording(3000), covariance(5, 6)
    with torch.no_grad():
        system.A[0, 1:, 1:] += 0.8 * torch.eye(4)
    assert abs(np.linalg.eigvals(flow(system, u[0], 1.0))).max() > 1.1

    def step(k, z):
        F = flow(system, u[k], 1.0)
        return F @ z, F, W

    C, s0 = system.C.detach().numpy(), system.s0.detach().numpy()
    expected = textbook(step, C, 1e-4 * np.eye(2), s0, 0 * W, y.numpy())
    assert_same(system.forecast(u, y, 1.0, noise_std=0.01, process_cov=W), expected[:2], 1e-8)


@pytest.mark.parametrize("state_cov", [1e8, 1e12, 1e16, 1e24])
@pytest.mark.parametrize(("terms", "sensors"), [(2, 1), (3, 1), (3, 2), (5, 1)])
def test_after_a_diffuse_start_it_is_least_squares(state_cov, terms, sensors):
    """A chain of integrators, in turned coordinates, gives a polynomial in time."""
    turn = np.linalg.qr(randn(terms, terms).numpy())[0]
    A = np.stack([turn @ np.eye(terms, k=1) @ turn.T, np.zeros((terms, terms))])
    system = sb.BilinearSystem(A, turn.T[[0] * sensors], np.zeros(terms))
    powers = np.vander(DT * np.arange(1, 201), terms)
    truth = powers @ randn(terms, 1, seed=1).numpy()
    y = truth + 1e-3 * randn(200, sensors, seed=2).numpy()
    mean, std = (part.numpy() for part in system.forecast(0 * truth, y, DT, noise_std=1e-3, state_cov=state_cov))
    assert (abs(mean - y) < 5 * std).all()

    weights = powers[-1] @ np.linalg.pinv(powers[:-1])
    assert mean[-1, 0] == pytest.approx(weights @ y[:-1].mean(axis=1), abs=3e-4)
    assert std[-1, 0] == pytest.approx(1e-3 * (1 + weights @ weights / sensors) ** 0.5, rel=0.01)


def test_steps_between_ticks_are_refused_unless_the_noise_is_white():
    with pytest.raises(ValueError, match=r"holds for steps of 0\.1 and their multiples.*noise_std"):
        disturbed(tick=DT).forecast(*recording(), 0.4 * DT)
    found = disturbed(tick=DT).forecast(*recording(), 0.4 * DT, noise_std=1.0, state_cov=0.0)
    assert_same(found, linear_system().forecast(*recording(), 0.4 * DT, noise_std=1.0))


def test_the_bands_follow_the_recent_errors():
    (u, y), rate, pull = recording(), 0.1, 0.02
    mean, std = disturbed().forecast(u, y, DT)
    levels = [torch.ones(2, dtype=y.dtype)]
    for square in ((y - mean) / std).square()[:-1]:
        levels.append(levels[-1] + rate * (square - levels[-1]).nan_to_num() + pull * (1 - levels[-1]))
    assert_same(disturbed(None, rate, pull).forecast(u, y, DT), (mean, std * torch.stack(levels).sqrt()))


def walk():
    """A system that takes its output for a random walk with steps of 1."""
    system = IdentifiedSystem(torch.zeros(2, 1, 1), torch.zeros(1, 1), torch.ones(1)).double()
    one = torch.ones(1, 1, dtype=torch.float64)
    system._disturbance = Disturbance(
        one, one[:, :0], one, torch.cat([0 * one, one]), one, 1e-3 * one[0], None, 0.03, 0.002
    )
    return system


@pytest.mark.parametrize("pole", [0.0, 0.8, -0.6])
def test_the_bands_of_later_steps_hold_when_the_model_is_wrong_about_how_errors_grow(pole):
    y = scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], randn(20_000).numpy()).cumsum()[:, None]
    mean, std = (part.numpy() for part in walk().forecast(0 * y, y, 1.0, ahead=10))
    assert 0.91 < (abs(mean - y) < 1.96 * std)[500:].mean() < 0.98


def test_a_spike_does_not_narrow_the_bands_of_later_steps():
    y = randn(1000, 1).cumsum(0)
    calm = walk().forecast(0 * y, y, 1.0, ahead=10)[1]
    y[200] += 300
    assert (walk().forecast(0 * y, y, 1.0, ahead=10)[1] / calm).min() > 0.9


def test_a_state_that_goes_on_with_fewer_steps_ahead_drops_what_it_learnt_of_the_others():
    system, (u, y) = disturbed(None, 0.1, 0.02), recording()
    state = system.forecast(u[:30], y[:30], DT, ahead=4, return_state=True)[2]
    assert_same(system.forecast(u[30:], y[30:], DT, state), [part[30:] for part in system.forecast(u, y, DT)])


@pytest.mark.parametrize("ahead", [1, 3])
def test_pieces_and_batches_give_what_whole_single_runs_give(ahead):
    system, (u, y), state, pieces = disturbed(None, 0.1, 0.02), recording(20, 2, 3), None, []
    for rows in slice(7), slice(7, 8), slice(8, 8), slice(8, None):
        *piece, state = system.forecast(u[..., rows, :], y[..., rows, :], DT, state, ahead=ahead, return_state=True)
        pieces.append(torch.stack(piece))
    assert_same(torch.cat(pieces, dim=-2)[:, 1, 2], system.forecast(u[1, 2], y[1, 2], DT, ahead=ahead))
    assert state.x.shape == (2, 3, 5)


def test_a_state_can_be_used_twice_and_for_many_plans():
    system, (u, y) = disturbed(), recording()
    state = system.forecast(u[:30], y[:30], DT, return_state=True)[2]
    plans = system.forecast(torch.stack([-u[30:], u[30:]]), None, DT, state)
    y[30:] = math.nan
    expected = [part[30:] for part in system.forecast(u, y, DT)]
    assert_same([part[1] for part in plans], expected)
    assert_same(system.forecast(u[30:], None, DT, state), expected)


def test_a_step_of_zero_is_padding():
    system, (u, y), dt = disturbed(None, 0.1, 0.02), recording(), torch.full((40,), DT, dtype=torch.float64)
    dt[10:13] = 0
    taken = dt > 0
    padded = system.forecast(u, y, dt, ahead=2)
    assert_same([part[taken] for part in padded], system.forecast(u[taken], y[taken], DT, ahead=2))


@pytest.mark.parametrize("system", [random_system(), random_feedback(max_step=DT / 2)])
def test_without_measurements_the_mean_is_the_simulation(system):
    u = recording()[0]
    assert_same([system.forecast(u, None, DT, noise_std=1.0)[0]], [system(u, DT).detach()])


def test_results_have_the_dtype_of_u_and_columns_go_by_name():
    system, (u, y) = disturbed().float(), recording()
    system.output_names = "a", "b"
    found = system.forecast(u.float(), pd.DataFrame({"b": y[:, 1], "a": y[:, 0]}), DT)
    assert {part.dtype for part in found} == {torch.float32}
    assert_same(found, disturbed().forecast(u, y, DT), 1e-4)


@pytest.mark.filterwarnings("ignore:Input . leaves the range")
@pytest.mark.parametrize("pickled", [False, True])
def test_a_system_of_the_first_release_forecasts_with_its_noise_level(pickled):
    if pickled:
        system = torch.load(STORED / "modules.pt", weights_only=False)["identified_system"]
    else:
        system = sb.load(STORED / "identified_system.safetensors")
    u, dt = randn(30, system.inputs) / 3, system.sample_time or DT
    y = randn(30, system.outputs, seed=1)
    C, s0, R, mean, spread = (
        part.detach().double().numpy()
        for part in (system.C, system.s0, system.output_error, system.state_mean, system.state_spread)
    )

    def step(k, z):
        F = flow(system, u[k], dt)
        return F @ z, F, 0 * F

    P = spread @ spread.T + np.outer(mean - s0, mean - s0)
    assert_same(system.forecast(u, y, dt), textbook(step, C, np.diag(R**2), s0, P, y.numpy())[:2], 1e-6)


def test_a_forecast_that_is_less_sure_than_the_simulation_gives_way_to_it():
    system, u, x, limit = disturbed(), recording()[0], randn(5), torch.tensor([1e-3, 1e3]).double()
    simulated = system(u, DT, x).detach()
    system._disturbance = replace(system._disturbance, gain=system._disturbance.gain * (torch.arange(8) > 4)[:, None])
    mean, std = system.forecast(u, None, DT, x)
    system._disturbance = replace(system._disturbance, limit=limit)
    share = (limit / std).square().clamp(max=1)
    assert_same(system.forecast(u, None, DT, x), (simulated + share * (mean - simulated), std.minimum(limit)))


def test_an_overflow_is_refused():
    system = sb.BilinearSystem([[[50.0]], [[0.0]]], [[1.0]], [1.0]).double()
    with pytest.raises(ValueError, match=r"overflows at y\[14, 0\].*unstable"):
        system.forecast(torch.zeros(100, 1), None, 1.0, noise_std=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": None}, "no model of its noise. Pass noise_std"),
        ({"noise_std": 0.0}, "noise_std must be a finite number above zero"),
        ({"noise_std": [1.0, 1.0, 1.0]}, "or 2 of them"),
        ({"process_cov": -1.0}, "process_cov"),
        ({"process_cov": np.ones(5)}, r"shape \(5, 5\)"),
        ({"state_cov": -np.eye(5)}, "state_cov must be a covariance"),
        ({"state_cov": np.full((5, 5), math.nan)}, "state_cov must be a covariance"),
        ({"state": np.full(5, math.nan)}, "state must be finite"),
        ({"state": np.ones(4)}, "state"),
        ({"ahead": 0}, "ahead"),
        ({"ahead": 10**13}, "steps ahead"),
        ({"y": randn(39, 2)}, "39"),
        ({"y": torch.full((40, 2), math.inf)}, "y"),
        ({"u": torch.full((40, 2), math.nan)}, "u"),
        ({"dt": -1.0}, "dt"),
    ],
)
def test_bad_arguments_are_named(options, message):
    u, y = recording()
    with pytest.raises(ValueError, match=message):
        linear_system().forecast(**{"u": u, "y": y, "dt": DT, "noise_std": 1.0} | options)


def test_a_state_that_does_not_fit_is_refused():
    system, (u, y) = disturbed(), recording(10, 3)
    state = system.forecast(u, y, DT, return_state=True)[2]
    for options, message in [
        ({"ahead": 2}, "cannot go on with ahead=2"),
        ({"noise_std": 1.0}, "another noise_std"),
        ({"state_cov": 1.0}, "for a first call"),
    ]:
        with pytest.raises(ValueError, match=message):
            system.forecast(u, y, DT, state, **options)
    with pytest.raises(ValueError, match=r"runs of shape \(3,\)"):
        system.forecast(u[:2], y[:2], DT, state)
