"""What a course in closed loop returns, and how far that can be trusted."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Budget, Exhausted, Meter
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import linear_fit, starts
from sigbilinear.identification.closed_loop.bias import Bias
from sigbilinear.identification.closed_loop.linear_fit import fitter_of, started
from sigbilinear.identification.closed_loop.loss import predictor_of
from sigbilinear.identification.committee import Committee, entrants, leading
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.entry import Field
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import Validation, overall
from sigbilinear.identification.outcome import bands, reporting
from sigbilinear.identification.prediction import calibration
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.likelihood import Likelihood
from sigbilinear.identification.task import Found

_STEPS, _SETTLED = 10, 0.1
_VAGUE = 0.25  # of the step response: two standard errors that are worth a warning
_SHARE, _LEAST_EFFORT = 0.04, 0.2  # of the race's effort, for the last fit and again for its covariance
_VALUES_PER_PARAMETER, _CUBE = 4, 1e10  # that this takes at least; and their number cubed for a unit of effort
_LEAST_MARGIN = 1e-6
_GROWS = 1e-3  # in a step


def _covariance(fit: Fit, data: Dataset, effort: float) -> Tensor | None:
    """Of the parameters, from as many rows as this effort pays for. None if those are too few."""
    size = fit.predictor.size + fit.predictor.model.size
    sample = fit.first(1 + int(effort / fit.predictor.step_effort(size)))
    share = float(sample.counts.sum() / fit.counts.sum().clamp(min=1))
    if (
        not math.isfinite(sample.deviance)
        or size**3 > _CUBE * effort
        or (share < 1 and sample.counts.sum() < _VALUES_PER_PARAMETER * size)
    ):
        return None
    return share * fitter_of(sample, data).covariance()


def _last(fitter: Likelihood, effort: float) -> Fit:
    with suppress(Exhausted, torch.linalg.LinAlgError), Meter(effort).running():
        fitter.run(_STEPS, _SETTLED)
    return fitter.fit


def _warnings(steps: int, margin: float | None) -> list[str]:
    if margin is None:
        return [
            "This model is too large for the budget to tell how well the data determines it, so do not rely on its "
            "response. Allow more time, or lower max_order."
        ]
    if margin > _VAGUE:
        size = f"is known only to within {margin:.0%}" if margin < 1 else "is not determined"
        return [
            f"The data cannot support this model: its step response over {steps} steps {size}. Record more and larger "
            "changes of the set point."
        ]
    return []


def _why(model: Candidate, growth: float, is_delayed: bool) -> str:
    text = f"Chosen: a {reporting.kind(model)} system with {model.order} states, fitted together with its disturbance."
    if growth > _GROWS:
        text += " It is unstable, so a free run drifts away from any recording."
    if is_delayed:
        text += " Each row's u was set from that row's y, so it acts from the next row on: the system holds that delay."
    return text


def _trust(data: Dataset, error: float, steps: int, margin: float | None) -> str:
    rows = "the fitted rows" if data.poor else "the rows that were held out"
    text = f"Trust: the errors are those of forecasts of one step on {rows}."
    if error < math.inf:
        text += (
            f" A free run there is off by {reporting.percent(error)} of the outputs' spread, the disturbance included."
        )
    if margin is not None:
        size = reporting.percent(max(margin, _LEAST_MARGIN))
        text += (
            f" If the model's form is right, its step response over {steps} steps has two standard errors of {size}."
        )
    return text


def _started_model(fit: Fit, data: Dataset) -> Candidate:
    """With what `infer_state` needs, and the recordings' mean starting state."""
    offsets = (calibration.offsets(fit).square().sum(dim=(0, 1)) / fit.counts.clamp(min=1)).sqrt()
    model = replace(fit.predictor.model, noise=offsets.maximum(fit.rmse))
    return replace(model, start=coordinates.mean_start(model, data))


def concluded(field: Field, leaders: Committee, budget: Budget) -> Found:
    """The leading member, fitted to all rows."""
    data, recorded, effort = field.data, field.recorded, max(_LEAST_EFFORT, _SHARE * budget.spent)
    rows, leader = reporting.rows(field, leaders), leaders.members[0].scored
    fit, margin = started(predictor_of(leader.candidate), data), None
    if leader.candidate.order > 1:
        with suppress(torch.linalg.LinAlgError):  # whitening can make a predictor overflow
            fit = _last(fitter_of(fit.with_moments().whitened(), data), effort)
    growth = linear_fit.growth_rate(fit.predictor.model)
    steps = linear_fit.response_steps(fit.predictor.model, data)
    if leader.candidate.order == 1:
        margin = math.inf
    elif (covariance := _covariance(fit, data, effort)) is not None:
        margin = linear_fit.margin_of_response(fit.predictor, covariance, steps)
    if any(field.delays):
        fit = started(starts.delayed(fit.predictor), recorded)
        fit = fit if leader.candidate.is_linear else _last(Likelihood(fit, stability.slowest_rate(data)), effort)
    fit = fit.with_moments().whitened()
    model = _started_model(fit, recorded)
    # An unstable system has no error of a free run that lasts. Its band starts at that of one step.
    judged = replace(field.race.first.fold.data, u=recorded.u)
    free_run = Validation(judged)(model).rmse if growth <= _GROWS else torch.full_like(leader.rmse, math.inf)
    error = free_run.where(free_run.isfinite(), model.noise)
    nearest = leading(entrants(field))[: settings.KEPT]
    others = [replace(each.scored.candidate, noise=model.noise) for each in nearest]
    kept = bands.uncertainty_of(data, field.delays, error, tuple(map(bands.ensemble_member, others)), 3 * steps)
    warnings = _warnings(steps, margin)
    has_order = field.race.first.is_finished or field.given is not None
    trust = _trust(data, overall(free_run), steps, margin if has_order and not warnings else None)
    notes = [_why(model, growth, any(field.delays)), trust, *(f"Warning: {each}" for each in field.warnings + warnings)]
    if field.bias is Bias.SHOWN:
        notes.insert(
            1,
            f"Closed loop: input {list(field.loop.closed)} of u follows the outputs, as under a controller, and that "
            "biased a fit to free runs. So the data was fitted as with closed_loop=True.",
        )
    if not field.race.is_over:
        notes.append(
            f"Next: allow more time, since the search was cut{' before the order was settled' * (not has_order)}."
        )
    chosen = replace(leader, candidate=model, rmse=leaders.rmse)
    report = reporting.report(
        reporting.Outcome(field, leaders, rows, chosen, model.order - leader.candidate.order), notes, budget
    )
    return Found(model, calibration.calibrated(fit, recorded), kept, report, warnings)
