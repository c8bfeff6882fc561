import itertools
import math
import re
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import torch
from oracles import randn, random_system

import sigbilinear as sb
from sigbilinear.identification import budget
from sigbilinear.identification.race import recipes, workers
from sigbilinear.identification.race.member import Member

pytestmark = pytest.mark.filterwarnings("ignore:Input . leaves the range")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def resonator(u):
    return scipy.signal.lfilter([0.2, 0.1], [1, -1.4, 0.7], u, axis=0)


def quadratic(u):
    return resonator(u) + 0.3 * resonator(u) ** 2


def saturating(u):
    y = np.zeros(len(u))
    for k in range(2, len(u)):
        y[k] = 1.2 * y[k - 1] - 0.6 * y[k - 2] - 0.5 * np.tanh(3 * y[k - 1]) + 0.3 * u[k]
    return y


def identify(u, y, dt, max_order=8, effort=2.0, **options):
    return sb.identify(u, y, dt, max_order=max_order, effort=effort, progress=False, **options)


def error_on(system, u, y, dt, window=50):
    """The relative RMSE of a free run that starts in the middle of a recording."""
    u, y, steps = u[100:], np.reshape(y[100:], (-1, system.outputs)), np.broadcast_to(dt, len(u))[100:]
    state = system.infer_state(u[:window], y[:window], steps[:window])
    errors = (system(u, steps, state=state).detach().numpy() - y)[window:]
    return float((np.sqrt(np.mean(errors**2, axis=0)) / y.std(axis=0)).max())


@pytest.fixture(scope="module")
def nonlinear():
    u = noise(4000)
    return identify(u, quadratic(u) + 0.005 * noise(4000, seed=9), 0.01, max_order=10, effort=6)


def test_a_nonlinear_plant_is_learnt_far_better_than_by_the_linear_fit(nonlinear):
    stages = {stage.name: stage for stage in nonlinear.report.stages}
    assert isinstance(nonlinear, sb.BilinearSystem)
    assert nonlinear.order == nonlinear.report.chosen.order <= 10
    assert {"linear", "refined"} <= set(stages)
    assert nonlinear.report.chosen.error < 0.3 * stages["linear"].error
    assert error_on(nonlinear, noise(2000, seed=1), quadratic(noise(2000, seed=1)), 0.01) < 0.15


def test_the_paper_s_route_is_one_recipe_and_has_its_rows_in_the_report(monkeypatch):
    monkeypatch.setattr(recipes, "TABLE", [each for each in recipes.TABLE if each.name == "signature"])
    system = identify(noise(3000), quadratic(noise(3000)), 1.0, max_order=12, effort=4)
    errors = {stage.name: stage.error for stage in system.report.stages}
    assert max(errors["fading memory"], errors["reduced"]) < 0.7 * errors["linear"]
    assert error_on(system, noise(800, seed=1), quadratic(noise(800, seed=1)), 1.0) < 0.2


def test_it_stays_bounded_over_a_million_steps(nonlinear):
    y, state = nonlinear(noise(10**6, seed=2), 0.01, return_state=True)
    assert y.abs().max() < 3 * np.abs(quadratic(noise(10**6, seed=2))).max()
    assert state[0] == 1
    assert "may drift" not in " ".join(nonlinear.report.notes)


def test_the_report_says_so_if_long_runs_could_not_be_tested():
    A = np.array([[[0, 0], [0, 0]], [[0, 0], [1.0, 0.01]]])  # an integrator whose gain grows with its level
    plant, u = sb.BilinearSystem(A, np.array([[0, 1.0]]), np.eye(2)[0]), noise(600)
    system = sb.refine(plant, u, plant(u, 1.0).detach().numpy(), 1.0, effort=1, progress=False)
    assert "may drift" in " ".join(system.report.notes)


def test_inputs_outside_the_training_range_are_warned_of(nonlinear, recwarn):
    nonlinear(noise(4000), 0.01)
    assert not recwarn
    with pytest.warns(UserWarning, match="Input 0 leaves the range"):
        nonlinear(2.5 * noise(100), 0.01)


def test_it_is_saved_and_loaded_whole(nonlinear, tmp_path):
    sb.save(nonlinear, tmp_path / "model")
    loaded, u = sb.load(tmp_path / "model"), noise(60)
    assert loaded.report == nonlinear.report
    assert torch.equal(loaded.infer_state(u, quadratic(u), 0.01), nonlinear.infer_state(u, quadratic(u), 0.01))


