"""The race: rounds of work, of which each recipe gets a share by its rank out of fold.

A recipe has one member at work. When that has finished, the next enters, on the next fold. So short data, on which
members soon stop gaining, gets many of them, and on long data one member grows large.
"""

import math
from collections.abc import Callable

import numpy as np

from sigbilinear.identification.budget import Budget
from sigbilinear.identification.judging.validation import EXACT, Scored, best
from sigbilinear.identification.race import workers
from sigbilinear.identification.race.fold import Fold
from sigbilinear.identification.race.member import Member
from sigbilinear.identification.race.recipes import Recipe
from sigbilinear.identification.starts.memo import Memo

Place = tuple[Recipe, int]  # of a member: its recipe, and its number there, which counts round and round the folds
_HOPELESS = 1e6  # for a loss that is infinite


class Race:
    """The first recipe is the linear one, from whose models the others start. It has a first model at once.

    Models of the recipes that are `allowed` may be returned. The race ends early if one has an error below the `goal`.
    """

    def __init__(
        self, recipes: list[Recipe], allowed: list[Recipe], folds: list[Fold], seed: int, goal: float = EXACT
    ) -> None:
        self.recipes = recipes
        self.allowed = allowed
        self.folds = folds
        self._seed = seed
        self._goal = goal
        self.members: dict[Place, Member] = {}
        self._enter(recipes[0], 0)
        self.first.step()

    @property
    def first(self) -> Member:
        """The linear member on the first fold."""
        return self.members[self.recipes[0], 0]

    def team(self, recipe: Recipe, by_fit: bool = False) -> dict[int, Scored]:
        """By fold, the recipe's best model. A member that is still at work counts only if it is the first."""
        found: dict[int, Scored] = {}
        for (its, number), member in self.members.items():
            counts = its == recipe and (member.is_finished or number == 0)
            if counts and (model := member.best_fitting if by_fit else member.best):
                fold = number % len(self.folds)
                found[fold] = best([found.get(fold, model), model])
        return found

    def effects(self, by_fit: bool = False) -> tuple[dict[Recipe, float], np.ndarray]:
        """Each recipe's loss on the first fold, the best first; and by how much each fold is harder than that one.

        Recipes have entered different folds. So each loss is explained, by least squares, as the sum of the two.
        """
        teams = {recipe: team for recipe in self.recipes if (team := self.team(recipe, by_fit))}
        if not teams:  # a race that goes on from given models has none until its fold admits one
            return {}, np.zeros(len(self.folds))
        of_recipe, of_fold = np.eye(len(teams)), np.eye(len(self.folds))[:, 1:]
        design = [[*of_recipe[i], *of_fold[fold]] for i, team in enumerate(teams.values()) for fold in team]
        losses = np.minimum([model.loss for team in teams.values() for model in team.values()], _HOPELESS)
        solution = np.linalg.lstsq(design, losses, rcond=None)[0].round(9)
        recipes = sorted(zip(teams, solution[: len(teams)].tolist(), strict=True), key=lambda pair: pair[1])
        return dict(recipes), np.append(0.0, solution[len(teams) :])

    def ranking(self) -> list[Recipe]:
        """The recipes that have a model, the best first."""
        return list(self.effects()[0])

    def _enter(self, recipe: Recipe, number: int) -> None:
        lap, k = divmod(number, len(self.folds))
        linear = [
            member
            for (its, n), member in self.members.items()
            if its == self.recipes[0] and n % len(self.folds) == k and member.is_finished
        ]
        # A fold's first linear member has nothing but what the first fold found.
        known = [each for member in linear for each in member.found] or (self.first.found if number else [])
        fold = linear[0].fold if linear else self.folds[k]
        random = np.random.default_rng([self._seed, number, *recipe.name.encode()])
        memo = Memo(self.members[recipe, 0].handed_on) if number else Memo()
        rank = number if recipe.growths else lap
        self.members[recipe, number] = Member(recipe, fold, list(known), rank, random, memo)

    def _finished(self, recipe: Recipe) -> int:
        return sum(member.is_finished for (its, _), member in self.members.items() if its == recipe)

    def _at_work(self, recipe: Recipe) -> Place:
        """Where a recipe's share goes: to its next member, once that one's fold has a linear model."""
        linear, number = self.recipes[0], self._finished(recipe)
        if recipe != linear and linear.surveys and self._finished(linear) <= number % len(self.folds):
            return self._at_work(linear)
        if (recipe, number) not in self.members:
            self._enter(recipe, number)
        return recipe, number

    @property
    def is_over(self) -> bool:
        models = (member.best for member in self.members.values() if member.recipe in self.allowed)
        has_goal = self.first.is_finished and any(each and each.error <= self._goal for each in models)
        return has_goal or not self._going()

    def _going(self) -> list[Recipe]:
        return [each for each in self.recipes if self._finished(each) < each.laps * len(self.folds)]

    def _shares(self) -> dict[Place, float]:
        """In proportion to 1 / rank, as successive halving gives them. A recipe without a model yet comes last.

        Once a member has finished, it has shown what its recipe can do. The share then also falls with its error, and
        with the number of such members: one more is less and less likely to do better.
        The best of those that may be returned ranks as the leader, since a student would start from it.
        """
        losses = self.effects(by_fit=True)[0]
        going = [recipe for recipe in dict.fromkeys([*losses, *self.recipes]) if recipe in self._going()]
        shares: dict[Place, float] = {}
        best_allowed = next((recipe for recipe in going if recipe in self.allowed), None)
        for rank, recipe in enumerate(going, start=1):
            finished = self._finished(recipe)
            behind = losses[recipe] - losses[going[0]] if recipe in losses and finished else 0.0
            promise = 1.0 if recipe == best_allowed else math.exp(-behind) / rank
            place = self._at_work(recipe)
            shares[place] = shares.get(place, 0.0) + promise / math.sqrt(1 + finished)
        return {place: share / math.fsum(shares.values()) for place, share in shares.items()}

    def run(self, budget: Budget, n_jobs: int | None, reserve: Callable[[], float] = lambda: 0.0) -> None:
        """Round after round, until the race is over, or only the share `reserve` of the budget is left, or Ctrl-C."""
        with budget.until_interrupted():
            while not self.is_over and (work := budget.next_round(reserve())):
                shares = self._shares()
                for place, share in shares.items():
                    self.members[place].credit += share * work
                # The longest turns go first, so that workers finish together.
                due = (place for place in shares if self.members[place].credit > 0)
                places = sorted(due, key=lambda place: -self.members[place].credit)
                turns = workers.worked([self.members[place] for place in places], work, n_jobs, budget)
                self.members.update(zip(places, turns, strict=True))
