"""What a course in closed loop returns, and how far that can be trusted."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.identification import advice, budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import starts
from sigbilinear.identification.closed_loop.course import Course, fitter_of, started
from sigbilinear.identification.data.control import Loop
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import Validation
from sigbilinear.identification.prediction import calibration
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.marquardt import Marquardt
from sigbilinear.identification.prediction.predictor import Predictor
from sigbilinear.identification.result import Found

_STEPS, _SETTLED = 10, 0.1
_TIME_CONSTANTS, _RESPONSE = 3, (10, 500)  # the length of the step response that is judged, and its limits in steps
_MOST_STEPPED = 16  # inputs
_VAGUE = 0.25  # of the step response: two standard errors that are worth a warning
_SHARE, _LEAST_EFFORT = 0.04, 0.2  # of the search's effort, for the parameters' covariance
_VALUES_PER_PARAMETER, _CUBE = 4, 1e10  # that this takes at least; and their number cubed for a unit of effort
_LEAST_DOUBT = 1e-6
_GROWS = 1e-3  # in a step


def _growth(predictor: Predictor) -> float:
    """The rate at which the system's slowest mode grows, at the mean state and input."""
    return math.log(max(Predictor.free_running(predictor.model).radius, 1e-9))


def _covariance(fit: Fit, data: Dataset, effort: float) -> Tensor | None:
    """Of the parameters, from as many rows as this effort pays for. None if those are too few."""
    size = fit.predictor.size + fit.predictor.model.size
    sample = fit.first(1 + int(effort / fit.predictor.step_effort(size)))
    share = float(sample.counts.sum() / fit.counts.sum().clamp(min=1))
    if size**3 > _CUBE * effort or (share < 1 and sample.counts.sum() < _VALUES_PER_PARAMETER * size):
        return None
    return share * fitter_of(sample, data).covariance()


def _doubt_of_response(predictor: Predictor, covariance: Tensor, steps: int) -> float:
    """Two standard errors of the response to a step of one standard deviation in each input, as a share of it."""
    inputs, outputs = predictor.model.inputs, len(predictor.model.C)
    levels = torch.eye(1 + inputs, dtype=covariance.dtype)[: 1 + _MOST_STEPPED, 1:]
    u = levels.unsqueeze(1).expand(-1, steps, -1)
    runs = Segments(u[:, 0, 0], u[:, 0, 0], u, torch.ones_like(u[..., 0]), u.new_zeros(len(u), steps, outputs))
    # Measurements that nothing heeds, since without any there are no derivatives.
    free = Predictor.free_running(predictor.model)
    y, J, _ = free.observed(runs, free.mean_state.expand(len(u), -1), "all")
    J = (J[1:] - J[0])[..., free.size : free.size + free.model.size].flatten(0, 2)
    variance = ((J @ covariance[predictor.size :, predictor.size :]) * J).sum()
    return float((2 * variance.sqrt() / (y[1:] - y[0]).norm()).nan_to_num(math.inf, math.inf))


def _last(fitter: Marquardt) -> Fit:
    with suppress(budget.Exhausted, torch.linalg.LinAlgError):
        fitter.run(_STEPS, _SETTLED)
    return fitter.fit


def _doubts(loop: Loop, steps: int, doubt: float | None) -> list[str]:
    if loop.unexcited:
        return [
            f"Input {list(loop.unexcited)} of u follows from the outputs exactly. Unless the plant is free of noise, "
            "nothing but the controller moves it, and the model may be the controller's inverse. Record changes of "
            "the set point, or add a test signal to u."
        ]
    if doubt is None:
        return [
            "This model is too large for the budget to tell how well the data determines it, so do not rely on its "
            "response. Allow more time, or lower max_order."
        ]
    if doubt > _VAGUE:
        size = f"is known only to within {doubt:.0%}" if doubt < 1 else "is not determined"
        return [
            f"The data cannot support this model: its step response over {steps} steps {size}. Record more and larger "
            "changes of the set point."
        ]
    return []


def _why(model: Candidate, growth: float, loop: Loop) -> str:
    text = f"Chosen: a {advice.kind(model)} system with {model.order} states, fitted together with its disturbance."
    if growth > _GROWS:
        text += " It is unstable, so a free run drifts away from any recording."
    if loop.same_row:
        text += " Each row's u was set from that row's y, so it acts from the next row on: the system holds that delay."
    return text


def _trust(data: Dataset, stable: Candidate | None, steps: int, doubt: float | None) -> str:
    rows = "the fitted rows" if data.in_sample else "the rows that were held out"
    text = f"Trust: the errors are those of forecasts of one step on {rows}."
    if stable is not None and (error := Validation(data)(stable).error) < math.inf:
        text += f" A free run there is off by {advice.percent(error)} of the outputs' spread, the disturbance included."
    if doubt is not None:
        size = advice.percent(max(doubt, _LEAST_DOUBT))
        text += (
            f" If the model's form is right, its step response over {steps} steps has two standard errors of {size}."
        )
    return text


def _started_model(fit: Fit, data: Dataset) -> Candidate:
    """With what `infer_state` needs, and the recordings' mean starting state."""
    offsets = (calibration.offsets(fit).square().sum(dim=(0, 1)) / fit.counts.clamp(min=1)).sqrt()
    model = replace(fit.predictor.model, noise=offsets.maximum(fit.rmse))
    return replace(model, start=coordinates.mean_start(model, data))


def concluded(course: Course, data: Dataset, loop: Loop, doubts: list[str], effort: float | None) -> Found:
    """The choice, fitted to the held-out rows too as far as the budget allows. `data` is as it was recorded."""
    chosen, whole = course.choice(), course.data.whole
    effort_of_doubt = max(_LEAST_EFFORT, _SHARE * budget.spent())
    with budget.for_free():
        fit = started(chosen.fit.whitened().predictor, whole)
        fitter = fitter_of(fit if math.isfinite(fit.deviance) else chosen.fit, whole)
    fit = _last(fitter) if chosen.model.order > 1 else fitter.fit
    with budget.for_free():
        growth = _growth(fit.predictor)
        steps = int(max(_RESPONSE[0], min(_RESPONSE[1], data.longest / 10, _TIME_CONSTANTS / (abs(growth) + 1e-9))))
        doubt: float | None = math.inf
        if chosen.model.order > 1:
            covariance = _covariance(fit, whole, effort_of_doubt)
            doubt = None if covariance is None else _doubt_of_response(fit.predictor, covariance, steps)
        if loop.same_row:
            later = started(starts.delayed(fit.predictor), data.whole)
            fit = later if chosen.model.is_linear else _last(Marquardt(later, stability.slowest_rate(data)))
        fit = fit.with_moments().whitened()
        model, disturbance = _started_model(fit, data), calibration.calibrated(fit, data)
        new = _doubts(loop, steps, doubt)
        trust = _trust(data, None if growth > _GROWS else model, steps, doubt if course.has_order and not new else None)
    notes = [_why(model, growth, loop), trust]
    notes += [f"Warning: {each}" for each in doubts + new]
    if not course.ended:
        before = "" if course.has_order else " before the order was settled"
        notes.append(f"Next: allow more time, since the search was cut{before}.")
    stages = course.by_stage() | {chosen.entry.stage: chosen.entry}
    report = advice.report(stages, chosen.entry, model.order - chosen.model.order, data, tuple(notes), effort)
    return Found(model, disturbance, replace(report, closed_loop=True), new)
