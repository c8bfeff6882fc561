"""One fit from one start: the choice of optimiser, and rounds of it for as long as the held-out error falls."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting.descent import Descent
from sigbilinear.identification.fitting.gauss_newton import GaussNewton
from sigbilinear.identification.judging.stability import Probe
from sigbilinear.identification.judging.validation import EXACT, Scored, Validation, overall

# The most parameters for Gauss–Newton. On long data descent gains faster, the sooner the nearer a model is to linear
# in its parameters. On short data it has no ridge against overfitting, and wins only by its cheap continuous steps.
_MOST_BILINEAR, _MOST_OTHER, _MOST_ON_SHORT_DATA = 300, 700, 1500
_WIDEST = 1500  # terms that act on a state: beyond this, a step of either optimiser takes seconds
_LONG_DATA = (
    6000  # rows. Gauss–Newton starts on as many, or on these two if they are more, and adds more as it overfits
)
_ROWS_PER_PARAMETER, _LEAST_SEGMENTS, _MORE_ROWS = 40, 8, 3
_OVERFITS = 1.1, 2.0  # a held-out error over the first times that of the fit, but under the second times its lowest
_FIRST_PULL, _FIRST_RIDGES = 40_000, (2.0, 100.0)  # rows times a ridge under which a model barely moves; and limits
_BACK_UP = 256  # times its last ridge: where a model that has grown begins again
_POLISHING_RIDGE, _POLISHING_RATE = 0.01, 0.1
_GAIN = 0.995  # to which a round must cut the error
_FREE_ROUNDS, _PATIENCE, _ROUNDS_PER_MISS = 2, 3, 8  # misses in a row that end a fit: one more for so many rounds


class Optimiser(Protocol):
    has_all_data: bool
    settled: bool
    ridge: float

    def round(self, gained: bool) -> Generator[None, None, Candidate]:
        """The model after some more work, given whether the last round gained on held-out data. It pauses often."""


@dataclass(frozen=True)
class Recipe:
    """How a model is fitted: on segments of `horizon` rows, from this `ridge` down. Descent has a ridge of zero."""

    horizon: int
    ridge: float


Result = tuple[Scored, Recipe]


def finished(steps: Generator[None, None, Candidate]) -> Candidate:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


@dataclass(frozen=True)
class Fitter:
    """Fits to `data`, and judges by `validation`. `memory` is the plant's, in steps."""

    data: Dataset
    validation: Validation
    memory: int
    probe: Probe
    random: np.random.Generator

    @property
    def has_long_data(self) -> bool:
        return self.data.fitted_rows > _LONG_DATA

    def suits_feedback(self, linear: Candidate) -> bool:
        return linear.size <= (_MOST_OTHER if self.has_long_data else _MOST_ON_SHORT_DATA)

    def descends(self, model: Candidate) -> bool:
        if not (model.signals or model.is_linear) and (self.has_long_data or not model.sampled):
            return model.size > _MOST_BILINEAR
        return not self.suits_feedback(model)

    def first_ridge(self, parent: Candidate, recipe: Recipe | None) -> float:
        first = min(_FIRST_RIDGES[1], max(_FIRST_RIDGES[0], _FIRST_PULL / self.data.fitted_rows))
        return first if parent.is_linear or recipe is None or not recipe.ridge else min(first, _BACK_UP * recipe.ridge)

    def _first_rows(self, start: Candidate, recipe: Recipe) -> int:
        return max(_LONG_DATA, _ROWS_PER_PARAMETER * start.size // len(start.C), _LEAST_SEGMENTS * recipe.horizon)

    def _optimiser(self, start: Candidate, recipe: Recipe, rows: int, rate: float = 1.0) -> Optimiser:
        if not recipe.ridge:
            return Descent(start, self.data, self.memory, rate, self.probe, self.random)
        return GaussNewton(start, self.data, recipe.horizon, rows, recipe.ridge, self.probe, self.random)

    def _stint(self, start: Candidate, recipe: Recipe) -> Generator[Result | None, None, Scored]:
        rows, lowest, misses, found = self._first_rows(start, recipe), math.inf, 0, list[Scored]()
        optimiser = self._optimiser(start, recipe, rows)
        while misses < _PATIENCE + len(found) // _ROUNDS_PER_MISS and lowest > EXACT and not optimiser.settled:
            scored = self.validation((yield from optimiser.round(misses == 0)))
            found.append(scored)
            yield scored, replace(recipe, ridge=optimiser.ridge)
            gained = scored.error < _GAIN * lowest or (len(found) <= _FREE_ROUNDS and math.isfinite(scored.error))
            lowest, misses = (min(lowest, scored.error), 0) if gained else (lowest, misses + 1)
            overfits = _OVERFITS[0] * overall(scored.candidate.noise) < scored.error < _OVERFITS[1] * lowest
            if misses == _PATIENCE - 1 and overfits and not optimiser.has_all_data:
                rows *= _MORE_ROWS
                optimiser = self._optimiser(
                    scored.candidate, replace(recipe, ridge=_BACK_UP**0.5 * optimiser.ridge), rows
                )
        return min(found, key=lambda scored: scored.error)

    def rounds(self, start: Candidate, recipe: Recipe) -> Iterator[Result | None]:
        """The model after each round, with the recipe that would give it; and None at the pauses between."""
        if len(start.A) * start.order > _WIDEST or start.order == 1:
            return
        descends = self.descends(start)
        best = yield from self._stint(start, replace(recipe, ridge=0.0) if descends else recipe)
        if descends and start.size <= _MOST_OTHER and math.isfinite(best.error):
            yield from self._stint(best.candidate, replace(recipe, ridge=_POLISHING_RIDGE))

    def refitted(self, scored: Scored, recipe: Recipe) -> Candidate:
        """The model after one more round that sees the held-out rows too, if it stays bounded and gains there."""
        model, whole = scored.candidate, replace(self, data=self.data.whole)
        rows = _MORE_ROWS * self._first_rows(model, recipe)
        again = finished(whole._optimiser(model, recipe, rows, _POLISHING_RATE).round(True))
        return again if self.validation(again).error <= scored.error and self.probe.passes(again) else model
