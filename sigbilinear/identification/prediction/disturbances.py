"""The disturbance model of a system that stays as it is: a model of the errors of its free run.

A system does worse on new data than on its own, and a forecast has to bear that. So the errors are taken twice, with
the system's response made too large and too small. The best model for one step ahead may be a poor one for ten, so
several are fitted, and the one is kept whose forecasts are best over all horizons.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import stability
from sigbilinear.identification.prediction import calibration
from sigbilinear.identification.prediction.autoregression import autoregression
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.likelihood import Likelihood
from sigbilinear.identification.prediction.predictor import Predictor, errors_of

_NEW_ERROR = 2.0  # times the held-out error: the error on new data that is allowed for
_MOST_LAGS, _HORIZONS = 32, (1, 8, 32)
_ROWS, _ROWS_PER_EFFORT = (1500, 20_000), 1000  # of one output; the work is a few hundredths of the search's
_FEWEST_ROWS, _RUNNING = 400, 0.05  # if the system is slow; and the share of the effort that its run may take
_FEWEST_VALUES = 20  # of each output, in the two copies
_MOST_DRIVING = 100  # channels of u and ŷ
_SEGMENTS = 4  # at least, in a sample of long data
_LEAST_SCORED = 8000  # forecasts in each range of horizons
_DRIFT = 0.99, 0.3  # the pole and the gain from which a disturbance of one lag is fitted
_DRIFT_VALUES, _DRIFT_OUTPUTS = 6000, 8  # the most of y that it is fitted to
_STEPS, _SETTLED = 10, 2.0  # of its fit: the most, and a fall of the deviance that is not worth another


def _squares(fit: Fit, horizon: int) -> Tensor:
    """(horizon, p): the mean squared errors of forecasts from evenly spread rows; NaN where nothing is measured."""
    old, (run, row) = fit.segments, (fit.segments.dt > 0).nonzero().T
    every = -(-horizon * len(run) // max(_LEAST_SCORED, len(run))) | 1
    run, rows = run[::every, None], row[::every, None] + torch.arange(horizon)
    u, y = (pad(part, (0, 0, 0, horizon), value=fill)[run, rows] for part, fill in ((old.u, 0), (old.y, math.nan)))
    branches = Segments(old.first, old.opens, u, pad(old.dt, (0, horizon))[run, rows], y)
    blind = replace(branches, y=torch.full_like(y, math.nan))
    outputs = fit.predictor.observed(blind, fit.run[1][run[:, 0], rows[:, 0]])[0]
    return errors_of(outputs, branches).square().nan_to_num(math.inf, math.inf).sum(dim=0) / (~y.isnan()).sum(dim=0)


def _score(fit: Fit, parameters: int) -> float:
    """The mean logarithm of the squared error h steps ahead, with weights 1 / h, and a price for the parameters."""
    if not math.isfinite(fit.deviance):
        return math.inf
    later = (_squares(fit, last)[first:] for first, last in pairwise(_HORIZONS))
    logarithms = torch.cat([fit.rmse.square()[None], *later]).clamp(min=1e-18).log()
    weights = ~logarithms.isnan() / torch.arange(1, len(logarithms) + 1).unsqueeze(1)
    count = max(2.0, float(fit.counts.sum()) / 2)
    return float((weights * logarithms).nansum() / weights.sum()) + parameters * math.log(count) / count


def _errors(model: Candidate, data: Dataset, rmse: Tensor, rows: int) -> Segments:
    """A sample of the data twice, with the inputs (u, ŷ) and the outputs y − ŷ, for the two changed responses ŷ."""
    runs = data.segments(data.longest if len(data.y) <= rows else rows // _SEGMENTS, rows)
    fit = model.run(runs.u, runs.dt, coordinates.starting_states(model, data, runs), model.C)[0]
    swing = fit - fit[runs.dt > 0].mean(dim=0)
    swing *= (_NEW_ERROR * rmse / swing[runs.dt > 0].std(dim=0)).nan_to_num().clamp(max=1)
    first, opens, u, dt, y = (torch.cat([part, part]) for part in vars(runs).values())
    fit = torch.cat([fit + swing, fit - swing])
    return Segments(first, opens, torch.cat([u, fit], dim=-1), dt, y - fit)


def _predictors(white: Fit, lags: int, data: Dataset) -> Iterator[tuple[Predictor, int]]:
    """Each with the number of its parameters."""
    none, errors, rate = white.predictor, white.segments, stability.slowest_rate(data)
    yield none, 0
    # With the lags of u and ŷ, it holds every ARX model of y, and can weigh one against the system.
    for inputs in sorted({0, errors.u.shape[-1]}):
        with suppress(torch.linalg.LinAlgError):
            if (found := autoregression(none.model, errors.y, errors.u[..., :inputs], lags, rate)).lags:
                yield found, found.recurrence.numel() + found.drive.numel()
    # A drift under white noise would take many lags, and sparse measurements allow none.
    if (outputs := errors.y.shape[-1]) <= _DRIFT_OUTPUTS:
        start = white.with_predictor(none.with_pole(*_DRIFT)).first(_DRIFT_VALUES // outputs)
        with suppress(torch.linalg.LinAlgError):
            found = Likelihood(start, rate).run(_STEPS, _SETTLED).predictor
            yield found, found.size


def fitted(model: Candidate, data: Dataset, rmse: Tensor, effort: float) -> Disturbance | None:
    """In unit scale, for a model with this held-out `rmse` (p,), found with this effort.

    None if the model overflows, or an output is hardly ever measured.
    """
    rows = min(_ROWS[1], max(_ROWS[0], _ROWS_PER_EFFORT * effort / len(rmse)))
    rows = int(min(rows, max(_FEWEST_ROWS, _RUNNING * max(1.0, effort) / model.step_effort(1))))
    errors = _errors(model, data, rmse, rows)
    if not errors.u.isfinite().all():
        return None
    if not data.uniform or errors.u.shape[-1] > _MOST_DRIVING:  # lags of the inputs hold at one step length only
        errors = replace(errors, u=errors.u[..., :0])
    one, inputs = rmse.new_ones(1, 1), errors.u.shape[-1]
    zero = Candidate(one.new_zeros(1 + inputs, 1, 1), 0 * rmse.unsqueeze(1), one[0], one, rmse, True, (True,))
    white = Fit(Predictor.free_running(zero), errors, one.expand(len(errors.u), 1))
    lags = min(_MOST_LAGS, errors.dt.shape[1] // 4)
    if white.after(lags).counts.min() < _FEWEST_VALUES:
        return None
    fits = [(white.with_predictor(each).after(lags), size) for each, size in _predictors(white, lags, data)]
    found = calibration.calibrated(min(fits, key=lambda pair: _score(*pair))[0] if fits[1:] else white, data)
    return found and replace(found, gain=pad(found.gain, (0, 0, model.order - 1, 0)), limit=white.rmse)
