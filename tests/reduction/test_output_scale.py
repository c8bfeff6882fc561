import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import randn, random_model, relative_error

import sigbilinear as sb
from experiments import large_systems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
U, DT, SIZES = randn(12, 1).repeat_interleave(10, dim=0), 0.02, [1e5, 1e-3]


def pressure_and_gap(sparse):
    rates, C = np.array([1, 3, 0.5, 7, 2, 20]), np.array([[1e5, -5e4, 0, 0, 0, 0], [0, 0, 1e-3, -2e-3, 1e-3, 0]])
    if sparse:
        plate = large_systems.plate(18)
        A, B = scipy.linalg.block_diag(plate.A.to_dense(), -np.diag(rates)), np.r_[plate.B.to_dense()[:, 0], np.ones(6)]
        return sb.SparseSystem(
            A, None, B, scipy.linalg.block_diag(1e5 * plate.C.to_dense(), [0, 0, 0, 1e-3, -2e-3, 1e-2])
        )
    A = np.zeros((2, 7, 7))
    A[0, 1:, 1:], A[1, 1:, 0] = -np.diag(rates), 1
    return sb.BilinearSystem(A, np.c_[[0, 0], C], np.eye(7)[0])


def errors(y, small):
    return (small(U, DT).detach() - y).norm(dim=0) / y.norm(dim=0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "options", [{"data": (U, DT)}, {"horizon": 2.4}, {"horizon": 2.4, "check": (U, DT)}], ids=" ".join
)
def test_a_small_output_is_kept(sparse, options):
    model = pressure_and_gap(sparse)
    y = model(U, DT).detach()
    assert errors(y, sb.reduce(model, tol=1e-3, output_scale=1, **options))[1] > 1e-2
    assert errors(y, sb.reduce(model, tol=1e-3, **options)).max() < 5e-3
    assert errors(y, sb.reduce(model, tol=1e-3, output_scale=SIZES, **options)).max() < 5e-3


def test_a_given_order_does_not_lose_a_small_output():
    model = sb.SparseSystem(-np.diag([1.0, 1.1, 30.0]), None, np.ones(3), np.array([[1e5, 1e5, 0], [0, 0, 1e-3]]))
    y = model(U, DT).detach()
    assert errors(y, sb.reduce(model, 3, output_scale=1))[1] > 0.5
    assert errors(y, sb.reduce(model, 3)).max() < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"order": 5},
        {"tol": 0.05, "check": (randn(20, 2), 0.05)},
        {"expected_error": 0.1},
        {"error_bound": 2.0, "energy": 0.5},
        {"order": 3, "optimise": True, "iterations": 3},
    ],
    ids=" ".join,
)
def test_it_undoes_the_outputs_units(options):
    model, other, sizes = random_model(outputs=2), random_model(outputs=2), torch.tensor(SIZES, dtype=torch.float64)
    other.readout.weight.data *= sizes.unsqueeze(1)
    small = sb.reduce(other, horizon=1.0, input_scale=0.3, output_scale=SIZES, **options)
    expected = sb.reduce(model, horizon=1.0, input_scale=0.3, output_scale=1, **options)
    assert relative_error(small(randn(20, 2), 0.05) / sizes, expected(randn(20, 2), 0.05)) < 1e-6


@pytest.mark.parametrize("scale", [0.0, [1.0, 2.0, 3.0], [1.0, np.nan]])
def test_a_bad_one_is_named(scale):
    with pytest.raises(ValueError, match="output_scale must be"):
        sb.reduce(random_model(outputs=2), 3, 1.0, output_scale=scale)
