"""The statistics of recordings that make a `Domain`, gathered block by block and over processes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.estimation.domain import MOST_CORRELATED, Domain

_LAGS = [2**power for power in range(16)]  # in steps
_ROUNDING = 1e-13  # a spread below this share of the mean is that of a constant
_WIDE = 64  # rows that are laid side by side for a reduction


def extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value of each channel of (..., channels). NaN spreads to both."""
    rows = values.reshape(-1, values.shape[-1])
    whole = len(rows) // _WIDE * _WIDE
    if whole > 8 * _WIDE:
        # Torch reduces along a long axis slowly when there are few channels, so the rows are first made wide.
        wide = rows[:whole].reshape(-1, _WIDE, rows.shape[1])
        rows = torch.cat([wide.amin(dim=0), wide.amax(dim=0), rows[whole:]])
    return rows.aminmax(dim=0)


@dataclass(frozen=True)
class Survey:
    """Statistics that can be merged. The channels are the inputs, and then the outputs.

    Attributes:
        moments: (5, channels): the count, the mean, the sum of squares about the mean, the lowest and the highest.
        products: (inputs, inputs): the sums of the inputs' products about their means. Empty if there are many.
        changes: (2, lags, inputs): the number of pairs of rows at each lag, and the sum of their squared differences.
        times: (2,): the time of all the runs together, and that of the longest.
    """

    moments: Tensor
    products: Tensor
    changes: Tensor
    times: Tensor

    @classmethod
    def of_block(cls, u: Tensor, y: Tensor, dt: Tensor) -> Self:
        """Of u (B, L, m), y (B, L, p) and dt (B, L), in float64. Steps of length zero and NaN in y are left out."""
        rows = torch.cat([u, y], dim=-1).movedim(-1, 0).contiguous().masked_fill_(dt <= 0, math.nan)
        values = rows.flatten(1)
        count = (~values.isnan()).sum(dim=1).to(values.dtype)
        mean = values.nansum(dim=1) / count.clamp(min=1)
        deviations = (values - mean.unsqueeze(1)).nan_to_num_(0.0)
        squares = deviations.square().sum(dim=1)
        correlated = deviations[: u.shape[-1] if u.shape[-1] <= MOST_CORRELATED else 0]
        low = values.nan_to_num(math.inf).amin(dim=1)
        high = values.nan_to_num(-math.inf).amax(dim=1)

        changes = u.new_zeros(2, len(_LAGS), u.shape[-1])
        for place, lag in enumerate(lag for lag in _LAGS if lag < dt.shape[1]):
            differences = rows[: u.shape[-1], :, ::lag].diff(dim=-1).flatten(1)
            changes[0, place] = (~differences[0].isnan()).sum()
            changes[1, place] = differences.square_().nansum(dim=1)
        times = torch.stack([dt.sum(), dt.sum(dim=1).max()])
        return cls(torch.stack([count, mean, squares, low, high]), correlated @ correlated.T, changes, times)

    @classmethod
    def of_batches(cls, batches: list[runs.Batch], inputs: int, outputs: int, device: torch.device) -> Self:
        """Of any number of recordings, none included, in bounded memory."""
        nothing = torch.zeros(1, 1, dtype=torch.float64, device=device)
        total = cls.of_block(nothing.new_zeros(1, 1, inputs), nothing.new_zeros(1, 1, outputs), nothing)
        width, steps = runs.block_shape(batches, 8 * (inputs + outputs))
        for group in runs.compact_groups(batches, width):
            durations = nothing.new_zeros(())
            for start in range(0, runs.longest(group), steps):
                block = runs.padded(group, device, start, start + steps)
                durations = durations + block.dt.sum(dim=1)
                total = total.joined(cls.of_block(block.u, block.y, block.dt))
            total.times[1] = torch.maximum(total.times[1], durations.max())
        return total

    def joined(self, other: Self) -> Self:
        """The survey of both sets of rows."""
        return self._merged(
            *(torch.stack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def of_all_processes(self, gather: Callable[[Tensor], Tensor]) -> Self:
        """`gather` stacks every process's tensor along a new first axis."""
        return self._merged(*map(gather, vars(self).values()))

    @classmethod
    def _merged(cls, moments: Tensor, products: Tensor, changes: Tensor, times: Tensor) -> Self:
        """Squares are kept about the mean, as by Chan, Golub and LeVeque, so that a large offset costs no digits."""
        counts, means, squares, lows, highs = moments.unbind(dim=1)
        count = counts.sum(dim=0)
        mean = (counts * means).sum(dim=0) / count.clamp(min=1)
        square = (squares + counts * (means - mean).square()).sum(dim=0)
        merged = torch.stack([count, mean, square, lows.amin(dim=0), highs.amax(dim=0)])
        shifts = (counts.sqrt() * (means - mean))[:, : products.shape[-1]]
        product = products.sum(dim=0) + shifts.T @ shifts
        return cls(merged, product, changes.sum(dim=0), torch.stack([times[:, 0].sum(), times[:, 1].max()]))

    def domain(self) -> Domain:
        """Without names, an error or a horizon. There must have been a step of positive length."""
        inputs = self.changes.shape[-1]
        count, mean, squares, low, high = self.moments.cpu()
        spread = (squares / count.clamp(min=1)).sqrt()
        spread = spread.where(spread > _ROUNDING * mean.abs(), 0.0)
        ranges = tuple(zip(low.tolist(), high.tolist(), strict=True))
        total, duration = self.times.tolist()
        step = total / float(count[0])

        pairs, differences = self.changes.cpu()
        correlations = 1 - differences / (2 * pairs * spread[:inputs].square())
        times = (step * _correlation_steps(column) for column in correlations.T.tolist())
        norms = (spread * count.sqrt())[: len(self.products)]
        cosines = (self.products.cpu() / norms / norms.unsqueeze(1)).nan_to_num(0, 0, 0).fill_diagonal_(1)
        return Domain(
            input_range=ranges[:inputs],
            input_mean=tuple(mean[:inputs].tolist()),
            input_spread=tuple(spread[:inputs].tolist()),
            # An input that is constant within each run, as a parameter is, has no finite correlation time.
            correlation_time=tuple(min(time, 100 * duration) for time in times),
            input_correlation=tuple(map(tuple, cosines.tolist())),
            output_range=ranges[inputs:] if count[inputs:].all() else (),
            output_mean=tuple(mean[inputs:].tolist()),
            output_spread=tuple(spread[inputs:].tolist()),
            step=step,
            duration=duration,
        )


def _correlation_steps(correlations: list[float]) -> float:
    """The τ at which exp(−lag / τ) meets the autocorrelation, at the last of `_LAGS` before it falls below a half."""
    place = 0
    while place + 1 < len(correlations) and correlations[place] >= 0.5 and correlations[place + 1] >= 0.5:
        place += 1
    correlation = correlations[place]
    if not correlation < 1:  # it is NaN for a constant input, and for runs of one step
        return math.inf
    return -_LAGS[place] / math.log(correlation) if correlation > 0 else 0.0
