"""The Jacobian's products against autograd on the torch twin."""

import numpy as np
import pytest
import torch
from oracles import randn, relative_error

from sigbilinear.kernels import reference
from sigbilinear.kernels.cpu.jacobian.products import products


def problem(n, inputs, outputs, signals, max_step, batch=2, length=23):
    """The arguments of `products`, and each run's Jacobian."""
    terms = (randn(1 + inputs + signals, n + 1, seed=1) > -0.7).nonzero()
    W, K = 0.15 * randn(n, len(terms)) / len(terms) ** 0.5, 0.5 * randn(signals, n + 1 + inputs, seed=2)
    W -= 0.5 * ((terms[:, 0] == 0) & (terms[:, 1] == torch.arange(1, n + 1).unsqueeze(1)))
    C, start, u = randn(outputs, n + 1, seed=3), randn(batch, n, seed=4), randn(batch, length, inputs, seed=5)
    dt = 0.4 * randn(batch, length, seed=6).abs().clamp(max=1)
    dt[-1, -5:] = 0
    weights, residuals = randn(batch, length, outputs, seed=7).clamp(min=0), randn(batch, length, outputs, seed=8)

    def states(W, K, start):
        A = W.new_zeros(1 + inputs + signals, n + 1, n + 1)
        A[terms[:, 0], 1:, terms[:, 1]] = W.T
        first = torch.nn.functional.pad(start, (1, 0), value=1.0)
        full = torch.cat([K[:, : n + 1], K.new_zeros(signals, 1), K[:, n + 1 :]], dim=1)
        later, _ = reference.feedback(u, dt, first, None, A, full, signals // 2, max_step or 1.0, max_step is None)
        return torch.cat([first.unsqueeze(1), later], dim=1)

    def weighted(W, K, C, shift):
        return (weights * (states(W, K, start + shift)[:, 1:] @ C.T)).flatten(1)

    parts = torch.func.jacrev(weighted, (0, 1, 2, 3))(W, K, C, torch.zeros_like(start[0]))
    J = torch.cat([part.flatten(2) for part in parts], dim=2)
    return (W, terms, K, C, signals // 2, max_step), (u, dt, states(W, K, start), weights, residuals), J


@pytest.mark.parametrize("max_step", [None, 0.25])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 0), (3, 2, 2, 3), (9, 1, 3, 9), (17, 1, 1, 0)], ids=str)
def test_without_compression_all_products_are_exact(sizes, max_step):
    system, runs, J = problem(*sizes, max_step)
    found = products(system, runs, 1.0, True, np.random.default_rng(0))
    assert relative_error(found.sketch.mT @ found.sketch, J.mT @ J) < 1e-4
    assert relative_error(found.gradient, (runs[-1].flatten(1).unsqueeze(1) @ J).squeeze(1)) < 1e-4
    assert relative_error(found.cross, (J.mT @ J)[:, -sizes[0] :]) < 1e-4


@pytest.mark.parametrize("compression", [3.0, 150.0])
def test_a_sketch_is_small_and_right_on_average(compression):
    system, runs, J = problem(2, 1, 2, 2, None, length=150)
    random = np.random.default_rng(0)
    sketches = [products(system, runs, compression, False, random).sketch for _ in range(1500)]
    assert sketches[0].shape[1] <= 2 * J.shape[1] / compression
    assert relative_error(torch.stack([each.mT @ each for each in sketches]).mean(dim=0), J.mT @ J) < 0.1


@pytest.mark.parametrize("compression", [1.0, 3.0, 150.0])
def test_values_are_summed_as_the_rows_of_the_sketch_were(compression):
    system, runs, J = problem(2, 1, 2, 2, None, length=150)
    found = products(system, runs, compression, False, np.random.default_rng(0))
    step = torch.linspace(-1, 1, J.shape[2], dtype=J.dtype)
    assert relative_error(found.sketched((J @ step).view_as(runs[-1])), found.sketch.double() @ step) < 1e-4
