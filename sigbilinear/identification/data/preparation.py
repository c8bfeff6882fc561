"""From users' recordings to a data set: checks, screening, scaling and the split."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.arguments import runs
from sigbilinear.identification.data import excitation, screening, splitting
from sigbilinear.identification.data.dataset import Dataset, Scaling
from sigbilinear.layers.dense import STEP_TOLERANCE

_FEWEST_ROWS = 20
_RUNS_TO_COMPARE = 8  # fewer do not show whether they start alike
_ALIKE = 0.35  # the spread of the first outputs, over that of later ones, below which the runs share their start
_WINDOWS = 10, 50  # rows from which a state is inferred: a tenth of a recording, within these limits


def _recordings(batches: list[runs.Batch]) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """u, dt and y end to end in float64 on the CPU, without steps of length zero; lengths; and each row's number."""
    taken = [batch.dt > 0 for batch in batches]
    u, dt, y = (
        torch.cat(
            [getattr(batch, name)[kept].to("cpu", torch.float64) for batch, kept in zip(batches, taken, strict=True)]
        )
        for name in ("u", "dt", "y")
    )
    lengths = torch.cat([kept.sum(dim=1).cpu() for kept in taken])
    return u, dt, y, lengths, torch.cat([kept.nonzero()[:, 1].cpu() for kept in taken])


def _require_measurements(y: Tensor, advice: str) -> None:
    counts = (~y.isnan()).sum(dim=0)
    if counts.min() < _FEWEST_ROWS:
        raise ValueError(
            f"Output {int(counts.argmin())} of y has {int(counts.min())} measured values at steps of positive length; "
            f"at least {_FEWEST_ROWS} are needed to fit and validate a model. {advice}"
        )


def _mean_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values.nanmean(dim=0)
    scale = (values - mean).square().nanmean(dim=0).sqrt()
    return mean, torch.where(scale <= 1e-13 * mean.abs(), torch.where(mean == 0, 1.0, mean.abs()), scale)


def _start_is_shared(u: Tensor, y: Tensor, lengths: Tensor) -> bool:
    """Whether the runs' first outputs agree, but for the first input's effect, far better than later ones do."""
    starts = lengths.cumsum(0) - lengths
    spreads = []
    for rows in starts, starts + lengths // 2, starts + lengths - 1:
        rows = rows[~y[rows].isnan().any(dim=1)]
        if len(rows) < _RUNS_TO_COMPARE:
            return False
        design = torch.cat([u.new_ones(len(rows), 1), u[rows] * (len(rows) > 4 * u.shape[1])], dim=1)
        spreads.append((y[rows] - design @ torch.linalg.lstsq(design, y[rows], driver="gelsd").solution).norm(dim=0))
    return bool(spreads[0].norm() < _ALIKE * torch.maximum(spreads[1], spreads[2]).norm())


def _dataset(u: Tensor, dt: Tensor, y: Tensor, lengths: Tensor, shared_start: bool | None) -> Dataset:
    """In unit scale, with every row fitted."""
    lengths = lengths[lengths > 0]
    step = float(dt.median())
    uniform = bool(((dt - step).abs() <= STEP_TOLERANCE * step).all())
    scaling = Scaling(*_mean_and_scale(u), *_mean_and_scale(y), step)
    u, y = (u - scaling.u_mean) / scaling.u_scale, (y - scaling.y_mean) / scaling.y_scale
    u = u * (u.abs().amax(dim=0) > 1e-12)
    dt = torch.ones_like(dt) if uniform else dt / step
    shared = len(lengths) > 1 and (_start_is_shared(u, y, lengths) if shared_start is None else bool(shared_start))
    typical = int(lengths.median())
    window = min(_WINDOWS[1], max(typical // 10, min(_WINDOWS[0], typical // 3)))
    padded = pad(u, (0, 0, 0, 1)), pad(dt, (0, 1)), pad(y, (0, 0, 0, 1), value=math.nan)
    return Dataset(*padded, lengths, lengths, torch.zeros_like(lengths), scaling, shared, uniform, window)


def _if_poor(data: Dataset) -> tuple[Dataset, list[str]]:
    """The data, marked if it has no part that could be held out."""
    if splitting.folds(data):
        return data, []
    data = replace(data, poor=True)
    warning = (
        "Poor excitation: the input moves, or an output is measured, in one part of the recording only, as in a "
        "single step test. So nothing can be held out, the model is linear, and its error is that of the fit. "
        "Record more steps, up and down and of several sizes."
    )
    return (excitation.rested(data), [warning]) if data.u.any() else (data, [])


def prepare(batches: list[runs.Batch], shared_start: bool | None, screen: bool = True) -> tuple[Dataset, list[str]]:
    """The data set, and what its user should be warned of."""
    if not batches or batches[0].y.shape[-1] == 0:
        raise ValueError("There is nothing to fit: u and y must hold at least one recording with at least one output.")
    u, dt, y, lengths, numbers = _recordings(batches)
    _require_measurements(y, "Time must be the axis before the last.")
    warnings: list[str] = []
    if screen:
        recording = torch.arange(len(lengths)).repeat_interleave(lengths)
        kept, warnings = screening.screened(u.numpy(), y.numpy(), screening.Origins(recording.numpy(), numbers.numpy()))
        y = torch.from_numpy(kept)
        _require_measurements(y, " ".join(warnings))
    data, poor = _if_poor(_dataset(u, dt, y, lengths, shared_start))
    return data, warnings + poor