@pytest.mark.parametrize(("u_size", "y_size", "dt"), [(1.0, 1.0, 1.0), (1e4, 1e-6, 1e-5)])
def test_a_linear_plant_with_delay_feedthrough_and_offsets_is_exact_in_any_units(u_size, y_size, dt):
    def plant(u):
        return y_size * (20 + 0.5 * u + scipy.signal.lfilter([0] * 6 + [0.3], [1, -0.7], u))

    system = identify(u_size * (5 + noise(2000)), plant(noise(2000)), dt, max_order=20)
    assert system.order <= 9
    assert error_on(system, u_size * (5 + noise(500, seed=1)), plant(noise(500, seed=1)), dt) < 1e-5


def test_several_inputs_and_outputs_from_unequal_recordings_with_gaps():
    def plant(u):
        return np.stack([resonator(u[:, 0] - u[:, 1]), 1e3 * scipy.signal.lfilter([0.2], [1, -0.8], u[:, 1])], axis=1)

    inputs = [noise(length, 2, seed=length) for length in (1500, 400, 900)]
    outputs = [plant(u)[50:] for u in inputs]
    outputs[0][::3, 0] = outputs[1][100:150] = math.nan
    system = identify([u[50:] for u in inputs], outputs, 0.1)
    assert error_on(system, noise(600, 2, seed=1), plant(noise(600, 2, seed=1)), 0.1) < 0.05


def test_an_output_measured_only_now_and_then():
    u = noise(600).repeat(5)
    y = np.where(np.arange(3000) % 6 == 0, scipy.signal.lfilter([0.05], [1, -0.95], u), math.nan)
    new = noise(200, seed=1).repeat(5)
    assert error_on(identify(u, y, 1.0), new, scipy.signal.lfilter([0.05], [1, -0.95], new), 1.0) < 0.05


def test_a_plant_with_no_linear_part():
    system = identify(noise(3000), resonator(noise(3000)) ** 2, 1.0, effort=10)
    assert error_on(system, noise(800, seed=1), resonator(noise(800, seed=1)) ** 2, 1.0) < 0.2


def test_a_taught_system_is_not_judged_on_input_that_it_learnt_by_heart():
    """No sampled bilinear system holds the square of one sample, but a large one can memorise a recording of it."""
    u, new = noise(3000), noise(3000, seed=1)
    system = identify(u, resonator(u) ** 2, 1.0, max_order=40, effort=4.5, sampled=True)
    assert system.report.chosen.error > 0.8 * error_on(system, new, resonator(new) ** 2, 1.0)


def test_an_integrating_plant():
    def plant(u):
        return 7 + 0.1 * np.cumsum(scipy.signal.lfilter([0.3], [1, -0.7], u))

    system = identify(noise(1500), plant(noise(1500)), 0.5)
    assert error_on(system, noise(1000, seed=1), plant(noise(1000, seed=1)), 0.5) < 0.05


def test_a_motor_that_is_exactly_bilinear_is_found_with_its_six_states():
    """Two currents that the speed turns, and a torque that is their product."""
    A = np.zeros((4, 3, 3))
    A[0, 1, 1], A[0, 2, 2], A[1, 1, 0], A[2, 2, 0] = -0.02, -0.01, 0.1, 0.05
    A[3, 1, 2], A[3, 2, 1], A[3, 2, 0] = 0.2, -0.05, -0.1
    u = np.random.default_rng(0).uniform([-1, 0, 0.5], [1, 1, 1.5], (24, 10, 3)).repeat(10, axis=1)
    currents = sb.BilinearSystem(A, np.eye(3)[1:], np.eye(3)[0])(u, 1.0).detach().numpy()
    y = np.concatenate([currents, (1 - currents[..., :1]) * currents[..., 1:]], axis=-1)
    system = identify(u[:20], y[:20], 1.0, max_order=6, effort=15)
    assert np.abs(system(u[20:], 1.0).detach().numpy() - y[20:]).max() < 1e-5 * y.std()


def test_uneven_steps_give_a_system_in_continuous_time():
    truth = sb.BilinearSystem(
        np.array([[[0, 0], [0, -1.0]], [[0, 0], [1.0, -0.3]]]), np.array([[0, 1.0]]), np.eye(2)[0]
    )
    u, new, dt = noise(1500), noise(600, seed=1), np.random.default_rng(0).uniform(0.1, 0.4, 1500)
    system = identify(u, truth(u, dt).detach().numpy(), dt, max_order=4)
    assert system.sample_time is None
    assert error_on(system, new, truth(new, 0.15).detach().numpy(), 0.15) < 0.05
    with pytest.raises(ValueError, match="sampled=True needs steps of one length"):
        identify(u, u, dt, sampled=True)


