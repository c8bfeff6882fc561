"""Whether the inputs move enough to show a plant's dynamics."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.identification.data.dataset import Dataset

_STILL = 0.1  # an input's spread within a stretch, against its whole spread, below which it stands still
_LEAST_REST = 4  # rows
_CHANCES, _DRIFT = 4.0, 0.01  # by which the halves of a rest may differ: standard errors, and of the output's spread


def moving_inputs(data: Dataset, rows: Tensor) -> Tensor:
    """Which inputs (m,) change within the recordings' rows that are marked in `rows` (N + 1,)."""
    run = torch.arange(len(data.lengths)).repeat_interleave(data.lengths)[rows[:-1]]
    u = data.u[rows]
    means = u.new_zeros(len(data.lengths), u.shape[1]).index_add_(0, run, u)
    means /= run.bincount(minlength=len(means)).clamp(min=1).unsqueeze(1)
    return (u - means[run]).square().mean(dim=0) > _STILL**2


def _resting_outputs(u: Tensor, y: Tensor) -> Tensor | None:
    """The outputs (p,) at which a recording rests before its input first moves; None if it is not seen to rest."""
    still = int((((u - u[0]).abs() > _STILL).any(dim=1).cumsum(0) == 0).sum())
    if not _LEAST_REST <= still < len(u):
        return None
    early, late = (part.nanmean(dim=0) for part in y[:still].chunk(2))
    chance = (2 * y[:still].diff(dim=0).square().nanmean(dim=0) / still).sqrt()
    return y[:still].nanmean(dim=0) if ((early - late).abs() <= _CHANCES * chance + _DRIFT).all() else None


def rested(data: Dataset) -> Dataset:
    """Step tests that begin at rest, with a long rest put before each. Else the data as it is.

    A short flat beginning could otherwise be explained as a transient, and the level before the step be wrong. Only
    the added rest's first window has outputs.
    """
    lead, parts = data.longest, []
    for u, dt, y in zip(*(part[:-1].split(data.lengths.tolist()) for part in (data.u, data.dt, data.y)), strict=True):
        if (level := _resting_outputs(u, y)) is None:
            return data
        rest = level.repeat(lead, 1).index_fill_(0, torch.arange(data.window, lead), math.nan)
        parts += [(u[:_LEAST_REST].mean(dim=0).expand(lead, -1), dt.new_ones(lead), rest), (u, dt, y)]
    u, dt, y = map(torch.cat, zip(*parts, (data.u[-1:], data.dt[-1:], data.y[-1:]), strict=True))
    return replace(data, u=u, dt=dt, y=y, lengths=data.lengths + lead, fitted=data.lengths + lead, lead=lead)
