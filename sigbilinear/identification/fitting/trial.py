"""One fit from one start: the choice of optimiser, and rounds of it for as long as the held-out error falls."""

import math
import os
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.fitting.descent import Descent
from sigbilinear.identification.fitting.gauss_newton import GaussNewton
from sigbilinear.identification.stability import Probe
from sigbilinear.identification.validation import EXACT, Scored, Validation

FIRST_RIDGE = 4.0  # a model barely moves under it
_MOST_FOR_GAUSS_NEWTON = int(os.environ.get("MG", 1500))
_MANY = 300, 700  # parameters
_LEAST_ROWS, _ROWS_PER_PARAMETER = 6000, 40  # that Gauss–Newton starts with; it takes more when it overfits them
_LEAST_SEGMENTS = 8
_WIDEST = 1500
_GAIN = 0.995  # to which a round must cut the error
_FREE_ROUNDS, _PATIENCE = 2, 3


class Optimiser(Protocol):
    has_all_data: bool
    settled: bool
    ridge: float

    def round(self, gained: bool) -> Candidate:
        """The model after some more work, given whether the last round gained on held-out data."""


@dataclass(frozen=True)
class Recipe:
    """How a model is fitted: on segments of `horizon` rows, from this `ridge` down."""

    horizon: int
    ridge: float = FIRST_RIDGE


@dataclass(frozen=True)
class Fitter:
    """`memory` is the plant's, in steps."""

    data: Dataset
    validation: Validation
    memory: int
    probe: Probe
    random: np.random.Generator

    def descends(self, model: Candidate, with_signals: bool = False) -> bool:
        """Descent gains faster at first where there are many parameters, and so much data that it needs no ridge."""
        long = self.data.fitted_rows > _LEAST_ROWS
        return model.size > (_MANY[with_signals or bool(model.signals) or model.is_linear] if long else _MOST_FOR_GAUSS_NEWTON)

    def optimiser(self, start: Candidate, recipe: Recipe, rows: float, rate: float = 1.0, descend: bool | None = None) -> Optimiser:
        if self.descends(start) if descend is None else descend:
            return Descent(start, self.data, self.memory, rate, self.probe, self.random)
        return GaussNewton(start, self.data, recipe.horizon, rows, recipe.ridge, self.probe, self.random)

    def first_rows(self, start: Candidate) -> int:
        return max(_LEAST_ROWS, _ROWS_PER_PARAMETER * start.size // len(start.C))

    def _stint(self, start: Candidate, recipe: Recipe, descend: bool) -> Generator[tuple[Scored, Recipe], None, Scored]:
        rows, best = max(self.first_rows(start), _LEAST_SEGMENTS * recipe.horizon), None
        optimiser, lowest, misses, count = self.optimiser(start, recipe, rows, 1.0, descend), math.inf, 0, 0
        while misses < _PATIENCE + count // 8 and lowest > EXACT and not optimiser.settled:
            scored, count = self.validation(optimiser.round(misses == 0)), count + 1
            yield scored, Recipe(recipe.horizon, optimiser.ridge)
            best = scored if best is None or scored.error < best.error else best
            gained = scored.error < _GAIN * lowest or (count <= _FREE_ROUNDS and math.isfinite(scored.error))
            lowest, misses = (min(lowest, scored.error), 0) if gained else (lowest, misses + 1)
            overfits = 1.1 * float(scored.candidate.noise.square().mean().sqrt()) < scored.error < 2 * lowest
            if misses == _PATIENCE - 1 and overfits and not optimiser.has_all_data:
                rows *= 3
                optimiser = self.optimiser(scored.candidate, Recipe(recipe.horizon, 16 * optimiser.ridge), rows, 1.0, False)
        return best

    def rounds(self, start: Candidate, recipe: Recipe) -> Iterator[tuple[Scored, Recipe]]:
        """The model after each round, and the recipe that would give it."""
        if len(start.A) * start.order > _WIDEST or start.order == 1:
            return
        best = yield from self._stint(start, recipe, self.descends(start))
        if self.descends(start) and start.size <= _MANY[1] and math.isfinite(best.error):
            yield from self._stint(best.candidate, replace(recipe, ridge=0.01), False)

    def refitted(self, scored: Scored, recipe: Recipe) -> Candidate:
        """The model after one more round that sees the held-out rows too, if it stays bounded and gains there."""
        model, whole = scored.candidate, replace(self, data=self.data.whole)
        rows = max(3 * self.first_rows(model), _LEAST_SEGMENTS * recipe.horizon)
        again = whole.optimiser(model, recipe, rows, 0.1, not recipe.ridge).round(True)
        return again if self.validation(again).error <= scored.error and self.probe.passes(again) else model
