"""What every entry point refuses in `dt`, and what a step of length zero does to NaN."""

import math

import lightning
import numpy as np
import pytest
import torch
from oracles import exact_outputs, randn, random_feedback, random_layer, random_model, random_system
from simulated_cuda import CUDA, SimulatedCuda
from torch.nn.utils import rnn

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.training import Regressor, RunsDataModule

MODULES = {
    "signature": lambda: sb.Signature(2, 2, input_centre=1.0),
    "fading model": lambda: random_model(decay=1.0),
    "system": random_system,
    "twin": lambda: random_system(backend="torch"),
    "ode": lambda: random_system(backend="ode"),
    "sampled": lambda: random_system(sample_time=0.1),
    "feedback": lambda: random_feedback(max_step=0.1),
    "sparse": lambda: sb.SparseSystem(-np.eye(3), None, randn(3, 2), randn(1, 3)),
    "layer": lambda: random_layer(2, 12, 2, batch_first=True, bidirectional=True),
    "exact layer": lambda: random_layer(2, 12, batch_first=True, feedback=False),
}


def outputs(module, u, dt):
    return module(u, dt=dt)[0] if isinstance(module, sb.BilinearRNN) else module(u, dt)


@pytest.mark.parametrize("padding", [math.nan, math.inf])
@pytest.mark.parametrize("name", MODULES)
def test_padding_changes_no_output_and_no_gradient(name, padding):
    module = MODULES[name]()
    dt = torch.tensor([0, 0.1, 0.1, 0, 0.1, 0], dtype=torch.float64)
    taken = dt > 0
    u = randn(2, 6, 2).masked_fill(~taken[:, None], padding).requires_grad_()
    padded = outputs(module, u, dt)
    found = padded[:, taken]
    expected = outputs(module, u[:, taken], 0.1)
    assert padded.isfinite().all()
    torch.testing.assert_close(found, expected)
    if name != "sparse":
        leaves = [u, *module.parameters()]
        torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), leaves) for y in (found, expected)))


@pytest.mark.parametrize("dt", [0, 0.0, torch.zeros(())], ids=repr)
@pytest.mark.parametrize("name", ["signature", "system", "sampled", "feedback"])
def test_a_single_step_of_length_zero_ignores_nan(name, dt):
    module = MODULES[name]()
    nothing = torch.full((2,), math.nan, dtype=torch.float64)
    state = randn(module.order)
    assert torch.equal(module.step(nothing, dt, state)[1], state)
    hx = randn(1, 12)
    assert torch.equal(random_layer(2, 12)(nothing[None], hx, dt=dt)[1], hx)


def test_a_step_of_length_zero_keeps_the_gradient_in_its_length():
    system = random_system()
    u = torch.tensor([[2.0, -3.0], [math.nan, math.nan]], dtype=torch.float64)
    dt = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(system(u, dt)[0, 0], dt)
    slope = (system.A[0] + 2 * system.A[1] - 3 * system.A[2]) @ system.s0
    torch.testing.assert_close(gradient[0], system.C[0] @ slope)


def test_recordings_may_be_padded_with_nan():
    system = random_system()
    u = randn(30, 8, 2)
    y = system(u, 0.1).detach()
    padded_u, padded_y = (torch.nn.functional.pad(part, (0, 0, 0, 3), value=math.nan) for part in (u, y))
    dt = [0.1] * 8 + [0] * 3
    uses = (
        lambda u, y, dt: sb.SignatureModel(2, 2, 1).double().fit(u, y, dt, ridge=1e-6).readout.weight,
        lambda u, y, dt: system.forecast(u, y, dt, noise_std=0.1)[0][:, :8],
        system.infer_state,
    )
    for use in uses:
        torch.testing.assert_close(use(padded_u, padded_y, dt), use(u, y, 0.1))
    with pytest.raises(ValueError, match=r"u\[0, 8, 0\] is nan"):
        system.infer_state(padded_u, padded_y, [0.1] * 9 + [0] * 2)


