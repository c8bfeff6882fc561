"""The parts of the variance of a free run. All tensors are in float64 on the CPU."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from sigbilinear.estimation.uncertainty import Uncertainty, lags_from

# u (B, L, m), dt (B, L) and states (B, r) → y (B, L, p) and the last states
FreeRuns = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

_DRAWS = 8  # of an unknown starting state
_MEDIAN_SQUARE = 0.455  # of a standard normal number
_LONGEST_STEP = 1000  # ticks; by then a held input has had its effect
_WHOLE_TICK = 1e-2
_TICKS_AT_ONCE = 2**13  # of all the runs together, unless they have more rows than that
_UNUSUAL = 1.5  # times a member's usual distance: input like the recorded one seldom takes it so far for long
_USUAL_TICKS = 100  # at the usual distance, that count before a run's own: a few ticks show nothing unusual
_OUTLYING = 3.0  # times the members' median distance: none counts for more
_HUGE = 1e100


class _Clock:
    """Rows of lengths dt (B, L), on the clock of the training data. `total` is the longest run's number of ticks."""

    def __init__(self, dt: Tensor, tick: float) -> None:
        lengths = (dt / tick).clamp(0, _LONGEST_STEP)
        self._ends = torch.where((lengths - 1).abs() < _WHOLE_TICK, 1.0, lengths).cumsum(dim=1)
        self.total = max(1, round(float(self._ends.max())))
        self.last_ticks = (self._ends.round().long() - 1).clamp(0, self.total - 1)  # of each row

    def held(self, u: Tensor, ticks: Tensor) -> Tensor:
        """The inputs (B, T, ·) that the rows u (B, L, ·) hold at these ticks. Before the first, its own."""
        middles = 0.5 + ticks.clamp(min=0).to(u.dtype).repeat(len(u), 1)
        rows = torch.searchsorted(self._ends, middles).clamp(max=u.shape[1] - 1)
        return u.take_along_dim(rows.unsqueeze(-1), dim=1)


class _Disagreement:
    """The ensemble's runs beside the system's, in unit scale, one stretch of ticks after another.

    Members start from the state at which they agree best with the system over the first `window` ticks.
    """

    def __init__(self, uncertainty: Uncertainty, window: int) -> None:
        self._members = uncertainty.ensemble
        self._error = uncertainty.error
        self._window = window
        self._states: list[Tensor] = []
        # For each member, its squared distances so far, summed over `_ticks` ticks.
        self._sums = [self._error.new_tensor(_USUAL_TICKS * each.usual**2) for each in self._members]
        self._ticks = _USUAL_TICKS

    def variance(self, u: Tensor, y: Tensor) -> Tensor:
        """(B, T, p), over the next stretch, in which the system gives y under u."""
        if not self._states:
            self._states = [member.starts(u, y[:, : self._window]) for member in self._members]
        distances = torch.stack([self._distances(place, u, y) for place in range(len(self._members))])
        self._ticks += u.shape[1]
        middle = -(-distances).median(dim=0).values  # of two in the middle, the larger
        return distances.minimum(_OUTLYING * middle + self._error).square().mean(dim=0)

    def _distances(self, place: int, u: Tensor, y: Tensor) -> Tensor:
        """Those of one member's run, (B, T, p).

        One that fits the data worse is always far off, which tells nothing. So it is scaled until its usual distance
        is no more than the error. But as far as the run so far has taken it unusually far, it counts in full.
        """
        member = self._members[place]
        outputs, self._states[place] = member.run(u, self._states[place])
        squares = (outputs - y).nan_to_num(_HUGE).clamp(-_HUGE, _HUGE).square()
        sums = self._sums[place] + squares.mean(dim=-1, keepdim=True).cumsum(dim=1)
        self._sums[place] = sums[:, -1:]
        so_far = sums / (self._ticks + 1 + torch.arange(u.shape[1], device="cpu").unsqueeze(1))
        least = min(1.0, float(self._error.square().mean()) / member.usual**2)
        return (squares * (1 - (_UNUSUAL * member.usual) ** 2 / so_far).clamp(min=least)).sqrt()


def variance_of_model(outputs: FreeRuns, uncertainty: Uncertainty, u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
    """(B, L, p): what the training data left open about the runs from these states.

    A long step has many ticks, so they are taken in stretches, and the memory grows with the rows alone.
    """
    clock = _Clock(dt, uncertainty.tick)
    u_mean, y_mean = uncertainty.means.tensor_split([u.shape[-1]])
    u_scale, y_scale = uncertainty.scales.tensor_split([u.shape[-1]])
    channels = ((u - u_mean) / u_scale).split(1, dim=-1)

    begin = min(max(uncertainty.delays), clock.total)  # the ensemble starts once the delays have passed
    window = max(1, min(uncertainty.window, (clock.total - begin) // 4))
    length = max(_TICKS_AT_ONCE // len(u), u.shape[1], window)
    borders = [*range(0, begin, length), *range(begin, clock.total, length), clock.total]

    ensemble = _Disagreement(uncertainty, window)
    lags = None
    variance = u.new_zeros(*dt.shape, len(y_mean))
    for start, stop in pairwise(borders):
        ticks = torch.arange(start, stop, device="cpu")
        held = clock.held(u, ticks)
        y, states = outputs(held, torch.full_like(held[..., 0], uncertainty.tick), states)
        pairs = zip(channels, uncertainty.delays, strict=True)
        delayed = torch.cat([clock.held(channel, ticks - delay) for channel, delay in pairs], dim=-1)

        lags = lags_from(delayed, uncertainty.times, delayed[:, :1, :, None] if lags is None else lags[:, -1:])
        unseen = uncertainty.silent[0] + lags.flatten(-2) @ uncertainty.silent[1:]
        by_tick = unseen.square().sum(dim=-1, keepdim=True)
        if uncertainty.ensemble and start >= begin:
            by_tick = by_tick + ensemble.variance(delayed, (y - y_mean) / y_scale)

        # A row that ends in a later stretch is written again there.
        places = (clock.last_ticks - start).unsqueeze(-1)
        variance = torch.where(places >= 0, by_tick.take_along_dim(places.clamp(0, len(ticks) - 1), dim=1), variance)
    return variance * y_scale**2


def variance_of_start(outputs: FreeRuns, s0: Tensor, spread: Tensor, u: Tensor, dt: Tensor, mean: Tensor) -> Tensor:
    """(B, L, p), of the runs `mean` from s0, where the plant may have been at s0 + spread · w for a normal w."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(_DRAWS, spread.shape[1], generator=generator, dtype=u.dtype, device="cpu")
    distances = torch.stack([outputs(u, dt, start.expand(len(u), -1))[0] - mean for start in s0 + draws @ spread.T])
    return distances.square().nanmedian(dim=0).values / _MEDIAN_SQUARE
