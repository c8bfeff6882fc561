"""One fit from one start, for as long as its held-out error falls."""

import math
from dataclasses import replace

import numpy as np

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.judging.validation import EXACT, Scored, overall
from sigbilinear.identification.race.fold import Fold, Method


class Trial:
    """`best` is the best model on the way that the fold admits, or at first the `parent` that `start` was made from."""

    def __init__(
        self, fold: Fold, parent: Scored, start: Candidate, method: Method, random: np.random.Generator
    ) -> None:
        self.fold, self.parent, self.best, self._method, self._random = fold, parent, parent, method, random
        self._optimiser = fold.optimiser(start, method, random)
        self._lowest, self._misses = math.inf, 0
        self._path: list[float] = []

    @property
    def has_gained(self) -> bool:
        return self.best is not self.parent

    @property
    def is_over(self) -> bool:
        patience = settings.PATIENCE + len(self._path) // 8
        return self._optimiser.settled or self._misses >= patience or self.best.error <= EXACT

    @property
    def is_flat(self) -> bool:
        """Whether it has gained, but little of that lately."""
        if len(self._path) < 3 or self._path[(len(self._path) - 1) // 2] == self.parent.loss:
            return False
        lately = self._path[(len(self._path) - 1) // 2] - self.best.loss
        return lately < max(settings.GAIN, settings.FLAT * (self.parent.loss - self.best.loss))

    def step(self) -> None:
        """A little work, and now and then a check on the held-out rows."""
        if (model := self._optimiser.step(self._misses == 0)) is not None:
            self._check(model)

    def _check(self, model: Candidate) -> None:
        scored = replace(
            self.fold.scored(model),
            origin=self.parent.origin,
            horizon=self._method.horizon,
            ridge=self._optimiser.ridge,
            sample=self._method.sample,
        )
        if scored.loss < self.best.loss and self.fold.admits(scored):
            self.best = scored
        self._path.append(self.best.loss)
        warming_up = len(self._path) <= 2 and scored.error < math.inf
        if warming_up or scored.loss < self._lowest - settings.GAIN / 6:
            self._lowest, self._misses = min(self._lowest, scored.loss), 0
            return
        self._misses += 1
        overfits = settings.OVERFITS * overall(model.noise) < scored.error and scored.loss < self._lowest + math.log(2)
        if self._misses == 1 and overfits and not self._optimiser.has_all_data:
            self._method = replace(self._method, ridge=settings.BACK_UP * scored.ridge, sample=3 * self._method.sample)
            self._optimiser = self.fold.optimiser(model, self._method, self._random)
