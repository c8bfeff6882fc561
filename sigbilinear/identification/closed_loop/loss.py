"""The loss for a closed loop: the error of a forecast of one step, which is all that feedback leaves unbiased.

It barely tells a good system from a poor one with a good disturbance model. So models are ranked by the Bayesian
information criterion on the fitted rows plus the deviance on the held-out ones, where a nonlinear model must also be
clearly better than the linear one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import linear_fit, starts
from sigbilinear.identification.closed_loop.linear_fit import criterion, fitter_of, started
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import EXACT, Scored, Validation
from sigbilinear.identification.prediction import calibration
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.predictor import Predictor
from sigbilinear.identification.race import recipes
from sigbilinear.identification.race.fold import Fold, Method, Optimiser
from sigbilinear.identification.race.recipes import Recipe
from sigbilinear.identification.starts import growth, linear, truncation
from sigbilinear.identification.starts.memo import Memo

_STEPS, _SETTLED = 8, 0.1  # between two checks; and a fall of the deviance that is not worth another step
_MOST_LAGS = 8  # of a disturbance
_MOST_FILTERED = 12  # outputs: the Kalman filter's work grows with their cube, and so many soon show the state


@dataclass(frozen=True, eq=False)
class Filtered(Candidate):
    """A `Predictor` as a candidate, so that its gains follow when its states are changed or added to."""

    gains: Tensor = field(kw_only=True)
    recurrence: Tensor = field(kw_only=True)

    @staticmethod
    def of(predictor: Predictor) -> "Filtered":
        system = {each.name: getattr(predictor.model, each.name) for each in fields(Candidate)}
        return Filtered(**system, gains=predictor.gains, recurrence=predictor.recurrence)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.order, len(self.recurrence)

    def padded(self, extra: int) -> "Candidate":
        G, rest = self.gains.split([self.order, len(self.recurrence)])
        return replace(super().padded(extra), gains=torch.cat([pad(G, (0, 0, 0, extra)), rest]))  # type: ignore[call-arg]

    def transformed(self, T: Tensor) -> "Candidate":
        return Filtered.of(predictor_of(self).transformed(T))


def predictor_of(model: Candidate) -> Predictor:
    """With its own gains, or if it has none with those that keep it near the data."""
    if not isinstance(model, Filtered):
        return starts.stabilised(model)
    system = Candidate(**{each.name: getattr(model, each.name) for each in fields(Candidate)})
    return Predictor(system, model.gains, model.recurrence, model.recurrence[:, :0])


class _Optimiser:
    has_all_data, ridge, settled = True, 0.0, False

    def __init__(self, start: Candidate, data: Dataset) -> None:
        fit = started(predictor_of(start), data)
        if fit.deviance == math.inf or fit.predictor.size + start.size > 2 * settings.MOST_PARAMETERS:
            raise torch.linalg.LinAlgError("This predictor cannot be fitted.")
        self._fitter, self._steps, self._slow = fitter_of(fit.with_moments().whitened(), data), 0, 0

    def step(self, gaining: bool) -> Candidate | None:
        self._slow = self._slow + 1 if self._fitter.iterate() < _SETTLED else 0
        self._steps += 1
        self.settled = self._slow >= 2
        return Filtered.of(self._fitter.fit.predictor) if self.settled or self._steps % _STEPS == 0 else None


@dataclass
class OneStep:
    """A `Fold`."""

    data: Dataset
    max_order: int

    def __post_init__(self) -> None:
        data = self.data
        self._validation, self.horizons = Validation(replace(data, shared_start=False)), [linear_fit.SEGMENT]
        self._held = (~data.y[data.is_held & ~data.is_fitted].isnan()).sum(dim=0).double()
        self._held *= min(
            1.0, linear_fit.MOST_VALUES / data.y.shape[1] / data.fitted_rows
        )  # as the fitted rows are thinned

    def _best_of_each_order(self, predictors: Iterator[Predictor], sampled: bool) -> list[Scored]:
        fits = linear_fit.all_started(predictors, self.data, sampled)
        by_order = {fit.predictor.model.order: fit for fit in sorted(fits, key=criterion, reverse=True)}
        return [self._scored(fit) for fit in sorted(by_order.values(), key=criterion)[: settings.STARTS]]

    def linear_starts(self, sampled: bool, origins: set[str], memo: Memo) -> Iterator[list[Scored]]:
        orders = truncation.orders_up_to(self.max_order, 1.3)
        mean = memo("mean", partial(self.scored, linear.mean_model(self.data, sampled)))
        yield [mean, *memo("ARX", lambda: self._best_of_each_order(starts.linear(self.data, orders), sampled))]
        yield self._best_of_each_order(starts.under_load(self.data, orders, linear_fit.LOAD), sampled)

    def learn(self, model: Scored) -> None:
        """The poles are mirrored, since new states must fade."""
        self._linear, drift = model, model.candidate.A[0, 1:, 1:]
        poles = stability.continuous_poles(torch.linalg.eigvals(drift), model.candidate.sampled).tolist() or [-1 + 0j]
        self.poles = tuple(complex(-max(abs(pole.real), linear_fit.SPEEDS[0]), pole.imag) for pole in poles)

    def _scored(self, fit: Fit) -> Scored:
        runs, fit = self._validation.runs, fit.with_moments()
        outputs = torch.full_like(runs.y, math.inf)
        if math.isfinite(fit.deviance) and runs.y.shape[-1] <= _MOST_FILTERED:
            outputs = calibration.forecasts(fit, self.data, runs)[0]
        elif math.isfinite(fit.deviance):
            outputs = fit.predictor.observed(runs, fit.predictor.mean_state.expand(len(runs.u), -1))[0]
        scored = self._validation.of_outputs(Filtered.of(fit.predictor), outputs)
        held_out = float(2 * self._held @ scored.rmse.clamp(min=EXACT).log()) if scored.error < math.inf else math.inf
        # A system in continuous time takes any dt, which is worth a parameter. The price of one is a gain that counts.
        in_parameters = (criterion(fit) + held_out) / linear_fit.parameter_price(fit) + fit.predictor.model.sampled
        return replace(scored, criterion=settings.GAIN * in_parameters)

    def scored(self, model: Candidate) -> Scored:
        return self._scored(started(predictor_of(model), self.data))

    def of_start(self, model: Candidate) -> Scored:
        return self.scored(model)

    def admitted(self, scored: Scored) -> Scored | None:
        return scored if scored.candidate.is_linear or not self._linear.matches(scored) else None

    def optimiser(self, start: Candidate, method: Method, random: np.random.Generator) -> Optimiser:
        return _Optimiser(start, self.data)


def _more_lags(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    """The disturbance gets a state of its own on each output, a slow load, and then longer memories."""
    predictor = predictor_of(model)
    if not predictor.lags:
        return Filtered.of(predictor.with_pole(linear_fit.LOAD, 0.0))
    return Filtered.of(predictor.with_lags(min(_MOST_LAGS, 2 * predictor.lags)))


def _few_products(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    order = min(fold.max_order, model.order + int(random.integers(not model.is_linear, 3 - model.is_linear)))
    return growth.with_states(growth.with_couplings(model, fold.data), order, fold.poles, fold.data, random)


def _few_signals(model: Candidate, fold: Fold, random: np.random.Generator) -> Candidate:
    return growth.with_signals(model, 2, False, random)


TABLE = (
    replace(recipes.LINEAR, growths=(_more_lags,)),
    Recipe("linear, continuous", "linear", recipes.best_linear, polishes=True, laps=1, sampled=False),
    Recipe("bilinear", "refined", recipes.best_linear, (_few_products,)),
    Recipe("signals", "feedback", recipes.best_linear, (_few_signals,)),
)


def for_refining(table: list[Recipe]) -> list[Recipe]:
    """`recipes.for_refining`, with the given system's disturbance growing, and few signals at a time."""
    first, given, *others = table
    return [
        first,
        replace(given, growths=(_more_lags,), laps=1),
        *(replace(each, growths=(_few_signals,)) for each in others[:1]),
    ]
