import pytest
import torch
from oracles import randn, random_model, random_system, relative_error

import sigbilinear as sb
from experiments.paper.certificates import worst_error
from sigbilinear.plants import ReactionDiffusion, l2_error, sinusoids, white_noise

U = randn(4, 50, 2)


@pytest.mark.parametrize("model", [random_model(), random_model(outputs=3, depth=4), random_system(6)])
@pytest.mark.parametrize("scale", [1.0, 0.4])
def test_balanced_gramians_are_equal_and_diagonal_with_the_full_model_s_hankel_values(model, scale):
    balancing = sb.balance(model, horizon=1.3, input_scale=scale)
    values = balancing.hankel_values
    assert len(values) == model.order
    assert (values.diff() <= 0).all()
    P, Q = sb.gramians(model, 1.3, scale)
    assert relative_error(values.square(), torch.linalg.eigvals(P @ Q).real.sort(descending=True).values) < 1e-10
    for gramian in sb.gramians(balancing.truncate(balancing.rank), 1.3, scale):
        assert relative_error(gramian, torch.diag(values[: balancing.rank])) < 1e-8


@pytest.mark.parametrize(
    ("inputs", "outputs", "depth", "order"),
    [(2, 1, 1, 2), (1, 1, 4, 10), (2, 1, 5, 26), (2, 2, 5, 39), (2, 1, 7, 80), (2, 1, 9, 242)],
)
def test_the_minimal_order_is_exact(inputs, outputs, depth, order, recwarn):
    model = random_model(inputs, outputs, depth)
    balancing = sb.balance(model, horizon=1.0)
    assert balancing.rank == order
    assert relative_error(balancing.truncate(order)(U[..., :inputs], 0.02), model(U[..., :inputs], 0.02)) < 1e-10
    assert not recwarn


def test_the_paper_s_problem():
    plant, dt = ReactionDiffusion(size=100), 1e-3
    u, test = white_noise(1000, 1000, 2, dt), sinusoids(range(1, 1001), 1000, dt)
    model = sb.SignatureModel(2, 1, 5).double().fit(u, plant.simulate(u, dt), dt, ridge=0, progress=False)
    y = model(test, dt).detach()
    assert l2_error(plant.simulate(test, dt), y, dt) < 3.73e-3
    exact = sb.reduce(model, order=26, horizon=1.0)
    assert l2_error(y, exact(test, dt), dt) < 1e-9
    assert l2_error(y, sb.reduce(model, order=8)(test, dt), dt) < 1.5e-3
    assert 0.2 < l2_error(y, sb.reduce(model, order=8, input_scale=1)(test, dt), dt) < 0.4
    assert (exact.float()(test.float(), dt) - y).abs().max() < 1e-4
    for order, gain in (4, 5), (8, 2):
        start = sb.reduce(model, order, 1.0, 0.2)
        best = sb.reduce(model, order, 1.0, 0.2, optimise=True, iterations=60)
        assert sb.expected_error(model, start, 1.0, 0.2) > gain * sb.expected_error(model, best, 1.0, 0.2)
    assert 1 < sb.error_bound(model, start, 1.0, 1.0) / worst_error(exact, start, 1.0, starts=16) < 10


@pytest.mark.parametrize("model", [random_model(), random_system(7)])
def test_a_subspace_of_initial_states_is_carried_by_project(model):
    S0 = randn(model.order, 2, seed=5)
    balancing = sb.balance(model, 1.0, initial_states=S0)
    state = S0 @ randn(2)
    y = balancing.truncate(balancing.rank)(U, 0.02, state=balancing.project(state, balancing.rank))
    assert relative_error(y, model(U, 0.02, state=state)) < 1e-9


def test_the_result_has_the_model_s_dtype_and_leaves_it_alone():
    model = random_model().float()
    before = model.readout.weight.clone()
    small = sb.reduce(model, order=5, horizon=1.0)
    assert (type(small), small.order, small.A.dtype) == (sb.BilinearSystem, 5, torch.float32)
    assert torch.equal(model.readout.weight, before)


def test_units_do_not_change_the_reduction():
    model, scaled = random_model(depth=4), random_model(depth=4)
    words = model.features.words
    scaled.readout.weight.data *= 1e-6 * torch.tensor(
        [1e5 ** len(w) / 1e4 ** (len(w) - w.count(0)) for w in words], dtype=torch.float64
    )
    small = sb.reduce(scaled, order=9, horizon=1e-5, input_scale=1e4 * 1e-5**0.5)
    assert relative_error(1e6 * small(1e4 * U, 2e-7), sb.reduce(model, order=9, horizon=1.0)(U, 0.02)) < 1e-7


