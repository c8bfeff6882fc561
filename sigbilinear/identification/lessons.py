"""Lessons: the recorded input and new input like it, with the committee's median as the measurements.

They have no noise, and there can be any number of them. So a student can be fitted to them without overfitting.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate, moments_of
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.starts import growth

_FEWEST_RUNS, _LONG_RUN = 16, 4000
_JUDGED = slice(1, None, 4)  # the runs that are held out
_ROW_EFFORT = 3e-7  # of making one row, beside running the members
_MOST_COPIES = 20  # of the recordings: more shuffles of them show nothing new
_HUGE = 1e6


@dataclass(frozen=True)
class Lessons:
    """The held-out runs of `data` begin with recorded outputs, from which the `teachers` took their states too.

    `starts` has those states (runs, ·) for each teacher.
    """

    data: Dataset
    teachers: list[Candidate]
    starts: list[Tensor]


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
) -> Lessons:
    """As many rows as this effort pays for, from the members of a committee with this `error`."""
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
    taught = replace(data, u=u, dt=dt, y=y, lengths=lengths, fitted=fitted, held=fitted)
    return Lessons(taught, members, [start.expand(len(taken), -1) for start in starts])


def side_by_side(found: Lessons, max_order: int, feedback: bool) -> Candidate | None:
    """The mean of as many of the teachers as one system of the allowed form can hold, if that is more than one."""
    allowed = [
        (each, start) for each, start in zip(found.teachers, found.starts, strict=True) if feedback or not each.signals
    ]
    joined, order = [], 1
    for model, start in allowed:
        if model.sampled == allowed[0][0].sampled and order + model.order - 1 <= max_order:
            joined.append((model, start))
            order += model.order - 1
    if len(joined) < 2:
        return None
    data, count = found.data, _FEWEST_RUNS // 2
    runs = data.stretches(data.starts[:count], data.lengths[:count].clamp(max=_LONG_RUN), data.y)
    states = [
        torch.cat([start[:count, None], model.run(runs.u, runs.dt, start[:count], None)[0]], dim=1)
        for model, start in joined
    ]
    joint = pad(torch.cat([each[..., 1:] for each in states], dim=-1), (1, 0), value=1.0)
    start = pad(torch.cat([model.start[1:] for model, _ in joined]), (1, 0), value=1.0)
    return growth.mean_of([model for model, _ in joined], start, moments_of(joint, pad(runs.dt, (1, 0), value=1.0)))
