"""One fit from one start, for as long as its held-out error falls."""

import math
from dataclasses import replace

import numpy as np

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.judging.validation import EXACT, Scored, overall
from sigbilinear.identification.race.fold import Fold, Method


class Trial:
    """A fit of the `start` that was made from a `parent`.

    Attributes:
        best: the model that fits best, of those on the way that the fold admits. At first it is the parent.
        preferred: likewise, the one with the lowest loss. It differs if the best escapes, and is not much better.
    """

    def __init__(
        self, fold: Fold, parent: Scored, start: Candidate, method: Method, random: np.random.Generator
    ) -> None:
        self.fold, self.parent, self.best, self._method, self._random = fold, parent, parent, method, random
        self.preferred = parent
        self._optimiser = fold.optimiser(start, method, random)
        self._lowest, self._misses = math.inf, 0
        self._refusals = 0  # checks in a row whose model the fold did not admit
        self._path: list[float] = []

    @property
    def found(self) -> list[Scored]:
        """Those two, if they are new."""
        return [each for each in dict.fromkeys([self.best, self.preferred]) if each is not self.parent]

    @property
    def is_over(self) -> bool:
        patience = settings.PATIENCE + len(self._path) // 8
        is_in_vain = self._misses >= patience or self._refusals >= 2 * patience
        return self._optimiser.settled or is_in_vain or self.best.error <= EXACT

    @property
    def is_flat(self) -> bool:
        """Whether it has gained, but little of that lately."""
        if len(self._path) < 3 or self._path[(len(self._path) - 1) // 2] == self.parent.misfit:
            return False
        lately = self._path[(len(self._path) - 1) // 2] - self.best.misfit
        return lately < max(settings.GAIN, settings.FLAT * (self.parent.misfit - self.best.misfit))

    def step(self) -> None:
        """A little work, and now and then a check on the held-out rows."""
        if (model := self._optimiser.step(self._misses == 0)) is not None:
            self._check(model)

    def _offer(self, scored: Scored) -> None:
        if (admitted := self.fold.admitted(scored)) is None:
            self._refusals += 1
            return
        self._refusals = 0
        self.best = min(self.best, admitted, key=lambda each: each.misfit)
        self.preferred = min(self.preferred, admitted, key=lambda each: each.loss)

    def _check(self, model: Candidate) -> None:
        scored = replace(
            self.fold.scored(model),
            origin=self.parent.origin,
            horizon=self._method.horizon,
            ridge=self._optimiser.ridge,
            sample=self._method.sample,
        )
        if scored.misfit < self.preferred.loss:
            self._offer(scored)
        self._path.append(self.best.misfit)
        warming_up = len(self._path) <= 2 and scored.error < math.inf
        if warming_up or scored.misfit < self._lowest - settings.GAIN / 6:
            self._lowest, self._misses = min(self._lowest, scored.misfit), 0
            return
        self._misses += 1
        limit = settings.OVERFITS_IF_PRECISE if scored.error < settings.PRECISE else settings.OVERFITS
        overfits = limit * overall(model.noise) < scored.error and scored.misfit < self._lowest + math.log(2)
        if self._misses == 1 and overfits and not self._optimiser.has_all_data:
            self._method = replace(
                self._method,
                ridge=settings.BACK_UP * scored.ridge,
                price=min(self._method.price, settings.RANGE_PRICE * scored.ridge),
                sample=3 * self._method.sample,
            )
            self._optimiser = self.fold.optimiser(model, self._method, self._random)
