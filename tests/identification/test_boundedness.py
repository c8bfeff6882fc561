"""The price on growth, the tests of boundedness and its proof, on systems whose behaviour is known."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import torch
from oracles import randn

import sigbilinear as sb
from sigbilinear.arguments import runs
from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data import preparation
from sigbilinear.identification.judging.boundedness import Boundedness, corners_of
from sigbilinear.identification.judging.lyapunov import is_proved_bounded
from sigbilinear.identification.judging.validation import Scored, best

ENDS = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)


def prepared(u):
    return preparation.prepare(runs.read_batches(u, u[:, 0], 1.0), None, screen=False)[0]


def system(drift, *couplings, sampled=False):
    """x' = (drift + Σ u_i coupling_i) x + the first input, and y = x_1."""
    n = len(drift)
    A = torch.zeros(1 + len(couplings), 1 + n, 1 + n, dtype=torch.float64)
    A[:, 1:, 1:] = torch.tensor(np.array([drift, *couplings]))
    A[1, 1, 0] = 0.1
    identity = torch.eye(1 + n, dtype=A.dtype)
    return Candidate(A, identity[1:2], identity[0], identity, identity[0, :1], sampled, (True,) * len(A))


def bounds_for(model, u, memory=30):
    linear = replace(model, A=model.A * (torch.arange(len(model.A)) == 0)[:, None, None], coupled=(True, False))
    return Boundedness(prepared(u), linear, memory)


