"""The controllers of experiments/paper/mpc.py, on fewer and shorter trials."""

import numpy as np
import pytest
import torch

from experiments.paper import mpc
from sigbilinear.plants import ReactionDiffusion

pytestmark = pytest.mark.filterwarnings("error")
PLANT = ReactionDiffusion(1000)


@pytest.fixture(scope="module")
def model():
    return mpc.with_load(mpc.learnt(PLANT, steps=60))


def controller(model, preview):
    return mpc.MPC(model, preview, move_cost=1e-5, load_drift=0.15)


@torch.no_grad()
def test_mpc_tracks_the_full_plant_better_than_a_pi_controller_that_is_tuned_on_the_same_trials(model):
    trials = mpc.Trials.drawn(2, 5, seed=2)
    pi = mpc.PI(mpc.tuned_pi(ReactionDiffusion(20), trials, preview=False, power=1, generations=15))
    errors = []
    for candidate in pi, controller(model, False), controller(model, True):
        y, u = mpc.closed_loop(PLANT, candidate, trials)
        assert np.abs(u).max() == mpc.LIMIT
        errors.append(np.abs(y - trials.set_points).mean())
    assert 1.2 * errors[1] > errors[0] > errors[1] > errors[2]  # the first holds the PI controller to a good tuning


@torch.no_grad()
def test_the_filter_leaves_no_offset_under_a_load(model):
    trials = mpc.Trials(np.full((1, 50), 1.2), loads=np.full((1, 50), 0.5), noise=np.zeros((1, 50)))
    y, _ = mpc.closed_loop(PLANT, controller(model, False), trials)
    blind, _ = mpc.closed_loop(PLANT, mpc.MPC(model, False, move_cost=1e-5, load_drift=0), trials)
    assert abs(y[0, -1] - 1.2) < 1e-3 < 0.05 < abs(blind[0, -1] - 1.2)


@torch.no_grad()
def test_without_preview_the_set_points_to_come_are_not_used(model):
    measured, steady, rising = np.array([1.24]), np.full((1, 8), 1.2), np.array([[1.2] + [1.5] * 7])
    for preview in False, True:
        inputs = [controller(model, preview)(measured, set_points) for set_points in (steady, rising)]
        assert np.array_equal(*inputs) != preview
