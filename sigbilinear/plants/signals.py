"""The paper's training inputs, test inputs and error measure."""

import math

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import step_lengths
from sigbilinear.arguments.checks import (
    finite_on_host,
    host_float64,
    positive_number,
    whole_number,
)
from sigbilinear.plants.plant import Values

__all__ = ["l2_error", "sinusoids", "white_noise"]


def white_noise(runs: int, steps: int, inputs: int, dt: float, intensity: float = 0.2, seed: int = 0) -> Tensor:
    """intensity · ΔW / dt for independent Wiener processes W, as a float64 tensor (runs, steps, inputs).

    A seed gives the same first runs whatever `runs` is. Global random state is left alone.
    """
    whole_number("runs", runs, 0)
    whole_number("steps", steps, 0)
    whole_number("inputs", inputs, 1)
    whole_number("seed", seed, 0)
    deviation = positive_number("intensity", intensity) / math.sqrt(positive_number("dt", dt))
    return torch.from_numpy(np.random.default_rng(seed).normal(0.0, deviation, (runs, steps, inputs)))


def sinusoids(frequencies: Values, steps: int, dt: float) -> Tensor:
    """The mean of (cos kt, sin kt) over each step, for frequencies k (...), as a float64 tensor (..., steps, 2).

    That mean is the value at the step's midpoint times sin(k dt / 2) / (k dt / 2). Holding it makes ∫u exact at the end
    of every step.
    """
    whole_number("steps", steps, 0)
    k = finite_on_host("frequencies", frequencies).numpy()
    turn = k[..., None] * positive_number("dt", dt)
    phase, gain = turn * (np.arange(steps) + 0.5), np.sinc(turn / (2 * np.pi))
    return torch.from_numpy(np.stack([gain * np.cos(phase), gain * np.sin(phase)], axis=-1))


def l2_error(y: Values, y_hat: Values, dt: Values) -> float:
    """sqrt(mean over runs of Σ_k ‖y_k − ŷ_k‖² dt_k), computed in float64, for two outputs (..., L, p).

    `dt` is a number or broadcasts to (..., L). NaN in either output gives NaN.
    """
    truth, prediction = host_float64("y", y).numpy(), host_float64("y_hat", y_hat).numpy()
    if truth.shape != prediction.shape or truth.ndim < 2 or truth.size == 0:
        raise ValueError(
            f"y and y_hat must have the same, non-empty shape (..., L, p), got {truth.shape} and {prediction.shape}"
        )
    lengths = step_lengths.recorded(dt, truth.shape[:-1], torch.device("cpu")).numpy()
    # A prediction that has blown up scores infinity or NaN, which says more than a warning would.
    with np.errstate(over="ignore", invalid="ignore"):
        return math.sqrt((np.square(truth - prediction).sum(-1) * lengths).sum(-1).mean())
