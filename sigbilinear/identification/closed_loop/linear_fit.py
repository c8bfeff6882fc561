"""A linear model and its disturbance, fitted together to the error of a forecast of one step.

Neither a controller nor a drift biases that fit, as they do one to free runs (Ljung, System Identification, 1999,
section 13.5).
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import starts
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import EXACT
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.likelihood import Likelihood
from sigbilinear.identification.prediction.predictor import Predictor
from sigbilinear.identification.starts import growth, truncation
from sigbilinear.identification.starts.memo import Memo

SEGMENT = 2500  # rows
MOST_VALUES = 30_000  # of y that are fitted
LOAD = 0.98  # the pole from which a slow disturbance is fitted
SPEEDS = 1e-3, 1.0  # the least and the most that a state is taken to change in a step
QUICK_ORDER = 10  # the most states of a quick fit
_QUICK_STEPS, _SETTLED = 8, 1.0  # the most steps, and a fall of the deviance that is not worth another
_WARM_UP = 32  # rows that only start a run
_TIME_CONSTANTS, _RESPONSE = 3, (10, 500)  # the length of the step response that is judged, and its limits in steps
_MOST_STEPPED = 16  # inputs


def started(predictor: Predictor, data: Dataset, values: int = MOST_VALUES) -> Fit:
    """On a sample of the fitted rows, with about so many values of y."""
    rows = values // data.y.shape[1]
    segments = data.segments(SEGMENT if values == MOST_VALUES else min(SEGMENT, max(1, rows // 2)), rows)
    fit = Fit(predictor, segments, predictor.mean_state.expand(len(segments.u), -1))
    return fit.after(min(_WARM_UP, segments.dt.shape[1] // 4))


def fitter_of(fit: Fit, data: Dataset) -> Likelihood:
    """Raises the error that makes a search pass over a start, if the predictor overflows."""
    if not math.isfinite(fit.deviance):
        raise torch.linalg.LinAlgError("This predictor overflows.")
    model = fit.predictor.model
    changes = fit.run[1][..., 1 : model.order].diff(dim=1)[fit.segments.dt > 0]
    speeds = changes.square().mean(dim=0).sqrt().nan_to_num(1).clamp(*SPEEDS)
    return Likelihood(fit, stability.slowest_rate(data), coordinates.scales(model, speeds)[: model.size])


def parameter_price(fit: Fit) -> float:
    return math.log(max(2.0, float(fit.counts.sum())))


def criterion(fit: Fit) -> float:
    """The Bayesian information criterion on the fitted rows. Parameters that only choose coordinates do not count."""
    predictor = fit.predictor
    n = predictor.model.order - 1
    exact = 2 * float(fit.counts.sum()) * math.log(EXACT)
    return max(exact, fit.deviance) + parameter_price(fit) * (predictor.size + predictor.model.size - n * (n + 1))


def all_started(predictors: Iterable[Predictor], data: Dataset, sampled: bool, values: int = MOST_VALUES) -> list[Fit]:
    """Sampled predictors in the wanted form, each with gains that keep it near the data."""
    fits = []
    for start in predictors:
        with suppress(torch.linalg.LinAlgError):
            start = start if sampled else replace(start, model=growth.in_continuous_time(start.model))
            fits.append(started(start if start.radius < 1 else starts.stabilised(start.model), data, values))
    return fits


def quick_fit(data: Dataset, max_order: int, sampled: bool, values: int, memo: Memo) -> Fit | None:
    """On so many values of y: the better of the best start without a slow load and the best with one."""
    orders = truncation.orders_up_to(min(max_order, QUICK_ORDER), 1.3)

    def fitted(predictors: Iterable[Predictor]) -> Fit | None:
        with suppress(torch.linalg.LinAlgError):
            if options := all_started(predictors, data, sampled, values):
                start = min(options, key=criterion).with_moments().whitened()
                return fitter_of(start, data).run(_QUICK_STEPS, _SETTLED).with_moments()
        return None

    plain = memo("plain", lambda: fitted(starts.linear(data, orders)))
    loaded = memo("loaded", lambda: fitted(starts.under_load(data, orders, LOAD)))
    return min(filter(None, (plain, loaded)), key=criterion, default=None)


def stable_system(fit: Fit, data: Dataset) -> Candidate:
    """The fit's system for free runs, in which no mode may grow."""
    model = fit.predictor.model
    return replace(model, A=stability.damped(model.A, model.sampled, stability.slowest_rate(data)))


def growth_rate(model: Candidate) -> float:
    """That of the system's slowest mode, at the mean state and input."""
    return math.log(max(Predictor.free_running(model).radius, 1e-9))


def response_steps(model: Candidate, data: Dataset) -> int:
    """How long a step response must be to show the system."""
    fewest, most = _RESPONSE
    return int(max(fewest, min(most, data.longest / 10, _TIME_CONSTANTS / (abs(growth_rate(model)) + 1e-9))))


def step_response(model: Candidate, steps: int) -> tuple[Tensor, Tensor]:
    """The response to a step of one standard deviation in each input, flattened, and its Jacobian in the parameters."""
    levels = torch.eye(1 + model.inputs, dtype=model.A.dtype)[: 1 + _MOST_STEPPED, 1:]
    u = levels.unsqueeze(1).expand(-1, steps, -1)
    # Measurements that nothing heeds, since without any there are no derivatives.
    runs = Segments(u[:, 0, 0], u[:, 0, 0], u, torch.ones_like(u[..., 0]), u.new_zeros(len(u), steps, len(model.C)))
    free = Predictor.free_running(model)
    y, J, _ = free.observed(runs, free.mean_state.expand(len(u), -1), "all")
    return (y[1:] - y[0]).flatten(), (J[1:] - J[0])[..., free.size : free.size + model.size].flatten(0, 2)


def margin_of_response(predictor: Predictor, covariance: Tensor, steps: int) -> float:
    """Two standard errors of the step response, as a share of it."""
    response, J = step_response(predictor.model, steps)
    variance = ((J @ covariance[predictor.size :, predictor.size :]) * J).sum()
    return float((2 * variance.sqrt() / response.norm()).nan_to_num(math.inf, math.inf))
