"""Recordings as users pass them, checked once and read in blocks of bounded size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps

_MOST_PADDED = 3  # times the rows of the runs; lengths that are spread evenly need two
_FREE_ROWS = 4096  # of padding, which cost less than another call does
_NEEDS_INPUT = "These models predict outputs from inputs, so they need one; a series alone needs a forecasting model."


@dataclass(frozen=True)
class Batch:
    """Runs of one length: u (B, L, m), y (B, L, p) and dt (B, L)."""

    u: Tensor
    y: Tensor
    dt: Tensor


def is_list_of_recordings(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(getattr(item, "ndim", 0) > 0 or _is_table(item) for item in value)


def _is_table(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], list | tuple)


def _checked(u: Any, y: Any, dt: Steps, inputs: int | None, outputs: int | None, at: str) -> Batch:
    u = checks.as_tensor(f"u{at}", u).detach()
    if u.ndim > 1 and u.shape[-1] == 0:
        raise ValueError(f"u{at} has no input channel: its shape is {tuple(u.shape)}. {_NEEDS_INPUT}")
    if u.ndim == 0:
        raise ValueError(f"u{at} must have shape (..., L, inputs); got a single number.")
    u = checks.with_channels(f"u{at}", u, inputs or (1 if u.ndim == 1 else max(1, u.shape[-1])))
    y = u[..., :0] if y is None else checks.as_tensor(f"y{at}", y).detach()
    if y.shape == u.shape[:-1] and outputs in (None, 1):
        y = y.unsqueeze(-1)
    if outputs:
        y = checks.with_channels(f"y{at}", y, outputs)
    if y.shape[:-1] != u.shape[:-1]:
        raise ValueError(
            f"u{at} and y{at} must have the same runs and steps, as (..., L, channels); got {tuple(u.shape)} and "
            f"{tuple(y.shape)}. If time is the last axis, transpose the last two."
        )
    u, y = (part.to(devices.for_float64(part.device)) for part in (u, y))
    steps = step_lengths.recorded(dt, u.shape[:-1], u.device, f"dt{at}")
    if not steps.all():
        u = step_lengths.without_padding(u, steps)
    checks.require_entries(
        f"u{at}", u, torch.isfinite, "inputs must be finite. Fill the gap, or split the recording there."
    )
    checks.require_entries(
        f"y{at}", y, lambda value: ~value.isinf(), "outputs must be finite, or NaN where not measured."
    )
    runs = math.prod(u.shape[:-2])
    return Batch(u.reshape(runs, *u.shape[-2:]), y.reshape(runs, *y.shape[-2:]), steps.reshape(runs, u.shape[-2]))


def read_batches(
    u: ArrayLike, y: ArrayLike | None, dt: Steps, inputs: int | None = None, outputs: int | None = None
) -> list[Batch]:
    """Check stacked runs, or lists of recordings with `dt` shared or a list too.

    The data is not copied, unless it is padded or its device has no float64. A number of channels that is not given is
    taken from the first recording. Without `y`, there are no outputs.
    """
    if u is None:
        raise TypeError(f"u is None. {_NEEDS_INPUT}")
    if not is_list_of_recordings(u):
        return [_checked(u, y, dt, inputs, outputs, "")]
    count = len(u)
    if y is not None and (not hasattr(y, "__len__") or len(y) != count):
        found = len(y) if hasattr(y, "__len__") else repr(y)
        raise ValueError(f"u is a list of {count} recordings, so y must be a list of {count} too; got {found}.")
    listed = isinstance(dt, list | tuple) or (isinstance(dt, Tensor | np.ndarray) and dt.ndim == 2)
    steps: Any = dt if listed else [dt] * count
    if len(steps) != count:
        raise ValueError(
            f"u is a list of {count} recordings, so dt must be a number or a list of {count}; got {len(steps)}."
        )
    batches = []
    for i in range(count):
        own_u = dataframes.in_order(f"u[{i}]", u[i], dataframes.names_of(u[0]))
        own_y = None if y is None else dataframes.in_order(f"y[{i}]", y[i], dataframes.names_of(y[0]))
        batch = _checked(own_u, own_y, steps[i], inputs, outputs, f"[{i}]")
        inputs, outputs = batch.u.shape[-1], batch.y.shape[-1]
        batches.append(batch)
    return batches


def device_of(recordings: Any) -> torch.device:
    """That of one recording, or of the first in a list. Arrays are on the CPU."""
    first = recordings[0] if isinstance(recordings, list | tuple) else recordings
    return first.device if isinstance(first, Tensor) else torch.device("cpu")


def groups(batches: list[Batch], runs: int) -> Iterator[list[Batch]]:
    """The runs in order, `runs` at a time."""
    group, room = [], runs
    for batch in batches:
        first = 0
        while first < len(batch.u):
            part = slice(first, first + room)
            group.append(Batch(batch.u[part], batch.y[part], batch.dt[part]))
            first, room = first + room, room - len(group[-1].u)
            if room == 0:
                yield group
                group, room = [], runs
    if group:
        yield group


def like_lengths(lengths: list[int], counts: list[int]) -> Iterator[slice]:
    """Cut a list of batches, with so many runs of these lengths, into parts that padding does not make much larger."""
    first = runs = rows = length = 0
    for place, (own_length, count) in enumerate(zip(lengths, counts, strict=True)):
        if (runs + count) * max(length, own_length) > _MOST_PADDED * (rows + count * own_length) + _FREE_ROWS:
            yield slice(first, place)
            first = place
            runs = rows = length = 0
        runs += count
        rows += count * own_length
        length = max(length, own_length)
    yield slice(first, len(lengths))


def compact_groups(batches: list[Batch], runs: int) -> Iterator[list[Batch]]:
    """`groups`, cut further where one long run would have many short ones padded to its length."""
    for group in groups(batches, runs):
        lengths = [batch.u.shape[1] for batch in group]
        counts = [len(batch.u) for batch in group]
        for part in like_lengths(lengths, counts):
            yield group[part]


def longest(batches: list[Batch]) -> int:
    return max((batch.u.shape[1] for batch in batches), default=0)


def padded(batches: list[Batch], device: torch.device, start: int = 0, stop: int | None = None) -> Batch:
    """Steps `start` to `stop` of all the runs as one float64 batch. Steps of length zero pad it, and have y = NaN."""
    stop = longest(batches) if stop is None else min(stop, longest(batches))
    shape = sum(len(batch.u) for batch in batches), stop - start
    dt = torch.zeros(shape, dtype=torch.float64, device=device)
    u, y = dt.new_zeros(*shape, batches[0].u.shape[-1]), dt.new_zeros(*shape, batches[0].y.shape[-1])
    first = 0
    for batch in batches:
        for target, source in (u, batch.u), (y, batch.y), (dt, batch.dt):
            part = source[:, start:stop]
            target[first : first + len(part), : part.shape[1]] = part
        first += len(batch.u)
    return Batch(u, y.masked_fill_((dt == 0).unsqueeze(-1), math.nan), dt)


def block_shape(batches: list[Batch], features: int, elements: int = 2**22) -> tuple[int, int]:
    """The runs and steps in a block whose features take about `elements` numbers."""
    rows = max(elements // features, 256)
    runs = max(1, min(sum(len(batch.u) for batch in batches), max(32, rows // max(1, longest(batches)))))
    return runs, max(1, rows // runs)
