"""Whether a controller biases a fit to free runs, by the test of Hausman (Econometrica, 1978).

The fit to forecasts of one step is consistent under feedback, and the fit to free runs is not. So where the first one's
standard errors exclude the second one's step response, the first is to be believed.
"""

import math
from enum import Enum, auto

import numpy as np
import torch

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import linear_fit
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.race.fold import Method
from sigbilinear.identification.race.free_runs import FreeRuns
from sigbilinear.identification.starts.memo import Memo

_INFORMATIVE = 0.5  # of the step response: with a wider margin, the data shows neither fit to be right
_NEGLIGIBLE = 0.1  # of it: a smaller bias is not worth the better search for nonlinear models that free runs have
_FAR_APART = 0.5  # of the outputs' spread, for the two fits' free runs on the recorded input
_VALUES = 10_000  # of y, that are fitted
_ITERATIONS = 12  # of the fit to free runs


class Bias(Enum):
    NONE = auto()
    SHOWN = auto()
    UNDETERMINED = auto()  # the two fits are far apart, and the data does not show the plant
    UNKNOWN = auto()  # the test does not apply, or has too little to go on


def _by_free_runs(start: Candidate, data: Dataset) -> tuple[Candidate, float]:
    """The model fitted to its free runs, and how far that moved them, as a share of the outputs' spread."""
    fold = FreeRuns(data, linear_fit.QUICK_ORDER)
    scored = fold.of_start(start)
    fold.learn(scored)
    method = Method(fold.horizons[-1], settings.LINEAR_RIDGE)
    optimiser = fold.optimiser(scored.candidate, method, np.random.default_rng(0))
    model = scored.candidate
    for _ in range(_ITERATIONS):
        model = optimiser.step(True) or model
    # At the minimum, the errors are orthogonal to what the fit has changed.
    return model, math.sqrt(max(0.0, scored.error**2 - fold.scored(model).error ** 2))


def bias_of_free_runs(data: Dataset) -> Bias:
    """One linear model is fitted in both ways."""
    fit = linear_fit.quick_fit(data, linear_fit.QUICK_ORDER, data.uniform, _VALUES, Memo())
    # Standard errors hold only if the model's form is right, and a plant that takes every state on offer wants more.
    if fit is None or fit.predictor.model.order == linear_fit.QUICK_ORDER:
        return Bias.UNKNOWN
    steps = linear_fit.response_steps(fit.predictor.model, data)
    try:
        margin = linear_fit.margin_of_response(fit.predictor, linear_fit.fitter_of(fit, data).covariance(), steps)
        other, distance = _by_free_runs(linear_fit.stable_system(fit, data), data)
    except torch.linalg.LinAlgError:
        return Bias.UNKNOWN
    if not margin <= _INFORMATIVE:
        return Bias.UNDETERMINED if distance > _FAR_APART else Bias.UNKNOWN
    unbiased, _ = linear_fit.step_response(fit.predictor.model, steps)
    biased, _ = linear_fit.step_response(other, steps)
    gap = float((biased - unbiased).norm() / unbiased.norm())
    return Bias.NONE if gap <= max(margin, _NEGLIGIBLE) else Bias.SHOWN
