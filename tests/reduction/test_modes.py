import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import random_model
from sparse_oracles import as_dense, random_sparse

import sigbilinear as sb
from experiments import large_systems, linear_systems
from sigbilinear.kernels.implicit.factors import to_scipy
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.modes import decay_rate, is_stable
from sigbilinear.reduction.realisation import compact_realisation, full_realisation


def linear(A, E=None):
    return sb.SparseSystem(A, None, np.ones(A.shape[0]), np.ones(A.shape[0]), E)


@pytest.mark.parametrize("growth", [-2.0, -1e-6, 0.0, 1e-6])
def test_the_slowest_mode_decides_and_a_constant_state_does_not_count(growth):
    plant = random_sparse(12, growth=growth)
    for system in SparseRealisation.of(plant), full_realisation(as_dense(plant)):
        assert is_stable(system, [0.0, 0.0]) == (growth < 0)
        assert decay_rate(system, [0.0, 0.0]) == pytest.approx(max(0, -growth), rel=1e-6)


@pytest.mark.parametrize(
    ("sample_time", "held", "stable"),
    [
        (None, 0.0, False),
        (None, -1.0, False),
        (None, -1.5, True),
        (None, -30.0, True),
        (0.1, -20.0, True),
        (0.1, -21.0, False),
        (0.1, -30.0, False),
        (0.1, -1.0, False),
    ],
)
def test_the_held_input_and_the_sample_time_count(sample_time, held, stable):
    """The only mode is 1 + u."""
    system = sb.BilinearSystem(np.ones((2, 1, 1)), np.ones((1, 1)), np.ones(1), sample_time=sample_time)
    assert is_stable(full_realisation(system), [held]) == stable


def test_a_signature_is_stable_at_any_input_if_it_fades():
    assert not is_stable(full_realisation(random_model()), [0.0, 0.0])
    assert not is_stable(compact_realisation(random_model(), 1, "")[0], [0.0, 0.0])
    fading = full_realisation(random_model(depth=4, poles=[-0.5 + 9j, -4]))
    assert decay_rate(fading, [1e6, -3.0]) == pytest.approx(0.5)


def rescaled(plant):
    rng = np.random.default_rng(0)
    rows, columns = (sparse.diags(10 ** rng.uniform(-8, 8, plant.order)) for _ in range(2))
    return linear(rows @ to_scipy(plant.A) @ columns, rows @ columns)


def with_a_hot_spot(plant):
    """One fast mode grows, far from the many slow ones that decay."""
    return linear(to_scipy(plant.A) + sparse.diags(1e5 * np.eye(1, plant.order, 500)[0]))


LARGE = {
    "plate": (lambda: large_systems.plate(40), True),
    "reacting plate": (lambda: large_systems.plate(40, reaction=5.0), False),
    "rescaled plate": (lambda: rescaled(large_systems.plate(40)), True),
    "rescaled reacting plate": (lambda: rescaled(large_systems.plate(40, reaction=5.0)), False),
    "hot spot": (lambda: with_a_hot_spot(large_systems.plate(40)), False),
    "singular": (lambda: large_systems.fokker_planck(40), False),
    "channel": (lambda: large_systems.channel(40), True),
    "chain": (lambda: large_systems.chain(600), True),
    "undamped chain": (lambda: large_systems.chain(600, damping=0.0), False),
    "delay line": (lambda: linear(sparse.eye(3000, k=-1) - sparse.eye(3000)), True),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_systems(name):
    build, stable = LARGE[name]
    plant = build()
    assert is_stable(SparseRealisation.of(plant), [0.0] * plant.inputs) == stable


@pytest.mark.parametrize("largest", [1e20, 1e-20])
def test_units_that_change_slowly_along_a_rod_do_not_move_its_modes(largest):
    A, units = linear_systems.rod()[0], np.geomspace(1 / largest, largest, 200)
    rate = decay_rate(SparseRealisation.of(linear(A * units / units[:, None])), [0.0])
    assert rate == pytest.approx(1600 * np.sin(np.pi / 402) ** 2, rel=1e-8)


def test_a_large_plate_decays_at_its_closed_form_s_rate():
    expected = 2 * (2 * 40 * np.sin(np.pi / (4 * 40))) ** 2
    assert decay_rate(SparseRealisation.of(large_systems.plate(40)), [0.0, 0.0]) == pytest.approx(expected, rel=1e-6)
