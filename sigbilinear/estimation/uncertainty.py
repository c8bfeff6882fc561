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
_LONGEST_STEP = 1000  # ticks; by then a held input has had its effect
_WHOLE_TICK = 1e-2
_UNUSUAL = 1.5  # times a member's usual distance: input like the recorded one seldom takes it so far for long
_USUAL_TICKS = 100  # at the usual distance, that count before a run's own: a few ticks show nothing unusual
_OUTLYING = 3.0  # times the members' median distance: none counts for more
_HUGE = 1e100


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

    def _run(self, u: Tensor, states: Tensor) -> Tensor:
        dt = torch.ones_like(u[..., 0])
        if len(self.K):
            return ops.feedback(u, dt, states, self.C, self.A, self.K, self.rectifying, self.max_step, self.sampled)[0]
        return ops.rollout(u, dt, states, self.C, self.A, self.sampled)[0]

    def outputs(self, u: Tensor, first: Tensor) -> Tensor:
        """(B, L, p), from the state that explains the outputs `first` (B, ·, p)."""

        def responses(states: Tensor, steps: int) -> Tensor:
            repeated = u[:, :steps].repeat_interleave(states.shape[1], dim=0)
            return self._run(repeated, states.flatten(0, 1)).unflatten(0, states.shape[:2])  # type: ignore[call-arg, arg-type]

        if len(self.centre) == 1:
            return self._run(u, self.centre.expand(len(u), -1))
        solve = inference.nonlinear_states if len(self.K) else inference.linear_states
        return self._run(u, solve(responses, first, inference.Prior(self.centre, self.directions, self.noise)))


def lag_times(memory: int, inputs: int) -> Tensor:
    """The time constants of the lags, from none to speak of up to the plant's memory."""
    count = max(1, min(_MOST_LAGS, _MOST_FEATURES // inputs))
    return torch.from_numpy(np.geomspace(max(1.0, memory / 3), 0.2, count))


def lagged(u: Tensor, times: Tensor, before: Tensor) -> Tensor:
    """(…, L, 1 + m · lags): 1, and each input through each lag. Until then the inputs were at `before` (…, 1, m)."""
    from scipy.signal import lfilter

    kept, change = (-1 / times).exp().tolist(), (u - before).numpy()
    lags = torch.from_numpy(np.stack([lfilter([1 - a], [1, -a], change, axis=-2) for a in kept], axis=-1))
    return pad((lags + before.unsqueeze(-1)).flatten(-2), (1, 0), value=1.0)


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

    def clock(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        """For steps dt (B, L), the row (B, T) in which each tick lies, and the tick (B, L) at which each row ends."""
        lengths = (dt / self.tick).clamp(0, _LONGEST_STEP)
        ends = torch.where((lengths - 1).abs() < _WHOLE_TICK, 1.0, lengths).cumsum(dim=1)
        middles = 0.5 + torch.arange(max(1, round(float(ends.max()))), dtype=dt.dtype, device="cpu").repeat(len(dt), 1)
        rows = torch.searchsorted(ends, middles).clamp(max=dt.shape[1] - 1)
        return rows, (ends.round().long() - 1).clamp(0, rows.shape[1] - 1)

    def _weighted(self, differences: Tensor, usual: float) -> Tensor:
        """The distances (B, T, p) of a member's run.

        One that fits the data worse is always far off, which tells nothing. So it is scaled until its usual distance
        is no more than the error. But as far as the run so far has taken it unusually far, it counts in full.
        """
        squares = differences.nan_to_num(_HUGE).clamp(-_HUGE, _HUGE).square()
        ticks = _USUAL_TICKS + 1 + torch.arange(squares.shape[1], device="cpu").unsqueeze(1)
        so_far = (_USUAL_TICKS * usual**2 + squares.mean(dim=-1, keepdim=True).cumsum(dim=1)) / ticks
        least = min(1.0, float(self.error.square().mean()) / usual**2)
        return (squares * (1 - (_UNUSUAL * usual) ** 2 / so_far).clamp(min=least)).sqrt()

    def _disagreement(self, u: Tensor, y: Tensor) -> Tensor:
        """Members start once the delays have passed, from the state at which they agree best with the run y."""
        variance, begin = torch.zeros_like(y), max(self.delays)
        if not self.ensemble or begin >= u.shape[1]:
            return variance
        u, y = u[:, begin:], y[:, begin:]
        first = y[:, : max(1, min(self.window, u.shape[1] // 4))]
        distances = torch.stack([self._weighted(each.outputs(u, first) - y, each.usual) for each in self.ensemble])
        middle = -(-distances).median(dim=0).values  # of two in the middle, the larger
        variance[:, begin:] = distances.minimum(_OUTLYING * middle + self.error).square().mean(dim=0)
        return variance

    def variance(self, u: Tensor, y: Tensor) -> Tensor:
        """(B, T, p): what the input u (B, T, m) adds to the variance of the run y (B, T, p). In users' units."""
        m, ticks = u.shape[-1], torch.arange(u.shape[1], device="cpu")
        u, y = ((torch.cat([u, y], dim=-1) - self.means) / self.scales).split([m, y.shape[-1]], dim=-1)
        u = torch.stack([u[:, (ticks - delay).clamp(min=0), i] for i, delay in enumerate(self.delays)], dim=-1)
        unseen = (lagged(u, self.times, u[:, :1]) @ self.silent).square().sum(dim=-1, keepdim=True)
        return (self._disagreement(u, y) + unseen) * self.scales[m:] ** 2
