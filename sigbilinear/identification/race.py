"""The race: rounds of work, of which most goes to the recipes that lead out of fold."""

import math
from collections.abc import Callable
from statistics import fmean

import numpy as np

from sigbilinear.identification import settings, workers
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.fold import Fold
from sigbilinear.identification.judging.validation import EXACT
from sigbilinear.identification.member import Member
from sigbilinear.identification.recipes import Recipe

Place = tuple[Recipe, int]  # a recipe, and the number of a fold


def rounds(
    members: dict[Place, Member],
    shares: Callable[[], dict[Place, float]],
    reserve: Callable[[], float],
    budget: Budget,
    n_jobs: int | None,
) -> None:
    """Give the members their `shares` of round after round, until there are none or only the `reserve` is left."""
    while due := shares():
        work = min(settings.ROUND_LIMITS[1], max(settings.ROUND_LIMITS[0], settings.ROUND * budget.spent))
        work = work if reserve() else work / 2
        if not budget.reaches((budget.spent + work) / (1 - reserve())):
            return
        for place, share in due.items():
            members[place].credit += work * share / sum(due.values())
        # The longest turns go first, so that workers finish together.
        places = sorted((place for place in due if members[place].credit > 0), key=lambda place: -members[place].credit)
        turns = workers.worked([members[place] for place in places], work, n_jobs, budget)
        members.update(zip(places, turns, strict=True))


def weight(regret: float, rank: int) -> float:
    """Of one that is so far behind the leader's loss. Successive halving, too, gives work in proportion to 1 / rank."""
    return math.exp(-settings.GREED * min(regret, settings.MOST_REGRET)) / rank


class Race:
    """The first recipe is the linear one, from which the others start."""

    def __init__(self, recipes: list[Recipe], folds: list[Fold], first: Member, seed: int) -> None:
        self.recipes, self.folds, self._seed = recipes, folds, seed
        self.members: dict[Place, Member] = {(recipes[0], 0): first}
        self._hearing = min(settings.HEARING[1], settings.HEARING[0] * folds[0].data.fitted_rows)

    def team(self, recipe: Recipe) -> dict[int, Member]:
        """By fold, the recipe's members that have a model, and have had about as much work as the first."""
        team = {k: member for k in range(len(self.folds)) if (member := self.members.get((recipe, k))) and member.best}
        fair = team[0].spent / 2 if 0 in team else 0.0
        return {k: member for k, member in team.items() if member.is_finished or member.spent >= fair}

    def regrets(self) -> dict[Recipe, float]:
        """How far each recipe's loss is behind the leader's, on the folds that it has entered. The leader is first."""
        losses = {recipe: {k: each.loss for k, each in self.team(recipe).items()} for recipe in self.recipes}
        lowest = [min(each.get(k, math.inf) for each in losses.values()) for k in range(len(self.folds))]
        behind = {
            recipe: fmean(loss - lowest[k] if loss > lowest[k] else 0.0 for k, loss in each.items())
            for recipe, each in losses.items()
            if each
        }
        return {recipe: behind[recipe] - min(behind.values()) for recipe in sorted(behind, key=behind.__getitem__)}

    def _entered(self, recipe: Recipe, k: int) -> Place:
        """The place at which work for a recipe on a fold goes: its own, once that fold has a fitted linear model."""
        linear = self.members.get((self.recipes[0], k))
        if recipe != self.recipes[0] and not (
            linear and (linear.chains >= linear.recipe.opening or linear.is_finished)
        ):
            return self._entered(self.recipes[0], k)
        if (recipe, k) not in self.members:
            random = np.random.default_rng([self._seed, k, *recipe.name.encode()])
            if linear is None:
                self.members[recipe, k] = Member(recipe, self.folds[k], [], random)
            else:
                self.members[recipe, k] = Member(recipe, linear.fold, list(linear.found), random)
        return recipe, k

    def _next_folds(self, recipe: Recipe) -> list[int]:
        """The first fold while that gains fast; then each other in turn, until it has had as much work; then all."""
        team = [self.members.get((recipe, k)) for k in range(len(self.folds))]
        if team[0] is None or team[0].gains_fast or (team[0].spent < self._hearing and not team[0].is_finished):
            return [0]
        going = [k for k, member in enumerate(team) if not (member and member.is_finished)]
        spent = [member.spent if member else 0.0 for member in team]
        return [k for k in going if spent[k] < 0.8 * spent[0]][:2] or going

    def shares(self) -> dict[Place, float]:
        if any(member.best and member.best.error <= EXACT for member in self.members.values()):
            return {}
        regrets, shares = self.regrets(), dict[Place, float]()
        going = [recipe for recipe in dict.fromkeys([*regrets, *self.recipes]) if self._next_folds(recipe)]
        for rank, recipe in enumerate(going, start=1):
            first = self.members.get((recipe, 0))
            is_heard = first is not None and (first.spent >= self._hearing or first.is_finished)
            share = weight(regrets.get(recipe, 0.0), rank) if is_heard else weight(0.0, 2)
            for k in (folds := self._next_folds(recipe)):
                place = self._entered(recipe, k)
                shares[place] = shares.get(place, 0.0) + share / len(folds)
        return shares