U = randn(60, 2)
Y = randn(60, 2, seed=1)
ENTRY_POINTS = {
    "call": lambda dt: random_system().float()(U.float(), dt),
    "batch": lambda dt: random_model()(torch.stack([U, U]), np.stack([0 * dt, dt])),
    "final": lambda dt: sb.Signature(2, 2).final(U, dt),
    "layer": lambda dt: random_layer(2, 8)(U, dt=dt),
    "time first": lambda dt: random_layer(2, 8)(U[:, None], dt=dt[:, None]),
    "packed": lambda dt: random_layer(2, 8)(rnn.pack_sequence([U, U[:5]]), dt=dt),
    "fit": lambda dt: sb.SignatureModel(2, 2, 1).fit([U], [Y], [dt], ridge=1.0),
    "forecast": lambda dt: random_system().forecast(U, Y, dt, noise_std=1.0),
    "infer_state": lambda dt: random_system().infer_state(U, Y, dt),
    "simulate": lambda dt: IdentifiedSystem(*random_system().parameters()).simulate(U, dt, Y[:30]),
    "balance": lambda dt: sb.balance(random_system(), data=(U, dt)),
    "data module": lambda dt: RunsDataModule(U, Y, dt),
    "plant": lambda dt: sb.plants.ReactionDiffusion(5).simulate(U, dt),
}
EVEN = 1e-3 * np.arange(60)
GAPS = np.random.default_rng(0).exponential(1e-3, 60)
STAMPS = {
    "even": EVEN,
    "since 1970": 1.7e9 + EVEN,
    "whole numbers": np.arange(60),
    "uneven": GAPS.cumsum(),
    "rounded": np.repeat(EVEN[:30], 2),
    "slowing": EVEN**2,
    "padded": EVEN * (np.arange(60) < 40),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_refuses_stamps_and_negative_steps_and_takes_growing_steps_when_told(name):
    call = ENTRY_POINTS[name]
    with sb.growing_steps():
        call(EVEN)
        with pytest.raises(ValueError, match="negative"):
            call(np.where(np.arange(60) == 2, -0.01, 0.01))
    with pytest.raises(ValueError, match=r"as time stamps do.*np\.diff.*sigbilinear\.growing_steps\(\)"):
        call(EVEN)


@pytest.mark.parametrize("name", ["call", "packed", "fit"])
@pytest.mark.parametrize("stamps", STAMPS)
def test_stamps_of_many_kinds_are_refused(name, stamps):
    with pytest.raises(ValueError, match="as time stamps do"):
        ENTRY_POINTS[name](STAMPS[stamps])


@pytest.mark.parametrize(
    "dt",
    [
        GAPS,
        np.full(60, 0.01),
        np.repeat([0.01, 0.02, 0.04], 20),
        np.geomspace(1e-6, 0.1, 60),
        np.geomspace(0.01, 0.03, 60, dtype=np.float32),
        np.minimum(1e-5 * 1.3 ** np.arange(60), 0.02),
    ],
    ids=["random", "equal", "three rates", "geometric", "slowly geometric", "geometric up to a limit"],
)
def test_usual_grids_are_taken_as_they_are(dt):
    system = random_system()
    torch.testing.assert_close(system(U, dt), exact_outputs(system, U, dt))


def test_growing_steps_give_the_exact_run_and_single_steps_may_grow_along_the_batch():
    system = random_system()
    with sb.growing_steps():
        torch.testing.assert_close(system(U, EVEN), exact_outputs(system, U, EVEN))
    torch.testing.assert_close(system.step(U, EVEN)[0][-1], exact_outputs(system, U[-1:], EVEN[-1])[0])


@pytest.mark.filterwarnings("ignore")
def test_a_part_of_an_accepted_run_is_not_judged_again():
    rising_and_falling = np.r_[EVEN[1:31], EVEN[30:0:-1]]
    system = IdentifiedSystem(*random_system().parameters())
    assert system.simulate(U, rising_and_falling, Y[:30])[0].isfinite().all()
    data = RunsDataModule(U, Y, rising_and_falling, window=25, validation=0, batch_size=1)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(Regressor(random_model(outputs=2, decay=1.0)), data)
    assert trainer.global_step == 3


@pytest.mark.parametrize("name", ["fading model", "system", "feedback"])
def test_where_values_cannot_be_read_a_negative_step_is_nan_and_padding_still_works(name):
    module = MODULES[name]()
    u = torch.tensor([[1.0, 2.0], [math.nan, 0.0], [3.0, 4.0]], dtype=torch.float64)
    dt = torch.tensor([[0.1, 0.0, 0.1], [0.1, 0.0, -0.1]], dtype=torch.float64)
    mapped = torch.vmap(lambda steps: module(u, steps))(dt)
    compiled = torch.compile(module, fullgraph=True, backend="eager")(u.expand(2, 3, 2), dt)
    for y in mapped, compiled:
        torch.testing.assert_close(y[0], module(u[::2], 0.1)[[0, 0, 1]])
        assert y[1].isnan().any(-1).tolist() == [False, False, True]


def test_a_gpu_is_waited_for_only_by_a_model_that_checks_its_domain():
    dt = torch.tensor([0.1, -0.1])
    system = random_system()
    with SimulatedCuda() as device:
        system.to(CUDA)
        u = U[:2].to(CUDA)
        with pytest.raises(ValueError, match="negative"):
            system(u, dt)
        y = system(u, dt.to(CUDA))
        assert device.reads == 0
        assert y.cpu().isnan().any(-1).tolist() == [False, True]
        system.domain = Domain(horizon=1.0)
        with pytest.raises(ValueError, match="negative"):
            system(u, dt.to(CUDA))


@pytest.mark.parametrize("feedback", [True, False])
def test_nan_before_a_reset_reaches_nothing_after_it_and_under_a_step_of_zero_not_the_weights(feedback):
    module = random_layer(feedback=feedback)
    x = randn(6, 3)
    x[1] = math.nan
    x.requires_grad_()
    marks = torch.arange(6) == 3
    expected = module(x[3:])[0]
    by_x, *by_weights = torch.autograd.grad(expected.sum(), [x, *module.parameters()])

    y = module(x, reset=marks)[0][3:]
    torch.testing.assert_close(y, expected)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0][3:], by_x[3:])
    y = module(x, reset=marks, dt=x.isfinite().all(-1))[0][3:]
    torch.testing.assert_close(list(torch.autograd.grad(y.sum(), list(module.parameters()))), by_weights)