def test_an_order_above_the_rank_and_a_zero_readout_warn_of_the_order_used():
    model = random_model()
    with pytest.warns(UserWarning, match="using order 8"):
        assert sb.reduce(model, order=1000, horizon=1.0).order == 8
    model.readout.weight.data.zero_()
    for options in {"order": 5}, {"tol": 1e-3}:
        with pytest.warns(UserWarning, match="order 1"):
            assert not sb.reduce(model, horizon=1.0, **options)(U, 0.02).any()


def test_unreachable_and_unobservable_states_are_dropped():
    core, T = random_system(3), randn(6, 6, seed=9)
    A = torch.stack([torch.block_diag(part, part.T) for part in core.A.detach()])
    C, s0 = torch.cat([core.C, core.C], dim=1), torch.cat([core.s0, 0 * core.s0])
    with pytest.warns(UserWarning, match="using order 3"):
        small = sb.reduce(sb.BilinearSystem(T @ A @ T.inverse(), C @ T.inverse(), T @ s0), order=6, horizon=1.0)
    assert relative_error(small(U, 0.02), core(U, 0.02)) < 1e-7


def test_tol_picks_the_lowest_order_that_meets_it():
    model = random_model(depth=5)
    balancing, y = sb.balance(model, 1.0), model(U, 0.02)
    order = sb.reduce(model, tol=0.02, horizon=1.0).order
    values = balancing.hankel_values
    assert values[order:].sum() <= 0.02 * values.sum() < values[order - 1 :].sum()
    order = sb.reduce(model, tol=1e-3, horizon=1.0, check=(U, 0.02)).order
    errors = [(balancing.truncate(r)(U, 0.02) - y).norm() / y.norm() for r in range(1, order + 1)]
    assert errors[-1] <= 1e-3 < min(errors[:-1])


@pytest.mark.parametrize("check", [None, (U, 0.02)])
def test_a_tol_that_no_order_meets_is_said(check):
    with pytest.raises(ValueError, match="No order meets tol=1e-30"):
        sb.reduce(random_model(), tol=1e-30, horizon=1.0, check=check)


def test_a_system_that_blows_up_on_the_check_data_is_refused():
    with pytest.raises(ValueError, match="order 3 blows up"):
        sb.reduce(random_model(depth=4), order=3, horizon=1.0, check=(30 * U, 0.5))


@pytest.mark.parametrize(
    "options", [{"horizon": 10.0, "input_scale": 0.3}, {"data": (randn(8, 2000, 2, seed=3), 0.05)}]
)
def test_a_fading_model_keeps_its_constant_and_does_not_drift(options):
    model = random_model(depth=2, poles=[-1 + 2j, -3], transients=False)
    small, u = sb.reduce(model, order=8, **options), randn(100_000, 2)
    assert not small.A[:, 0].any()
    y, state = small(u, 0.05, return_state=True)
    assert state[0] == 1
    expected = model(u, 0.05)
    early, late = (y - expected).detach().view(2, -1).square().mean(dim=1).sqrt()
    assert late < 1.2 * early
    assert late < 0.3 * expected.std()


def test_knowing_the_inputs_gives_a_better_reduction():
    model = random_model(depth=3, decay=1.0, transients=False)
    train, test = (3 + 0.3 * randn(8, 2000, 2, seed=seed) for seed in (1, 2))
    options = [{"horizon": 10.0}, {"horizon": 10.0, "input_scale": 0.07, "input_offset": 3.0}, {"data": (train, 0.05)}]
    blind, told, sampled = (
        float((sb.balance(model, **each).truncate(4)(test, 0.05) - model(test, 0.05)).detach().norm().nan_to_num(1e99))
        for each in options
    )
    assert max(told, sampled) < blind / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3, "tol": 0.1, "horizon": 1.0}, "at most one of order, tol"),
        ({"order": 3, "horizon": 1.0, "data": (U, 0.1)}, "either horizon"),
        ({"order": 0, "horizon": 1.0}, "order must be at least 1"),
        ({"order": 3, "horizon": -1.0}, "horizon must be"),
        ({"order": 3, "horizon": 1.0, "input_scale": [1, 2, 3]}, "input_scale must be"),
        ({"order": 3, "horizon": 1.0, "keep_constant": True}, "constant first state"),
        ({"order": 3, "data": U}, "pair"),
        ({"order": 3, "data": (U, 0.1), "input_scale": 0.2}, "data replaces"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sb.reduce(random_system(), **options)
