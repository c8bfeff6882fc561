"""A member: one recipe on one fold. It finds starts, fits them, and grows the result for as long as that gains.

It works in small steps and holds all its state, its random generator too, so that any process can give it its turn.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Exhausted, Meter
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.fold import Fold
from sigbilinear.identification.judging.validation import EXACT, Scored, best, overall, simplest
from sigbilinear.identification.recipes import Recipe, by_promise
from sigbilinear.identification.starts.memo import Memo
from sigbilinear.identification.trial import BACK_UP, Trial

_FIRST_PULL, _FIRST_RIDGES = 40_000, (2.0, 100.0)  # rows times a ridge under which a model barely moves; and limits
_POLISHING_RIDGE, _POLISHING_RATE = 0.25, 0.3


def _overfits(scored: Scored) -> bool:
    """A nonlinear model's `noise` is its error on the fitted rows."""
    return not scored.candidate.is_linear and scored.error > settings.OVERFITS * overall(scored.candidate.noise)


class Member:
    """`known` are the models that its recipe may start from.

    Attributes:
        starts: the models that the recipe made of those.
        found: those that it could return: the starts that the fold admits, and each fit's best.
        credit, spent: the effort that it has been given and not used, and that which it has used.
        history: its loss after each effort spent.
        chains, checks: how often it has grown a start to the end, and how many models it has scored on the way.
        opening_cost: of a linear member, the effort after which others could start from it.
    """

    def __init__(self, recipe: Recipe, fold: Fold, known: list[Scored], random: np.random.Generator) -> None:
        self.recipe, self.fold, self._known, self._random = recipe, fold, known, random
        self.starts: list[Scored] = []
        self.found: list[Scored] = []
        self.history: list[tuple[float, float]] = []
        self.credit = self.spent = self.opening_cost = 0.0
        self.chains, self.checks, self.is_finished = 0, 0, False
        self._memo: Memo | None = Memo()
        self._batches, self._is_first = 0, recipe.is_first
        self._roots: list[Scored] = []
        self._trial: Trial | None = None
        self._idle, self._lowest = 0, math.inf

    @property
    def best(self) -> Scored | None:
        """A linear start has had no ridge against overfitting, so of linear models the simplest good one is taken."""
        models = [each for each in self.found if each.candidate.order <= self.fold.max_order]
        models += [self._trial.best] if self._trial and self._trial.best is not self._trial.parent else []
        if not models:
            return None
        return simplest(models) if all(each.candidate.is_linear for each in models) else best(models)

    @property
    def loss(self) -> float:
        return math.inf if (scored := self.best) is None else scored.loss

    @property
    def gain(self) -> float:
        """The fall of the loss in the later half of the work, which is what twice the work may bring again."""
        early = [loss for spent, loss in self.history if 2 * spent <= self.spent and loss < math.inf]
        return 0.0 if self.is_finished or not early else max(0.0, early[-1] - self.loss)

    @property
    def gains_alone(self) -> bool:
        """Whether more work promises more than members on other folds do."""
        return self.gain > settings.FOLD_GAINS[self.overfits] * self.fold.luck

    @property
    def overfits(self) -> bool:
        return self.best is not None and _overfits(self.best)

    @property
    def is_new(self) -> bool:
        """Whether it has had too few checks to be judged by."""
        return self.checks < settings.PATIENCE and not self.is_finished

    @property
    def is_exact(self) -> bool:
        """Whether it has finished with nothing left to gain."""
        return self.is_finished and self.best is not None and self.best.error <= EXACT

    @property
    def has_opened(self) -> bool:
        """Whether others may start from its models."""
        return self.is_finished or self.chains >= self.recipe.opening

    def work(self, meter: Meter) -> None:
        """Use the credit. A step that the meter refuses is tried again in the next turn."""
        before = self.spent
        with suppress(Exhausted):
            while meter.spent < self.credit and not self.is_finished:
                self.step()
                self.spent = before + meter.spent
                if self._trial is None or not self.history or self._trial.best.loss < self.history[-1][1]:
                    self.history.append((self.spent, self.loss))
        self.spent = before + meter.spent
        self.credit -= meter.spent

    def step(self) -> None:
        if self._memo is not None:
            self._find_starts(self._memo)
            return
        try:
            if self._trial is None:
                self._trial = self._next_trial()
            else:
                self.checks += self._trial.step()
            is_over = self._trial is None or self._trial.is_over or (self._trial.is_flat and self._can_grow)
        except torch.linalg.LinAlgError:  # a degenerate model is one more miss
            is_over = True
        if is_over:
            self._end_trial()

    def _find_starts(self, memo: Memo) -> None:
        batches = self.recipe.starts(self.fold, self._known, self.recipe.sampled, memo)
        try:
            batch = next(islice(batches, self._batches, None), None)
        except torch.linalg.LinAlgError:
            batch = None
        if batch is not None:
            self.starts += batch
            self.found += [each for each in batch if self._is_first or self._is_admitted(each)]
            self._batches += 1
            return
        if self._is_first:
            self.fold.learn(simplest(self.found))
        usable = [root for root in self.starts if 1 < root.candidate.order <= self.fold.max_order]
        self._roots = by_promise(usable or self.starts[:1])[: self.recipe.roots]
        self._memo, self._known = None, []
        self._begin_chain()

    def _is_admitted(self, start: Scored) -> bool:
        return start.error < math.inf and (start in self._known or self.fold.admits(start))

    def _begin_chain(self) -> None:
        """A chain fits a start as it is, if the recipe asks for that, and then grows it."""
        is_new = self.chains < len(self._roots)
        is_idle = (
            self._idle >= settings.IDLE_CHAINS or self.chains >= self.recipe.chains or not (is_new or self.recipe.grow)
        )
        if is_idle or not self._roots or (self.best and self.best.error <= EXACT):
            self.is_finished = True
            return
        self._parent, self._misses = self._roots[self.chains % len(self._roots)], 0
        horizons = self.fold.horizons
        self._horizon = min(horizons[-1], self._parent.horizon or horizons[-1])
        if self.chains:
            self._horizon = horizons[max(self._random.integers(len(horizons), size=2))]
        is_raw = self._parent.candidate.is_linear and not self._parent.horizon
        self._polishing = [] if not (self.recipe.polishes and is_new) else horizons if is_raw else [self._horizon]

    @property
    def _can_grow(self) -> bool:
        model = self._trial.best.candidate if self._trial else self._parent.candidate
        has_room = model.signals > 0 or model.order < self.fold.max_order
        return self.recipe.grow is not None and not model.is_linear and has_room

    def _ridge(self, start: Candidate) -> float:
        """The first ridge of a fit. What has been fitted already needs a weaker hold on it."""
        if start.is_linear:
            return _POLISHING_RIDGE
        first = min(_FIRST_RIDGES[1], max(_FIRST_RIDGES[0], _FIRST_PULL / self.fold.data.fitted_rows))
        is_fitted = self._parent.ridge > 0 and not self._parent.candidate.is_linear
        return min(first, BACK_UP**2 * self._parent.ridge) if is_fitted else first

    def _next_trial(self) -> Trial | None:
        start, horizon = self._parent.candidate, self._horizon
        if self._polishing:
            horizon = self._polishing[0]
        elif self.recipe.grow:
            start = self.recipe.grow(start, self.fold, self._random)
        if start.order == 1 or len(start.A) * start.order > settings.MOST_TERMS:
            return None
        sample = 1 if self._parent.candidate.is_linear else self._parent.sample
        method = replace(self.recipe.method, horizon=horizon, ridge=self._ridge(start), sample=sample)
        if self._polishing and self._parent.horizon and not start.is_linear:
            method = replace(method, rate=min(method.rate, _POLISHING_RATE))
        return Trial(self.fold, self._parent, start, method, self._random)

    def _end_trial(self) -> None:
        child = self._trial.best if self._trial else self._parent
        gained = child.loss < self._parent.loss - settings.GAIN * (4 if _overfits(self._parent) else 1)
        if child is not self._parent:
            self.found.append(child)
        self._parent, self._trial = child, None
        if self._polishing:
            self._polishing = self._polishing[1:]
            self._horizon = child.horizon or self._horizon
        elif gained:
            self._misses = 0
        else:
            self._misses += 2 if _overfits(child) and child.horizon >= self.fold.horizons[-1] else 1
            self._horizon = self.fold.horizons[-1]
        if self._misses >= settings.MISSES or not (self._polishing or self.recipe.grow):
            self._idle = 0 if child.loss < self._lowest - settings.GAIN else self._idle + 1
            self._lowest = min(self._lowest, child.loss)
            self.chains += 1
            if self._is_first and self.chains == self.recipe.opening:
                self.fold.learn(simplest(self.found))
                self.opening_cost = self.spent
            self._begin_chain()
