"""From users' recordings to a data set: checks, screening, scaling and the split."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.arguments import runs
from sigbilinear.identification.data import excitation, screening, splitting
from sigbilinear.identification.data.dataset import Dataset, Scaling
from sigbilinear.identification.starts import arx
from sigbilinear.layers.dense import STEP_TOLERANCE

_FEWEST_ROWS = 20
_RUNS_TO_COMPARE = 8  # fewer do not show whether they start alike
_ALIKE = 0.35  # the spread of the first outputs, over that of later ones, below which the runs share their start
_WINDOWS = 10, 50  # rows from which a state is inferred: a tenth of a recording, within these limits
_LAGS, _GROSS = (
    (2, 8, 32),
    100.0,
)  # of the models that may explain a wild value, which is cut to so many spreads for them
_MOST_NAMED = 5  # recordings whose faults are listed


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


def _unexplained(wild: Tensor, data: Dataset) -> Tensor:
    """Those of the `wild` values (N, p) that no linear model of the data, which has them too, explains."""
    usual = data.y[:-1].masked_fill(wild, math.nan)
    centre, reach = usual.nanmedian(dim=0).values, _GROSS * _mean_and_scale(usual)[1]
    data = replace(data, y=data.y.clamp(centre - reach, centre + reach))
    runs, wild = data.stretches(data.starts, data.lengths, data.y), wild.clone()
    for model in (model for lags in _LAGS for model in arx.arx_models(data, lags, [2 * lags])):
        run = model.run(runs.u, runs.dt, model.moments[0], model.C)[0][runs.dt > 0].nan_to_num(0, 0, 0)
        for output in wild.any(dim=0).nonzero().flatten().tolist():
            rows = ~data.y[:-1, output].isnan()
            y = data.y[:-1][rows, output].numpy()
            wild[rows, output] &= ~torch.from_numpy(screening.explained(y, run[rows, output].numpy()))
    return wild


def _screened(u: Tensor, dt: Tensor, y: Tensor, lengths: Tensor, numbers: Tensor) -> tuple[Tensor, list[str]]:
    """The outputs with NaN in place of the faulty ones, and where those were."""
    warnings, run = [], torch.arange(len(lengths)).repeat_interleave(lengths)
    opens = run.diff(prepend=run[:1] - 1) > 0
    stuck, wild = map(torch.from_numpy, screening.faults(u.numpy(), y.numpy(), opens.numpy()))
    y = y.masked_fill(stuck, math.nan)
    if wild.any():
        wild = _unexplained(wild, _dataset(u, dt, y, lengths, False))
    for kind, faulty in ("is stuck", stuck), ("has wild values", wild):
        for output in faulty.any(dim=0).nonzero().flatten().tolist():
            affected = run[faulty[:, output]].unique().tolist()
            places = [
                screening.ranges(numbers[faulty[:, output] & (run == each)].numpy())
                + (f" of recording {each}" if len(lengths) > 1 else "")
                for each in affected[:_MOST_NAMED]
            ]
            others = f", and in {len(affected) - _MOST_NAMED} more recordings" if len(affected) > _MOST_NAMED else ""
            warnings.append(
                f"Output {output} of y {kind} in rows {'; '.join(places)}{others} (counted from 0). They are treated "
                "as not measured; if they are real, identify with screen=False."
            )
    return y.masked_fill(wild, math.nan), warnings


def _wraps(y: Tensor) -> list[str]:
    turns = (screening.turn_of(column[~column.isnan()].numpy()) for column in y.T)
    return [
        f"Output {output} of y leaps by {turn:.4g}, as an angle does that wraps around. No model can follow that. "
        f"Undo the wraps first, in each recording: numpy.unwrap(y[:, {output}], period={turn:.7g})."
        for output, turn in enumerate(turns)
        if turn
    ]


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
    counts = (~y.isnan()).sum(dim=0)
    if counts.min() < _FEWEST_ROWS:
        raise ValueError(
            f"Output {int(counts.argmin())} of y has {int(counts.min())} measured values at steps of positive length; "
            f"at least {_FEWEST_ROWS} are needed to fit and validate a model. Time must be the axis before the last."
        )
    warnings = _wraps(y)
    if screen:
        y, faults = _screened(u, dt, y, lengths, numbers)
        warnings += faults
    data, poor = _if_poor(_dataset(u, dt, y, lengths, shared_start))
    return data, warnings + poor