def test_many_short_runs_from_one_state_need_no_inferred_state():
    plant = sb.plants.ReactionDiffusion(size=20)
    u, new = (sb.plants.white_noise(runs, 100, 2, 5e-3, seed=runs).float() for runs in (100, 10))
    system = identify(u, plant.simulate(u, 5e-3), 5e-3, effort=8)
    y = plant.simulate(new, 5e-3)
    assert system.A.dtype == torch.float32
    assert (system(new, 5e-3) - y).std() < 0.03 * y.std()


@pytest.mark.slow
def test_short_slow_data_is_fitted_fold_by_fold(monkeypatch):
    original, folds = Member.step, set()

    def step(member):
        if member.recipe.name == "small":
            folds.add(tuple(member.fold.data.fitted.tolist()))
        original(member)

    monkeypatch.setattr(Member, "step", step)

    def plant(u):
        return np.tanh(scipy.signal.lfilter([0.05], [1, -0.95], u))

    u, new = noise(30).repeat(20), noise(30, seed=1).repeat(20)
    system = identify(u, plant(u) + 0.03 * noise(30, seed=2).repeat(20), 1.0, effort=10, feedback=True)
    assert len(folds) == 4
    assert error_on(system, new, plant(new), 1.0) < 0.25


@pytest.mark.parametrize("steps", [1, 300])
def test_ctrl_c_returns_the_best_so_far(monkeypatch, capsys, steps):
    original, count = Member.step, itertools.count(1)

    def step(member):
        if next(count) == steps:
            signal.raise_signal(signal.SIGINT)
        original(member)

    monkeypatch.setattr(Member, "step", step)
    before, u = signal.signal(signal.SIGINT, signal.default_int_handler), noise(2000)
    try:
        report = sb.identify(u, quadratic(u), 1.0, max_order=10, effort=10).report
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (report.interrupted, report.effort) == (True, None)
    assert (report.chosen.name == "linear") == (steps == 1)
    assert "Interrupted" in capsys.readouterr().err


@pytest.mark.parametrize("pace", [0.8, 2.5])
@pytest.mark.slow
def test_a_time_budget_is_kept_and_its_effort_gives_the_same_model(monkeypatch, pace):
    """The clock is that of a machine which takes `pace` seconds for a unit of effort, give or take a third."""
    now, original, random, u = [0.0], workers.worked, np.random.default_rng(0), noise(1500)

    def worked(*args):
        before, members = args[-1].spent, original(*args)
        now[0] += (args[-1].spent - before) * pace * random.uniform(0.67, 1.33)
        return members

    with monkeypatch.context() as patched:
        patched.setattr(budget, "time", SimpleNamespace(monotonic=lambda: now[0]))
        patched.setattr(workers, "worked", worked)
        timed = sb.identify(u, saturating(u), 1.0, time_budget=5.0, seed=4, feedback=True, progress=False)
    assert 3 < now[0] < 5
    again = sb.identify(u, saturating(u), 1.0, 40, 0.0, 4, feedback=True, effort=timed.report.effort, progress=False)
    torch.testing.assert_close(again.state_dict(), timed.state_dict(), rtol=0, atol=0)
    assert again.report == timed.report


def test_the_budget_alone_reads_the_clock():
    sources = Path(budget.__file__).parent.rglob("*.py")
    assert [
        path.name for path in sources if re.search(r"import time|from time|datetime", path.read_text(encoding="utf-8"))
    ] == ["budget.py"]


def test_feedback_wins_on_a_saturating_loop_and_is_only_advised_unless_asked_for():
    u, new = noise(3000), 1.3 * noise(1000, seed=1)
    y = saturating(u) + 0.002 * noise(3000, seed=2)
    plain, closed = (identify(u, y, 0.1, effort=4, feedback=feedback) for feedback in (False, True))
    assert isinstance(plain, sb.BilinearSystem)
    assert "pass feedback=True" in plain.report.notes[-1]
    assert isinstance(closed, sb.FeedbackSystem)
    assert error_on(closed, new, saturating(new), 0.1) < min(0.05, error_on(plain, new, saturating(new), 0.1) / 3)
    assert (
        0.5
        < error_on(closed, u[::-1], saturating(u[::-1]) + 0.002 * noise(3000, seed=3), 0.1) / closed.report.chosen.error
        < 2
    )
    assert closed(np.full(20_000, u.max()), 0.1).abs().max() < 5 * y.max()


