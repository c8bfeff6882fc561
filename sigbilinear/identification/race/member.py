"""A member: one recipe on one fold, from one seed. It finds starts, fits one, and grows it for as long as that gains.

It works in small steps and holds all its state, its random generator too, so that any process can give it its turn.
"""

import copy
import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Exhausted, Meter
from sigbilinear.identification.candidate import STIFFEST, Candidate
from sigbilinear.identification.judging.validation import EXACT, Scored, best, simplest
from sigbilinear.identification.race.fold import Fold, Method
from sigbilinear.identification.race.recipes import Recipe, by_promise
from sigbilinear.identification.race.trial import Trial
from sigbilinear.identification.starts.memo import Memo


def _is_too_large(model: Candidate) -> bool:
    return len(model.A) * model.order > settings.MOST_TERMS


class Member:
    """`known` are the linear models that its recipe may use. It takes the start of this `rank`, counted from 0.

    Attributes:
        starts: the models that the recipe offers.
        found: those that it could return: the starts that the fold admits, and each fit's best.
        credit: the effort that it has been given and not used.
        handed_on: what its search for starts found out, for the recipe's later members.
    """

    def __init__(
        self, recipe: Recipe, fold: Fold, known: list[Scored], rank: int, random: np.random.Generator, memo: Memo
    ) -> None:
        self.recipe, self.fold = recipe, copy.copy(fold)  # a worker would change its own copy too
        self.starts: list[Scored] = []
        self.found: list[Scored] = []
        self.credit = 0.0
        self.is_finished = False
        self._known, self._rank, self._random = known, rank, random
        self._memo: Memo | None = memo
        self.handed_on = memo.handed_on
        self._batches = 0
        self._trial: Trial | None = None
        self._growths = deque(recipe.growths)
        self._misses = 0
        self._is_full = False

    def _models(self) -> list[Scored]:
        models = [each for each in self.found if each.candidate.order <= self.fold.max_order]
        return models + self._trial.found if self._trial else models

    @property
    def best(self) -> Scored | None:
        """A linear start has had no ridge against overfitting, so of linear models the simplest good one is taken."""
        if not (models := self._models()):
            return None
        return simplest(models) if all(each.candidate.is_linear for each in models) else best(models)

    @property
    def best_fitting(self) -> Scored | None:
        """The same, as if no model escaped. One that is ahead but for that may yet win by a clear margin."""
        escaping = [replace(each, escapes=False) for each in self._models() if each.escapes]
        return best([*filter(None, [self.best]), *escaping]) if escaping else self.best

    def work(self, meter: Meter) -> None:
        """Use the credit. A step that the meter refuses is tried again in the next turn."""
        with suppress(Exhausted):
            while meter.spent < self.credit and not self.is_finished:
                self.step()
        self.credit -= meter.spent

    def step(self) -> None:
        if self._memo is not None:
            self._find_starts(self._memo)
            return
        try:
            if self._trial is None:
                self._trial = self._next_trial()
            else:
                self._trial.step()
            is_over = self._trial is None or self._trial.is_over or self._should_grow(self._trial)
        except torch.linalg.LinAlgError:  # a degenerate model is one more miss
            is_over = True
        if is_over:
            self._end_trial()

    def _find_starts(self, memo: Memo) -> None:
        """One more batch of them."""
        batches = self.recipe.starts(self.fold, self._known, self.recipe.sampled, memo)
        try:
            batch = next(islice(batches, self._batches, None), None)
        except torch.linalg.LinAlgError:
            batch = None
        if batch is None:
            self._memo, self._known = None, []
            self._choose_start()
            return
        self.found += list(filter(None, map(self._admitted, batch)))
        self.starts += batch
        self._batches += 1
        self._survey()

    def _admitted(self, start: Scored) -> Scored | None:
        if self.recipe.surveys:
            return start
        if start.error == math.inf:
            return None
        return start if start in self._known else self.fold.admitted(start)

    def _survey(self) -> None:
        if self.recipe.surveys:
            self.fold.learn(simplest(self.found))

    def _choose_start(self) -> None:
        usable = [each for each in self.starts if 1 < each.candidate.order <= self.fold.max_order]
        options = by_promise(usable or self.starts[:1])[: settings.STARTS]
        has_work = bool(self.recipe.growths) or (self.recipe.polishes and self._rank < len(options))
        if not (options and has_work) or self._is_exact():
            self.is_finished = True
            return
        self._parent, horizons = options[self._rank % len(options)], self.fold.horizons
        self._horizon = min(horizons[-1], self._parent.horizon or horizons[-1])
        if self._rank and self.recipe.growths:  # later members differ in this too, and lean to long segments
            self._horizon = horizons[max(self._random.integers(len(horizons), size=2))]
        is_raw = self._parent.candidate.is_linear and not self._parent.horizon
        self._polishing = (horizons if is_raw else [self._horizon]) if self.recipe.polishes else []

    def _is_exact(self) -> bool:
        return self.best is not None and self.best.error <= EXACT

    def _should_grow(self, trial: Trial) -> bool:
        """Whether a larger model would gain faster than this fit still does."""
        model = trial.best.candidate
        has_room = not self._is_full and (model.signals > 0 or model.order < self.fold.max_order)
        return trial.is_flat and bool(self.recipe.growths) and not model.is_linear and has_room

    def _method(self, start: Candidate) -> Method:
        """What has been fitted already goes on with the rows that it had, and needs a weaker ridge."""
        parent = self._parent
        method = replace(self.recipe.method, horizon=self._polishing[0] if self._polishing else self._horizon)
        if start.is_linear:
            return replace(method, ridge=settings.LINEAR_RIDGE)
        ridge = float(np.clip(settings.FIRST_PULL / self.fold.data.fitted_rows, *settings.FIRST_RIDGES))
        if parent.candidate.is_linear or not parent.horizon:
            return replace(method, ridge=ridge)
        if parent.ridge > 0:
            ridge = min(ridge, settings.BACK_UP**2 * parent.ridge)
            # The data has outweighed a higher price, which would only undo the parent's fit.
            method = replace(method, price=min(1.0, settings.RANGE_PRICE * parent.ridge))
        rate = settings.GENTLE_RATE if self._polishing or start.signals else method.rate
        return replace(method, ridge=ridge, sample=parent.sample, rate=rate)

    def _next_trial(self) -> Trial | None:
        start = self._parent.candidate
        if not self._polishing:
            grown = self._growths[0](start, self.fold, self._random)
            # The last fit may have been cut short to grow. If there is no room for that, it is taken up again.
            self._is_full = _is_too_large(grown)
            if not self._is_full or start.is_linear:
                start = grown
        if start.order == 1 or _is_too_large(start) or start.stiffness > STIFFEST:
            return None
        return Trial(self.fold, self._parent, start, self._method(start), self._random)

    def _end_trial(self) -> None:
        parent = self._parent
        if self._trial:
            self._parent = self._trial.best
            self.found += self._trial.found
        self._trial = None
        if self._polishing:
            self._polishing = self._polishing[1:]
            self._horizon = self._parent.horizon or self._horizon
        elif self._parent.misfit < parent.misfit - settings.GAIN:
            self._misses = 0
        else:
            self._misses += 1
            if self._parent.error < settings.PRECISE:
                self._growths.rotate(-1)
            self._horizon = self.fold.horizons[-1]
        may_grow = bool(self.recipe.growths) and self._misses < self.recipe.misses
        self.is_finished = self._is_exact() or not (self._polishing or may_grow)
        self._survey()
