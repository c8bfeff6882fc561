"""The search among predictors. The error of one step is all that feedback leaves unbiased, so it is what is fitted.

It barely tells a good system from a poor one with a good disturbance model. So models are compared by the Bayesian
information criterion on the fitted rows plus the deviance on the held-out ones, where a nonlinear model must also be
clearly better.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop import starts
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import stability
from sigbilinear.identification.judging.validation import EXACT, Validation
from sigbilinear.identification.prediction import calibration
from sigbilinear.identification.prediction.fit import Fit
from sigbilinear.identification.prediction.marquardt import Marquardt
from sigbilinear.identification.prediction.predictor import Predictor
from sigbilinear.identification.record import Entry
from sigbilinear.identification.search import Options
from sigbilinear.identification.starts import closed_form, growth, linear

_SEGMENT, _MOST_VALUES, _WARM_UP = 2500, 30_000, 32  # rows; values of y that are fitted; rows that only start a run
_ORDER_GROWTH, _MOST_PARAMETERS = 1.3, 1000
_STEPS, _SETTLED = 40, 0.1  # of a fit: the most, and a fall of the deviance that is not worth another
_LOAD = 0.98  # the pole from which a load is fitted
_SHARES = 0.9, 0.0  # of the gain: the load starts with the first that is stable
_LAGS = 2, 4, 8
_MISSES = 3  # in a row, that end the growth of a nonlinear model
_MOST_FILTERED = 12  # outputs: the Kalman filter's work grows with their cube, and so many soon show the state
_SIGNALS = 2  # that are added at a time
_SPEEDS = 1e-3, 1.0  # the least and the most that a state is taken to change in a step


@dataclass(frozen=True, eq=False)
class Judged:
    """A fit, its criterion, and its held-out errors of one step."""

    fit: Fit
    criterion: float
    entry: Entry

    @property
    def model(self) -> Candidate:
        return self.fit.predictor.model


def _price(fit: Fit) -> float:
    """Of one parameter."""
    return math.log(max(2.0, float(fit.counts.sum())))


def _criterion(fit: Fit, deviance: float = math.inf) -> float:
    """On the fitted rows, or if it reached this `deviance`. Parameters that only choose coordinates are not counted."""
    predictor, n = fit.predictor, fit.predictor.model.order - 1
    exact = 2 * float(fit.counts.sum()) * math.log(EXACT)
    return max(exact, min(deviance, fit.deviance)) + _price(fit) * (predictor.size + predictor.model.size - n * (n + 1))


def _best(among: list[Judged]) -> Judged:
    """A system in continuous time takes any dt, which is worth a parameter."""
    return min(among, key=lambda each: each.criterion + _price(each.fit) * each.model.sampled)


def started(predictor: Predictor, data: Dataset) -> Fit:
    """On a sample of the fitted rows."""
    segments = data.segments(_SEGMENT, _MOST_VALUES / data.y.shape[1])
    fit = Fit(predictor, segments, predictor.mean_state.expand(len(segments.u), -1))
    return fit.after(min(_WARM_UP, segments.dt.shape[1] // 4))


def fitter_of(fit: Fit, data: Dataset) -> Marquardt:
    model = fit.predictor.model
    changes = fit.run[1][..., 1 : model.order].diff(dim=1)[fit.segments.dt > 0]
    speeds = changes.square().mean(dim=0).sqrt().nan_to_num(1).clamp(*_SPEEDS)
    return Marquardt(fit, stability.slowest_rate(data), coordinates.scales(model, speeds)[: model.size])


class Course:
    """Building it enters the first models. Its work can then be stopped at any time."""

    def __init__(self, data: Dataset, options: Options, random: np.random.Generator, given: Candidate | None) -> None:
        self.data, self.options, self._random = data, options, random
        self.has_order = self.ended = False
        self._validation, self._refining = Validation(replace(data, shared_start=False)), given is not None
        self._held = (~data.y[data.is_held & ~data.is_fitted].isnan()).sum(dim=0).double()
        self._held *= min(1.0, _MOST_VALUES / data.y.shape[1] / data.fitted_rows)  # as the fitted rows are thinned
        self.judged: list[Judged] = []
        if given is not None:
            self._enter("given", started(starts.stabilised(given), data))
            return
        self._sampled = data.uniform and options.sampled is not False
        self._orders = closed_form.orders_up_to(options.max_order, _ORDER_GROWTH)
        self._enter("linear", started(Predictor.free_running(linear.mean_model(data, self._sampled)), data))
        found = (started(start, data) for start in self._in_form(starts.linear(data, self._orders)))
        self._starts = {fit.predictor.model.order: fit for fit in sorted(found, key=_criterion, reverse=True)}
        if self._starts:
            self._enter("linear", min(self._starts.values(), key=_criterion))

    def _in_form(self, predictors: Iterator[Predictor]) -> Iterator[Predictor]:
        """Sampled starts as stable ones, in continuous time if they must be."""
        for start in predictors:
            with suppress(torch.linalg.LinAlgError):
                start = start if self._sampled else replace(start, model=growth.in_continuous_time(start.model))
                yield start if start.radius < 1 else starts.stabilised(start.model)

    def _enter(self, stage: str, fit: Fit) -> Judged:
        runs, fit = self._validation.runs, fit.with_moments()
        outputs = torch.full_like(runs.y, math.inf)
        if math.isfinite(fit.deviance) and runs.y.shape[-1] <= _MOST_FILTERED:
            outputs = calibration.forecasts(fit, self.data, runs)[0]
        elif math.isfinite(fit.deviance):
            outputs = fit.predictor.observed(runs, fit.predictor.mean_state.expand(len(runs.u), -1))[0]
        scored = self._validation.of_outputs(fit.predictor.model, outputs)
        held_out = float(2 * self._held @ scored.rmse.clamp(min=EXACT).log())
        criterion = _criterion(fit) + held_out if scored.error < math.inf else math.inf
        self.judged.append(Judged(fit, criterion, Entry(stage, scored)))
        return self.judged[-1]

    def _fitted(self, stage: str, start: Fit) -> Judged | None:
        """What was reached is entered even if the budget ends."""
        model = start.predictor.model
        if model.order == 1 or start.predictor.size + model.size > _MOST_PARAMETERS or start.deviance == math.inf:
            return None
        fitter, behind = fitter_of(start, self.data), _criterion(start) - _criterion(self.choice().fit)
        try:
            with suppress(torch.linalg.LinAlgError):
                fitter.run(_STEPS, _SETTLED, start.deviance - behind)
            return self._enter(stage, fitter.fit)
        except budget.Exhausted:
            with budget.for_free():
                self._enter(stage, fitter.fit)
            raise

    def _with_disturbance(self, stage: str, start: Fit, other: Predictor | None = None) -> None:
        """Fit it as it is, where the noise passes through the system's states; then it and the `other` with a load."""
        plain = self._fitted(stage, start.with_moments().whitened())
        if plain is None:
            return
        loaded = [plain.fit.predictor.with_pole(_LOAD, 0.0)]
        if other is not None:
            options = (replace(other, gains=(1 - share) * other.gains).with_pole(_LOAD, share) for share in _SHARES)
            loaded += islice((each for each in options if each.radius < 1), 1)
        found = [self._fitted(stage, started(each, self.data).with_moments().whitened()) for each in loaded]
        best, last = min(filter(None, found), key=lambda each: each.criterion, default=plain), plain
        for lags in _LAGS:
            if best.criterion >= last.criterion:
                break
            longer = best.fit.with_predictor(best.fit.predictor.with_lags(lags))
            best, last = self._fitted(stage, longer) or best, best

    def _linear(self) -> None:
        """Ascending orders, for as long as one could win if it were as accurate as the best so far."""
        others = {each.model.order: each for each in self._in_form(starts.under_load(self.data, self._orders, _LOAD))}
        for order, start in sorted(self._starts.items()):
            lowest = min(fit.deviance for fit in (*self._starts.values(), *(each.fit for each in self.judged)))
            if _criterion(start, lowest) > _criterion(self.choice().fit):
                break
            self._with_disturbance("linear", start, others.get(order))
        best = self.choice()
        if best.model.sampled and self.options.sampled is None:
            model = growth.in_continuous_time(best.model)
            self._fitted("linear", started(replace(best.fit.predictor, model=model), self.data))

    def _grown(self, fit: Fit, grow: Callable[[Candidate], Candidate]) -> Fit:
        """`grow` whitens the states, and may add some."""
        model, white = grow(fit.predictor.model), fit.whitened()
        G, rest = white.predictor.gains.split([white.predictor.model.order, len(white.predictor.recurrence)])
        gains = torch.cat([pad(G, (0, 0, 0, model.order - len(G))), rest])
        return white.with_predictor(replace(white.predictor, model=model, gains=gains))

    def _growing(self, stage: str, parent: Judged, grow: Callable[[Fit, int], Fit]) -> None:
        misses = 0
        while misses < _MISSES and parent.entry.error > EXACT:
            child = None
            with suppress(torch.linalg.LinAlgError):
                child = self._fitted(stage, grow(parent.fit, misses))
            parent, misses = (child, 0) if child and child.criterion < parent.criterion else (parent, misses + 1)

    def _wider(self, fit: Fit, extra: int) -> Fit:
        """With more states, if there is room. They fade about as fast as the system's own move."""
        model = fit.predictor.model
        if model.order + extra > self.options.max_order or not extra:
            return fit
        poles = stability.continuous_poles(torch.linalg.eigvals(model.A[0, 1:, 1:]), model.sampled).tolist()
        fading = tuple(complex(-max(abs(pole.real), _SPEEDS[0]), pole.imag) for pole in poles)
        return self._grown(fit, lambda old: growth.with_states(old, old.order + extra, fading, self.data, self._random))

    def _bilinear(self, fit: Fit, misses: int) -> Fit:
        model = fit.predictor.model
        coupled = fit.with_predictor(replace(fit.predictor, model=growth.with_couplings(model, self.data)))
        return self._wider(coupled, misses + (not model.is_linear))

    def _with_feedback(self, fit: Fit, misses: int) -> Fit:
        signals = partial(growth.with_signals, count=_SIGNALS, coupled=False, random=self._random)
        return self._wider(self._grown(fit, signals), misses // 2)

    def run(self, add_signals: bool) -> None:
        if self._refining:
            self._with_disturbance("refined", self.judged[0].fit)
        else:
            self._linear()
        root, self.has_order = self.choice(), True
        if root.model.order > 1 and not self.data.poor:
            if add_signals:
                self._growing("feedback", root, self._with_feedback)
            if not self._refining:
                self._growing("refined", root, self._bilinear)
        self.ended = True

    def by_stage(self) -> dict[str, Entry]:
        names = dict.fromkeys(each.entry.stage for each in self.judged)
        return {name: _best([each for each in self.judged if each.entry.stage == name]).entry for name in names}

    def choice(self) -> Judged:
        """The best that is of the first one's kind, or clearly better than those on the held-out rows."""
        plain = _best([each for each in self.judged if each.model.coupled == self.judged[0].model.coupled])
        return _best([plain, *(each for each in self.judged if not plain.entry.scored.matches(each.entry.scored))])
