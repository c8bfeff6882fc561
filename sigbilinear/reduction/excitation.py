"""Inputs like those that a model was fitted on, made from its domain alone; or like the paper's white noise."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.estimation.domain import Domain

_ROWS, _FEWEST_RUNS = 10_000, 4
_MANY_STEPS, _MOST_STEPS = 2500, 10_000  # in a run: beyond the first, slow inputs are drawn at longer steps
_CORRELATION_TIME = 0.88  # of levels with uniform holds, as a share of the mean hold
_CHANCES = (np.arange(1000) + 0.5) / 1000
# For a model without a domain. A step of a large system is dear, so there are few. Those within a level show how the
# outputs settle.
_LEVELS, _STEPS_IN_A_LEVEL = 10, 4
_MOST_CORNERS = 32
_UNNOTICED = 0.25  # a mean whose integral is below this share of the noise's is taken for chance


def _held_normals(random: np.random.Generator, count: int, steps: int, correlation_steps: float) -> np.ndarray:
    """Runs (count, steps) of standard normal levels, with about this correlation time.

    Holds are uniform between zero and twice their mean. Exponential ones would now and then last far longer than any
    in the data. A model is wild there, and the reduction would spend its states on that.
    """
    mean_hold = max(correlation_steps / _CORRELATION_TIME, 0.5)
    holds = random.uniform(0, 2 * mean_hold, (count, 10 + int(2 * steps / mean_hold)))
    # The last column takes the switches that come after the end.
    switches = np.zeros((count, steps + 1), dtype=bool)
    np.put_along_axis(switches, holds.cumsum(axis=1).round().clip(max=steps).astype(int), True, axis=1)
    last_switch = np.maximum.accumulate(switches[:, :steps] * np.arange(steps), axis=1)
    return np.take_along_axis(random.normal(size=(count, steps)), last_switch, axis=1)


def _quantiles(domain: Domain) -> np.ndarray:
    """The levels (·, inputs) at `_CHANCES`, in the beta distribution with each input's range, mean and spread."""
    from scipy.special import betaincinv

    low, high = np.array(domain.input_range).T
    width = np.where(high > low, high - low, 1.0)
    mean = ((np.array(domain.input_mean) - low) / width).clip(1e-6, 1 - 1e-6)
    variance = (np.array(domain.input_spread) / width).clip(min=1e-3) ** 2
    # An input with only two values has no concentration at all, and a little stands in for that.
    concentration = (mean * (1 - mean) / variance - 1).clip(min=0.02)
    return low + (high - low) * betaincinv(mean * concentration, (1 - mean) * concentration, _CHANCES[:, None])


def _levels(domain: Domain, normal: np.ndarray) -> np.ndarray:
    """Independent standard normal numbers (..., inputs) as inputs that move together as the domain's do.

    This is a Gaussian copula. The symmetric root of the correlations mixes the channels least, so each keeps its pace.
    """
    from scipy.special import ndtr

    if domain.input_correlation:
        values, vectors = np.linalg.eigh(domain.input_correlation)
        normal = normal @ (vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
    channels = zip(np.moveaxis(ndtr(normal), -1, 0), _quantiles(domain).T, strict=True)
    return np.stack([np.interp(chances, _CHANCES, quantiles) for chances, quantiles in channels], axis=-1)


def drawn_runs(domain: Domain, duration: float, sample_time: float | None, seed: int) -> runs.Batch:
    """Seeded runs of random levels, held for random times."""
    assert domain.step is not None
    step = sample_time or max(domain.step, min(duration / _MANY_STEPS, min(domain.correlation_time) / 2))
    steps = max(1, round(duration / step))
    if domain.horizon is None:
        steps = min(steps, _MOST_STEPS)
    random = np.random.default_rng(seed)
    count = max(_FEWEST_RUNS, _ROWS // steps)
    normals = [_held_normals(random, count, steps, time / step) for time in domain.correlation_time]
    u = torch.from_numpy(_levels(domain, np.stack(normals, axis=-1)))
    return runs.Batch(u, u[..., :0], u.new_full((count, steps), step))


def noise_levels(
    horizon: float, scale: list[float], offset: list[float], sample_time: float | None
) -> tuple[runs.Batch, float]:
    """Seeded runs of levels, and the time h that each lasts. With the deviation γ/√h they have the intensity γ."""
    levels, steps, dt = _LEVELS, _STEPS_IN_A_LEVEL, horizon / (_LEVELS * _STEPS_IN_A_LEVEL)
    if sample_time:
        samples = max(1, round(horizon / sample_time))
        levels = min(_LEVELS, samples)
        steps = samples // levels
        dt = sample_time
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(_FEWEST_RUNS, levels, len(scale), dtype=torch.float64, generator=generator, device="cpu")
    u = noise.new_tensor(offset) + noise.new_tensor(scale) / math.sqrt(steps * dt) * noise
    u = u.repeat_interleave(steps, dim=1)
    return runs.Batch(u, u[..., :0], u.new_full(u.shape[:2], dt)), steps * dt


def white_noise_like(domain: Domain, horizon: float) -> tuple[list[float], list[float]]:
    """The intensity and the mean of the white noise whose integral over the horizon varies as the inputs' does."""
    assert domain.step is not None
    scales, offsets = [], []
    for mean, spread, time in zip(domain.input_mean, domain.input_spread, domain.correlation_time, strict=True):
        # The sum of the autocorrelation over all lags: a step for white samples, and twice the time for slow inputs.
        memory = min(horizon, domain.step / math.tanh(domain.step / (2 * time)) if time else domain.step)
        # The Gramians need some intensity, even of an input that never moved.
        scales.append((spread or 1e-8 * (abs(mean) or 1.0)) * math.sqrt(memory))
        offsets.append(mean if abs(mean) * math.sqrt(horizon) > _UNNOTICED * scales[-1] else 0.0)
    return scales, offsets


def held_inputs(domain: Domain) -> Tensor:
    """The inputs' mean, and then the corners of their range, (·, inputs). Of many corners, a seeded sample."""
    inputs = len(domain.input_range)
    if 2**inputs <= _MOST_CORNERS:
        is_high = np.array(list(itertools.product([False, True], repeat=inputs)))
    else:
        is_high = np.random.default_rng(0).random((_MOST_CORNERS, inputs)) < 0.5
    low, high = np.array(domain.input_range).T
    return torch.from_numpy(np.vstack([domain.input_mean, np.where(is_high, high, low)]))
