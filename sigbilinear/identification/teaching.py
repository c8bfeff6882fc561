"""Lessons: new input like the recorded one, with the mean of some models' outputs as its measurements.

A model can be fitted to any amount of them without overfitting. So one small system can stand for the mean of several,
and a bilinear one can learn from a feedback system what a few large excursions in the recordings do not settle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset

_FEWEST_RUNS, _LONGEST_RUN = 16, 4000
_HELD_EVERY = 4  # runs
_GAIN = 1.4  # the most by which a run's input is enlarged, so that a pupil does not go wild just beyond the data
_RARELY = 3  # the power of a uniform number that spreads the gains: large input would drown the rest
_HUGE = 1e6
_STRAY = 3.0  # a teacher's distance from the others' median, over the usual one, at which it is left out of a run
_RANGE = 1.3  # times the recorded outputs' range: beyond it, no teacher is believed


@dataclass(frozen=True)
class Lessons:
    """`exam` is `data` with the recorded outputs in each run's window, from which the teachers took their states.

    `spread` (p,) is the standard deviation among the teachers.
    """

    data: Dataset
    exam: Dataset
    spread: Tensor


def lessons(teachers: list[Candidate], data: Dataset, rows: int, memory: int, random: np.random.Generator) -> Lessons:
    """About so many rows. Each run starts where a recorded window does."""
    length = min(data.longest, _LONGEST_RUN)
    count, window = max(_FEWEST_RUNS, rows // length), data.window
    stretch = max(2 * window, 2, min(2 * memory, length // 4))
    taken = data.shuffled_rows(count, length, stretch, random)
    taken[::2, window:] = taken[::2, window:].flip(1)  # backwards, it has the same spectrum but new excursions
    u, dt = data.u[taken], data.dt[taken]
    first = u[:, :window].clone(), dt[:, :window], data.y[taken[:, :window]]
    u[:, window:] *= 1 + (_GAIN - 1) * torch.from_numpy(random.random((count, 1, 1))) ** _RARELY
    runs = [each.run(u, dt, each.start if data.shared_start else each.inferred(*first), each.C)[0] for each in teachers]
    outputs = torch.stack(runs).nan_to_num(_HUGE).clamp(-_HUGE, _HUGE)
    distance = (outputs - outputs.median(dim=0).values).square().mean(dim=(2, 3), keepdim=True).sqrt()
    weights = (distance <= _STRAY * distance.quantile(0.5, dim=0, interpolation="higher")).double()
    weights /= weights.sum(dim=0)
    y = (weights * outputs).sum(dim=0)
    low, high = data.y.nan_to_num().aminmax(dim=0)
    strayed = ((2 * y - low - high).abs() > _RANGE * _GAIN * (high - low) + 1e-9).any(dim=-1).cumsum(dim=1) > 0
    kept = (~strayed).sum(dim=1).clamp(min=min(length, stretch))
    inside = torch.arange(length) < kept.unsqueeze(1)
    spread = (weights * (outputs - y).square()).sum(dim=0)[inside].mean(dim=0).sqrt()
    held = kept.index_fill(0, torch.arange(0, count, _HELD_EVERY), 0)
    u, dt = pad(u[inside], (0, 0, 0, 1)), pad(dt[inside], (0, 1))
    taught = replace(
        data, u=u, dt=dt, y=pad(y[inside], (0, 0, 0, 1), value=math.nan), lengths=kept, fitted=held, held=held
    )
    y[:, :window] = first[2]
    exam = replace(taught, y=pad(y[inside], (0, 0, 0, 1), value=math.nan), held=torch.zeros_like(held))
    return Lessons(taught, exam, spread)