def test_refine_adds_feedback_if_asked_and_takes_a_feedback_system():
    u = 20 + 3 * noise(2000)
    y = 5 + saturating((u - 20) / 3)
    linear = identify(u, y, 0.1, effort=0)
    assert isinstance(sb.refine(linear, u, y, 0.1, effort=0.5, progress=False), sb.BilinearSystem)
    closed = sb.refine(linear, u, y, 0.1, effort=2, feedback=True, progress=False)
    assert closed.report.chosen.error < 0.3 * closed.report.stages[0].error
    same = sb.refine(closed, u, y, 0.1, effort=0, progress=False)
    assert same.signals == closed.signals
    torch.testing.assert_close(same(u, 0.1)[100:], closed(u, 0.1)[100:])


def test_no_time_gives_the_linear_fit_the_same_for_one_seed_and_leaves_the_global_generator_alone():
    before, u = torch.get_rng_state(), noise(500)
    with torch.inference_mode():
        first = sb.identify(u, quadratic(u), 1.0, 8, time_budget=0, progress=False)
    assert [stage.name for stage in first.report.stages] == ["linear"]
    assert torch.equal(first.A, identify(u, quadratic(u), 1.0, effort=0).A)
    assert torch.equal(torch.get_rng_state(), before)
    first(u, 1.0).sum().backward()
    assert first.A.grad.any()


@pytest.mark.parametrize(("second", "message"), [(0.0, "constant"), (3.0, "constant"), (None, "duplicates")])
def test_inputs_that_the_data_cannot_tell_apart_are_warned_of(second, message):
    def inputs(u):
        return np.stack([u, u if second is None else np.full_like(u, second)], axis=1)

    with pytest.warns(UserWarning, match=message):
        system = identify(inputs(noise(800)), resonator(noise(800)), 1.0, effort=1.5)
    assert error_on(system, inputs(noise(400, seed=1)), resonator(noise(400, seed=1)), 1.0) < 0.01


@pytest.mark.parametrize("max_order", [1, 2, 8])
@pytest.mark.parametrize("kind", ["constant", "tiny", "tiny runs"])
def test_degenerate_problems_give_a_finite_system(kind, max_order):
    u = noise(12, 3, 1) if kind == "tiny runs" else noise(25, 1)
    system = identify(u, np.full_like(u, 4.0) if kind == "constant" else 4 + u**2, 1.0, max_order, effort=0.375)
    y = system(u, 1.0)
    assert system.order <= max_order
    assert y.isfinite().all()
    assert y.mean().item() == pytest.approx(4, abs=1e-6 if kind == "constant" else 3)


def test_bad_data_is_named():
    u, broken = noise(100, 2), noise(100, 2)
    broken[17, 1] = math.nan
    for args, message in [
        ((broken, u, 0.1), r"u\[17, 1\] is nan"),
        (([u, broken], [u, u], 0.1), r"u\[1\]\[17, 1\]"),
        ((u.T, u[:, :1].T, 0.1), "transpose"),
        ((u.T, u.T, 0.1), "Time must be the axis before the last"),
        ((u[:5], u[:5], 0.1), "at least 20"),
        (([], [], 0.1), "nothing to fit"),
        ((u, u, 0.0), "positive length"),
        ((u, u, 0.1, 0), "max_order must be at least 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            sb.identify(*args)


def test_refine_recovers_a_perturbed_system_from_unknown_starting_states():
    truth = random_system(3, inputs=1, outputs=1, size=0.3)
    truth.A.data[0] -= 0.5 * torch.eye(3)
    u, starts = 0.5 * randn(40, 40, 1), randn(40, 3, seed=1)
    y = truth(u, 0.2, state=starts).detach()
    rough = sb.BilinearSystem(truth.A + 0.1 * randn(2, 3, 3, seed=2), truth.C, truth.s0)
    before = rough.A.clone()
    refined = sb.refine(rough, u, y, 0.2, effort=4.5, progress=False)
    given = refined.report.stages[0]
    assert (given.name, refined.order) == ("given", 4)
    assert refined.report.chosen.error < 0.5 * given.error
    assert torch.equal(rough.A, before)
