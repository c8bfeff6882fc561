"""The band of a free run over long steps, against the same run in steps of one tick."""

import pytest
import torch
from oracles import LargestTensor, randn

from sigbilinear.estimation import simulation
from sigbilinear.estimation.uncertainty import EnsembleMember, Uncertainty
from sigbilinear.layers.identified import IdentifiedSystem


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def member(rate):
    """x' = rate · (u − x)."""
    W = tensor([0, 0, 0], [0, -rate, rate])
    prior = tensor(1, 0), tensor([0], [1]), tensor(0.1)
    return EnsembleMember(W, (True, False), tensor([0, 1]), W.new_zeros(0, 4), 0, 1.0, False, *prior, usual=0.05)


def slow_lag(delay):
    system = IdentifiedSystem(member(0.01).A, tensor([0, 1]), tensor(1, 0))
    ensemble = member(0.002), member(0.02), member(0.005)
    lags = tensor(300, 5), 0.1 * randn(3, 3)
    system._uncertainty = Uncertainty(
        tensor(0.01), ensemble, *lags, tensor(1, 2), tensor(2, 3), 1.0, (delay,), 10, True
    )
    return system


@pytest.mark.parametrize("delay", [0, 7, 150, 10_000])
def test_long_steps_have_the_band_of_their_ticks(delay, monkeypatch):
    system = slow_lag(delay)
    u = randn(2, 12, 1)
    expected = system.simulate(u.repeat_interleave(50, dim=1), 1.0)[1][:, 49::50]
    monkeypatch.setattr(simulation, "_TICKS_AT_ONCE", 74)
    torch.testing.assert_close(system.simulate(u, 50.0)[1], expected)


def test_the_memory_does_not_grow_with_the_length_of_a_step():
    sizes = []
    for dt in 100.0, 1000.0:
        with LargestTensor() as largest:
            slow_lag(0).simulate(randn(200, 1), dt)
        sizes.append(largest.numbers)
    assert sizes[0] == sizes[1]
