"""Feedback systems against SciPy's ODE solver and a plain loop."""

import math

import lightning
import numpy as np
import pytest
import scipy.integrate
import torch
from oracles import feedback_slope, randn, random_feedback, relative_error

import sigbilinear as sb
from sigbilinear.kernels import ops, reference
from sigbilinear.training import Regressor, RunsDataModule

FORMS = {"sampled": {"sample_time": 0.1}, "continuous": {"max_step": 0.04}}
both_forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
both_back_ends = pytest.mark.parametrize("backend", ["auto", "torch"])


@both_back_ends
@pytest.mark.parametrize(("order", "signals"), [(1, 1), (5, 3), (19, 18)])
def test_a_sampled_system_follows_its_formula(backend, order, signals):
    system, u = random_feedback(order, signals, sample_time=0.1, backend=backend), randn(3, 12, 2)
    x, expected = system.s0.detach().numpy(), []
    for inputs in u[1].numpy():
        x = x + 0.1 * feedback_slope(system, x, inputs)
        expected.append(system.C.detach().numpy() @ x)
    np.testing.assert_allclose(system(u, 0.1)[1].detach(), expected, rtol=1e-11, atol=1e-12)


@both_back_ends
def test_uneven_steps_solve_the_equation_to_fourth_order(backend):
    u, dt = randn(6, 2), torch.tensor([0.3, 0.0, 0.07, 0.5, 0.011, 0.2], dtype=torch.float64)
    coarse, fine = (random_feedback(max_step=step, backend=backend) for step in (0.1, 0.01))
    x, expected = fine.s0.detach().numpy(), []
    for inputs, h in zip(u.numpy(), dt.tolist(), strict=True):
        x = scipy.integrate.odeint(
            lambda x, _, v=inputs: feedback_slope(fine, x, v), x, [0, h], rtol=1e-13, atol=1e-13
        )[1]
        expected.append(fine.C.detach() @ torch.tensor(x))
    errors = [relative_error(system(u, dt), torch.stack(expected)) for system in (coarse, fine)]
    assert errors[1] < min(1e-7, errors[0] / 1000)


@pytest.mark.parametrize("euler", [True, False])
@pytest.mark.parametrize("readout", [True, False])
def test_the_operator_and_its_gradients(euler, readout):
    dt = 0.05 + 0.3 * randn(2, 4, seed=1).abs()
    tensors = randn(2, 4, 2), dt, randn(2, 3), randn(2, 3) if readout else None, randn(5, 3, 3) / 3, randn(2, 6)
    args = (*(None if part is None else part.requires_grad_() for part in tensors), 1, 0.2, euler)
    assert torch.autograd.gradcheck(ops.feedback, args)
    assert set(torch.library.opcheck(torch.ops.sigbilinear.feedback.default, args).values()) == {"SUCCESS"}
    plain = [arg.detach() if torch.is_tensor(arg) else arg for arg in (*ops.feedback(*args), *args)]
    torch.testing.assert_close(reference.feedback_backward(*plain), ops.feedback_backward(*plain))


@both_forms
def test_threads_and_float32_change_only_rounding(form):
    def results(system, u):
        y = system(u, 0.1)
        return y, *torch.autograd.grad(y.square().sum(), list(system.parameters()))

    u, threads = 0.3 * randn(64, 40, 2), torch.get_num_threads()
    expected = results(random_feedback(backend="torch", **form), u)
    torch.set_num_threads(2)
    try:
        actual = results(random_feedback(**form).float(), u.float())
    finally:
        torch.set_num_threads(threads)
    assert max(map(relative_error, actual, expected)) < 1e-4


@both_forms
def test_steps_and_carried_states_continue_a_run(form):
    system, u = random_feedback(**form), randn(3, 9, 2)
    whole, (first, state) = system(u, 0.1), system(u[:, :5], 0.1, return_state=True)
    y, state = system.step(u[:, 5], 0.1, state)
    torch.testing.assert_close(torch.cat([first, y[:, None], system(u[:, 6:], 0.1, state=state)], dim=1), whole)
    assert system(u[:0], 0.1).shape == (0, 9, 2)
    assert system(u[:, :0], 0.1).shape == (3, 0, 2)


@both_forms
def test_a_bad_input_spoils_its_own_run_alone(form):
    system, u = random_feedback(**form), randn(3, 6, 2)
    u[1, 3, 0] = math.nan
    y = system(u, 0.1)
    assert y[1, 3:].isnan().all()
    assert y[[0, 2]].isfinite().all()
    assert y[1, :3].isfinite().all()


@both_forms
def test_a_state_is_inferred_from_outputs_with_gaps(form):
    system, u = random_feedback(**form), randn(4, 30, 2)
    states = system.s0.detach() + 0.5 * randn(4, 5, seed=8)
    y = system(u, 0.1, state=states).detach()
    y[:, ::3, 0] = math.nan
    torch.testing.assert_close(system.infer_state(u, y, 0.1), states, atol=1e-5, rtol=0)


def test_an_input_given_as_a_function():
    system, times = random_feedback(max_step=0.01), torch.tensor([0.2, 0.5], dtype=torch.float64)
    y = system.integrate(lambda t: torch.tensor([0.3, -1.0], dtype=torch.float64), times)
    torch.testing.assert_close(y, system([[0.3, -1.0]] * 2, [0.2, 0.3]), atol=1e-7, rtol=0)


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_lightning_trains_it_and_its_checkpoint_rebuilds_it(tmp_path):
    truth, system, u = random_feedback(sample_time=0.1), random_feedback(sample_time=0.1), 0.5 * randn(64, 15, 2)
    system.K.data *= 0.5
    system.b.data += 0.5
    y = truth(u, 0.1).detach()
    before = (system(u, 0.1) - y).std().item()
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False)
    trainer = lightning.Trainer(max_epochs=40, accelerator="cpu", **quiet)
    trainer.fit(Regressor(system), RunsDataModule(u, y, 0.1, batch_size=16))
    assert (system(u, 0.1) - y).std() < 0.3 * before
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert torch.equal(Regressor.load_from_checkpoint(tmp_path / "last.ckpt").model(u, 0.1), system(u, 0.1))


def test_it_is_no_bilinear_system():
    system = random_feedback(max_step=0.1)
    assert not isinstance(system, sb.BilinearSystem)
    for refused in sb.balance, sb.gramians, lambda model, **options: sb.reduce(model, order=2, **options):
        with pytest.raises(TypeError, match="FeedbackSystem cannot be balanced or reduced"):
            refused(system, horizon=1.0)


def test_bad_arguments_are_named():
    A, C, s0, K, L, b = random_feedback(max_step=0.1).parameters()
    for arguments, options, message in [
        ((A, C, s0, K.T, L, b), {"max_step": 1}, "K, L and b must have shapes"),
        ((A[:4], C, s0, K, L[:, :0], b), {"max_step": 1}, "at least one of each"),
        ((A, C, s0, K, L, b / 0), {"max_step": 1}, "b must be finite"),
        ((A, C, s0, K, L, b), {}, "Give max_step"),
        ((A, C, s0, K, L, b), {"max_step": 1, "sample_time": 1}, "not both"),
        ((A, C, s0, K, L, b), {"max_step": 1, "rectifying": 4}, "at most 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            sb.FeedbackSystem(*arguments, **options)
    with pytest.raises(ValueError, match="Check its unit"):
        random_feedback(max_step=0.1)(randn(3, 2), 1e9)
    with pytest.raises(ValueError, match="the sample time of this sampled system"):
        random_feedback(sample_time=0.1)(randn(3, 2), 0.2)
