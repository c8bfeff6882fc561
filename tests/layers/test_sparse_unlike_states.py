"""Neither the units of a sparse system's states nor the size of others must matter to a state."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch
from oracles import exact_outputs, randn, relative_error
from scaled_systems import BEYOND_FLOAT32, CASES, STIFF, Scaled, U, butterworth
from sparse_oracles import as_dense, random_sparse

import sigbilinear as sb
from experiments import large_systems
from sigbilinear.kernels.implicit.units import Units

ALL = CASES | {"long steps": STIFF, "1 MHz filter": BEYOND_FLOAT32, "order 16": butterworth(16, 6283.0, 1.0)}


@pytest.mark.parametrize("name", ALL)
def test_runs_are_scipys(name):
    case = ALL[name]
    assert relative_error(case.sparse()(U, case.dt), case.outputs()) < 1e-7


@pytest.mark.parametrize("name", ALL)
def test_the_equations_may_come_in_any_order_and_unit(name):
    case, rng = ALL[name], np.random.default_rng(0)
    A, B, C = case.matrices()
    E = np.diag(10 ** rng.uniform(-9, 9, len(A)))[::-1].copy()
    assert relative_error(sb.SparseSystem(E @ A, None, E @ B, C, E)(U, case.dt), case.outputs()) < 1e-7


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("mass", [False, True])
def test_a_bilinear_system_in_random_units(seed, mass):
    plant, u = random_sparse(20, seed=seed, mass=mass), randn(6, 2)
    sizes = 10 ** (5 * randn(20, seed=seed))
    A, N, B, C = (part.to_dense() for part in (plant.A, plant.N, plant.B, plant.C))
    ratios = sizes.unsqueeze(1) / sizes
    E = plant.E.to_dense() * ratios if mass else None
    scaled = sb.SparseSystem(A * ratios, N * ratios, B * sizes.unsqueeze(1), C / sizes, E, plant.x0 * sizes)
    assert relative_error(scaled(u, 0.3), exact_outputs(as_dense(plant), u, 0.3)) < 1e-7


@pytest.mark.parametrize("feed", [0.0, 1.0, 1e6], ids=["apart", "downstream", "strongly driven"])
@pytest.mark.parametrize(("growth", "steps"), [(3.0, 24), (30.0, 5)], ids=["over the run", "in each step"])
@pytest.mark.parametrize("order", [2, 30])
def test_a_growing_state_spoils_no_other(feed, growth, steps, order):
    A = sparse.diags([1.0, -2, 1], [-1, 0, 1], (order, order)).toarray() * 10
    seen = Scaled(A, np.eye(order)[:, :1], np.ones((1, order)), np.ones(order), 0.1)
    whole = scipy.linalg.block_diag(A, growth / seen.dt)
    whole[-1, :-1] = feed
    plant = sb.SparseSystem(whole, None, np.r_[seen.B, [[1]]], np.c_[seen.C, 0])
    u = U[:steps]
    y, last = plant(np.stack([u, 0 * u]), seen.dt, return_state=True)
    assert relative_error(y[0], seen.outputs(u)) < 1e-7
    assert not y[1].any()
    hidden = replace(seen, A=whole, B=np.r_[seen.B, [[1]]], C=np.eye(order + 1)[-1:]).outputs(u)[-1]
    assert relative_error(last[0, -1:], hidden) < 1e-6


def test_each_output_is_right_beside_one_that_grows():
    rates, times = np.array([-1.0, -2, 4]), 0.25 * np.arange(1, 61)
    y = sb.SparseSystem(np.diag(rates), None, np.ones(3), np.eye(3))(np.ones((60, 1)), 0.25)
    np.testing.assert_allclose(y, np.expm1(times[:, None] * rates) / rates, rtol=1e-6)


@pytest.mark.parametrize("dt", [1e-7, 1e-3, 1.0])
@pytest.mark.parametrize(
    "plant", [large_systems.plate(10), large_systems.channel(10, speed=1000)], ids=["heat", "flow"]
)
def test_a_mesh_keeps_its_units_even_where_its_states_are_tiny(plant, dt):
    sizes = torch.logspace(0, -100, plant.order, dtype=torch.float64).unsqueeze(0)
    assert (Units(plant._pencil(), [dt] * (1 + plant.inputs)).for_sizes(sizes) == 1).all()