def two_levels(rows=2000):
    """An input whose range is ±1 in unit scale."""
    return np.resize([1.0, -1.0], (rows // 10, 1)).repeat(10, axis=0)


def swing(pumping):
    """An oscillator whose stiffness the input changes. Each held input leaves it stable; switching can pump it."""
    return system([[-0.02, 0.5], [-0.5, -0.02]], [[0, pumping], [pumping, 0]])


@pytest.mark.parametrize(("inputs", "count", "are_all"), [(1, 2, True), (5, 32, True), (8, 32, False)])
def test_the_corners_are_those_of_the_inputs_that_move(inputs, count, are_all):
    data = prepared(np.column_stack([randn(200, inputs), np.ones(200)]))
    corners, has_all = corners_of(data)
    assert (len(corners), has_all) == (count, are_all)
    assert not are_all or len(corners.unique(dim=0)) == count
    assert all(map(torch.equal, corners.aminmax(dim=0), data.u[:-1].aminmax(dim=0)))


@pytest.mark.parametrize(("coupling", "escapes"), [(0.04, False), (0.06, True)])
def test_inputs_that_always_moved_together_are_also_tried_apart(coupling, escapes):
    model = system([[-0.1]], [[coupling]], [[-coupling]])
    bounds = Boundedness(prepared(two_levels().repeat(2, axis=1)), model, 30)
    assert bounds.withstands_the_data(model)
    assert bounds.escapes(model) == escapes


def test_growth_between_stable_corners_is_found_and_priced():
    """The two off-diagonal entries have a positive product only for inputs between 0.1 and 0.9."""
    model = system([[-0.02, -0.02], [0.18, -0.02]], [[0, 0.2], [-0.2, 0]])
    rates = [torch.linalg.eigvals((model.A[0] + u * model.A[1])[1:, 1:]).real.max() for u in (-1.25, -1, 0, 0.5, 1)]
    assert [rate > 0 for rate in rates] == [False, False, False, True, False]
    bounds = bounds_for(model, two_levels())
    assert bounds._grows_at(model, bounds._tested_levels)
    assert bounds.escapes(model)
    assert bounds.price(model, 1.0).cost > 0


@pytest.mark.parametrize(("pumping", "escapes"), [(0.01, False), (0.4, True)])
def test_a_model_that_only_switching_pumps_up_is_found(pumping, escapes):
    model = swing(pumping)
    assert all(torch.linalg.eigvals((model.A[0] + end * model.A[1])[1:, 1:]).real.max() < 0 for end in (-1, 1))
    assert bounds_for(model, two_levels()).escapes(model) == escapes
    assert is_proved_bounded(model, ENDS, 1.0) != escapes


@pytest.mark.parametrize("sampled", [False, True])
def test_a_proof_is_found_in_any_coordinates_and_only_if_there_is_one(sampled):
    """Symmetric drifts have a common Lyapunov function exactly if each is stable."""
    coupling = randn(6, 6) + randn(6, 6).T
    drift = -torch.diag(torch.logspace(-3, -1, 6, dtype=coupling.dtype))
    root = (-drift).sqrt()
    coupling = root @ (coupling / torch.linalg.matrix_norm(coupling, 2)) @ root
    T = torch.block_diag(torch.ones(1, 1), randn(6, 6, seed=1) + 2 * torch.eye(6))
    for size, is_bounded in (0.9, True), (1.1, False):
        model = system(drift.numpy(), size * coupling.numpy(), sampled=sampled).transformed(T)
        assert is_proved_bounded(model, ENDS, 1.0) == is_bounded


def test_the_price_is_zero_for_a_tame_model_and_its_gradient_matches_differences():
    model = system([[-0.1, 0.05], [0.0, -0.2]], [[0.15, 0.0], [0.03, 0.1]])
    bounds, change = bounds_for(model, two_levels()), 1e-7 * randn(*model.A.shape)
    assert bounds.price(replace(model, A=model.A * model.A.new_tensor([1, 0.1])[:, None, None]), 1.0).cost == 0
    price = bounds.price(model, 1.0)
    expected = 2 * price.values.clamp(min=0) @ (price.gradients * change).sum(dim=(1, 2, 3))
    assert bounds.price(replace(model, A=model.A + change), 1.0).cost - price.cost == pytest.approx(
        expected.item(), rel=1e-3
    )
    assert price.cost > 0


@pytest.mark.parametrize(("gain", "is_chosen"), [(0.5, False), (2.0, True)])
def test_a_model_that_escapes_must_win_by_a_clear_margin(gain, is_chosen):
    bounded = Scored(swing(0.0), torch.tensor([0.1]), torch.ones(8))
    escaping = replace(bounded, rmse=bounded.rmse * np.exp(-gain * settings.ESCAPE_MARGIN), escapes=True)
    assert (best([bounded, escaping]) is escaping) == is_chosen


@pytest.mark.parametrize(("gated", "edge", "passes"), [(False, 2.6, True), (True, 2.6, False), (True, 4.0, True)])
def test_a_model_with_gates_must_withstand_larger_input(gated, edge, passes):
    """A lag that escapes once its state passes the edge. The recorded input reaches 1.8 at most."""
    u = np.random.default_rng(0).uniform(-1, 1, (200, 1)).repeat(10, axis=0)
    A, one = torch.zeros(3, 2, 2, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    A[0, 1, 1], A[1, 1, 0] = -0.5, 0.5
    start, readout = torch.eye(2, dtype=torch.float64)
    linear = Candidate(A[:2].clone(), readout[None], start, start.diag(), one, True, (True, False))
    A[[0, 2], 1, int(gated)] += 10.0  # times 1 + tanh, which is 0 below the edge
    model = replace(linear, A=A, coupled=(True, False, gated), K=100 * A.new_tensor([[-edge, 1, 0]]))
    assert Boundedness(prepared(u), linear, 5).withstands_the_data(model) == passes


def held_at_the_corners(model, u):
    corners = np.array(np.meshgrid(*zip(u.min(axis=0), u.max(axis=0), strict=True))).reshape(u.shape[1], -1).T
    return model(corners[:, None].repeat(3000, axis=1), 1.0).detach().numpy()


def test_couplings_that_the_data_leaves_open_do_not_make_the_model_run_away():
    random = np.random.default_rng(0)
    common = random.normal(size=(60, 1)).repeat(10, axis=0)
    u = common + 0.05 * random.normal(size=(600, 3))
    y = np.tanh(scipy.signal.lfilter([0.2], [1, -0.8], u.mean(axis=1))) + 0.05 * random.normal(size=600)
    with warnings.catch_warnings(action="ignore"):  # that the inputs move together
        model = sb.identify(u, y, 1.0, max_order=6, effort=3, progress=False)
    assert model.report.chosen.name == "refined"
    assert np.abs(held_at_the_corners(model, u)).max() < 10 * np.ptp(y)
    assert any(note.startswith("Bounded") for note in model.report.notes)


@pytest.mark.parametrize(("coupling", "verdict"), [(0.02, "Bounded: a quadratic Lyapunov"), (0.06, "Not bounded")])
def test_the_report_says_whether_an_exact_model_is_bounded_and_a_run_that_escapes_is_an_error(coupling, verdict):
    A = np.array([[[0, 0], [0, -0.1]], [[0, 0], [0.1, coupling]]])
    plant, u = sb.BilinearSystem(A, np.eye(2)[1:], np.eye(2)[0]), np.random.default_rng(0).normal(size=(1500, 1))
    model = sb.identify(u, plant(u, 1.0).detach(), 1.0, max_order=2, effort=3, sampled=False, progress=False)
    assert model.report.chosen.error < 1e-4
    assert any(note.startswith(verdict) for note in model.report.notes)
    if verdict == "Not bounded":
        with pytest.raises(ValueError, match="escapes"):
            held_at_the_corners(model, u)
    else:
        np.testing.assert_allclose(
            held_at_the_corners(model, u)[:, -1], held_at_the_corners(plant, u)[:, -1], rtol=1e-3
        )
