"""`reduce` with nothing but the model: its domain gives the arguments, and the result is measured and stable."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from simulators import DT, errors, levels, tank

import sigbilinear as sb
from experiments import large_systems
from sigbilinear.estimation.survey import Survey
from sigbilinear.reduction import excitation
from sigbilinear.reduction.realisation import Realisation
from sigbilinear.reduction.stability import Stability

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
U, FRESH = levels(30, 120), levels(20, 120, seed=1)
Y = tank(U)


@pytest.fixture(scope="module")
def fading():
    return sb.SignatureModel(2, 2, depth=3, decay=0.2).double().fit(U, Y, DT).requires_grad_(False)


@pytest.fixture(scope="module")
def paper():
    u = sb.plants.white_noise(runs=200, steps=100, inputs=2, dt=0.01)
    return u, sb.plants.ReactionDiffusion(size=20).simulate(u, 0.01)


def growth(system, u):
    drift = np.tensordot([1, *u], system.A.detach().numpy(), 1)[1:, 1:]
    values = np.linalg.eigvals(drift)
    return values.real.max() if system.sample_time is None else abs(1 + system.sample_time * values).max() - 1


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e4])
def test_a_plain_signature_is_reduced_for_its_own_inputs(paper, unit):
    u, y = paper
    model = sb.SignatureModel(2, 1, 5).double().fit(unit * u, y, 0.01)
    small = sb.reduce(model, 8)
    assert errors(small(unit * u, 0.01), model(unit * u, 0.01)) < 1.5 * model.domain.error < 0.15
    assert small.domain.horizon == pytest.approx(1.0) and sb.reduce(model, 8, 0.5).domain.horizon == 0.5


@pytest.mark.parametrize("order", [3, 6, 12, 20])
def test_states_are_projected_for_whichever_gramians_won(paper, order):
    u, y = paper
    model = sb.SignatureModel(2, 1, 5).double().fit(u, y, 0.01)
    balancing, start = sb.balance(model), np.eye(model.order)[0]
    torch.testing.assert_close(balancing.project(start, order), sb.reduce(model, order).s0.detach())


@pytest.mark.parametrize("order", [3, 6])
def test_optimising_starts_from_the_default_reduction(paper, order):
    model = sb.SignatureModel(2, 1, 4).double().fit(*paper, 0.01)
    start, best = sb.reduce(model, order), sb.reduce(model, order, optimise=True, iterations=2)
    assert sb.expected_error(model, best, 1.0, 0.2) < sb.expected_error(model, start, 1.0, 0.2)


def test_given_arguments_win_and_give_the_papers_truncation(paper):
    u, y = paper
    model = sb.SignatureModel(2, 1, 5).double().fit(u, y, 0.01, ridge=0)
    with pytest.warns(UserWarning, match="leave out input_scale"):
        small = sb.reduce(model, 8, input_scale=1)
    assert 0.7 < small.domain.error / errors(small(u, 0.01), y)[0] < 1.4 and small.domain.error > 0.3
    model.domain = None
    assert sb.reduce(model, 8, 1.0).domain is None
    torch.testing.assert_close(small(u, 0.01), sb.reduce(model, 8, 1.0)(u, 0.01))


def test_tol_holds_for_each_output_against_its_spread_on_fresh_inputs(fading):
    """One output has an offset of a hundred spreads, and the other is a million times smaller."""
    for tol in 0.1, 0.01, 0.001:
        assert errors(sb.reduce(fading, tol=tol)(FRESH, DT), fading(FRESH, DT)).max() < 1.5 * tol


def test_the_default_order_adds_little_to_the_models_error_and_one_less_would_not(fading):
    balancing, own = pickle.loads(pickle.dumps(sb.balance(fading))), fading.domain.error
    small = sb.reduce(fading)
    assert own < small.domain.error < 1.2 * own and small.order < balancing.rank / 2
    assert balancing.truncate(small.order).domain == small.domain
    assert errors(balancing.truncate(small.order - 1)(FRESH, DT), fading(FRESH, DT)).max() > 0.4 * own


@pytest.mark.parametrize(
    "options", [{}, {"horizon": 10.0, "input_scale": [0.01, 300]}, {"data": (U[:5], DT)}], ids=list
)
def test_every_truncation_is_stable_over_the_inputs_range(fading, options):
    balancing = sb.balance(fading, **options)
    corners = list(itertools.product(*fading.domain.input_range))
    assert max(growth(balancing.truncate(order), u) for order in range(2, balancing.rank) for u in corners) < 1e-8


def test_a_stable_linear_system_stays_stable_over_any_horizon():
    K = 2 * np.eye(15) - np.eye(15, k=1) - np.eye(15, k=-1)
    A = np.block([[0 * K, np.eye(15)], [-K, -0.1 * np.eye(15) - 0.05 * K]])
    system, u = sb.SparseSystem(A, None, np.eye(30)[15], np.eye(30)[14]), levels(4, 120, [(-1, 1)])
    balancing = sb.balance(system, 30.0)
    unstable = [r for r in range(2, 20) if balancing._balanced.truncated(r).growth([0.0])]
    assert unstable and max(growth(balancing.truncate(order), [0.0]) for order in unstable) < 0
    small = sb.reduce(system, tol=1e-3, horizon=30.0, check=(u, DT))
    assert growth(small, [0.0]) < 0 and errors(small(u, DT), system(u, DT)) <= 1e-3


@pytest.mark.parametrize("horizon", [None, 1.0])
def test_a_large_systems_balancing_can_be_pickled(horizon):
    balancing = sb.balance(large_systems.plate(34), horizon, 0.2)
    assert torch.equal(pickle.loads(pickle.dumps(balancing)).truncate(6).A, balancing.truncate(6).A)


def test_a_system_that_grows_is_left_to_grow():
    A = np.zeros((2, 4, 4))
    A[0, 1:, 1:], A[1, 1:, 0] = np.diag([0.5, -1.0, -9.0]), 1
    small = sb.reduce(sb.BilinearSystem(A, np.ones((1, 4)), np.eye(4)[0]), 3, horizon=4.0, keep_constant=True)
    assert growth(small, [0.0]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_stabilising_moves_the_weak_mode_and_leaves_the_strong_one(sample_time):
    A = torch.zeros(2, 3, 3, dtype=torch.float64)
    A[0, 1, 1], A[0, 2, 2], A[1, 2, 2], A[0, 1, 2], A[0, 2, 1] = -1.0, -0.1, 0.3, 0.05, 0.05
    small = Realisation(A, A.new_ones(1, 3), torch.eye(3, dtype=A.dtype)[0], sample_time)
    stability = Stability(None, A.new_tensor([[0.0], [-1.0], [1.0]]), 50.0)
    stable = stability.restored(small, A.new_tensor([1.0, 1e-4]))
    assert growth(small, [1.0]) > 0.1 and -0.05 < max(growth(stable, [u]) for u in (-1, 0, 1)) < 0
    assert (stable.A - A)[:, :2, :2].abs().max() < 1e-4


def test_a_system_that_blows_up_is_refused(fading):
    """The paper's unit noise about zero is nothing like these inputs."""
    with pytest.raises(ValueError, match=r"order 3 blows up.*leave the order out"):
        sb.reduce(fading, 3, input_scale=1, input_offset=0)
    with pytest.raises(ValueError, match="order 6 blows up"):
        sb.reduce(fading, 6, input_scale=1, input_offset=0, check=(FRESH, DT))
    with pytest.warns(UserWarning, match="suits the inputs that you described"):
        assert sb.reduce(fading, 6, input_scale=1, input_offset=0).domain.error > 2


