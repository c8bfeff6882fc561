"""How far a free run can be trusted on the input in hand.

The variance of its error is the sum of three parts:

- the square of the error on held-out data;
- its distance from the runs of an ensemble of other models of the same data;
- that of a linear response which the data did not show. Models that share their starts agree where it is silent.

Everything here is in float64 on the CPU, and on the clock of the training data, whose step is one tick.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.estimation import inference
from sigbilinear.kernels import ops

_MOST_FEATURES, _MOST_LAGS = 256, 6


@dataclass(frozen=True, eq=False)
class EnsembleMember:
    """A bilinear or feedback system in unit scale, and its prior for a starting state.

    `W` (r, ·) has, side by side, the matrices of A that are `coupled`, and the first columns of the others.
    `K` is [K b L]. `usual` is the root mean square of its distance from the system's runs on the training data.
    """

    W: Tensor
    coupled: tuple[bool, ...]
    C: Tensor
    K: Tensor
    rectifying: int
    max_step: float
    sampled: bool
    centre: Tensor
    directions: Tensor
    noise: Tensor
    usual: float

    @property
    def A(self) -> Tensor:
        order = len(self.W)
        parts = self.W.split([order if coupled else 1 for coupled in self.coupled], dim=1)
        return torch.stack([pad(part, (0, order - part.shape[1])) for part in parts])

    def run(self, u: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs (B, T, p) under u (B, T, m), and the last states (B, r)."""
        dt = torch.ones_like(u[..., 0])
        if len(self.K):
            return ops.feedback(u, dt, states, self.C, self.A, self.K, self.rectifying, self.max_step, self.sampled)
        return ops.rollout(u, dt, states, self.C, self.A, self.sampled)

    def starts(self, u: Tensor, first: Tensor) -> Tensor:
        """The states (B, r) that explain the first outputs (B, ·, p) under u."""

        def responses(states: Tensor, steps: int) -> Tensor:
            repeated = u[:, :steps].repeat_interleave(states.shape[1], dim=0)
            return self.run(repeated, states.flatten(0, 1))[0].unflatten(0, states.shape[:2])

        if len(self.centre) == 1:
            return self.centre.expand(len(u), -1)
        solve = inference.nonlinear_states if len(self.K) else inference.linear_states
        return solve(responses, first, inference.Prior(self.centre, self.directions, self.noise))


def lag_times(memory: int, inputs: int) -> Tensor:
    """The time constants of the lags, from none to speak of up to the plant's memory."""
    count = max(1, min(_MOST_LAGS, _MOST_FEATURES // inputs))
    return torch.from_numpy(np.geomspace(max(1.0, memory / 3), 0.2, count))


def lags_from(u: Tensor, times: Tensor, starts: Tensor) -> Tensor:
    """(…, L, m, lags): each input of u (…, L, m) through each lag. The lags were at `starts` (…, 1, m, lags or 1)."""
    from scipy.signal import lfilter

    changes = (u.unsqueeze(-1) - starts).expand(*u.shape, len(times)).numpy()
    kept = (-1 / times).exp().tolist()
    lags = [lfilter([1 - a], [1, -a], changes[..., j], axis=-2) for j, a in enumerate(kept)]
    return torch.from_numpy(np.stack(lags, axis=-1)) + starts


def lagged(u: Tensor, times: Tensor, before: Tensor) -> Tensor:
    """(…, L, 1 + m · lags): 1, and each input through each lag. Until then the inputs were at `before` (…, 1, m)."""
    return pad(lags_from(u, times, before.unsqueeze(-1)).flatten(-2), (1, 0), value=1.0)


def silence(curvature: Tensor, lags: int) -> Tensor:
    """R, such that weights on the `lagged` inputs have the covariance R Rᵀ, given the curvature of a fit's cost.

    The prior is that an input's standard deviation may move an output by its own.
    """
    values, vectors = torch.linalg.eigh(curvature)
    return (vectors * (values.clamp(min=0) + lags).rsqrt()).contiguous()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What an identified system keeps for its bands.

    Attributes:
        error: (p,), in unit scale.
        times, silent: the `lag_times`, and their `silence`.
        means, scales: (m + p,), which take inputs and outputs to unit scale.
        tick: the training data's step.
        delays: for each input, the ticks by which the ensemble and the lags get it later.
        window: the ticks from which a member takes its state.
        known_start: every run starts from the system's `s0`.
    """

    error: Tensor
    ensemble: tuple[EnsembleMember, ...]
    times: Tensor
    silent: Tensor
    means: Tensor
    scales: Tensor
    tick: float
    delays: tuple[int, ...]
    window: int
    known_start: bool
