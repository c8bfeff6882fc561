"""Lessons: the recorded input and new input like it, with the teachers' median as the measurements.

They have no noise, and there can be any number of them. So a student can be fitted to them without overfitting.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset

_FEWEST_RUNS, _LONG_RUN = 16, 4000
_JUDGED = slice(1, None, 4)  # the runs that are held out
_ROW_EFFORT = 3e-7  # of making one row, beside running the members
_MOST_COPIES = 20  # of the recordings: more shuffles of them show nothing new
_HUGE = 1e6


def _inputs(data: Dataset, rows: int, memory: int, random: np.random.Generator) -> tuple[Tensor, Tensor, int]:
    """The rows (runs, L) of the data that the lessons take, their input, and how many of the runs are as recorded."""
    length, window = min(data.longest, max(_LONG_RUN, rows // _FEWEST_RUNS)), data.window
    stretch = max(2 * window, 2, 2 * memory)
    # A plant that remembers so long would be taken where it has never been. Its runs only start at new places.
    is_slow = stretch > data.longest // 2 and not data.shared_start
    length = min(length, max(2, data.longest // 2)) if is_slow else length
    count = max(_FEWEST_RUNS, rows // length)
    taken = data.shuffled_rows(count, length, length if is_slow else min(stretch, max(2, length // 4)), random)
    if not is_slow:  # backwards, it has the same spectrum but new excursions
        taken[::2, window:] = taken[::2, window:].flip(1)
    gains = 1 + (settings.LESSON_GAIN - 1) * torch.from_numpy(random.random(count)) ** 3  # large ones drown the rest
    gains[_JUDGED] = 1  # a student is judged on input of the recorded size
    recorded = data.segments(length, count * length // 2)
    recorded_rows = data.rows(recorded.first, recorded.dt.count_nonzero(dim=1))[: count // 2]
    kept = len(recorded_rows)
    taken[:kept], gains[:kept] = pad(recorded_rows, (0, length - recorded_rows.shape[1]), value=len(data.places)), 1
    u = data.u[taken]
    u[:, window:] *= gains[:, None, None]
    return taken, u, kept


def lessons(
    members: list[Candidate], error: float, data: Dataset, effort: float, memory: int, random: np.random.Generator
) -> Dataset:
    """As many rows as this effort pays for, from the members of a committee with this `error`.

    The held-out runs begin with recorded outputs, from which the teachers took their states too.
    """
    each_row = sum(each.step_effort(_FEWEST_RUNS) for each in members) + _ROW_EFFORT
    rows = int(np.clip(min(_MOST_COPIES * len(data.dt), effort / each_row), *settings.LESSON_ROWS))
    taken, u, recorded = _inputs(data, rows, memory, random)
    dt, measured, window = data.dt[taken], data.y[taken], data.window
    first = u[:, :window], dt[:, :window], measured[:, :window]
    starts = [each.start if data.shared_start else each.inferred(*first) for each in members]
    runs = [each.run(u, dt, start, each.C)[0] for each, start in zip(members, starts, strict=True)]
    outputs = torch.stack(runs).nan_to_num(_HUGE).clamp(-_HUGE, _HUGE)
    y = torch.from_numpy(np.median(outputs.numpy(), axis=0))
    # Far beyond the recorded outputs, as an integrator gets on new input, no member is believed.
    low, high = data.y.nan_to_num().aminmax(dim=0)
    strayed = ((2 * y - low - high).abs() > settings.LESSON_GAIN**2 * (high - low) + 1e-9).any(dim=-1).cumsum(dim=1) > 0
    inside = (dt > 0) & (~strayed | (torch.arange(dt.shape[1]) < 2 * window))
    distances = (outputs - y).square().mean(dim=-1).sqrt().median(dim=0).values
    y[distances > settings.DISAGREEMENT * max(error, float(distances[:recorded][inside[:recorded]].mean()))] = math.nan
    lengths = inside.sum(dim=1)
    fitted = lengths.clone()
    fitted[_JUDGED] = 0
    if not data.shared_start:
        y[_JUDGED, :window] = measured[_JUDGED, :window]
    u, dt, y = pad(u[inside], (0, 0, 0, 1)), pad(dt[inside], (0, 1)), pad(y[inside], (0, 0, 0, 1), value=math.nan)
    return replace(data, u=u, dt=dt, y=y, lengths=lengths, fitted=fitted, held=fitted)