@pytest.mark.parametrize("share", [0.01, 0.0])
def test_inputs_that_move_together_are_drawn_together(share):
    """The data leave the model open where they part, so nothing there is worth a state."""

    def tied(u):
        return np.dstack([u[..., 0], 2100 - 4e4 * (u[..., 0] - 0.034) + share * (u[..., 1] - 1850)])

    model = sb.SignatureModel(2, 2, depth=3, decay=0.2).double().fit(tied(U), tank(tied(U)), DT)
    drawn, recorded = (
        errors(sb.reduce(model, 5, **options)(tied(FRESH), DT), model(tied(FRESH), DT)).mean()
        for options in ({}, {"data": (tied(U), DT)})
    )
    assert drawn < 2 * recorded < 0.05


def test_inputs_that_never_moved_do_no_harm(capfd):
    u = np.broadcast_to([0.1, 0.7], (3, 60, 2))
    y = np.broadcast_to(1 - np.exp(-0.2 * DT * np.arange(1, 61)[:, None]), (3, 60, 1))
    small = sb.reduce(sb.SignatureModel(2, 1, depth=2, decay=0.2).double().fit(u, y, DT))
    assert errors(small(u, DT), y) < 1e-3 and not capfd.readouterr().out


def test_an_identified_linear_system_stays_linear_and_keeps_its_names():
    identified = sb.identify(U, Y, DT, effort=0, progress=False)
    identified.input_names = "flow", "heat"
    small = sb.reduce(identified, 3)
    assert not small.A[1:, :, 1:].any() and small.input_names == ("flow", "heat")
    assert 0.5 < small.domain.error / errors(small(FRESH, DT), tank(FRESH)).mean() < 2


@pytest.mark.parametrize("kind", ["levels", "white", "binary", "skewed"])
def test_drawn_inputs_have_the_domains_statistics(kind):
    random, u = np.random.default_rng(0), levels(40, 250, [(0.0, 1.0)])
    u = {"levels": u, "white": random.normal(size=u.shape), "binary": u.round(), "skewed": 5 + u**4}[kind]

    def described(u):
        return Survey.of_block(u, u[..., :0], torch.full(u.shape[:2], DT, dtype=u.dtype)).domain()

    domain = described(torch.from_numpy(u))
    drawn = excitation.drawn_runs(domain, domain.duration, None, seed=0).u
    assert u.min() <= drawn.min() and drawn.max() <= u.max() + 1e-12
    assert abs(drawn.mean() - u.mean()) < 0.1 * u.std() and drawn.std() == pytest.approx(u.std(), rel=0.1)
    assert described(drawn).correlation_time == pytest.approx(domain.correlation_time, rel=0.2, abs=0.3 * DT)
