"""From a fitted predictor to the disturbance model that a module keeps."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.arguments import runs
from sigbilinear.estimation import filtering
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.identification import budget
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.predictor import Predictor

_SENSOR = 0.01  # of the innovations: with some doubt left, the filter finds other gains where the fixed ones fail
_SHARPEST = 1e-7  # the variance of a sharper sensor would be lost in the rounding of the starting state's
_RATE, _PULL = 0.03, 0.002  # the bands follow the last thirty errors or so, and return within some five hundred steps
_ROWS, _EFFORT = (50, 4000), 0.1  # of measuring the filter's errors
_FACTORS = 1e-3, 10.0  # the limits of the correction
_ONE_TICK = 0.9, 1.4  # this share of the steps is at most so many ticks long, which rounds to one


def _root(rows: Tensor) -> Tensor:
    """A square R with R Rᵀ = rowsᵀ rows."""
    R = torch.linalg.qr(rows, mode="r").R
    return pad(R.T, (0, rows.shape[1] - len(R))).contiguous()


def offsets(fit: Fit) -> Tensor:
    """(B, L, p): y − C x after each row's correction, which is the disturbance as it shows in the outputs."""
    C, states = fit.predictor.model.C, fit.run[1][:, 1:]
    return (fit.segments.y - states[..., : C.shape[1]] @ C.T).nan_to_num(0, math.inf, -math.inf)


def _disturbance(fit: Fit, tick: float, factors: Tensor) -> Disturbance:
    """Its states are y − C x, and then s. The innovations have their recorded size, times `factors` (p,)."""
    predictor, (errors, states) = fit.predictor, fit.run
    if not (predictor.lags or predictor.gains.any()):
        return Disturbance.white((fit.rmse * factors).clamp(min=_SHARPEST), predictor.model.order)
    (p, r), identity = predictor.model.C.shape, torch.diag(torch.ones_like(factors))
    root = _root(torch.cat([errors.flatten(0, 1) / fit.counts.clamp(min=1).sqrt(), 1e-9 * identity]) * factors)
    G, rest = predictor.gains[:r], predictor.gains[r:]
    transition = pad(torch.cat([torch.eye(p, len(rest), dtype=G.dtype), predictor.transition]), (p, 0))
    own = torch.cat([offsets(fit), states[:, 1:, r:]], dim=-1)[fit.segments.dt > 0]
    readout, drive = pad(identity, (0, len(rest))), transition[:, p:] @ predictor.drive
    sensor = (_SENSOR * root.norm(dim=1)).clamp(min=_SHARPEST)
    gain = torch.cat([G, identity - predictor.model.C @ G, rest]) @ root
    return Disturbance(transition, drive, readout, gain, _root(own / len(own) ** 0.5), sensor, tick)


def _tick(data: Dataset) -> float:
    share, ticks = _ONE_TICK
    return max(1.0, float(data.dt[:-1].kthvalue(math.ceil(share * len(data.places))).values) / ticks)


def _filter_effort(predictor: Predictor) -> float:
    """Of one step."""
    (n, p), r = predictor.gains.shape, predictor.model.order
    return predictor.step_effort() + 5e-7 + (n + p) ** 2 * (4e-9 + 1.5e-9 * p + 1e-10 * r)


def forecasts(fit: Fit, data: Dataset, segments: Segments) -> tuple[Tensor, Tensor]:
    """The Kalman filter's means and standard deviations. Unlike the predictor, it knows that its start is unknown."""
    predictor, model = fit.predictor, fit.predictor.model
    disturbance, prior = _disturbance(fit, _tick(data), torch.ones_like(fit.rmse)), model.prior
    budget.spend(segments.dt.numel() * _filter_effort(predictor))
    state = filtering.first_state(prior.centre, prior.directions @ prior.directions.T, disturbance, 1)
    batch = runs.Batch(segments.u, segments.y, segments.dt)
    return filtering.filtered(predictor.system, model.C, disturbance, batch, state, (len(batch.u),))[:2]


def _factors(fit: Fit, data: Dataset) -> Tensor:
    """The filter's standardised errors over the predictor's, on the same rows, since a few may not be typical."""
    sample = fit.first(int(min(_ROWS[1], max(_ROWS[0], _EFFORT / _filter_effort(fit.predictor)))))
    mean, std = forecasts(fit, data, sample.segments)
    ours = ((sample.segments.y - mean) / std).square().nansum(dim=(0, 1))
    return (ours / (sample.run[0] / fit.rmse).square().sum(dim=(0, 1))).sqrt().nan_to_num(1, 1).clamp(*_FACTORS)


def calibrated(fit: Fit, data: Dataset) -> Disturbance | None:
    """Scaled so that the Kalman filter's bands fit its errors. None if the predictor overflows.

    Where every row is measured, the filter has the predictor's gains, and so the same errors.
    """
    if not math.isfinite(fit.deviance):
        return None
    complete = bool((fit.counts == fit.segments.dt.count_nonzero()).all())
    factors = torch.ones_like(fit.rmse) if complete else _factors(fit, data)
    return replace(_disturbance(fit, _tick(data), factors), rate=_RATE, pull=_PULL)
